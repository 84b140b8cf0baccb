"""Annealing: operators whose aliasing is not white, most of them with no closed form."""

import pytest
import torch
import torch.nn.functional as F
import zoo
from torch import nn

from torch_turboamp import Status, TurboAMP, denoisers, operators, solvers
from torch_turboamp.bench.metrics import psnr

SIZE = (48, 48)


def lines():
    return ((torch.fft.fftfreq(48).abs() < 0.08) | (torch.arange(48) % 5 == 0)).expand(SIZE)


def with_phase(x):
    side = torch.linspace(-1, 1, 48)
    return torch.polar(x, (1.5 * side + 2 * side[:, None] ** 2).expand_as(x))


def counted(name):
    """An operator that is known only by its functions, and the list of its calls."""
    calls, side = [], torch.linspace(-1, 1, 48)
    angle = torch.arange(6)[:, None, None] * torch.pi / 3
    maps = torch.exp(-((side - angle.cos()) ** 2) - (side[:, None] - angle.sin()) ** 2 + 1j * angle)
    tall = torch.randn(3000, 48 * 48) if name == "overdetermined" else None
    forward, adjoint = {
        "blur": (lambda x: F.avg_pool2d(x, 5, 1, 2),) * 2,
        "coils": (
            lambda x: torch.fft.fft2(maps * x, norm="ortho") * lines(),
            lambda y: (maps.conj() * torch.fft.ifft2(y * lines(), norm="ortho")).sum(1, True),
        ),
        "overdetermined": (lambda x: x.flatten(1) @ tall.T / 48, lambda y: y @ tall / 48),
    }[name]

    def count(x):
        calls.append(len(x))
        return forward(x)

    return operators.FromFunctions(count, adjoint, SIZE, complex_image=name == "coils"), calls


@pytest.mark.parametrize("name", ["blur", "coils", "overdetermined"])
@pytest.mark.parametrize("sigma", [0.002, 0.03])
def test_learned_noise_does_as_well_as_given_in_few_products(name, sigma, photos):
    x, (op, calls) = photos(SIZE)[:1], counted(name)
    y = op(x)
    y = y + sigma * torch.randn_like(y) * (y != 0)
    calls.clear()
    learned = TurboAMP(op).solve(y)
    assert sum(calls) <= 250 and learned.converged.all()
    given = TurboAMP(op, noise_variance=sigma**2)(y)
    # Only given noise can calm the smooth start where a matrix is barely overdetermined.
    margin = 1.5 if (name, sigma) == ("overdetermined", 0.03) else 0.5
    assert psnr(learned.image.real, x) > psnr(given.real, x) - margin
    assert learned.noise_variance.sqrt().item() == pytest.approx(sigma, rel=0.35)


def test_orthogonal_rows_are_found_in_functions_and_checked_again(photos, set_up):
    x, mask, mixing = photos(SIZE), torch.rand(SIZE) < 0.5, torch.zeros(())
    op = operators.FromFunctions(lambda z: (z + mixing * z.roll(1, -1))[..., mask], None, SIZE)
    ours = operators.Mask(mask)
    assert psnr(TurboAMP(op)(op(x)), TurboAMP(ours)(ours(x))).min() > 45
    mixing.fill_(0.8)
    assert not set_up(op, op(x))[1].orthogonal


def test_annealing_stops_when_settled_and_says_when_it_has_not(photos):
    x, op = with_phase(photos(SIZE)), operators.Fourier(lines())
    short, usual = (
        TurboAMP(op, solver=solvers.VAMP(max_iterations=n)).solve(op(x)) for n in (6, 60)
    )
    assert (short.status == Status.MAX_ITERATIONS).all() and usual.converged.all()
    long = TurboAMP(op, iterations=120)(op(x))
    assert psnr(usual.image.abs(), x.abs()).mean() > psnr(long.abs(), x.abs()).mean() - 0.5


def test_a_smooth_phase_costs_little(photos):
    x, op = photos(SIZE), operators.Fourier(lines())
    plain, turned = (psnr(TurboAMP(op)(op(z)).abs(), x).mean() for z in (x + 0j, with_phase(x)))
    assert turned > plain - 1


def test_planes_that_are_summed_get_their_means_together(photos):
    x = photos((32, 32))[:1] * torch.tensor([1.0, 0.9, 0.8]).view(3, 1, 1)
    grey = torch.tensor([0.3, 0.6, 0.1]).view(3, 1, 1)
    op = operators.FromFunctions(lambda z: (grey * z).sum(1), None, (3, 32, 32))
    result = TurboAMP(op).solve(op(x))
    assert psnr(result.image, x) > psnr(op.pseudo_inverse(op(x)), x) + 6
    assert result.mse.mean() > 0.1 * (result.image - x).square().mean()


def test_the_last_sound_image_is_returned(photos):
    x, op, calls = photos(SIZE)[:1], zoo.build("mask", SIZE), []

    def denoiser(z, sigma):
        calls.append(None)
        return denoisers.InvariantTree()(z, sigma) + 2.0 ** (len(calls) - 16) * torch.randn_like(z)

    result = TurboAMP(op, denoiser=denoiser, solver=solvers.VAMP(tolerance=0)).solve(op(x))
    assert result.status.item() == Status.DIVERGED
    assert psnr(result.image, x) > psnr(TurboAMP(op)(op(x)), x) - 1.5


@pytest.mark.parametrize("name", ["dct", "mask"])
def test_a_discarded_stage_is_reported(name, photos):
    class Broken(denoisers.NonLocal):
        def step(self, *arguments):
            estimate = super().step(*arguments)
            return estimate._replace(image=estimate.image * torch.nan)

    x, op = photos((32, 32)), zoo.build(name)
    result = TurboAMP(op, denoiser=Broken()).solve(op(x))
    assert (result.status == Status.UNREFINED).all() and result.converged.all()
    assert torch.equal(result.image, TurboAMP(op)(op(x)))


@pytest.mark.parametrize("name", ["fourier", "fourier-real", "functions", "mask", "zigzag"])
def test_the_predicted_error_is_near_the_true_one(name, photos):
    x, op = photos((64, 64)), zoo.build(name, (64, 64), 0.3)
    result = TurboAMP(op).solve(op(x))
    error = (result.image - x).abs().square().mean((2, 3))
    assert (10 * (result.mse / error).log10()).abs().max() < 6


def dark_scene(photos):
    return (2 * photos(SIZE) - 1).clamp_min(0)


@pytest.mark.parametrize(
    ("preset", "name"), [("default", "fourier-real"), ("default", "dct"), ("paper-gm", "gaussian")]
)
def test_bounds_hold_and_do_better_than_clipping(preset, name, photos):
    x, op = dark_scene(photos), zoo.build(name, SIZE, 0.25)
    # The sparse prior would learn the bounds by itself.
    prior = denoisers.InvariantTree(sparse=False) if preset == "default" else None
    bounded = TurboAMP(op, preset, denoiser=prior, bounds=(0, 1))(op(x))
    assert bounded.min() >= 0 and bounded.max() <= 1
    assert (
        psnr(bounded, x).mean()
        > psnr(TurboAMP(op, preset, denoiser=prior)(op(x)).clamp(0, 1), x).mean()
    )


def test_bounds_are_in_the_users_units_and_channels(photos):
    x, op = dark_scene(photos).view(1, 3, *SIZE).double(), zoo.build("mask", SIZE)
    unit, wide = (TurboAMP(op, bounds=(0, 0.8 * k))(op(k * x)) for k in (1, 255))
    torch.testing.assert_close(wide / 255, unit, atol=1e-6, rtol=0)


@pytest.mark.parametrize("name", ["dct", "zigzag"])
def test_gradients_through_bounds_and_an_offset(name, photos):
    op = zoo.build(name, (16, 16))
    y = op(photos((16, 16))[:1].double() + 0.02 * torch.randn(16, 16)) + 0.3

    def recover(y, low):
        return TurboAMP(op, bounds=(low, 0.7), offset=True, iterations=3)(y)

    inputs = y.requires_grad_(), torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(recover, inputs, eps=1e-7, atol=1e-4, rtol=1e-3, fast_mode=True)
    assert len(list(TurboAMP(op, bounds=(nn.Parameter(torch.zeros(())), None)).parameters())) == 1


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"bounds": 0}, ValueError, r"\(least, greatest\)"),
        ({"bounds": (0, float("nan"))}, ValueError, "real number"),
        ({"bounds": (1, 0)}, ValueError, "below the second"),
        ({"bounds": (0, None)}, ValueError, "real=True"),
        ({"offset": 0.5}, TypeError, "Subtract"),
        ({"offset": True, "solver": lambda *arguments: None}, ValueError, "built-in solver"),
    ],
)
def test_bad_options(options, error, message):
    op = zoo.build("fourier", (8, 8))
    with pytest.raises(error, match=message):
        TurboAMP(op, **options)(op(torch.rand(8, 8)))

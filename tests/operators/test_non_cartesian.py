"""``NonCartesian``, against the direct sum."""

import numpy as np
import pytest
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torch_turboamp import TurboAMP, operators
from torch_turboamp.catalogue.spec import build_operator
from torch_turboamp.operators import NonCartesian

SHAPE = (40, 36)


def direct(x, trajectory):
    """(..., H, W) to (..., n)."""
    pixels = torch.cartesian_prod(*(torch.arange(n) - n // 2 for n in x.shape[-2:])).double()
    waves = torch.exp(-2j * torch.pi * (pixels @ trajectory.reshape(-1, 2).double().T))
    return (x.flatten(-2).cdouble() @ waves / len(pixels) ** 0.5).to(x.dtype.to_complex())


def error(found, wanted):
    return ((found - wanted).norm() / wanted.norm()).item()


def spokes(count):
    turns = torch.exp(1j * 1.9416 * torch.arange(count))
    return torch.view_as_real(turns[:, None] * torch.linspace(-0.5, 0.5, 80))


def arms(length, power):
    """Eight, whose turns lie three steps of the grid apart."""
    time = torch.linspace(0, 1, length) ** power
    turns = (time * 20 / 3 + torch.arange(8)[:, None]) / 8
    return torch.view_as_real(time / 2 * torch.exp(2j * torch.pi * turns))


@pytest.fixture
def scene(photos):
    """An oval photograph with a phase, and its coils."""
    down, across = torch.meshgrid([torch.linspace(-1, 1, n) for n in SHAPE], indexing="ij")
    image = photos(SHAPE)[0, 0] * torch.sigmoid(30 * (0.85 - down.hypot(across)))
    return image * torch.exp(2j * down * across), build_operator("multicoil", SHAPE, 1).maps


@pytest.mark.parametrize("shape", [(24, 24), (15, 22), (36, 7), (1, 3)])
def test_all_three_maps_against_the_direct_sum(shape, device):
    trajectory = torch.rand(7, 30, 2) - 0.5
    trajectory[0, :3] = torch.tensor([[0, 0], [0.5, -0.5], [0.25, 0.125]])  # on the grid's points
    maps, x = (torch.randn(*lead, *shape, dtype=torch.cfloat) for lead in ((3,), (2, 1)))
    basis = torch.eye(maps[0].numel()).view(-1, 1, *shape)
    matrix, op = direct(basis * maps, trajectory).flatten(1), NonCartesian(trajectory, shape, maps)
    y, op = x.flatten(-2) @ matrix, op.to(device)
    assert error(op(x.to(device)).cpu(), y) < 3e-4
    for found in op.adjoint(y.to(device)), op.normal(x.to(device)):
        assert error(found.flatten(-2).cpu(), y @ matrix.mH) < 3e-4
    assert error(op.normal(x.to(device)), op.adjoint(op(x.to(device)))) < 3e-4
    assert op.normal(x[:0].to(device)).shape == x[:0].shape


def test_on_the_grid_it_is_multicoil(scene):
    image, maps = scene
    axes = (torch.fft.fftshift(torch.fft.fftfreq(n)) for n in SHAPE)
    op = NonCartesian(torch.cartesian_prod(*axes), SHAPE, maps)
    assert error(op(image), operators.MultiCoil(maps, torch.ones(SHAPE))(image)) < 3e-4


@pytest.mark.parametrize("through", ["forward", "adjoint", "normal"])
def test_the_gradient_of_the_trajectory(through):
    trajectory = torch.nn.Parameter(torch.rand(50, 2) - 0.5)
    op, x = NonCartesian(trajectory, (9, 12)), torch.randn(9, 12, dtype=torch.cfloat)
    with torch.no_grad():
        trajectory.mul_(0.9)  # as an optimiser would
    matrix = direct(torch.eye(108).view(-1, 9, 12), trajectory)
    y = torch.randn(50, dtype=torch.cfloat)
    found, wanted = {
        "forward": (op(x), x.flatten() @ matrix),
        "adjoint": (op.adjoint(y).flatten(), y @ matrix.mH),
        "normal": (op.normal(x).flatten(), x.flatten() @ matrix @ matrix.mH),
    }[through]
    weights = torch.randn_like(wanted)
    gradients = (torch.autograd.grad(z.vdot(weights).real, trajectory)[0] for z in (found, wanted))
    assert error(found, wanted) < 3e-4 and error(*gradients) < 1e-3


def test_a_loaded_trajectory_is_followed():
    op, other = (NonCartesian(torch.rand(30, 2) - 0.5, (8, 8)) for _ in range(2))
    assert list(op.state_dict()) == ["maps", "trajectory"]
    op.load_state_dict(other.state_dict())
    x = torch.rand(8, 8)
    traced = torch.compile(lambda x: op(x), backend="eager", fullgraph=True)
    torch.testing.assert_close(traced(x), other(x))


def test_the_layer_and_the_toeplitz_form_stay_on_fake_cuda():
    op = build_operator("radial", (8, 12), 0.3)
    with FakeTensorMode():
        for key, buffer in op._buffers.items():
            op._buffers[key] = torch.empty(buffer.shape, dtype=buffer.dtype, device="cuda")
        y = torch.empty(2, 1, op.num_measurements, dtype=torch.cfloat, device="cuda")
        assert op.normal(TurboAMP(op, iterations=2)(y)).device.type == "cuda"


def test_gradients_pass_through_the_layer():
    op = build_operator("radial", (8, 12), 0.2).double()
    weights = torch.randn(8, 12, dtype=torch.cdouble)
    y, layer = op(torch.rand_like(weights)).requires_grad_(), TurboAMP(op, iterations=2)
    step = 1e-6 * torch.randn_like(y)
    (gradient,) = torch.autograd.grad((weights * layer(y)).real.sum(), y)
    with torch.no_grad():
        change = (weights * (layer(y + step) - layer(y - step))).real.sum() / 2
    torch.testing.assert_close(gradient.vdot(step).real, change, rtol=1e-3, atol=0)


@pytest.mark.parametrize("trajectory", [spokes(8), arms(150, 0.6)], ids=["spokes", "arms"])
def test_maps_from_a_centre_with_gaps(trajectory, scene):
    image, maps = scene
    samples = direct(image * maps, trajectory).view(8, *trajectory.shape[:-1])
    samples = 1e-9 * (samples + 0.002 * torch.randn_like(samples))
    op, y = NonCartesian.calibrate(samples, trajectory, SHAPE)
    torch.testing.assert_close(op.maps.norm(dim=0), torch.ones(SHAPE))
    assert error(op.maps * (op.maps.conj() * maps).sum(0) * image, maps * image) < 0.03
    given, same = NonCartesian.calibrate(samples, trajectory, SHAPE, maps=maps)
    assert torch.equal(given.maps, maps) and torch.equal(same, y) and y.shape[:2] == (1, 1)
    found, known = (error(1e9 * TurboAMP(a)(y).abs(), image.abs()) for a in (op, given))
    assert found < 1.3 * known < 0.13


def test_samples_that_are_left_out(scene):
    image, maps = scene
    samples = direct(image * maps, spokes(14)).view(8, 14, 80)
    samples[:, 3], samples[2, 5, 40] = torch.nan, torch.inf
    op, y = NonCartesian.calibrate(samples, spokes(14), SHAPE)
    assert error(TurboAMP(op)(y, valid=y.isfinite()).abs(), image.abs()) < 0.06


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_errors_in_a_crowded_centre_do_not_spread(scene):
    """The arms start slowly, while the receiver is still settling."""
    image, maps = scene
    trajectory = arms(75, 2)
    y = direct(image * maps, trajectory).view(8, 8, -1)
    y = (y * (1 - 0.3 * torch.exp(-torch.arange(75) / 4)) + 0.005 * torch.randn_like(y)).flatten()
    op = NonCartesian(trajectory, SHAPE, maps)
    unweighted = operators.FromFunctions(op, op.adjoint, SHAPE, complex_image=True)
    ours, plain = (error(TurboAMP(a)(y).abs(), image.abs()) for a in (op, unweighted))
    assert ours < plain / 2


def test_slices_with_trajectories_of_their_own(scene):
    image, maps = scene
    ops = [NonCartesian(spokes(count), SHAPE, maps[:2]) for count in (12, 16)]
    batch = operators.batched(ops)
    found = TurboAMP(batch, iterations=2)(batch(image.expand(2, 1, *SHAPE)))
    torch.testing.assert_close(found[0, 0], TurboAMP(ops[0], iterations=2)(ops[0](image)))


POINTS, SAMPLES = spokes(3), torch.ones(2, 3, 80, dtype=torch.cfloat)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: NonCartesian(POINTS.movedim(-1, 0), (8, 8)), "coordinates last"),
        (lambda: NonCartesian(torch.view_as_complex(POINTS), (8, 8)), "view_as_real"),
        (lambda: NonCartesian(torch.zeros(5, 3), (8, 8)), r"\(\.\.\., 2\)"),
        (lambda: NonCartesian(2 * np.pi * POINTS, (8, 8)), "reaches 3.14"),
        (lambda: NonCartesian(POINTS * np.nan, (8, 8)), "NaN"),
        (lambda: NonCartesian(POINTS, (8, 8), torch.ones(8, 8, 2)), r"\(coils, 8, 8\)"),
        (lambda: NonCartesian(POINTS, (8, 8), torch.ones(3, 2, 8, 8)), "batched"),
        (lambda: NonCartesian(POINTS, (8, 8)).normal(torch.ones(8, 7)), r"\(\.\.\., 8, 8\)"),
        (lambda: NonCartesian.calibrate(SAMPLES.mT, POINTS, (8, 8)), r"\(coils, 3, 80\)"),
        (lambda: NonCartesian.calibrate(SAMPLES.real, POINTS, (8, 8)), "complex samples"),
        (lambda: NonCartesian.calibrate(0 * SAMPLES, POINTS, (8, 8)), "centre of k-space"),
        (lambda: NonCartesian.calibrate(SAMPLES, POINTS, (8, 8), maps=np.ones((3, 8, 8))), "3 coi"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid

from torch_turboamp import Status, TurboAMP, denoisers, operators, solvers
from torch_turboamp.bench.metrics import nmse_db, psnr
from torch_turboamp.solvers.problem.route import Request
from torch_turboamp.solvers.problem.survey import find_route

RATE = 0.15


def sparse_denoiser(x, sigma):
    variance = sigma.view(-1, 1, 1, 1).square()
    return denoisers.BernoulliGaussian()(x, variance, np.log(RATE / (1 - RATE)), 1.0).mean


def minimum_error(variance):
    """The MMSE of a Bernoulli-Gaussian value in Gaussian noise, by quadrature."""
    r = np.linspace(-12, 12, 200_001)
    on, off = (np.exp(-(r**2) / (2 * v)) / np.sqrt(2 * np.pi * v) for v in (1 + variance, variance))
    density = RATE * on + (1 - RATE) * off + 1e-300
    return RATE - trapezoid((RATE * on * r / (1 + variance)) ** 2 / density, r)


def sparse_images():
    return torch.randn(24, 1, 64, 64) * (torch.rand(24, 1, 64, 64) < RATE)


def test_amp_follows_state_evolution():
    x, op = sparse_images(), operators.Gaussian((64, 64), 2048)
    y = op(x) + 0.1 * torch.randn(24, 1, 2048)
    error = RATE
    for iterations in range(1, 9):
        error = minimum_error(0.01 + 2 * error)
        layer = TurboAMP(op, "paper-bg", denoiser=sparse_denoiser, iterations=iterations)
        assert (layer(y) - x).square().mean().item() == pytest.approx(error, rel=0.12)


def test_vamp_reaches_the_state_evolution_fixed_point():
    x, op = sparse_images(), operators.RandomDCT((64, 64), 2048)
    y = op(x) + 0.07 * torch.randn(24, 1, 2048)
    message = RATE
    for _ in range(50):
        variance = 2 * (message + 0.07**2) - message
        error = minimum_error(variance)
        message = 1 / (1 / error - 1 / variance)
    result = TurboAMP(op, denoiser=sparse_denoiser, noise_variance=0.07**2).solve(y)
    assert (result.image - x).square().mean().item() == pytest.approx(error, rel=0.12)
    assert result.mse.mean().item() == pytest.approx(error, rel=0.15)


@pytest.mark.parametrize("preset", ["paper-gm", "paper-bg", "default"])
def test_more_iterations_are_no_worse(preset, photos):
    x, op = photos((64, 64)), operators.Gaussian((64, 64), 1400)
    few, many = (nmse_db(TurboAMP(op, preset, iterations=n)(op(x)), x).mean() for n in (15, 60))
    assert many < few + 0.05


def test_the_printed_schedule_runs_and_soft_learning_beats_it(photos):
    x, op = photos((64, 64)), operators.Gaussian((64, 64), 1400)
    printed = TurboAMP(
        op,
        solver=solvers.AMP(max_iterations=100, tolerance=0, variance="predicted"),
        denoiser=denoisers.WaveletTree("bg", update_every=10, learning="hard"),
    ).solve(op(x))
    assert (printed.iterations == 100).all()
    assert (
        nmse_db(TurboAMP(op, "paper-bg")(op(x)), x).mean() < nmse_db(printed.image, x).mean() < -10
    )


def matrices():
    gaussian, pixels = torch.randn(400, 1024), torch.arange(1024)
    walk = torch.linalg.cholesky(0.98 ** (torch.arange(400.0)[:, None] - torch.arange(400)).abs())
    return {
        "0/1": (torch.rand(400, 1024) < 0.5).float(),
        "signs": gaussian.sign(),
        "tiny": 1e-8 * gaussian,
        "uneven rows": gaussian * torch.logspace(-1.5, 1.5, 400)[:, None],
        "correlated": walk @ gaussian,
        "repeated": torch.cat([gaussian, gaussian[:150], torch.zeros(5, 1024)]),
        "dead pixels": gaussian * (pixels % 50 != 7),
    }


@pytest.mark.parametrize("name", matrices())
def test_real_matrices_do_as_well_as_gaussian(name, photos):
    x = photos((32, 32))
    ops = operators.Gaussian((32, 32), 400), operators.Dense(matrices()[name], (32, 32))
    reference, ours = (psnr(TurboAMP(op)(op(x)), x).mean() for op in ops)
    assert ours > reference - 1


@pytest.mark.parametrize("rows", [256, 400])
def test_enough_measurements_give_the_image(rows, photos):
    x, op = photos((16, 16)), operators.Gaussian((16, 16), rows)
    assert psnr(TurboAMP(op)(op(x)), x).min() > 50


@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_a_tall_matrix_is_rotated_without_a_square_one(dtype):
    matrix = torch.randn(300, 20, dtype=dtype)
    matrix[:, 3], matrix[:, 5] = 0, matrix[:, 4]
    op, y = operators.Dense(matrix, (4, 5)), torch.randn(2, 300, dtype=dtype)
    maps = op.orthogonal_maps(torch.float64)
    assert max(x.numel() for x in op.last_cached(("rows", dtype))[0]) == matrix.numel()
    torch.testing.assert_close(maps.rotate_back(maps.rotate(y)), y)
    torch.testing.assert_close(maps.rotate(y).norm(dim=1), y.norm(dim=1))
    torch.testing.assert_close(maps.forward(maps.adjoint(y)), maps.gram * y)
    torch.testing.assert_close(op.pseudo_inverse(y).flatten(1), y @ torch.linalg.pinv(matrix).T)


def test_the_spare_rows_of_a_tall_matrix_show_the_noise(photos):
    x, op = photos((12, 10)), operators.Dense(torch.rand(12_000, 120) < 0.5, (12, 10))
    y = op(x) + 0.1 * torch.randn(3, 1, 12_000)
    result = TurboAMP(op).solve(y)
    assert result.noise_variance.flatten().tolist() == pytest.approx([0.01] * 3, rel=0.05)
    least_squares = torch.linalg.lstsq(op.matrix, y[:, 0].T).solution.T.view_as(x)
    assert result.converged.all() and psnr(result.image, least_squares).min() > 60


@pytest.mark.parametrize("wavelet", ["haar", "db2", "db4"])
def test_amp_does_not_overfit_orthonormal_rows(wavelet, photos):
    x, ops = photos((64, 64)), (operators.RandomDCT, operators.Gaussian)
    parts = {"solver": solvers.AMP(), "denoiser": denoisers.WaveletTree(wavelet=wavelet)}
    dct, iid = (TurboAMP(op := kind((64, 64), 1024), **parts).solve(op(x)) for kind in ops)
    assert dct.converged.all() and dct.iterations.max() < 30
    assert psnr(dct.image, x).mean() > psnr(iid.image, x).mean() - 0.5
    assert (dct.mse / (dct.image - x).square().mean((2, 3))).min() > 0.5


def test_deblurring_with_learned_noise(photos):
    x = photos((64, 64))
    op = operators.FromFunctions(
        lambda z: torch.nn.functional.avg_pool2d(z, 5, 1, 2), None, (64, 64)
    )
    y = op(x) + 0.01 * torch.randn(3, 1, 4096)
    result = TurboAMP(op).solve(y)
    assert (psnr(result.image, x) > psnr(y.view_as(x), x) + 2).all()
    assert result.noise_variance.flatten().tolist() == pytest.approx([1e-4] * 3, rel=0.4)


def test_probes():
    def verdicts(matrix):
        op, like = operators.Dense(matrix, (32, 32)), torch.empty(0)
        requests = Request("aliasing", rotated=True), Request("amp")
        return tuple(find_route(op, like, request)[1].white for request in requests)

    assert verdicts(torch.randn(300, 1024)) == (True, True)
    assert verdicts(torch.rand(300, 1024)) == (True, False)
    assert verdicts(torch.eye(1024)[::3]) == (False, False)
    assert verdicts(torch.block_diag(*torch.randn(8, 40, 128))) == (False, False)


def test_paper_presets_warn_on_an_unsuited_operator(photos):
    op = operators.Dense(matrices()["0/1"], (32, 32))
    with pytest.warns(RuntimeWarning, match="preset='default'"):
        result = TurboAMP(op, "paper-gm").solve(op(photos((32, 32))))
    assert result.image.isfinite().all() and not result.converged.any()


@pytest.mark.parametrize("seed", range(4))
def test_a_few_noisy_patterns_do_not_fit_their_noise(seed, photos):
    generator = torch.Generator().manual_seed(seed)
    op = operators.Dense(torch.rand(51, 1024, generator=generator).round(), (32, 32))
    x = photos((32, 32))
    y = op(x) * (1 + 0.03 * torch.randn(3, 1, 51, generator=generator))
    assert (nmse_db(TurboAMP(op)(y), x) < nmse_db(op.pseudo_inverse(y), x) + 1).all()


@pytest.mark.parametrize("seed", range(4))
def test_an_exact_recovery_counts_as_converged(seed):
    x, op = torch.zeros(3, 1, 32, 32), operators.RandomDCT((32, 32), 900, seed=seed)
    x[0, :, 8:], x[1, :, 5:20, 9:30], x[2, :, :, 13:] = 1, 0.5, 0.8
    result = TurboAMP(op).solve(op(x))
    assert result.converged.all() and nmse_db(result.image, x).max() < -70


def test_a_broken_denoiser_is_reported_and_spares_the_batch(photos):
    x, op = photos((32, 32)), operators.RandomDCT((32, 32), 400)
    x[1] += 100

    def denoiser(z, sigma):
        bright = z.mean((1, 2, 3), keepdim=True) > 50
        return torch.where(bright, torch.nan, denoisers.InvariantTree()(z, sigma))

    layer = TurboAMP(op, denoiser=denoiser)
    result = layer.solve(op(x))
    assert result.status.flatten().tolist() == [0, Status.DIVERGED, 0]
    assert result.image.isfinite().all() and "preset='default'" in result.message
    assert psnr(result.image[::2], x[::2]).min() > 22
    with pytest.warns(RuntimeWarning, match="diverged"):
        layer(op(x))


@pytest.mark.parametrize("shape", [(64, 64), (4, 1024)])
def test_rounding_is_not_taken_for_noise(shape, photos):
    """The rows of a very large transform are orthonormal only to about this."""

    class Rounded(operators.RandomDCT):
        def linear_maps(self, dtype):
            maps = super().linear_maps(dtype)
            return replace(maps, adjoint=lambda y: 0.999 * maps.adjoint(y))

    x = photos(shape)
    exact, rounded = (
        TurboAMP(op := kind(shape, 1500)).solve(op(x)) for kind in (operators.RandomDCT, Rounded)
    )
    assert not torch.equal(rounded.image, exact.image)
    assert psnr(rounded.image, x).mean() > psnr(exact.image, x).mean() - 0.1


# Orthonormal rows show their noise only in the image's finest band, which takes more pixels.
@pytest.mark.parametrize(("kind", "side"), [(operators.Gaussian, 64), (operators.RandomDCT, 128)])
@pytest.mark.parametrize("snr", [10, 20])
def test_learned_noise(kind, side, snr, photos):
    x, op = photos((side, side)), kind((side, side), side**2 * 2 // 5)
    variance = op(x).square().mean(-1) * 10 ** (-snr / 10)
    y = op(x) + variance.sqrt()[..., None] * torch.randn_like(op(x))
    learned, given = (TurboAMP(op, noise_variance=v).solve(y) for v in (None, variance))
    assert psnr(learned.image, x).mean() > psnr(given.image, x).mean() - 0.3
    # Where noise cannot be told from texture the estimate errs low, by design.
    least = 0.75 if kind is operators.Gaussian else 0.6
    assert least < (learned.noise_variance / variance).mean() < 1.25


@pytest.mark.parametrize("kind", [operators.Gaussian, operators.RandomDCT])
def test_noise_per_measurement(kind, photos):
    x, op = photos((32, 32)), kind((32, 32), 600)
    variance = torch.where(torch.arange(600) % 4 == 0, 1.0, 1e-5)
    y = op(x) + variance.sqrt() * torch.randn(3, 1, 600)
    each, mean = (TurboAMP(op, noise_variance=v)(y) for v in (variance, variance.mean()))
    assert psnr(each, x).mean() > psnr(mean, x).mean() + 6


def test_white_noise_is_not_removed_silently():
    x, op = torch.randn(1, 1, 32, 32), operators.RandomDCT((32, 32), 1024)
    assert TurboAMP(op).solve(op(x)).status.item() == Status.NO_SIGNAL
    torch.testing.assert_close(TurboAMP(op, noise_variance=0)(op(x)), x, atol=1e-4, rtol=0)

"""What the parts promise each other."""

import pytest
import torch
import zoo

from torch_turboamp import Status, TurboAMP, denoisers, operators, solvers
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.catalogue.spec import build_operator


@pytest.mark.parametrize("name", ["dct", "block", "mask", "functions"])
def test_diagnostics_leave_the_image_alone(name, photos):
    """A call with a fixed count runs none of them, and ``solve`` runs them all."""
    op = zoo.build(name)
    y = op(photos((32, 32)))
    y[0, 0, 50] = 10 * y.abs().max()
    layer = TurboAMP(op, iterations=15)
    assert torch.equal(layer.solve(y).image, layer(y))


@pytest.mark.parametrize(
    ("solver", "name"), [(solvers.AMP, "gaussian"), (solvers.VAMP, "dct"), (solvers.VAMP, "mask")]
)
def test_every_scheme_takes_a_start(solver, name, photos):
    x, op = 200 * photos((32, 32)), zoo.build(name)
    layer = TurboAMP(op, solver=solver(), denoiser=denoisers.WaveletTree(), iterations=1)
    warm, cold = layer(op(x), x0=x + 0.2 * torch.randn_like(x)), layer(op(x))
    assert (psnr(warm, x, 200) > psnr(cold, x, 200) + 2).all()


def test_divergence_is_recovered_from(photos):
    x, op, solver = photos((32, 32)), zoo.build("fourier"), solvers.VAMP(tolerance=0)
    annealed = TurboAMP(op, solver=solver).solve(op(x))
    op.white_aliasing = True  # a wrong answer, as a probe might give
    assert (TurboAMP(op, solver=solver, iterations=60).solve(op(x)).status == Status.DIVERGED).all()
    result = TurboAMP(op, solver=solver).solve(op(x))
    assert torch.equal(result.image, annealed.image) and (result.status != Status.DIVERGED).all()


def test_a_stack_falls_back_to_annealing_and_spares_its_batch(photos):
    class Failing(denoisers.InvariantTree):
        def step(self, plan, noisy, noise, state):
            estimate = super().step(plan, noisy, noise, state)
            bright = (noise.basis[:, :1, :1, None] > 10) & noise.white
            return estimate._replace(image=estimate.image.masked_fill(bright, torch.nan))

    x, rows = photos((16, 16))[:2].expand(-1, 4, -1, -1), torch.randn(1024, 300)
    op = operators.FromFunctions(lambda z: z.flatten(1) @ rows, None, (4, 16, 16))
    y = op(x) * torch.tensor([[1.0], [100.0]])
    result, sound = TurboAMP(op, denoiser=Failing()).solve(y), TurboAMP(op).solve(y)
    assert result.converged.all() and torch.equal(result.image[0], sound.image[0])
    assert [s.shape for s in result.support] == [s.shape for s in sound.support]
    op.white_aliasing = False
    torch.testing.assert_close(result.image[1], TurboAMP(op)(y[1]), atol=0.01, rtol=0)


@pytest.mark.parametrize("preset", ["paper-gm", "paper-bg"])
def test_amp_weighs_each_reading_by_its_variance(preset, photos):
    x, op = photos((40, 40)), operators.Gaussian((40, 40), 640)
    y, variances = op(x), torch.full((640,), 1e-6)
    y[..., 77], variances[77] = 50, 1e6
    result = TurboAMP(op, preset, noise_variance=variances).solve(y)
    assert result.converged.all()
    assert psnr(result.image, x).mean() > psnr(TurboAMP(op, preset)(op(x)), x).mean() - 0.2

    variances = torch.where(torch.arange(640) % 4 == 0, 1.0, 1e-5)
    y = op(x) + variances.sqrt() * torch.randn(3, 1, 640)
    quiet = operators.Dense(op.matrix[variances < 1], (40, 40))
    without = psnr(TurboAMP(quiet, preset)(y[..., variances < 1]), x).mean()
    assert psnr(TurboAMP(op, preset, noise_variance=variances)(y), x).mean() > without - 0.3


@pytest.mark.parametrize(("name", "ratio"), [("ct", 0.36), ("lensless", 1.0)])
def test_variances_that_differ_widely_beat_their_mean(name, ratio, photos):
    x, op = 0.01 * photos((64, 64)), build_operator(name, (64, 64), ratio)
    x[..., 15:21, 40:46] = 1  # a lamp
    variances = (0.03 * op(x).std()) ** 2 * (2 * torch.randn_like(op(x))).exp()
    y = op(x) + variances.sqrt() * torch.randn_like(variances)
    each, mean = (TurboAMP(op, noise_variance=v).solve(y) for v in (variances, variances.mean()))
    assert psnr(each.image, x).mean() > psnr(mean.image, x).mean()


def test_readings_that_repeat_do_not_upset_conjugate_gradients(photos):
    x, rows = photos((24, 24)), torch.linalg.qr(torch.randn(576, 230)).Q
    once, twice = (
        operators.FromFunctions(lambda z, n=n: (z.flatten(1) @ rows).repeat(1, n), None, (24, 24))
        for n in (1, 2)
    )
    first, second = (psnr(TurboAMP(op)(op(x)), x).mean() for op in (once, twice))
    assert second > first - 0.3

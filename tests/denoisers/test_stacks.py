import numpy as np
import pytest
import scipy.fft
import scipy.ndimage
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torch_turboamp import TurboAMP, baselines, denoisers, operators
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.denoisers.invariant import _cubes


def one_pass(denoiser, noisy, variance, stack, estimate=None):
    unit = torch.eye(noisy.shape[1], dtype=noisy.dtype, device=noisy.device)
    covariance = variance * unit.expand(len(noisy), -1, -1)
    noise = denoisers.Noise(covariance, white=False, estimate=estimate, stack=stack)
    plan = denoiser.plan(noisy)
    return denoiser.step(plan, noisy, noise, denoiser.start(plan, noisy, noise)).image


def test_cubes_against_scipy(monkeypatch):
    """The cube's mean is alike in all frames, so what they share is the first cosine in time."""
    monkeypatch.setattr(_cubes, "_OF_STEPS", 0)
    c = np.random.RandomState(0).randn(6, 8, 8)
    c[1:, 0, 0] = 0
    stack = torch.tensor(scipy.fft.idctn(c, norm="ortho"))[None].repeat(1, 1, 2, 1)
    t, u, v = np.meshgrid(np.arange(6), np.arange(8) / 8, np.arange(8) / 8, indexing="ij")
    limit = _cubes._THRESHOLD * 0.1 * (u**2 + v**2 + (_cubes._ACROSS * 6 * t) ** 2)
    limit[0] *= _cubes._OF_SHARED * 5 / _cubes._MOST_OTHERS
    c *= _cubes._KEPT + (1 - _cubes._KEPT) * np.maximum(0, 1 - limit / (c**2 + 1e-99))
    found = one_pass(denoisers.InvariantTree(), stack, 0.1, (1, 6, 1))
    torch.testing.assert_close(found[0, :, 8:], torch.tensor(scipy.fft.idctn(c, norm="ortho")))


def test_small_steps_are_smoothed_and_large_ones_stay():
    ripple, edge = 0.01 * torch.rand(1, 4, 5, 6), 1000.0 * (torch.arange(6) > 2).expand(1, 4, 5, 6)
    smoothed = ripple + torch.tensor(scipy.ndimage.laplace(ripple, mode="nearest")) / 8
    torch.testing.assert_close(_cubes._with_steps_shrunk(ripple, torch.ones(1)), smoothed)
    torch.testing.assert_close(
        _cubes._with_steps_shrunk(edge, torch.ones(1)), edge, atol=1e-3, rtol=0
    )


@pytest.mark.parametrize("shape", [(5, 1, 3), (7, 9, 17), (28, 16, 10)])
def test_every_pass_is_orthogonal(shape):
    stack = torch.randn(2, *shape, dtype=torch.float64)
    for count in torch.arange(12, dtype=torch.float64):
        torch.testing.assert_close(_cubes.shrink_cubes(stack, *stack.new_zeros(2, 2), count), stack)


@pytest.mark.parametrize("kind", [denoisers.InvariantTree, denoisers.NonLocal])
def test_channels_and_parts_keep_their_frames(kind):
    """Each plane is flat and its own, so that any mix-up shows."""
    x = torch.arange(4.0).view(1, 2, 1, 2, 1, 1).expand(2, 2, 6, 2, 12, 13).flatten(1, 3)
    torch.testing.assert_close(one_pass(kind(), x, 1.0, (2, 6, 2), x), x, atol=1e-4, rtol=0)


def test_a_snapshot_of_a_moving_scene(photos):
    scene = photos((96, 96))[0, 0]
    x = torch.stack([scene[10:50, 20 + t : 60 + t] for t in range(8)])[None]
    op = operators.Snapshot(torch.rand(8, 40, 40) < 0.5)
    default, best = (TurboAMP(op, preset).solve(op(x)) for preset in ("default", "best"))
    assert default.converged.all() and best.converged.all()
    assert psnr(default.image, x) > psnr(baselines.GAPTV(op)(op(x)), x) + 0.5
    assert psnr(best.image, x) > psnr(default.image, x) + 3
    error, high = (default.image - x).square(), default.variance > default.variance.median()
    assert error[high].mean() > 2 * error[~high].mean()
    assert 1 / 3 < default.mse.mean() / error.mean() < 3


def test_smooth_spectra_under_a_shifted_mask(photos):
    bands = torch.linspace(0, 1, 16)[:, None, None]
    x = torch.lerp(*photos((32, 96))[:2], bands)[None]
    op = operators.Snapshot((torch.rand(32, 96) < 0.5).expand(16, -1, -1), shift=1)
    assert psnr(TurboAMP(op)(op(x)), x) > psnr(baselines.GAPTV(op)(op(x)), x) + 1


def test_objects_with_narrow_spectra_keep_to_their_bands():
    x, bands = torch.zeros(1, 20, 48, 96), torch.arange(20.0)[:, None, None]
    for left, centre in (10, 4), (54, 15):
        x[..., 8:40, left : left + 32] = torch.exp(-0.5 * ((bands - centre) / 1.5) ** 2)
    op = operators.Snapshot((torch.rand(48, 96) < 0.5).expand(20, -1, -1), shift=2)
    assert psnr(TurboAMP(op)(op(x)), x) > psnr(baselines.GAPTV(op)(op(x)), x) + 2


def test_a_stack_has_true_gradients_and_ignores_its_batch():
    op = operators.Snapshot(torch.rand(5, 16, 16, dtype=torch.float64))
    layer = TurboAMP(op, iterations=3, noise_variance=1e-3, offset=False)
    y = op(torch.rand(2, 5, 1, 16, dtype=torch.float64).expand(-1, -1, 16, -1)).requires_grad_()
    torch.testing.assert_close(layer(y)[1], layer(y[1]))
    direction, weights = torch.randn_like(y), torch.randn(2, 5, 16, 16, dtype=torch.float64)
    (gradient,) = torch.autograd.grad(layer(y), y, weights)
    change = (layer(y + 1e-7 * direction) - layer(y - 1e-7 * direction)) / 2e-7
    torch.testing.assert_close(
        (gradient * direction).sum(), (change * weights).sum(), rtol=1e-2, atol=0
    )


@pytest.mark.parametrize("kind", [denoisers.InvariantTree, denoisers.NonLocal])
def test_a_pass_on_a_stack_stays_on_a_fake_gpu(kind):
    with FakeTensorMode():
        x = torch.empty(2, 6, 12, 12, device="cuda")
        assert one_pass(kind(), x, 1.0, (1, 6, 1), x).is_cuda

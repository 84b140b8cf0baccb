"""Stacks that are still or sparse, and volumes under a convolution."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
import skimage.restoration
import torch
from torch._subclasses.fake_tensor import FakeTensorMode

from torch_turboamp import TurboAMP, operators
from torch_turboamp.bench.instruments._rivals import non_negative_fista, richardson_lucy
from torch_turboamp.cli import main


def decibels(image, x):
    return 10 * (x.var() / (image - x).square().mean()).log10().item()


def widefield(side=15):
    """A cone of light with the same energy in every plane."""
    z, v, u = torch.meshgrid([torch.arange(side) - side // 2] * 3, indexing="ij")
    kernel = torch.exp(-(u**2 + v**2) / (2 * (0.8**2 + (0.45 * z) ** 2)))
    return kernel / kernel.sum((1, 2), keepdim=True) / side


@pytest.fixture
def shell():
    """A hollow ball, its operator, and its photon counts."""
    radius = torch.stack(torch.meshgrid([torch.arange(24) - 11.5] * 3, indexing="ij")).norm(dim=0)
    x, op = (
        2000 * torch.exp(-((radius - 6) ** 2)),
        operators.Convolution(widefield(), (24,) * 3, "zero"),
    )
    return x, op, torch.poisson(op(x).clamp_min(0))


@pytest.mark.parametrize("stride", [1, 2])
@pytest.mark.parametrize("boundary", ["circular", "zero", "valid"])
def test_convolutions_of_a_volume_against_scipy(boundary, stride):
    def convolved(x, kernel):
        if boundary == "circular":
            return scipy.ndimage.convolve(x, kernel, mode="wrap")[..., ::stride, ::stride]
        mode = "same" if boundary == "zero" else "valid"
        return scipy.signal.convolve(x, kernel, mode)[..., ::stride, ::stride]

    x, kernel = np.random.RandomState(0).rand(4, 8, 6), np.random.RandomState(1).rand(3, 5, 3)
    op = operators.Convolution(kernel, x.shape, boundary, stride)
    np.testing.assert_allclose(op(torch.tensor(x)).view(op.sensor_shape), convolved(x, kernel))
    op = operators.Convolution(kernel, (8, 6), boundary, stride, depth="summed")
    np.testing.assert_allclose(
        op(torch.tensor(x[:3])).view(op.sensor_shape), sum(map(convolved, x, kernel))
    )


@pytest.mark.parametrize(
    ("kernel", "depth"), [((3, 3), "convolved"), ((2, 3, 3), "summed"), ((4, 3, 3), "deep")]
)
def test_depths_that_do_not_fit(kernel, depth):
    with pytest.raises(ValueError, match="depth"):
        operators.Convolution(torch.ones(kernel), (4, 8, 8)[-len(kernel) :], depth=depth)


def test_the_rival_is_richardson_lucy(shell):
    _, op, y = shell
    flat = operators.Convolution(torch.rand(3, 3, 3), op.image_shape, "zero")
    theirs = skimage.restoration.richardson_lucy(
        y.view(24, 24, 24).numpy() + 1, flat.kernel.numpy() / flat.kernel.sum().item(), 2, False
    )
    ours = richardson_lucy(flat, y + 1, 2) * flat.kernel.sum()
    np.testing.assert_allclose(ours[4:-4, 4:-4, 4:-4], theirs[4:-4, 4:-4, 4:-4], rtol=1e-3)


def test_a_z_stack_beats_richardson_lucy_at_its_best(shell):
    x, op, y = shell
    result = TurboAMP(op, bounds=(0, None)).solve(y)
    rival = max(decibels(richardson_lucy(op, y, steps), x) for steps in (30, 100, 300))
    assert result.converged.all() and decibels(result.image, x) > rival + 0.3
    assert result.noise_variance.mean() == pytest.approx(y.mean().item(), rel=0.5)


def test_a_z_stack_heeds_units_bounds_channels_and_gaps(shell):
    x, op, y = shell
    layer = TurboAMP(op, bounds=(0, None), iterations=8)
    image, close = layer(y), {"atol": 2, "rtol": 0}
    torch.testing.assert_close(1e6 * layer(torch.stack([y / 1e6, 0 * y]))[0], image, **close)
    torch.testing.assert_close(layer(torch.stack([y, y.flip(0) / 2])[None])[0, 0], image, **close)
    raised = TurboAMP(op, bounds=(50, None), iterations=8)(y + op(0 * x + 50))
    torch.testing.assert_close(raised - 50, image, **close)
    assert TurboAMP(op, bounds=(0, 300), iterations=8)(y).max() == pytest.approx(300)
    valid = torch.rand(y.shape) < 0.9
    assert decibels(layer(y.where(valid, torch.nan), valid=valid), image) > 20


def test_a_z_stack_has_true_gradients():
    op = operators.Convolution(widefield(3).double(), (4, 8, 8))
    layer = TurboAMP(op, bounds=(0, None), iterations=3)
    y = (op(torch.rand(4, 8, 8, dtype=torch.float64)) * (1 + torch.rand(256) / 9)).requires_grad_()
    assert torch.autograd.gradcheck(layer, y, fast_mode=True, atol=1e-4)


@pytest.mark.parametrize("depth", ["convolved", "summed"])
def test_a_volume_stays_on_a_fake_gpu(depth):
    op = operators.Convolution(widefield(3), (3, 8, 8), "zero", depth=depth)
    layer = TurboAMP(op, bounds=(0, None), iterations=2)
    with FakeTensorMode(allow_non_fake_inputs=True) as mode:
        op._buffers["kernel"] = mode.from_tensor(op.kernel).to("cuda")
        assert layer(torch.empty(2, op.num_measurements, device="cuda")).is_cuda


def test_squares_at_five_depths_behind_a_diffuser():
    x = torch.zeros(5, 32, 32)
    for depth in range(5):
        x[depth, 22 - 4 * depth : 26 - 4 * depth, 5 + 5 * depth : 8 + 5 * depth] = 1
    op = operators.Convolution((torch.rand(5, 32, 32) < 0.03) / 30, (32, 32), depth="summed")
    y = op(x) + 0.001 * torch.randn(1024)
    rival = decibels(non_negative_fista(op, y, 500), x)
    assert decibels(TurboAMP(op, bounds=(0, None))(y), x) > rival > 20


def test_points_behind_a_diffuser_are_not_taken_for_noise():
    x = (torch.rand(6, 32, 32) < 0.008).float()
    op = operators.Convolution((torch.rand(6, 32, 32) < 0.03) / 30, (32, 32), depth="summed")
    assert decibels(TurboAMP(op, bounds=(0, None))(op(x) + 0.001 * torch.randn(1024)), x) > 10


def test_points_under_a_snapshot_are_known_to_be_missed():
    x, op = (torch.rand(4, 48, 48) < 0.01).float(), operators.Snapshot(torch.rand(4, 48, 48) < 0.5)
    result = TurboAMP(op).solve(op(x))
    assert 1 / 4 < result.mse.mean() / (result.image - x).square().mean() < 4


def test_points_under_a_blur_with_bounds():
    """The bounds' force once grew as the variance fell, until the points passed for noise."""
    x, line = (torch.rand(48, 48) < 0.01).float(), torch.exp(-(torch.arange(-6, 7) ** 2) / 4.5)
    op = operators.Convolution(line[:, None] * line, (48, 48))
    y = op(x) + 0.02 * op(x).std() * torch.randn(48 * 48)
    assert decibels(TurboAMP(op, bounds=(0, None))(y), x) > 30


def test_more_frames_of_a_still_scene_are_better(photos):
    scores = []
    for frames in 2, 3, 4, 8:
        x, op = (
            photos(48)[0].expand(frames, -1, -1),
            operators.Snapshot(torch.rand(frames, 48, 48) < 0.5),
        )
        scores.append(decibels(TurboAMP(op)(op(x)), x))
    assert scores == sorted(scores) and scores[-1] > scores[0] + 5


def test_no_step_at_three_frames_or_at_half_the_voxels(photos):
    scene, order = photos(64)[0, 0], torch.randperm(4 * 32 * 32)
    x = torch.stack([scene[8:40, 20 + t : 52 + t] for t in range(4)])

    def score(share):
        kept = order[: int(share * len(order))]
        op = operators.FromFunctions(lambda z: z.flatten(1)[:, kept], None, x.shape)
        return decibels(TurboAMP(op)(op(x)), x)

    assert 0 < score(0.51) - score(0.49) < 1
    masks = torch.rand(4, 32, 32) < 0.5
    three, four = (
        decibels(TurboAMP(op := operators.Snapshot(masks[:t]))(op(x[:t])), x[:t]) for t in (3, 4)
    )
    assert 0 < three - four < 2


@pytest.mark.parametrize("depth", ["convolved", "summed"])
def test_the_command_takes_a_kernel_with_depths(depth, shell, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    x, op, y = shell
    if depth == "summed":
        x = (torch.rand(3, 24, 24) < 0.005) * 1000.0
        op = operators.Convolution(
            (torch.rand(3, 23, 23) < 0.05) / 80, (24, 24), "zero", depth=depth
        )
        y = op(x)
    np.save("psf.npy", op.kernel)
    np.save("y.npy", y.view(op.sensor_shape) + 100)
    flags = "--volume --bounds 0 none" if depth == "summed" else ""
    assert (
        main(f"reconstruct y.npy --psf psf.npy --dark 100 --format npy -o out {flags}".split()) == 0
    )
    image = torch.from_numpy(np.load("out/y.npy"))
    assert image.min() >= 0 and decibels(image / op.kernel.sum(), x) > 8

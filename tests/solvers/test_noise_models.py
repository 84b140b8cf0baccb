"""Photon noise, readings of unequal variance, and readings that are left out."""

import pytest
import torch
import torch.nn.functional as F
import zoo

from torch_turboamp import Status, TurboAMP, denoisers, operators
from torch_turboamp.bench._scenes import drawn_scenes
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.catalogue.noise import add_noise
from torch_turboamp.catalogue.spec import build_operator

SIZE = (40, 40)


@pytest.fixture
def lamp():
    """A lamp in a dim room under a box blur, and its counts at a gain of 0.02."""
    x = drawn_scenes(64, 1)["lamp"][None]
    op = operators.Convolution(torch.ones(5, 5) / 25, (64, 64), "valid")
    return op, x, 0.02 * torch.poisson(op(x).clamp_min(0) / 0.02)


def test_photon_noise_is_found_and_its_gain_learned(lamp):
    op, x, y = lamp
    found, told, even = (
        TurboAMP(op, noise_model=m).solve(y) for m in (None, "poisson", "gaussian")
    )
    assert torch.equal(found.image, told.image) and found.converged.all()
    assert psnr(found.image, x) > psnr(even.image, x) + 3
    assert 0.01 < found.noise_gain.item() < 0.04 and even.noise_gain.item() == 0


def test_true_variances_beat_their_mean(lamp):
    op, x, y = lamp
    true, mean = (
        TurboAMP(op, noise_variance=0.02 * v).solve(y).image for v in (op(x), op(x).mean())
    )
    assert psnr(true, x) > psnr(mean, x) + 1


def test_variances_of_zero_in_the_dark_do_no_harm():
    x, op = drawn_scenes(64, 1)["spots"][None], build_operator("box-blur", (64, 64), 1.0)
    clean = op(x).clamp_min(0)
    y = 0.002 * torch.poisson(clean / 0.002)
    layer = TurboAMP(op, denoiser=denoisers.InvariantTree(sparse=False))
    true, mean = (layer.solve(y, noise_variance=0.002 * v) for v in (clean, clean.mean()))
    assert true.converged.all() and psnr(true.image, x) > psnr(mean.image, x)


@pytest.mark.parametrize("name", ["blur", "lensless", "binary", "ct"])
def test_even_noise_is_not_taken_for_photons(name, photos):
    op = build_operator(name, SIZE, 0.5)
    assert not TurboAMP(op).solve(add_noise(op(photos(SIZE)), 35.0)[0]).noise_gain.any()


def test_photon_noise_with_fixed_iterations_has_a_gradient(lamp):
    op, x, y = lamp
    layers = [TurboAMP(op, noise_model=m, iterations=14) for m in ("poisson", None)]
    told, plain = (layer(y.requires_grad_()) for layer in layers)
    assert psnr(told, x) > psnr(plain, x) + 3
    (slope,) = torch.autograd.grad(told.square().sum(), y)
    assert (slope * y).sum().item() == pytest.approx(2 * told.square().sum().item(), rel=0.05)


def test_noise_in_a_snapshot_is_learned(photos):
    x = torch.stack([photos((96, 96))[:1, 0].roll(t, -1) for t in range(6)], 1)
    op = operators.Snapshot(torch.rand(6, 96, 96) < 0.5)
    gain = op(x).mean() / 10
    y = gain * torch.poisson(op(x) / gain)
    learned, given = (TurboAMP(op, noise_variance=v)(y) for v in (None, (y - op(x)).var()))
    assert psnr(learned, x) > psnr(given, x) - 1


@pytest.mark.parametrize(
    ("preset", "name"),
    [("paper-gm", "gaussian"), ("best", "dct"), *(("default", n) for n in zoo.BUILDERS)],
)
def test_a_reading_that_is_not_valid_is_left_out_whatever_it_holds(preset, name, photos):
    x, op = photos(SIZE), zoo.build(name, SIZE)
    y, layer = add_noise(op(x), 50.0)[0], TurboAMP(op, preset)
    valid = torch.rand(y.shape) > 0.05
    valid[..., :4] = True  # these hold the mean under ordered patterns
    result = layer.solve(y.masked_fill(~valid, torch.nan), valid=valid)
    assert torch.equal(result.image, layer(y.masked_fill(~valid, 1e30), valid=valid))
    assert result.converged.all() and not result.rejected.any()
    assert psnr(result.image, x).mean() > psnr(layer(y, valid=valid | True), x).mean() - 1.5


def test_valid_is_as_good_as_an_operator_without_those_rows(photos):
    x, matrix, valid = photos(SIZE), torch.randn(900, 1600), torch.rand(900) < 0.6
    whole, part = operators.Dense(matrix, SIZE), operators.Dense(matrix[valid], SIZE)
    ours, theirs = TurboAMP(whole)(whole(x), valid=valid), TurboAMP(part)(part(x))
    assert psnr(ours, x).mean() == pytest.approx(psnr(theirs, x).mean().item(), abs=0.3)


def test_no_gradient_reaches_a_reading_that_is_not_valid(photos):
    op = zoo.build("dct", SIZE)
    y = op(photos(SIZE))
    valid = torch.rand(y.shape) > 0.1
    y = y.masked_fill(~valid, torch.nan).requires_grad_()
    TurboAMP(op, iterations=5)(y, valid=valid).square().sum().backward()
    assert not y.grad[~valid].any() and y.grad.isfinite().all() and y.grad[valid].any()


def test_an_image_with_no_valid_reading_is_reported(photos):
    op = zoo.build("dct", SIZE)
    result = TurboAMP(op).solve(
        op(photos(SIZE)), valid=torch.tensor([True, False, True])[:, None, None]
    )
    assert result.status.flatten().tolist() == [0, Status.INVALID_INPUT, 0]
    assert not result.image[1].any()


def test_valid_under_a_physics(photos):
    physics = pytest.importorskip("deepinv").physics.Inpainting((1, *SIZE), 0.7)
    x, valid = photos(SIZE), torch.rand(3, 1, *SIZE) < 0.8
    image = TurboAMP()(physics(x).masked_fill(~valid, torch.nan), physics, valid=valid)
    kept = valid & (physics.mask > 0)
    assert (image - x)[kept].abs().mean() < 0.01 and psnr(image, x).min() > 20


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({"noise_model": "shot"}, {}, "noise_model must be one of"),
        ({"noise_model": "poisson", "noise_variance": 1.0}, {}, "if you give noise_variance"),
        ({}, {"valid": torch.ones(640)}, "booleans like y"),
        ({}, {"valid": torch.ones(7, dtype=torch.bool)}, "booleans like y"),
        ({}, {"valid": torch.arange(640) % 3 == torch.arange(3)[:, None]}, "channels='separate'"),
        ({"solver": lambda *_: None}, {"valid": torch.tensor(True)}, "built-in solver"),
    ],
)
def test_bad_arguments_name_their_remedy(options, call, message):
    with pytest.raises(ValueError, match=message):
        TurboAMP(zoo.build("dct", SIZE), **options)(torch.rand(1, 3, 640), **call)


@pytest.mark.parametrize("name", ["gaussian", "binary", "dct", "block", "ct", "blur"])
def test_several_outliers_are_left_out_and_marked(name, photos):
    x = photos(SIZE)
    blur = operators.FromFunctions(lambda z: F.avg_pool2d(z, 3, 1, 1), None, SIZE)
    op = blur if name == "blur" else build_operator(name, SIZE, 0.4)
    y = add_noise(op(x), 55.0)[0]
    spiked = torch.zeros_like(y, dtype=torch.bool)
    spiked[:2, 0, [131, 300, 402]] = True
    result = TurboAMP(op).solve(torch.where(spiked, 3 * y.abs().max(), y))
    assert torch.equal(result.rejected, spiked) and result.converged.all()
    assert (result.status[:2] == Status.OUTLIERS_REMOVED).all()
    assert (psnr(result.image, x) > psnr(TurboAMP(op)(y), x) - 1).all()

"""Scenes that are not photographs, and what the result says of them."""

import pytest
import torch
import torch.nn.functional as F

from torch_turboamp import Status, TurboAMP, denoisers, operators
from torch_turboamp.bench._scenes import drawn_scenes
from torch_turboamp.catalogue.noise import add_noise
from torch_turboamp.catalogue.spec import build_operator
from torch_turboamp.operators import _dense

SIZE = (48, 48)


def score(image, x):
    """The scene's variance over the squared error, in dB."""
    return 10 * (x.flatten(1).var(1) / (image - x).abs().square().flatten(1).mean(1)).log10()


def scenes(*names, side=SIZE[0]):
    return torch.stack([drawn_scenes(side, 3)[name] for name in names])


def tree_alone(op, **options):
    return TurboAMP(op, denoiser=denoisers.InvariantTree(sparse=False), **options)


def bell(width, side):
    line = (-0.5 * (torch.arange(-6.0, 7) / width).square()).exp()
    return operators.Convolution(line[:, None] * line / line.sum() ** 2, (side, side))


@pytest.mark.parametrize("preset", ["default", "best"])
@pytest.mark.parametrize("name", ["fourier", "ct", "block"])
def test_exact_data_give_points_and_shapes_exactly(name, preset):
    x, op = scenes("points", "shapes"), build_operator(name, SIZE, 0.35)
    result = TurboAMP(op, preset).solve(op(x))
    assert score(result.image, x).min() > 40 and result.converged.all()
    assert (result.mse.flatten() < 1e-3 * x.flatten(1).var(1)).all()


@pytest.mark.parametrize("name", ["fourier", "lensless", "ct"])
def test_noisy_points_gain_on_the_tree(name):
    x, op = scenes("points"), build_operator(name, SIZE, 1.0 if name == "lensless" else 0.35)
    y = add_noise(op(x), 25.0)[0]
    assert score(TurboAMP(op)(y), x) > score(tree_alone(op)(y), x) + 5


def test_three_points_from_few_readings():
    x, op = torch.zeros(1, 1, 32, 32), operators.RandomDCT((32, 32), 90, seed=4)
    x[0, 0, [3, 12, 27], [20, 6, 15]] = torch.tensor([1.0, 0.7, 0.9])
    result = TurboAMP(op).solve(op(x))
    assert score(result.image, x) > 30 and result.status.item() == Status.CONVERGED


def test_a_rival_that_predicts_worse_changes_nothing(photos):
    class Blank(denoisers.Denoiser):
        def step(self, plan, noisy, noise, state):
            return denoisers.Estimate(0 * noisy, 0 * noise.covariance)

    class Challenged(denoisers.InvariantTree):
        def rival(self):
            return Blank()

    for name in "dct", "fourier":
        op = build_operator(name, SIZE, 0.3)
        y = op(photos(SIZE))
        assert torch.equal(TurboAMP(op, denoiser=Challenged())(y), tree_alone(op)(y))


def test_a_sparse_scene_leaves_its_batch_alone_and_has_a_gradient(photos):
    op = build_operator("fourier", SIZE, 0.35)
    y = op(torch.cat([photos(SIZE)[2:], scenes("shapes")])).requires_grad_()
    together = TurboAMP(op)(y)
    for image, row in zip(together, y, strict=True):
        torch.testing.assert_close(image, TurboAMP(op)(row), atol=1e-3, rtol=0)
    # The solve is homogeneous, so its derivative along the readings is the image itself.
    weights = torch.randn_like(together[1])
    (slope,) = torch.autograd.grad((weights * together[1]).sum(), y)
    assert not slope[0].any()
    along = (slope.conj() * y).real.sum()
    assert along.item() == pytest.approx((weights * together[1]).sum().item(), rel=0.02)


def test_points_under_a_mask_raise_no_alarm():
    x, op = scenes("points", side=96), operators.Mask(torch.rand(96, 96) < 0.4)
    assert tree_alone(op).solve(op(x)).converged.all()


def test_a_box_blur_in_eight_bits_does_not_diverge(photos):
    x = photos((384, 384)).unfold(2, 128, 128).unfold(3, 128, 128)
    x, op = x.reshape(-1, 1, 128, 128), operators.Convolution(torch.ones(9, 9) / 81, (128, 128))
    assert tree_alone(op).solve((255 * op(x)).round() / 255).converged.all()


def test_better_data_are_no_worse_under_a_kernel_that_is_too_wide(photos):
    x = photos((128, 128))
    y, layer = bell(1.45, 128)(x), TurboAMP(bell(1.6, 128))
    coarse, *finer = (score(layer((y * 2**n).round() / 2**n), x).mean() for n in (8, 12, 16))
    assert min(finer) > coarse - 0.5


def test_what_no_coil_sees_is_empty(photos):
    side = torch.linspace(-1, 1, 48)
    radius = side[:, None].hypot(side)
    x, op = photos(SIZE)[:1] * (radius < 0.75), build_operator("multicoil", SIZE, 0.4)
    cropped = operators.MultiCoil(op.maps * (radius < 0.85), op.mask)
    whole, part = (TurboAMP(a).solve(add_noise(a(x), 35.0)[0]) for a in (op, cropped))
    assert not part.image[..., radius >= 0.85].any()
    assert not part.variance[..., radius >= 0.85].any()
    assert score(part.image, x) > score(whole.image, x) - 1


def test_gaps_and_the_margin_of_a_mask_are_still_filled(photos):
    x, seen = photos((32, 32))[2:], torch.ones(32, 32, dtype=torch.bool)
    seen[12:18, 12:18] = False
    dense = operators.Dense(torch.randn(500, 32, 32) * seen, (32, 32))
    assert TurboAMP(dense)(dense(x))[..., ~seen].min() > 0.1
    seen[:, 26:] = seen[26:] = False
    assert TurboAMP(mask := operators.Mask(seen))(mask(x))[..., ~seen].min() > 0.1


def test_the_variance_is_in_the_hole_and_not_on_measured_pixels(photos):
    x, hole = photos((96, 96)), F.pad(torch.ones(20, 20), (38,) * 4) > 0
    mask = (torch.rand(96, 96) < 0.5) & ~hole
    result = TurboAMP(op := operators.Mask(mask), noise_variance=0).solve(op(x))
    inside, seen, rest = (
        result.variance[..., where].mean(2) for where in (hole, mask, ~mask & ~hole)
    )
    assert (inside > 1.5 * rest).all() and (seen < 1e-3 * rest).all()
    covered = (result.image - x).abs() <= 1.645 * result.variance.sqrt()
    assert covered[..., hole].float().mean() > 0.75
    torch.testing.assert_close(result.variance.mean((2, 3)), result.mse)


def test_the_predicted_error_under_a_blur(photos):
    x, op = photos((128, 128)), bell(1.6, 128)
    result = TurboAMP(op).solve((255 * op(x)).round() / 255)
    ratio = result.mse.flatten() / (result.image - x).square().mean((1, 2, 3))
    assert ratio.log10().abs().max() < 0.3


def test_inverted_patterns_and_a_missing_logarithm_are_named(photos):
    x, patterns = photos(SIZE)[:1], torch.rand(900, *SIZE) < 0.5
    ct = build_operator("ct", SIZE, 0.5)
    inverted = operators.Dense(~patterns, SIZE)(x)
    for op, y in (operators.Dense(patterns, SIZE), inverted), (ct, (-ct(x) / ct(x).max()).exp()):
        result = TurboAMP(op).solve(y)
        assert result.status.item() == Status.NEGATIVE
        assert "inverted" in result.message and "logarithm" in result.message
        assert TurboAMP(op, offset=True).solve(y).status.item() != Status.NEGATIVE


def test_positive_readings_get_no_negative_offset_unless_one_is_announced(photos):
    x, op = 1 + photos(SIZE)[:1], build_operator("lensless", SIZE, 1.0)
    dark = 0.9 * op(x).min()
    assert TurboAMP(op).solve(op(x) - dark).offset.item() == 0
    announced = TurboAMP(op, offset=True).solve(op(x) - dark).offset.item()
    assert announced == pytest.approx(-dark.item(), rel=0.2)


def test_exact_points_under_a_large_matrix_of_zeros_and_ones(monkeypatch):
    """Their last fit runs on a residual that is rounding alone."""
    monkeypatch.setattr(_dense, "_MANY_ROWS", 1)
    monkeypatch.setattr(_dense, "_SLOW_PRODUCT", 1)
    op = operators.Dense(torch.rand(576, 48 * 48) < 0.5, (48, 48))
    x = torch.rand(12, 48, 48) * (torch.rand(12, 48, 48) < 0.01)
    assert (TurboAMP(op)(op(x)) - x).abs().max() < 1e-3


def test_a_photograph_that_the_tree_denoises_better_is_spared_the_trial(photos):
    class Eager(denoisers.InvariantTree):
        def rival(self):
            rival = super().rival()
            rival.suits = lambda image: torch.ones(len(image), dtype=torch.bool)
            rival.start = lambda *given: pytest.fail("a trial began")
            return rival

    op = operators.RandomDCT((128, 128), 4096)
    assert TurboAMP(op, denoiser=Eager()).solve(op(photos((128, 128))[2:])).converged.all()

"""Convolutions that have no closed form, and data that are nearly exact."""

import pytest
import torch
import torch.nn.functional as F

from torch_turboamp import TurboAMP, operators
from torch_turboamp.bench._samples import awkward_images
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.catalogue.noise import add_noise
from torch_turboamp.catalogue.spec import build_operator

SIZE = (64, 64)


def diffuser():
    """Bright lines under a wide envelope, whose coarsest patterns outweigh the finest by far."""
    field = F.interpolate(torch.randn(1, 1, 14, 14), SIZE, mode="bicubic")[0, 0]
    side = torch.linspace(-1, 1, 64)
    kernel = torch.exp(-((8 * field) ** 2) - 2 * (side**2 + side[:, None] ** 2))
    return operators.Convolution(kernel / kernel.sum(), SIZE, "zero")


def dense_matrix(forward):
    return forward(torch.eye(64 * 64).view(-1, *SIZE)).T


def test_a_scene_that_fills_a_diffusers_field_beats_ridge_regression(photos):
    x, op = photos(SIZE)[:1], diffuser()
    y, matrix = add_noise(op(x), 60.0, 0)[0], dense_matrix(op).double()
    gram, back = matrix.T @ matrix, matrix.T @ y.flatten().double()
    ridges = (torch.linalg.solve(gram + r * torch.eye(len(gram)), back) for r in (3e-6, 3e-5))
    result = TurboAMP(op).solve(y)
    assert result.converged.all()
    assert psnr(result.image, x) > max(psnr(z.float().view_as(x), x) for z in ridges) + 0.5


def test_the_left_preconditioner_is_symmetric_and_lowers_only_the_strong_patterns():
    op = diffuser()
    temper = op.orthogonal_maps(torch.float32).temper
    a, b = torch.randn(2, op.num_measurements)
    torch.testing.assert_close(temper(a) @ b, a @ temper(b), rtol=1e-3, atol=1e-3)
    assert temper(a).norm() > 0.95 * a.norm()
    flat = op(torch.ones(SIZE))
    assert temper(flat).norm() < flat.norm() / 3


def test_the_margin_of_an_open_blur_continues_the_image():
    """Flat halves: a margin that stays at the mean is a quarter off."""
    x = (0.25 + 0.5 * (torch.arange(64) < 32)).expand(1, 1, *SIZE)
    bell = torch.softmax(-0.5 * (torch.arange(-7.0, 8) / 1.5) ** 2, 0)
    op = operators.Convolution(bell[:, None] * bell, SIZE, "valid")
    image = TurboAMP(op)(add_noise(op(x), 40.0, 0)[0])
    assert (image - x)[..., [0, -1]].abs().mean() < 0.05


def test_less_noise_is_never_much_worse(photos):
    x, op = photos(SIZE)[:1], build_operator("blur", SIZE, 1.0)
    scores = [psnr(TurboAMP(op)(add_noise(op(x), snr, 0)[0]), x) for snr in (80, 100, 110, 120)]
    assert min(scores[1:]) > scores[0]


def test_a_few_weak_rows_of_exact_data_do_not_pass_for_noise():
    op = build_operator("box-blur", (32, 32), 1.0)
    x = torch.stack([awkward_images(32, seed)["noise"] for seed in range(40, 52)])
    assert psnr(TurboAMP(op)(op(x)), x).min() > 80


def test_exact_lensless_data_beat_the_pseudo_inverse(photos):
    x, op = photos((32, 32)), build_operator("lensless", (32, 32), 1.0, seed=7)
    assert (psnr(TurboAMP(op)(op(x)), x) > psnr(op.pseudo_inverse(op(x)), x)).all()


@pytest.mark.parametrize("seed", [4, 9])
def test_a_few_noisy_views_are_not_taken_for_exact(seed, photos):
    x, op = photos((32, 32)), build_operator("ct", (32, 32), 0.25, seed=seed)
    y, variance = add_noise(op(x), 30.0, seed)
    learned, given = (TurboAMP(op, noise_variance=v)(y) for v in (None, variance))
    assert (psnr(learned, x) > psnr(given, x) - 2).all()


def test_an_offset_under_a_lensless_camera(photos):
    x, op = photos((32, 32)), build_operator("lensless", (32, 32), 1.0, seed=9)
    result = TurboAMP(op).solve(add_noise(op(x), 60.0, 0)[0] + 0.4)
    assert result.offset.flatten().tolist() == pytest.approx([0.4] * 3, rel=0.02)

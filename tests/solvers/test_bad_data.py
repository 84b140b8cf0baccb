"""Data that do not belong to the operator are mended or reported, and sound data raise no alarm."""

import pytest
import torch
import torch.nn.functional as F
import zoo

from torch_turboamp import Status, TurboAMP, operators
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.catalogue.noise import add_noise
from torch_turboamp.catalogue.spec import build_operator

SIZE = (40, 40)
RANDOM = ["gaussian", "binary", "dct", "hadamard"]


def statuses(result):
    return [Status(code) for code in result.status.flatten().tolist()]


def blur(x):
    return F.avg_pool2d(x, 3, 1, 1)


def without_brightness(image, x):
    return psnr(image + (x - image).mean((2, 3), keepdim=True), x)


def test_other_patterns_are_reported_and_forward_warns(photos):
    ours, theirs = (operators.Dense(torch.rand(600, *SIZE) < 0.5, SIZE) for _ in range(2))
    x = photos(SIZE)
    y = torch.cat([theirs(x[:2]), ours(x[2:])])
    result = TurboAMP(ours).solve(y)
    assert statuses(result) == [Status.MISMATCH, Status.MISMATCH, Status.CONVERGED]
    assert result.converged.flatten().tolist() == [False, False, True]
    assert all(cause in result.message for cause in ("patterns", "trigger", "pixel order", "mask"))
    with pytest.warns(RuntimeWarning, match=r"\[\[0, 0\], \[1, 0\]\].*do not fit"):
        TurboAMP(ours)(y)


@pytest.mark.parametrize("name", [*RANDOM, "block"])
@pytest.mark.parametrize("shift", [-1, 2])
def test_a_shifted_trigger_is_reported(name, shift, photos):
    op = zoo.build(name, SIZE)
    result = TurboAMP(op).solve(op(photos(SIZE)).roll(shift, -1))
    assert all(status.is_failure for status in statuses(result))


@pytest.mark.parametrize("shift", [1, 3])
def test_a_shifted_trigger_under_ordered_patterns(shift, photos):
    op = operators.Hadamard((32, 32), 300, "zigzag")
    result = TurboAMP(op).solve(op(photos((32, 32))).roll(shift, -1))
    assert all(status.is_failure for status in statuses(result))


@pytest.mark.parametrize(
    ("preset", "name"), [("paper-gm", "gaussian"), *(("default", n) for n in RANDOM)]
)
def test_a_wrong_pixel_order_is_reported(preset, name, photos):
    x, op = photos(SIZE)[:1], zoo.build(name, SIZE)
    scrambled = x.flatten(2)[..., torch.randperm(x.numel())].view_as(x)
    assert statuses(TurboAMP(op, preset).solve(op(scrambled)))[0].is_failure


def test_a_mask_with_the_wrong_origin_is_reported(photos):
    frequency = torch.fft.fftfreq(40)
    mask = (torch.rand(SIZE) < 0.3) | (frequency[:, None].hypot(frequency) < 0.1)
    y = operators.Fourier(mask)(photos(SIZE))
    result = TurboAMP(operators.Fourier(mask, centered=True)).solve(y)
    assert all(status.is_failure for status in statuses(result))


@pytest.mark.parametrize("name", [*RANDOM, "blur"])
@pytest.mark.parametrize("fault", ["saturated", "dropped"])
def test_a_bad_reading_is_named(name, fault, photos):
    op = operators.FromFunctions(blur, None, SIZE) if name == "blur" else zoo.build(name, SIZE)
    y = op(photos(SIZE)[:1])
    y = y + 1e-3 * y.std() * torch.randn_like(y)
    where = 100 + int(y[..., 100:].abs().argmax())
    y[..., where] = 4 * y.abs().max() if fault == "saturated" else 0
    result = TurboAMP(op).solve(y)
    assert statuses(result) == [Status.OUTLIERS_REMOVED] and result.outlier.item() == where


def test_the_remedy_for_a_bad_reading_works(photos):
    x, op = photos(SIZE), zoo.build("gaussian", SIZE)
    y, variance = op(x), torch.full((op.num_measurements,), 1e-6)
    y[..., 77], variance[77] = 50, 1e6
    result = TurboAMP(op, noise_variance=variance).solve(y)
    assert result.converged.all() and (result.outlier == -1).all()
    assert psnr(result.image, x).mean() > psnr(TurboAMP(op)(op(x)), x).mean() - 0.5


@pytest.mark.parametrize(
    ("preset", "name"),
    [("paper-gm", "gaussian"), *(("default", n) for n in (*RANDOM, "block", "zigzag", "fourier"))],
)
def test_an_offset_is_found_and_removed(preset, name, photos):
    x, op = photos((32, 32)), zoo.build(name)
    y, layer = op(x), TurboAMP(op, preset)
    offset = (2 - 1j if y.is_complex() else 2) * y.abs().mean()
    clean, lifted = layer.solve(y), layer.solve(y + offset)
    assert not clean.offset.any() and lifted.converged.all()
    torch.testing.assert_close(lifted.offset, offset.expand(3, 1), rtol=0.05, atol=0)
    ours, theirs = (without_brightness(r.image.real, x).mean() for r in (lifted, clean))
    assert ours > theirs - 0.5


def test_an_offset_that_is_forbidden_is_reported_and_one_that_is_announced_is_fitted(photos):
    x, op = photos(SIZE), zoo.build("gaussian", SIZE)
    forbidden = TurboAMP(op, offset=False).solve(op(x) + 0.5)
    assert statuses(forbidden) == [Status.MISMATCH] * 3 and not forbidden.offset.any()
    small = TurboAMP(op, offset=True).solve(op(x) + 0.01)
    assert small.offset.flatten().tolist() == pytest.approx([0.01] * 3, abs=0.008)


def test_each_colour_has_its_own_offset(photos):
    x, op = photos(SIZE).view(1, 3, *SIZE), zoo.build("dct", SIZE)
    offsets = torch.tensor([[1.0, -2.0, 0.5]])
    result = TurboAMP(op, offset=True).solve(op(x) + offsets[..., None])
    torch.testing.assert_close(result.offset, offsets, atol=0.02, rtol=0)


@pytest.mark.parametrize("name", zoo.BUILDERS)
@pytest.mark.parametrize(("ratio", "snr"), [(0.02, 60), (0.1, 10), (0.5, 10)])
def test_sound_data_raise_no_alarm(name, ratio, snr, photos):
    op = zoo.build(name, SIZE, ratio)
    y = op(photos(SIZE))
    y = y + y.abs().square().mean(-1, True).sqrt() * 10 ** (-snr / 20) * torch.randn_like(y)
    assert not any(status.is_failure for status in statuses(TurboAMP(op).solve(y)))


def test_a_symmetric_mask_raises_no_alarm(photos):
    frequency = torch.fft.fftfreq(40, 1 / 40)
    down, across = frequency[:, None].abs(), frequency.abs()
    op = operators.Fourier((down * across == 0) | (down == across) | (down + across < 8), real=True)
    assert TurboAMP(op).solve(op(photos(SIZE))).converged.all()


def test_k_space_with_a_ramp_of_phase_raises_no_alarm(photos):
    side = torch.linspace(-1, 1, 96)
    x = photos((96, 96)) * torch.polar(torch.ones(96, 96), 1.5 * side + 2 * side[:, None] ** 2)
    frequency = 2 * torch.fft.fftfreq(96).abs()
    for seed in range(2):
        chance = torch.rand(96, generator=torch.Generator().manual_seed(seed))
        kept = (frequency < 0.08) | (chance < 0.6 * (1 - frequency) ** 2)
        op = operators.Fourier(kept.expand(96, 96))
        assert not any(s.is_failure for s in statuses(TurboAMP(op, iterations=1).solve(op(x))))


@pytest.mark.parametrize("seed", [1, 3])
def test_a_square_matrix_gives_back_even_white_noise(seed):
    x = torch.rand(1, 1, 32, 32, generator=torch.Generator().manual_seed(seed))
    op = operators.Dense(operators.Gaussian((32, 32), 1024, seed=seed).matrix.sign(), (32, 32))
    assert psnr(TurboAMP(op)(op(x)), x) > 65


def test_a_modest_reading_that_is_dropped_to_zero_is_named(photos):
    op = build_operator("ct", (32, 32), 0.4, seed=9)
    y = add_noise(op(photos((32, 32))[:1]), 60.0, 0)[0]
    where = int((y - y.max() / 4).abs().argmin())
    y[..., where] = 0
    result = TurboAMP(op).solve(y)
    assert statuses(result) == [Status.OUTLIERS_REMOVED] and result.outlier.item() == where


def test_bounds_raise_no_alarm_under_fourier_sampling(photos):
    x = F.pad(photos((64, 64)), (32,) * 4)
    op = zoo.build("fourier-real", (128, 128), 0.2)
    assert not any(s.is_failure for s in statuses(TurboAMP(op, bounds=(0, None)).solve(op(x))))


@pytest.mark.parametrize("side", [64, 70])
def test_other_block_patterns_are_reported_but_a_chart_that_repeats_is_not(side, photos):
    ours, theirs = (operators.Block(torch.randn(100, 256), (side, side), 16) for _ in range(2))
    assert all(s.is_failure for s in statuses(TurboAMP(ours).solve(theirs(photos((side, side))))))
    bars = (torch.arange(side) // 8 % 2).float()
    assert TurboAMP(ours).solve(ours((bars - bars[:, None]).abs())).converged.all()

import pytest
import torch
from scans import AXES, to_kspace

from torch_turboamp import TurboAMP
from torch_turboamp.catalogue.spec import build_operator
from torch_turboamp.operators import Fourier, MultiCoil


@pytest.fixture
def scan(photos):
    """``scan(shape)``: an oval object's support, the true maps, and zero-filled k-space."""

    def scan(shape, noise=0.0, coils=slice(None), lines=16):
        down, across = torch.meshgrid([torch.linspace(-1, 1, n) for n in shape], indexing="ij")
        inside = down.hypot(across) < 0.8
        maps = build_operator("multicoil", shape, 1.0).maps[coils]
        maps = maps / maps.norm(dim=0)
        kspace = to_kspace(maps * inside * (0.3 + photos(shape)[0]))
        columns = torch.arange(shape[1]) - shape[1] // 2
        kept = (columns % 3 == 0) | ((columns >= -lines // 2) & (columns < lines // 2))
        return inside, maps, (kspace + noise * torch.randn_like(kspace)) * kept

    return scan


def agreement(a, b, where):
    """One where two sets of maps differ only by a phase at each pixel."""
    return (a.conj() * torch.as_tensor(b)).sum(0).abs()[where]


@pytest.mark.parametrize("shape", [(6, 8), (7, 9), (6, 5)])
def test_against_numpy(shape):
    mask, x = torch.rand(shape) < 0.5, torch.randn(shape, dtype=torch.complex128)
    maps = torch.randn(3, *shape, dtype=torch.complex128)
    torch.testing.assert_close(MultiCoil(maps, mask)(x), to_kspace(maps * x)[:, mask].flatten())
    torch.testing.assert_close(Fourier(mask, centered=True, origin="center")(x), to_kspace(x)[mask])


@pytest.mark.parametrize(
    ("shape", "options", "least"),
    [
        ((40, 48), {}, 0.999),
        ((41, 35), {}, 0.999),
        ((40, 48), {"lines": 8}, 0.995),
        ((40, 48), {"coils": slice(0, 8, 4)}, 0.995),
        ((40, 48), {"noise": 0.1}, 0.99),
    ],
)
def test_calibration_finds_the_true_maps(scan, shape, options, least):
    inside, maps, kspace = scan(shape, **options)
    op, y = MultiCoil.calibrate(1e-20 * kspace.numpy())
    assert torch.equal(op.mask, kspace[0] != 0)
    torch.testing.assert_close(1e20 * y, kspace[:, op.mask].view(1, 1, -1))
    torch.testing.assert_close(op.maps.norm(dim=0), torch.ones(shape))
    assert agreement(op.maps, maps, inside).mean() > least
    assert op.maps.diff().norm(dim=0)[inside[:, 1:]].max() < 0.3  # the phase is smooth too


def test_maps_agree_with_sigpy(scan):
    mri = pytest.importorskip("sigpy.mri")
    inside, _, kspace = scan((40, 48), noise=0.003)
    theirs = mri.app.EspiritCalib(kspace.numpy(), calib_width=16, crop=0, show_pbar=False).run()
    assert agreement(MultiCoil.calibrate(kspace)[0].maps, theirs, inside).min() > 0.995


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda k: k * (torch.arange(48) % 2), "no calibration region"),
        (lambda k: torch.fft.ifftshift(k, AXES), "fftshift"),
        (lambda k: k.movedim(0, -1), "coils last"),
        (torch.view_as_real, "view_as_complex"),
        (lambda k: k[0], "coils, height, width"),
        (lambda k: 0 * k, "all zeros"),
        (lambda k: k / 0, "NaN"),
        (lambda k: torch.stack([k, k.roll(1, -1)]), "each on its own"),
    ],
)
def test_kspace_that_cannot_be_calibrated(scan, spoil, message):
    with pytest.raises(ValueError, match=message):
        MultiCoil.calibrate(spoil(scan((40, 48))[2]))


def test_a_stack_of_slices_is_a_batch(scan):
    kspace = scan((20, 24), coils=slice(0, 8, 2), lines=8)[2]
    stack = torch.stack([kspace, 5 * kspace.flip(0)])
    op, y = MultiCoil.calibrate(stack)
    layer, noise = TurboAMP(iterations=2), torch.tensor([1e-4, 1e-2])
    images = layer(y, op, noise_variance=noise)
    assert images.shape == (2, 1, 20, 24)
    for index in range(2):
        one, own, rows = *MultiCoil.calibrate(stack[index]), slice(index, index + 1)
        torch.testing.assert_close(images[rows], layer(own, one, noise_variance=noise[index]))
        torch.testing.assert_close(op(images)[rows], one(images[rows]))
        torch.testing.assert_close(op.adjoint(y)[rows], one.adjoint(own))
    for call in op.adjoint, TurboAMP(op):
        with pytest.raises(ValueError, match="2 slices"):
            call(y[:1])

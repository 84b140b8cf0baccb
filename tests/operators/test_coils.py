"""Sets of maps, the coils' noise, and frames."""

import warnings

import numpy as np
import pytest
import torch
from scans import coil_maps, folded, lines, magnitude_error, object_in_air, to_kspace

from torch_turboamp import TurboAMP, denoisers
from torch_turboamp.operators import DynamicMultiCoil, MultiCoil, NonCartesian, batched

# Deviations from 1 to 6, with a correlation of a half.
COLOUR = torch.tensor([1, 1, 3, 6.0])[:, None] * torch.linalg.cholesky((torch.eye(4) + 1) / 2)
COLOUR = COLOUR.to(torch.complex64) * torch.exp(1j * torch.arange(4))[:, None]


def recovered(op, y):
    return op.combine(TurboAMP(op, denoiser=denoisers.InvariantTree(sparse=False))(y))[0, 0]


def noise(*shape, colour=COLOUR):
    return (colour @ torch.randn(4, *shape, dtype=torch.complex64).flatten(1)).view(4, *shape)


def unevenness(op, colour=COLOUR):
    """The largest variance of the whitened noise over the least."""
    values = torch.linalg.svdvals(op.whitening @ colour).square()
    return values[0] / values[-1]


def test_sets_and_frames_against_numpy():
    maps, x = (torch.randn(*n, 7, 6, dtype=torch.complex128) for n in ((2, 3), (4, 2)))
    mask, kspace = torch.rand(4, 7, 6) < 0.5, to_kspace((maps * x[:, :, None]).sum(1))
    op = MultiCoil(maps, mask[0], sets=2)
    torch.testing.assert_close(op(x), kspace[..., mask[0]].flatten(1))
    torch.testing.assert_close(op.combine(x).abs(), (maps * x[:, :, None]).sum(1).norm(dim=1))
    frames = DynamicMultiCoil(maps, mask, sets=2)
    torch.testing.assert_close(frames(x), kspace.movedim(0, 1)[:, mask].flatten())


def test_a_folded_object_gets_two_sets(photos):
    kspace, truth = folded(photos)
    with pytest.warns(UserWarning, match="folded.*sets=2"):
        one, y = MultiCoil.calibrate(kspace)
    two, _ = MultiCoil.calibrate(kspace, sets="auto")
    assert (one.image_shape, two.image_shape) == ((48, 28), (2, 48, 28))
    overlaps = torch.einsum("schw,tchw->hwst", two.maps.conj(), two.maps)
    torch.testing.assert_close(overlaps, torch.eye(2).to(overlaps).expand_as(overlaps))
    errors = [magnitude_error(recovered(op, y), truth) for op in (one, two)]
    assert errors[1] < min(0.05, errors[0] / 3)


def test_an_object_inside_the_field_keeps_one_set(photos):
    kspace = (to_kspace(coil_maps(48, 8) * object_in_air(photos, 48)) + 0.01j) * lines(48)
    with warnings.catch_warnings(action="error"):
        assert MultiCoil.calibrate(kspace)[0].sets == 1
    assert MultiCoil.calibrate(kspace, sets="auto")[0].sets == 1


def test_slices_with_sets_and_whitening_are_as_they_are_alone(photos):
    kspace = folded(photos)[0][::2]
    slices = torch.stack([kspace, 3 * kspace.flip(0)])
    layer, (op, y) = TurboAMP(iterations=2), MultiCoil.calibrate(slices, sets=2)
    alone = [MultiCoil.calibrate(one, sets=2, noise=noise(99)) for one in slices]
    alone[1] = MultiCoil.calibrate(slices[1] * (torch.arange(28) != 3), sets=2)
    image = op.combine(layer(y, op))
    one, own = MultiCoil.calibrate(slices[1], sets=2)
    torch.testing.assert_close(image[1:], one.combine(layer(own, one)), atol=1e-4, rtol=0)
    padded = torch.cat([torch.nn.functional.pad(z, (0, y.shape[2] - z.shape[2])) for _, z in alone])
    together = layer(padded, batched(member for member, _ in alone))
    for x, (member, z) in zip(together, alone, strict=True):
        torch.testing.assert_close(x, layer(z, member)[0], atol=2e-4, rtol=0)


def test_whitening_from_a_scan_or_the_outer_kspace(photos):
    truth = object_in_air(photos, 64)
    kspace = (to_kspace(coil_maps(64, 4) * truth) + 0.01 * noise(64, 64)) * lines(64, step=2)
    plain, outer, scan = (MultiCoil.calibrate(kspace, noise=n) for n in (False, None, noise(4000)))
    assert torch.linalg.cond(COLOUR) ** 2 > 50
    assert unevenness(scan[0]) < 1.2 and unevenness(outer[0]) < 10
    errors = [magnitude_error(recovered(*pair), truth) for pair in (plain, outer, scan)]
    assert max(errors[1:]) < 0.85 * errors[0]
    torch.testing.assert_close(scan[1], plain[1])
    torch.testing.assert_close(scan[0].maps.norm(dim=0), torch.ones(64, 64))


@pytest.mark.parametrize("level", [0, 0.003, 0.1])
def test_white_noise_is_hardly_changed(photos, level):
    white = torch.eye(4, dtype=torch.complex64)
    kspace = to_kspace(coil_maps(64, 4) * object_in_air(photos, 64))
    op, _ = MultiCoil.calibrate((kspace + level * noise(64, 64, colour=white)) * lines(64))
    assert unevenness(op, white) < (1.5 if level else 4)


def test_samples_off_the_grid_are_whitened_too(photos):
    trajectory, maps = torch.rand(3000, 2) - 0.5, coil_maps(32, 4)
    truth = object_in_air(photos, 32)
    samples = NonCartesian(trajectory, (32, 32), maps)(truth).view(4, -1) + 0.05 * noise(3000)
    pairs = [
        NonCartesian.calibrate(samples, trajectory, (32, 32), maps=maps, noise=n)
        for n in (False, None, noise(4000))
    ]
    errors = [magnitude_error(recovered(*pair), truth) for pair in pairs]
    assert max(errors[1:]) < 0.85 * errors[0]


def test_a_state_dict_brings_its_whitening_or_none():
    maps, mask = coil_maps(8, 4), torch.ones(8)
    plain, whitened = (
        MultiCoil(maps, mask, noise_covariance=c) for c in (None, COLOUR @ COLOUR.mH)
    )
    old, new = plain.state_dict(), whitened.state_dict()
    whitened.load_state_dict(old)
    plain.load_state_dict(new)
    assert list(whitened.state_dict()) == ["mask", "maps"]
    assert unevenness(plain) == pytest.approx(1, abs=1e-4)


def test_maps_from_a_smaller_reference_scan(photos):
    maps, truth = coil_maps(48, 8), object_in_air(photos, 48)
    kspace = to_kspace(maps * truth)
    op, y = MultiCoil.calibrate(kspace * (torch.arange(48) % 2), reference=kspace[:, 15:33, 16:32])
    assert magnitude_error(recovered(op, y), truth) < 0.03


def test_frames_that_have_no_centre_of_their_own(photos):
    truth = object_in_air(photos, 32).repeat(8, 1, 1)
    for t in range(8):
        truth[t, 12:18, 10 + t // 2 : 16 + t // 2] = 1.3
    masks = (torch.arange(32) + torch.arange(8)[:, None]) % 4 == 0
    kspace = to_kspace(truth[:, None] * coil_maps(32, 4))
    kspace = (kspace + 0.005 * torch.randn_like(kspace)) * masks[:, None, None]
    op, y = DynamicMultiCoil.calibrate(kspace, sets=1)
    image = recovered(op, y)
    assert magnitude_error(image, truth) < 0.4 * magnitude_error(
        truth.mean(0).expand(8, -1, -1), truth
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sets": 3}, "sets must be"),
        ({"noise": np.ones((99, 4))}, r"shape \(4, samples\)"),
        ({"noise": np.eye(4)}, "more samples than coils"),
        ({"noise": np.zeros((4, 99))}, "all zeros"),
        ({"reference": np.ones((3, 16, 16), complex)}, "4 coils, and the reference"),
    ],
)
def test_options_that_do_not_fit(photos, options, message):
    with pytest.raises(ValueError, match=message):
        MultiCoil.calibrate(to_kspace(coil_maps(16, 4) * object_in_air(photos, 16)), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda m: MultiCoil(m, torch.ones(8), sets=2), r"\(2, coils"),
        (lambda m: MultiCoil(m, torch.ones(3, 8, 8)), "DynamicMultiCoil"),
        (lambda m: MultiCoil(m, torch.ones(8), noise_covariance=-torch.eye(4)), "negative"),
        (lambda m: MultiCoil(m, torch.ones(8), noise_covariance=COLOUR), "Hermitian"),
        (lambda m: MultiCoil(m, torch.ones(8), noise_covariance=torch.eye(3)), r"\(4, 4\)"),
        (lambda m: MultiCoil(m, torch.ones(8)).combine(torch.ones(2, 8, 7)), "8, 8"),
        (lambda m: DynamicMultiCoil(m, torch.ones(8, 8)), "frames, 8, 8"),
        (lambda m: DynamicMultiCoil.calibrate(m), "frames, coils"),
    ],
)
def test_arrays_that_do_not_fit(make, message):
    with pytest.raises(ValueError, match=message):
        make(coil_maps(8, 4))

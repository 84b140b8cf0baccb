"""The CT projector, and its calibration."""

import pickle
import warnings

import numpy as np
import pytest
import torch
from torch.autograd import gradcheck
from torch.func import functional_call

from torch_turboamp import TurboAMP
from torch_turboamp.operators import Tomography, _projector

# Right of the axis, above it, radius and density. None is symmetric to another.
DISCS = np.array([[2, -1, 19, 1], [9, 6, 5, 1.5], [-8, 3, 3.5, -0.8], [0, -11, 2.5, 2]])
FAN = {"source_distance": 70, "detector_distance": 35, "bin_size": 1.5}


def exact(angles, bins, source_distance=None, detector_distance=0, bin_size=1, axis=0):
    """The chords that eight rays to each bin cut from the discs."""
    radians = np.radians(np.asarray(angles, float))[:, None, None]
    along, onward = np.exp(1j * radians), 1j * np.exp(1j * radians)
    places = ((np.arange(8 * bins)[:, None] + 0.5) / 8 - bins / 2 - axis) * bin_size
    ends = places * along + detector_distance * onward
    rays = onward if source_distance is None else ends + source_distance * onward
    distances = ((DISCS[:, 0] + 1j * DISCS[:, 1] - ends) * abs(rays) / rays).imag
    chords = 2 * np.sqrt(np.maximum(DISCS[:, 2] ** 2 - distances**2, 0))
    return torch.tensor((chords @ DISCS[:, 3]).reshape(len(radians), bins, 8).mean(2)).float()


def drawn(shape, pixel_size=1):
    down, right = (((np.arange(4 * n) + 0.5) / 4 - n / 2) * pixel_size for n in shape)
    fine = sum(d * (np.hypot(right - x, -down[:, None] - y) < r) for x, y, r, d in DISCS)
    return torch.tensor(fine.reshape(shape[0], 4, shape[1], 4).mean((1, 3))).float()


def error(found, truth):
    return ((found.flatten() - truth.flatten()).norm() / truth.norm()).item()


@pytest.mark.parametrize("beam", [{}, {"bin_size": 0.8}, FAN, FAN | {"source_distance": 45}])
@pytest.mark.parametrize(("shape", "pixel_size"), [((90, 101), 0.5), ((48, 48), 1)])
def test_against_analytic_discs(beam, shape, pixel_size):
    angles = [0, 17, 45, 90, 133.3, 200, -61, 400]
    op = Tomography(angles, shape, 63, pixel_size=pixel_size, axis=2.3, **beam)
    y, truth = op(drawn(shape, pixel_size)), exact(angles, 63, axis=2.3, **beam)
    assert error(y, truth) < 0.016 * pixel_size


def test_against_scikit_image():
    radon = pytest.importorskip("skimage.transform").radon
    angles, x = np.arange(15) * 23.0, drawn((51, 51))
    theirs = torch.tensor(radon(x.numpy(), angles).T)
    assert error(Tomography(angles, (51, 51), 51)(x), theirs) < 0.003


def test_the_first_views_are_sums_of_columns_and_rows():
    x = torch.rand(6, 6)
    expected = torch.cat([x.sum(0), x.sum(1).flip(0)])
    torch.testing.assert_close(Tomography([0, 90], (6, 6), 6)(x), expected, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kept", [2**28, 1, 0])
@pytest.mark.parametrize("beam", [{}, FAN])
@pytest.mark.parametrize("step", [15, 7.3])  # with views that share their weights, and without
def test_kept_shared_and_recomputed_weights_agree(step, beam, kept, monkeypatch):
    angles, x = step * torch.arange(-3, 26).double(), torch.rand(3, 12, 12).double()
    views = [Tomography([a], (12, 12), 15, axis=0.4, **beam) for a in angles.tolist()]
    expected = torch.cat([view(x) for view in views], 1)
    monkeypatch.setattr(_projector, "MOST_KEPT", kept)
    monkeypatch.setattr(_projector, "_KEPT_RUN", 1000)
    op, y = Tomography(angles, (12, 12), 15, axis=0.4, **beam), torch.randn_like(expected)
    torch.testing.assert_close((op(x), op(x[0])), (expected, expected[0]))
    torch.testing.assert_close((op(x) * y).sum(), (x * op.adjoint(y)).sum())
    assert op.adjoint(op(x[:0])).shape == (0, 12, 12)


def test_the_geometry_can_be_learned():
    angles = torch.nn.Parameter(torch.tensor([11.0, 70, 205]).double())
    axis, x = torch.nn.Parameter(torch.tensor(0.3).double()), torch.rand(2, 7, 9).double()
    op = Tomography(angles, (7, 9), 11, axis=axis, **FAN)
    assert len(list(op.parameters())) == 2
    torch.testing.assert_close(op(x), Tomography(angles.data, (7, 9), 11, axis=0.3, **FAN)(x))
    assert gradcheck(lambda a, b: functional_call(op, {"angles": a, "axis": b}, x), (angles, axis))


def test_only_the_geometry_is_stored():
    op, x = Tomography(np.arange(30) * 5.5, (64, 64), 64, axis=1.5), torch.rand(64, 64)
    y, other = op(x), Tomography(np.zeros(30), (64, 64), 64)
    assert list(op.state_dict()) == ["angles", "axis"] and len(pickle.dumps(op)) < 3000
    other(x)
    other.load_state_dict(op.state_dict())
    assert torch.equal(other(x), y)


@pytest.mark.parametrize(
    ("views", "turn", "bins", "beam", "axis"),
    [
        (7, 180, 56, {}, 2.3),
        (10, 360, 56, FAN, -3.6),
        (12, 180, 120, {}, -33.4),
        (16, 360, 36, {}, 11.2),  # each view sees a little over half of the object
        (24, 200, 30, FAN, -1.7),  # and here neither end sees air
    ],
)
def test_the_axis_is_found(views, turn, bins, beam, axis):
    angles = (20 + torch.arange(views) * turn / views)[torch.randperm(views)]
    sinogram = exact(angles, bins, axis=axis, **beam) + 0.3 + 0.2 * torch.randn(views, bins)
    with warnings.catch_warnings(action="error"):
        op, y = Tomography.calibrate(sinogram, angles, (48, 48), **beam)
    assert op.axis.item() == pytest.approx(axis, abs=0.15)
    assert torch.equal(y, sinogram.view(1, 1, -1))


def test_raw_slices_with_bad_readings():
    angles, density = torch.arange(16) * 11.25, torch.tensor([0.02, 0.04, 0.03])
    gain = 2e4 * (1 + torch.rand(3, 56))
    counts = 100 + torch.poisson(
        gain * (-density[:, None] * exact(angles, 56, axis=3)[:, None]).exp()
    )
    white, dark = 100 + torch.poisson(gain.expand(20, 3, 56)), torch.full((3, 56), 100)
    counts[:, 0, 20], counts[:, 1, 33], counts[4, 2, 30], counts[5, 2, 9] = 0, 9000, np.inf, np.nan
    white[..., 40], counts[7, 1, 33] = 101, np.nan
    valid = torch.arange(56) != 12
    op, y = Tomography.calibrate(counts, angles, (48, 48), white=white, dark=dark, valid=valid)
    assert y.isnan().sum((1, 2)).tolist() == [48, 48, 34] and abs(op.axis - 3) < 0.15
    images = TurboAMP(op)(y)
    assert error(images[:, 0] / density[:, None, None], drawn((48, 48)).expand(3, -1, -1)) < 0.08


def test_air_is_not_taken_for_stuck_bins():
    x = torch.zeros(32, 32)
    x[14:18, 2:5] = x[14:18, 26:29] = 1
    angles = [0, 10, 20, 170, 180]
    sinogram = Tomography(angles, (32, 32), 40)(x).view(5, 40)
    assert Tomography.calibrate(sinogram, angles, (32, 32), axis=0)[1].isfinite().all()


def test_doubts_are_warned_of():
    angles = torch.arange(12) * 30.0
    with pytest.warns(RuntimeWarning, match="Negate the angles"):
        Tomography.calibrate(exact(angles, 48, **FAN), -angles, (48, 48), **FAN)
    with pytest.warns(RuntimeWarning, match="radians"):
        Tomography.calibrate(exact(angles, 48), angles.deg2rad(), (48, 48), axis=0)
    for sinogram in exact(angles / 6, 48), torch.zeros(12, 48):
        with pytest.warns(RuntimeWarning, match="hardly shows the axis"):
            Tomography.calibrate(sinogram, angles / 6, (48, 48))


def calibrated(sinogram=None, **options):
    sinogram = torch.rand(3, 8) if sinogram is None else sinogram
    return Tomography.calibrate(sinogram, [0, 60, 120], (8, 8), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Tomography([], (8, 8), 8), "one or more angles"),
        (lambda: Tomography([0, np.nan], (8, 8), 8), "angles must be finite"),
        (lambda: Tomography([0], (8, 8), 8, 5), "one unit"),
        (lambda: Tomography([0], (8, 8), 8, pixel_size=0), "pixel_size"),
        (lambda: Tomography([0], (8, 8), 8, 50, -1), "detector_distance"),
        (lambda: Tomography([0], (8, 8), 8, axis=[1, 2]), "one number"),
        (lambda: Tomography([0], (8, 8), 8, axis=20), "beside the detector"),
        (lambda: calibrated(torch.rand(8, 3)), "Transpose"),
        (lambda: calibrated(torch.full((3, 8), np.inf)), "no reading is valid"),
        (lambda: calibrated(dark=1), "needs a white"),
        (lambda: calibrated(white=1, dark=5), "swapped"),
        (lambda: calibrated(white=torch.ones(7)), r"shape \(8,\)"),
        (lambda: calibrated(valid=torch.ones(3, 8)), "booleans"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()

"""Each instrument's reading of its files, against measurements made here with NumPy and SciPy."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import pywt.data
import scipy.io
import scipy.linalg
import scipy.signal
import scipy.sparse
import torch
from numpy.fft import fft2, fftn, fftshift, ifftshift
from PIL import Image

RANDOM = np.random.RandomState(0)
X = pywt.data.camera()[::32, ::32] / 255
PATTERNS = (RANDOM.rand(80, 16, 16) < 0.5).astype(np.uint8)
LIT, INVERSE = ((p * X).sum((1, 2)) + 7 for p in (PATTERNS, 1 - PATTERNS))
PAIRS = np.c_[LIT, INVERSE]


def assert_measures(shot, image, tolerance=1e-4):
    """The shot's operator takes the image to the shot's measurements."""
    operator = shot.build()
    image = torch.tensor(
        np.array(image), dtype=torch.cfloat if operator.complex_image else torch.float
    )
    measured = operator(image).numpy().reshape(shot.y.shape)
    np.testing.assert_allclose(measured, shot.y, atol=tolerance * np.abs(shot.y).max())


@pytest.mark.parametrize(
    "patterns",
    [PATTERNS, 2.0 * PATTERNS - 1, np.stack([PATTERNS, 1 - PATTERNS], 1).reshape(-1, 16, 16)],
)
@pytest.mark.parametrize("stored", [PAIRS.ravel(), PAIRS.ravel("F"), PAIRS, PAIRS.T])
def test_differential(shots, patterns, stored):
    np.savez("run.npz", patterns=patterns, y=stored)
    (shot,) = shots("run.npz", matrix="run.npz", differential=True)
    assert_measures(shot, X)


def test_pairs_of_unsigned_counts(shots):
    np.savez("run.npz", patterns=PATTERNS, y=(500 * PAIRS.ravel()).round().astype(np.uint16))
    assert_measures(*shots("run.npz", matrix="run.npz", differential=True), 500 * X, 1e-3)


@pytest.mark.parametrize("row", ["{i},{sign},{v}", "p{i}_{sign}.png,{v}"])
def test_shuffled_pairs_with_their_signs(shots, row):
    np.save("p.npy", PATTERNS)
    rows = [row.format(i=i, sign=("pos", "neg")[s], v=v) for (i, s), v in np.ndenumerate(PAIRS)]
    Path("y.csv").write_text("\n".join(RANDOM.permutation(rows)))
    assert_measures(*shots("y.csv", matrix="p.npy", differential=True), X)
    with pytest.raises(ValueError, match="--differential"):
        shots("y.csv", matrix="p.npy")


def test_several_samples_per_pattern(shots):
    samples = LIT[:, None] - 7 + [50, -1, 0, 1]
    for stored in (samples.ravel(), samples):
        np.savez("run.npz", patterns=PATTERNS, y=stored)
        assert_measures(*shots("run.npz", matrix="run.npz", samples_per_pattern=4, settle=1), X)
    np.savez("run.npz", patterns=PATTERNS, y=PAIRS.ravel())
    with pytest.raises(ValueError, match=r"2 for each pattern.*--differential"):
        shots("run.npz", matrix="run.npz")
    with pytest.raises(ValueError, match="--differential"):
        shots("run.npz", matrix="run.npz", samples_per_pattern=2)


@pytest.mark.parametrize("order", ["row", "column"])
@pytest.mark.parametrize("ordering", ["natural", "walsh"])
@pytest.mark.parametrize("shown", ["signs", "binary", "pairs"])
def test_hadamard_by_name(shots, ordering, shown, order):
    image, matrix = X[:8], scipy.linalg.hadamard(128)
    if ordering == "walsh":
        matrix = matrix[np.argsort((np.diff(matrix) != 0).sum(1))]
    matrix, x = matrix[:50], image.ravel("F" if order == "column" else "C")
    pairs = np.c_[(matrix > 0) @ x, (matrix < 0) @ x]
    np.savetxt("y.csv", {"signs": matrix @ x, "binary": pairs[:, 0], "pairs": pairs.ravel()}[shown])
    options = {"ordering": ordering, "order": order, "differential": shown == "pairs"}
    assert_measures(*shots("y.csv", operator="hadamard", shape=(8, 16), **options), image)


def test_pairs_are_not_counted_as_patterns(shots):
    np.savetxt("y.csv", PAIRS.ravel())
    with pytest.raises(ValueError, match="pass --differential"):
        shots("y.csv", operator="hadamard", shape=(16, 16), ordering="cake")


def test_a_sparse_matrix_with_many_rows_stays_sparse(shots):
    matrix = scipy.sparse.random(40000, 256, 0.01, "csr", random_state=0)
    scipy.sparse.save_npz("A.npz", matrix)
    for shape in (40000, (100, 400)):
        np.save("y.npy", (matrix @ X.ravel("F")).reshape(shape, order="F"))
        assert_measures(*shots("y.npy", matrix="A.npz", shape=(16, 16), order="column"), X)


MATRIX = RANDOM.randn(5, 16)
BLOCKS = X[:8, :12].reshape(2, 4, 3, 4).swapaxes(1, 2).reshape(2, 3, 16) @ MATRIX.T


@pytest.mark.parametrize(
    ("stored", "options"),
    [
        (BLOCKS, {}),
        (np.moveaxis(BLOCKS, 2, 0), {}),
        (BLOCKS.reshape(6, 5), {"shape": (8, 12)}),
        (BLOCKS.reshape(6, 5).T, {"shape": (8, 12)}),
        (BLOCKS.ravel(), {"shape": (8, 12)}),
        (BLOCKS.swapaxes(0, 1).reshape(6, 5), {"shape": (8, 12), "block_order": "column"}),
    ],
)
def test_block_camera(shots, stored, options):
    np.savez("run.npz", matrix=MATRIX, y=stored)
    assert_measures(*shots("run.npz", matrix="run.npz", block_size=4, **options), X[:8, :12])


SCENE = pywt.data.camera()[:496:16, ::16] / 255  # 31x32: shifts differ for odd and even sides
RADIUS = np.hypot(*np.mgrid[-15:16, -16:16])
MASK = (RANDOM.rand(31, 32) < 0.4) | (RADIUS < 9)
COILS = np.exp(1j * np.arange(4)[:, None, None] * np.linspace(0, 1, 32)) * np.ones((31, 1)) / 2


def scan(image):
    return fftshift(fft2(ifftshift(image, (-2, -1)), norm="ortho"), (-2, -1))


K = scan(SCENE) * MASK


@pytest.mark.parametrize(
    ("arrays", "options"),
    [
        ({"k": K}, {}),
        ({"k": np.dstack([K.real, K.imag])}, {}),
        ({"k": np.stack([K.real, K.imag])}, {}),
        ({"k_real": K.real, "k_imag": K.imag, "mask": MASK}, {}),
        ({"k": fft2(SCENE, norm="ortho") * ifftshift(MASK)}, {}),
        ({"k": fftshift(fft2(SCENE, norm="ortho")) * MASK}, {"origin": "corner"}),
        ({"k": ifftshift(K)}, {"origin": "center"}),
        ({"k": scan(SCENE), "mask": MASK}, {"mask": "k.npz"}),
    ],
)
def test_one_coil(shots, arrays, options):
    np.savez("k.npz", **arrays)
    (shot,) = shots("k.npz", kspace=True, **options)
    assert shot.y.shape == (1, MASK.sum())
    assert_measures(shot, SCENE)


VOLUME = scan(np.stack([SCENE, SCENE[::-1], SCENE**2])[:, None] * COILS) * MASK


def save_h5(array):
    with h5py.File("k.h5", "w") as file:
        file["kspace"], file["reconstruction_rss"] = array, np.ones((3, 16, 16))
    return "k.h5"


def save_mat(array):
    scipy.io.savemat("k.mat", {"raw": array})
    return "k.mat"


def save_bart(array, sides):
    Path("k.hdr").write_text(f"# Dimensions\n{sides}\n")
    Path("k.cfl").write_bytes(array.astype("c8").tobytes("F"))
    return "k.cfl"


@pytest.mark.parametrize(
    ("save", "axes", "expected"),
    [
        (lambda: save_h5(VOLUME), None, VOLUME),
        (lambda: save_h5(VOLUME[:, 0]), None, VOLUME[:, :1]),
        (lambda: save_h5(VOLUME[:1]), None, VOLUME[:1]),
        (lambda: save_h5(VOLUME[0]), "cyx", VOLUME[:1]),
        (lambda: save_mat(VOLUME[0]), None, VOLUME[:1]),
        (lambda: save_mat(VOLUME[0].swapaxes(0, 1)), None, VOLUME[:1]),
        (lambda: save_mat(VOLUME[:, :1]), None, VOLUME[:, :1]),
        (lambda: save_mat(VOLUME.transpose(2, 3, 1, 0)), None, VOLUME),
        (lambda: save_mat(VOLUME.transpose(2, 3, 0, 1)), "yxsc", VOLUME),
        (lambda: save_mat(np.stack([VOLUME.real, VOLUME.imag], -1)), None, VOLUME),
        (lambda: save_bart(VOLUME[0].transpose(1, 2, 0), "1 31 32 4 1"), None, VOLUME[:1]),
        (
            lambda: save_bart(VOLUME.transpose(2, 3, 1, 0), "31 32 1 4" + " 1" * 9 + " 3"),
            None,
            VOLUME,
        ),
    ],
)
def test_slices_and_coils(shots, save, axes, expected):
    found = np.stack([shot.y for shot in shots(save(), kspace=True, axes=axes)])
    np.testing.assert_allclose(found, expected[..., MASK].reshape(len(expected), 1, -1), atol=1e-5)


def test_several_coils_are_measured_as_they_are_read(shots):
    (shot,) = shots(save_mat(VOLUME[0]), kspace=True, sets=1)
    operator = shot.build()
    phase = np.angle((operator.maps.numpy().conj() * COILS).sum(0))
    assert_measures(shot, SCENE * np.exp(1j * phase), 0.05)


def test_a_three_dimensional_scan_is_cut_along_its_readout(shots):
    volume = np.linspace(1, 2, 5)[:, None, None] * SCENE
    k = fftshift(fftn(ifftshift(volume), norm="ortho")) * MASK
    for shot, image in zip(shots(save_bart(k, "5 31 32"), kspace=True), volume, strict=True):
        assert_measures(shot, image)


def test_the_origin_with_a_mask(shots):
    np.savez("k.npz", k=np.dstack([K.real, K.imag]), mask=MASK)
    assert_measures(*shots("k.npz", mask="k.npz", origin="center"), SCENE)
    assert_measures(*shots("k.npz", mask="k.npz"), ifftshift(SCENE))
    assert "--origin center" in shots.notes


def test_two_frames_of_pixels_stay_two_images(shots):
    np.savez("x.npz", x=np.dstack([SCENE, SCENE - 0.5]) * MASK[..., None], mask=MASK)
    assert [shot.operator.kind for shot in shots("x.npz", mask="x.npz")] == ["pixel"] * 2


@pytest.mark.parametrize(
    "data", [K[:, 1:], (SCENE * MASK)[:, 1:], np.where(MASK, SCENE, np.nan)[:, 1:]]
)
@pytest.mark.parametrize(
    ("change", "cause"),
    [(np.invert, "inverted"), (np.transpose, "transposed"), (ifftshift, "unshifted")],
)
def test_a_mask_that_contradicts_the_zeros(shots, data, change, cause):
    np.save("y.npy", data)
    np.save("mask.npy", change(MASK[:, 1:]))
    with pytest.raises(ValueError, match=f"contradicts the zeros.* is {cause}"):
        shots("y.npy", mask="mask.npy")


@pytest.mark.parametrize("data", [K, SCENE * MASK])
def test_the_mask_of_another_run(shots, data):
    np.save("y.npy", data)
    np.save("mask.npy", RANDOM.rand(31, 32) < 0.5)
    with pytest.raises(ValueError, match="contradicts the zeros"):
        shots("y.npy", mask="mask.npy")


def test_black_pixels_contradict_no_mask(shots):
    hole = np.ones((31, 32), bool)
    hole[3:6, 4:9] = False
    image = SCENE * (np.arange(31) < 12)[:, None]
    for mask in (hole, MASK):
        for data in (image, image * mask):
            np.save("y.npy", data)
            np.save("mask.npy", mask)
            assert_measures(*shots("y.npy", mask="mask.npy"), image)


@pytest.mark.parametrize("taps", [(5, 5), (4, 6)])
def test_a_blurred_frame_is_part_of_a_wider_scene(shots, taps):
    kernel = RANDOM.rand(*taps)
    np.save("psf.npy", 9 * kernel)
    np.save("y.npy", scipy.signal.convolve2d(SCENE, kernel / kernel.sum(), "valid"))
    (shot,) = shots("y.npy", psf="psf.npy")
    assert_measures(shot, SCENE)
    point = np.zeros(taps)
    point[taps[0] // 2, taps[1] // 2] = 1
    np.testing.assert_array_equal(
        SCENE[shot.window], scipy.signal.convolve2d(SCENE, point, "valid")
    )


def test_a_lensless_frame_with_a_black_level_and_binning(shots):
    kernel = RANDOM.randint(0, 999, (15, 15))
    frame = scipy.signal.convolve2d(2000 * X, kernel / kernel.sum(), "same")
    for name, counts in {"psf.png": kernel, "y.png": frame.round()}.items():
        Image.fromarray(np.kron(counts + 64, np.ones((2, 2))).astype(np.uint16)).save(name)
    assert_measures(*shots("y.png", psf="psf.png", bin=2, dark=64), 2000 * X / 65535, 1e-3)


def test_snapshot_video_in_a_workspace_with_its_truth(shots):
    masks, video = RANDOM.rand(16, 12, 4) < 0.5, RANDOM.rand(16, 12, 4)
    scipy.io.savemat("v.mat", {"mask": masks, "orig": video, "meas": (masks * video).sum(2)})
    assert_measures(*shots("v.mat", snapshot="v.mat"), video.transpose(2, 0, 1))


def test_the_width_of_a_spectral_snapshot_counts_its_bands(shots):
    mask, cube = RANDOM.rand(16, 12), RANDOM.rand(4, 16, 12)
    np.save("mask.npy", mask)
    np.save("y.npy", sum(np.pad(mask * cube[n], ((0, 0), (2 * n, 6 - 2 * n))) for n in range(4)))
    assert_measures(*shots("y.npy", snapshot="mask.npy", shift=2), cube)
    with pytest.raises(ValueError, match="--shift"):
        shots("y.npy", snapshot="mask.npy")


LINES = (np.arange(32) % 3 == 0) | (abs(np.arange(32) - 16) < 5)
SQUARE = pywt.data.camera()[::16, ::16] / 255


@pytest.mark.parametrize("shape", [(32,), (1, 32), (32, 1), (1, 1, 32, 1)])
def test_a_mask_of_lines_in_a_scan_s_own_file(shots, shape):
    with h5py.File("k.h5", "w") as file:
        file["kspace"], file["mask"] = scan(SCENE)[None], LINES.reshape(shape)
    (shot,) = shots("k.h5", kspace=True, mask="k.h5")
    np.testing.assert_array_equal(shot.build().mask, np.tile(LINES, (31, 1)))
    assert_measures(shot, SCENE)


def test_which_lines_of_a_square_are_marked(shots):
    def marked(name, **options):
        mask = shots(name, **{"kspace": True, "mask": "lines.npy", **options})[0].build().mask
        return {"columns": (mask.numpy() == LINES).all(), "rows": (mask.numpy().T == LINES).all()}

    np.save("lines.npy", LINES)
    np.save("full.npy", scan(SQUARE))
    np.save("rows.npy", scan(SQUARE) * LINES[:, None])
    assert marked("full.npy")["columns"] and "--mask-lines" in shots.notes
    assert marked("full.npy", mask_lines="rows")["rows"] and marked("rows.npy")["rows"]
    assert marked("full.npy", kspace=False, shape=(32, 32), origin="center")["columns"]
    Path("lines.hdr").write_text("# Dimensions\n1 32\n")
    LINES.astype("c8").tofile("lines.cfl")
    assert marked(save_bart(scan(SQUARE), "32 32"), mask="lines.cfl")["columns"]
    assert marked(save_bart(scan(SQUARE), "1 32 32"), mask="lines.cfl")["rows"]


ANGLES = np.arange(40) * np.pi / 40
SPOKES = (
    np.stack([np.sin(ANGLES), np.cos(ANGLES)], -1)[:, None] * np.linspace(-0.49, 0.49, 48)[:, None]
)


def off_grid(image, points):
    pixels = np.indices(image.shape[-2:]).reshape(2, -1) - np.array(image.shape[-2:])[:, None] // 2
    waves = np.exp(-2j * np.pi * points @ pixels) / np.sqrt(pixels.shape[1])
    return np.tensordot(image.reshape(*image.shape[:-2], -1), waves, (-1, -1))


@pytest.mark.parametrize(
    ("stored", "units"),
    [
        (SPOKES, None),
        (np.moveaxis(SPOKES, -1, 0) * 2 * np.pi, "radians"),
        (SPOKES * SCENE.shape @ [1, 1j], "fov"),
    ],
)
def test_samples_off_the_grid(shots, stored, units):
    np.savez("k.npz", traj=stored, data=off_grid(SCENE, SPOKES))
    (shot,) = shots("k.npz", trajectory="k.npz", shape=(31, 32), trajectory_units=units)
    assert_measures(shot, SCENE)
    operator = shot.build()
    x, y = torch.randn(31, 32, dtype=torch.cfloat), torch.randn(40 * 48, dtype=torch.cfloat)
    torch.testing.assert_close(
        operator(x).vdot(y), x.ravel().vdot(operator.adjoint(y).ravel()), rtol=1e-4, atol=1e-3
    )


def test_coil_maps_from_spokes_and_their_refusals(shots):
    np.savez("k.npz", traj=SPOKES, data=off_grid(SCENE * COILS, SPOKES))
    (shot,) = shots("k.npz", trajectory="k.npz", shape=(31, 32))
    maps = shot.build().maps.numpy()
    assert_measures(shot, SCENE * np.exp(1j * np.angle((maps.conj() * COILS).sum(0))), 0.05)
    np.savez("k.npz", traj=SPOKES[:, :12], data=off_grid(SCENE * COILS, SPOKES[:, :12]))
    with pytest.raises(ValueError, match="centre of k-space"):
        shots("k.npz", trajectory="k.npz", shape=(31, 32))[0].build()
    with pytest.raises(ValueError, match="--trajectory-units"):
        shots("k.npz", trajectory="k.npz", shape=(31, 32), trajectory_units="fov")


@pytest.mark.parametrize("coils", [1, COILS, np.concatenate([COILS, 3 * COILS])])
def test_spokes_and_spirals_do_not_pass_for_a_grid(shots, coils):
    turns = np.linspace(0, 0.49, 200) * np.exp(1j * (np.linspace(0, 9, 200) + ANGLES[:, None] * 2))
    for points in (SPOKES, np.stack([turns.real, turns.imag], -1)):
        np.save("k.npy", off_grid(SCENE * coils, points).T)
        with pytest.raises(ValueError, match="--trajectory"):
            shots("k.npy", kspace=True)
        assert shots("k.npy", kspace=True, cartesian=True)


WAVES = np.cos(np.tensordot(RANDOM.rand(40, 2), np.indices((16, 16)), 1))
PARTS = np.stack([WAVES.clip(0), (-WAVES).clip(0)], 1)


@pytest.mark.parametrize("parts", [PARTS, PARTS.swapaxes(0, 1)])
def test_the_two_parts_of_signed_patterns(shots, parts):
    np.save("p.npy", parts.reshape(80, 16, 16))
    for stored in ((parts * X).sum((2, 3)).ravel(), (PARTS * X).sum((2, 3))):
        np.save("y.npy", stored + 7)
        (shot,) = shots("y.npy", matrix="p.npy", differential=True)
        np.testing.assert_allclose(shot.y[0], (WAVES * X).sum((1, 2)), atol=1e-4)
        assert_measures(shot, X)


def test_a_raster_scan_with_its_inverses_is_not_split(shots):
    points = np.eye(256)[:80].reshape(80, 16, 16)
    pairs = np.c_[X.ravel()[:80], X.sum() - X.ravel()[:80]]
    for stored in (pairs, pairs.ravel()):
        np.savez("run.npz", patterns=points, y=stored)
        (shot,) = shots("run.npz", matrix="run.npz", differential=True)
        assert shot.y.shape == (1, 80)
        assert_measures(shot, X)


@pytest.mark.parametrize("ordering", ["natural", "walsh"])
@pytest.mark.parametrize("binary", [False, True])
def test_hadamard_coefficients_on_their_grid(shots, ordering, binary):
    down, across = scipy.linalg.hadamard(8), scipy.linalg.hadamard(16)
    if ordering == "walsh":
        down, across = (h[np.argsort((np.diff(h) != 0).sum(1))] for h in (down, across))
    grid = down @ X[:8] @ across.T
    grid = (grid + grid[0, 0]) / 2 if binary else grid
    options = {"operator": "hadamard", "ordering": ordering, "shape": (8, 16)}
    for stored in (grid[:4, :9], grid * (np.add(*np.indices((8, 16))) < 9)):
        np.savetxt("y.txt", stored)
        assert_measures(*shots("y.txt", coefficient_grid=True, **options), X[:8])
    np.savetxt("y.txt", grid[:, :8])
    with pytest.raises(ValueError, match="--coefficient-grid"):
        shots("y.txt", **options)


@pytest.mark.parametrize("delay", [2, -1])
def test_a_delay_leaves_patterns_without_a_reading(shots, delay):
    np.savez("run.npz", patterns=PATTERNS, y=np.roll(PAIRS.ravel(), delay))
    (shot,) = shots("run.npz", matrix="run.npz", differential=True, delay=delay)
    expected = LIT - INVERSE
    expected[-1 if delay > 0 else 0] = np.nan
    np.testing.assert_allclose(shot.y[0], expected, atol=1e-4)


def test_a_file_of_valid_readings(shots):
    valid = np.arange(80) % 7 > 0
    for stored in (np.stack([LIT, INVERSE]), PAIRS):
        np.savez("run.npz", patterns=PATTERNS, y=stored, valid=valid)
        found = [shot.y[0] for shot in shots("run.npz", matrix="run.npz", valid="run.npz")]
        np.testing.assert_allclose(found, np.where(valid, PAIRS.T, np.nan), rtol=1e-6)
    np.save("valid.npy", valid[1:])
    np.savez("run.npz", patterns=PATTERNS, y=LIT)
    with pytest.raises(ValueError, match="--valid is 79"):
        shots("run.npz", matrix="run.npz", valid="valid.npy")


@pytest.mark.parametrize("layout", ["rggb", "gbrg"])
def test_a_raw_colour_frame(shots, layout):
    scene, kernel = np.stack([0.6 * SQUARE, SQUARE, 0.4 * SQUARE.T]), RANDOM.rand(5, 5)
    blurred = scipy.signal.convolve(scene, kernel[None] / kernel.sum(), "same")
    frame = np.empty((32, 32))
    for (row, column), letter in zip(np.ndindex(2, 2), layout, strict=True):
        frame[row::2, column::2] = blurred["rgb".index(letter), row::2, column::2]
    np.save("psf.npy", kernel)
    np.save("y.npy", frame)
    with pytest.raises(ValueError, match="--bayer"):
        shots("y.npy", psf="psf.npy")
    assert_measures(*shots("y.npy", psf="psf.npy", bayer=layout, boundary="zero"), scene)
    assert shots("y.npy", psf="psf.npy", bayer="none")[0].y.shape == (1, 1024)
    (binned,) = shots("y.npy", psf="psf.npy", bayer=layout, bin=2)
    np.testing.assert_allclose(binned.y.mean(1), blurred.mean((1, 2)), rtol=0.02)


def test_a_raw_point_spread_function_loses_its_mosaic(shots):
    kernel = np.outer(*[np.hanning(35)[1:-1] + 0.2] * 2)
    np.save("psf.npy", kernel * np.tile([[0.5, 1], [1, 0.3]], (17, 17))[:33, :33])
    np.save("y.npy", SQUARE)
    found = shots("y.npy", psf="psf.npy", bayer="rggb")[0].build().blur.kernel[0]
    np.testing.assert_allclose(found, kernel / kernel.sum(), rtol=0.05)

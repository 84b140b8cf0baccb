import io
import zipfile
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import torch
from PIL import Image

from torch_turboamp.io.lab import open_instrument
from torch_turboamp.io.lab.sensing import read_mask, read_patterns

RANDOM = np.random.RandomState(0)
SHAPE = (4, 6)
PATTERNS = RANDOM.randn(10, *SHAPE).astype("f4")
MATRIX = PATTERNS.reshape(10, -1)
Y = RANDOM.randn(5, 10).astype("f4")
MASK = RANDOM.rand(16, 24) < 0.5
IMAGE = (1 + RANDOM.rand(16, 24)).astype("f4")


def save_v73(path, arrays):
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, array in arrays.items():
            if scipy.sparse.issparse(array):
                group = file.create_group(name)
                group.attrs["MATLAB_sparse"] = array.shape[0]
                group.update(data=array.data, ir=array.indices, jc=array.indptr)
                continue
            if np.iscomplexobj(array):
                array = np.rec.fromarrays([array.real, array.imag], names="real,imag")
            file[name] = array.T
            file[name].attrs["MATLAB_class"] = np.bytes_("double")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


SAVERS = {
    "a.npy": lambda path, arrays: np.save(path, *arrays.values()),
    "a.npz": lambda path, arrays: np.savez(path, **arrays),
    "v5.mat": scipy.io.savemat,
    "v73.MAT": save_v73,
    "a.pt": lambda path, arrays: torch.save({k: torch.tensor(v) for k, v in arrays.items()}, path),
    "a.csv": lambda path, arrays: np.savetxt(path, *arrays.values(), delimiter=","),
}


@pytest.fixture
def save(tmp_path):
    def save(name="a.npz", **arrays):
        SAVERS[name](tmp_path / name, arrays)
        return tmp_path / name

    return save


class Lab:
    def __init__(self, **options):
        self.instrument = open_instrument(**options)

    def read(self, path):
        shots, found = self.instrument.read(path)
        y = np.stack([shot.y for shot in shots])
        return SimpleNamespace(
            y=y, operator=shots[0].operator, build=shots[0].build, notes=found.notes
        )


@pytest.fixture
def lab(tmp_path):
    def lab(array=PATTERNS, axis=None, **options):
        path = tmp_path / "operator.npy"
        np.save(path, array)
        given = {"mask": path} if array.ndim == 2 else {"matrix": path, "shape": SHAPE}
        return Lab(**given, measurement_axis=axis, **options)

    return lab


@pytest.mark.parametrize("name", SAVERS)
@pytest.mark.parametrize("transpose", [False, True])
def test_every_format_and_orientation(save, lab, name, transpose):
    path = save(name, A=MATRIX.T if transpose else MATRIX)
    np.testing.assert_array_equal(read_patterns(path, SHAPE).array, PATTERNS)
    np.testing.assert_array_equal(lab().read(save(name, y=Y.T if transpose else Y)).y[:, 0], Y)


@pytest.mark.parametrize("name", ["a.npy", "v5.mat", "v73.MAT"])
@pytest.mark.parametrize("stack", [PATTERNS, PATTERNS.transpose(1, 2, 0)])
def test_stack_of_patterns_ignores_the_order(save, name, stack):
    read = read_patterns(save(name, P=stack), SHAPE, order="column")
    np.testing.assert_array_equal(read.array, PATTERNS)


def test_only_square_patterns_show_their_shape(save):
    assert read_patterns(save(P=PATTERNS[..., :4]), None).array.shape == (10, 4, 4)
    with pytest.raises(ValueError, match="--shape"):
        read_patterns(save(P=PATTERNS), None)


def test_column_order(save):
    path = save("v5.mat", A=np.stack([pattern.flatten("F") for pattern in PATTERNS]))
    read = read_patterns(path, SHAPE, order="column")
    np.testing.assert_array_equal(read.array, PATTERNS)
    assert not read.notes
    assert "--order column" in read_patterns(path, SHAPE).notes[0]


def test_sparse_matrices_and_structs(save, tmp_path):
    sparse = scipy.sparse.csc_array(MATRIX)
    scipy.sparse.save_npz(tmp_path / "s.npz", sparse)
    nested = save("v5.mat", run={"name": "x", "optics": {"A": sparse}})
    for path in (tmp_path / "s.npz", nested, save("v73.MAT", A=sparse)):
        np.testing.assert_array_equal(read_patterns(path, SHAPE).array, PATTERNS)
    assert read_patterns(nested, SHAPE).variable == "run.optics.A"


def test_a_whole_workspace_in_one_file(save):
    path = save("v5.mat", A=MATRIX, y=Y[0][:, None], x=np.ones((24, 1)), gain=2.0, who="me")
    lab = Lab(matrix=path, shape=SHAPE)
    np.testing.assert_array_equal(lab.read(path).y, Y[:1, None])


def test_two_candidates_are_listed_with_the_flag(save, lab):
    with pytest.raises(ValueError, match=r"A \(10x24\), B \(24x10\).*--matrix-variable"):
        read_patterns(save(A=MATRIX, B=MATRIX.T), SHAPE)
    path = save(dark=Y[0], lit=Y[1])
    with pytest.raises(ValueError, match=r"dark \(10\), lit \(10\).*--variable"):
        lab().read(path)
    np.testing.assert_array_equal(lab(variable="lit").read(path).y[0, 0], Y[1])
    with pytest.raises(ValueError, match=r"no such array.*dark"):
        lab(variable="typo").read(path)


def test_square_arrays_need_the_axis(save, lab):
    square = RANDOM.randn(24, 24).astype("f4")
    with pytest.raises(ValueError, match="--pattern-axis"):
        read_patterns(save(A=square), SHAPE)
    read = read_patterns(save(A=square), SHAPE, axis="last")
    np.testing.assert_array_equal(read.array.reshape(24, 24), square.T)
    path = save(y=square[:10, :10])
    with pytest.raises(ValueError, match="--measurement-axis"):
        lab().read(path)
    np.testing.assert_array_equal(lab(axis="first").read(path).y[:, 0], square[:10, :10].T)


def test_colour(save, lab):
    assert lab().read(save(y=Y[:3])).y.shape == (3, 1, 10)
    np.testing.assert_array_equal(lab(color=True).read(save(y=Y[:3].T)).y, Y[None, :3])
    np.testing.assert_array_equal(lab().read(save(y=Y[None, :3])).y, Y[None, :3])


def test_csv_column_by_name_and_a_lost_value(tmp_path, lab):
    np.savetxt(tmp_path / "y.csv", Y[:2].T, delimiter=",", header="dark,lit", comments="")
    np.testing.assert_array_equal(lab(variable="lit").read(tmp_path / "y.csv").y[0, 0], Y[1])
    np.savetxt(tmp_path / "y.csv", Y[0, 1:], header="about 1.5", comments="")
    with pytest.raises(ValueError, match=r"expected 10 .* \(9x1\); line 1 was taken for a title"):
        lab().read(tmp_path / "y.csv")


@pytest.mark.parametrize(
    ("stored", "order"),
    [(IMAGE[MASK], None), (IMAGE.T[MASK.T], "column"), (np.where(MASK, IMAGE, np.nan), None)],
)
def test_pixel_samples(save, lab, stored, order):
    data = lab(MASK, order=order).read(save(y=stored))
    assert data.operator.kind == "pixel"
    np.testing.assert_array_equal(data.y[0, 0], IMAGE[MASK])


@pytest.mark.parametrize("name", ["a.npy", "v73.MAT"])
@pytest.mark.parametrize("centered", [False, True])
def test_fourier_samples_show_their_centre(save, lab, name, centered):
    full = np.fft.fft2(IMAGE, norm="ortho")
    mask = MASK | (np.abs(full) == np.abs(full).max())
    full, mask = (np.fft.fftshift(a) if centered else a for a in (full, mask))
    setup = lab(mask)
    data = setup.read(save(name, k=np.dstack([full * mask, 2 * full * mask])))
    expected = data.build()(torch.tensor(np.stack([IMAGE, 2 * IMAGE]))[:, None])
    np.testing.assert_allclose(data.y, expected, atol=1e-4)


def test_flat_spectrum_needs_the_flag(save, lab):
    with pytest.raises(ValueError, match="--dc"):
        lab(MASK).read(save(k=1j * MASK))
    assert lab(MASK, dc="center").read(save(k=1j * MASK)).operator.centered


def test_complex_matrix(save, lab):
    patterns = PATTERNS + 1j * PATTERNS[::-1]
    setup, image = lab(patterns, real=True), IMAGE[:4, :6]
    data = setup.read(save(y=(patterns * image).sum((1, 2))))
    np.testing.assert_allclose(data.y[0, 0], data.build()(torch.tensor(image)), 1e-4)


def test_masks(save, tmp_path):
    Image.fromarray(MASK).convert("RGB").save(tmp_path / "mask.png")
    for path in (tmp_path / "mask.png", save("v5.mat", image=IMAGE, mask=MASK)):
        np.testing.assert_array_equal(read_mask(path, None).array, MASK)
    with pytest.raises(ValueError, match="zeros and ones"):
        read_mask(save(image=IMAGE), None)


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", {"A": MATRIX})
    np.savez(tmp_path / "a.npz", A={"A": MATRIX})
    torch.save({"A": torch.tensor(MATRIX), "array": MATRIX}, tmp_path / "a.pt")
    for name in ("a.npy", "a.npz", "a.pt"):
        with pytest.raises(ValueError, match="never loaded"):
            read_patterns(tmp_path / name, SHAPE)


@pytest.mark.parametrize("name", [name for name in SAVERS if name != "a.csv"])
def test_truncated_file_is_named(save, name):
    path = save(name, A=MATRIX)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(ValueError, match=f"{name}: .*(damaged|cut short)"):
        read_patterns(path, SHAPE)


def test_oversized_arrays_are_refused_unread(tmp_path):
    huge = (10**10, 24)
    header = io.BytesIO()
    description = {"descr": "<f8", "fortran_order": False, "shape": huge}
    np.lib.format.write_array_header_1_0(header, description)
    (tmp_path / "a.npy").write_bytes(header.getvalue())
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("A.npy", header.getvalue())
    with h5py.File(tmp_path / "a.mat", "w") as file:
        file.create_dataset("A", huge, "f8", chunks=(10, 24))
    torch.save(torch.ones(1, 24).expand(huge), tmp_path / "a.pt")
    for name in ("a.npy", "a.npz", "a.mat", "a.pt"):
        with pytest.raises(ValueError, match="over the limit"):
            read_patterns(tmp_path / name, SHAPE)

"""MATLAB's containers, HDF5, BART, stacks of pictures, and files of other kinds."""

import gzip
import struct
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from PIL import Image

from torch_turboamp.io import read_image
from torch_turboamp.io.formats import list_variables
from torch_turboamp.io.lab.sensing import read_mask, read_patterns
from torch_turboamp.io.output.encoding import encode_image, guessed_range, true_range

RANDOM = np.random.RandomState(0)
Y = RANDOM.randn(3, 100).astype("f4")
PATTERNS = (RANDOM.rand(12, 8, 10) < 0.5).astype(np.uint8)


def cell(*items):
    array = np.empty((1, len(items)), object)
    for index, item in enumerate(items):
        array[0, index] = item
    return array


def structs(**fields):
    rows = list(zip(*fields.values(), strict=True))
    array = np.empty((1, len(rows)), [(name, object) for name in fields])
    for index, row in enumerate(rows):
        array[0, index] = row
    return array


def save_v73(path, variables):
    def put(group, name, value):
        if isinstance(value, dict) or getattr(value, "dtype", np.dtype(int)).names:
            node, kind = group.create_group(name), "struct"
            for field in value if isinstance(value, dict) else value.dtype.names:
                child = put(node, field, value[field])
                if not isinstance(value, dict):
                    del child.attrs["MATLAB_class"]
        elif np.asarray(value).dtype == object:
            store = group.file.require_group("#refs#")
            references = [put(store, str(len(store)), item).ref for item in value.ravel("F")]
            node = group.create_dataset(name, data=references, dtype=h5py.ref_dtype)
            kind = "cell"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)


SAVERS = {
    "v6": scipy.io.savemat,
    "v7": lambda path, variables: scipy.io.savemat(path, variables, do_compression=True),
    "v7.3": save_v73,
}


@pytest.mark.parametrize("version", SAVERS)
@pytest.mark.parametrize(
    ("variables", "name", "expected"),
    [
        ({"y": cell(Y[0][:, None]), "t": np.arange(100) / 7}, None, Y[:1]),
        ({"y": cell(*Y)}, None, Y),
        ({"y": cell(*Y)}, "y{2}", Y[1:2]),
        ({"y": cell(*Y[0])}, None, Y[:1]),
        ({"y": cell(np.eye(2), Y[2], 7.0)}, None, Y[2:]),
        ({"runs": structs(gain=[1.0, 2.0, 3.0], y=Y)}, None, Y),
        ({"runs": structs(gain=[1.0, 2.0, 3.0], y=Y)}, "runs(3).y", Y[2:]),
        ({"log": structs(t=np.arange(100) / 7, v=Y[1])}, None, Y[1:2]),
        ({"a": {"b": {"c": cell({"y": Y[0]})}}}, "a.b.c{1}.y", Y[:1]),
        ({"y": Y[0], "history": cell(*Y)}, None, Y[:1]),
    ],
)
def test_matlab_containers(readings, version, variables, name, expected):
    SAVERS[version]("y.mat", variables)
    np.testing.assert_array_equal(readings("y.mat", variable=name), expected)


def test_a_dark_reading_does_not_win_over_a_cell(readings):
    scipy.io.savemat("y.mat", {"dark": Y[0], "y": cell(Y[1])})
    with pytest.raises(ValueError, match="several arrays fit"):
        readings("y.mat")


def test_patterns_in_a_cell(tmp_path):
    scipy.io.savemat(tmp_path / "p.mat", {"P": cell(*PATTERNS)})
    np.testing.assert_array_equal(read_patterns(tmp_path / "p.mat", (8, 10)).array, PATTERNS)


def element(kind, data):
    return struct.pack("<II", kind, len(data)) + data + bytes(-len(data) % 8)


def matrix(kind, name, shape, content=b""):
    sides = element(5, struct.pack(f"<{len(shape)}i", *shape)) if shape else b""
    return element(14, element(6, struct.pack("<II", kind, 0)) + sides + element(1, name) + content)


def test_an_object_beside_the_numbers(readings, shots):
    scipy.io.savemat("y.mat", {"y": Y[0]})
    saved, number = Path("y.mat").read_bytes(), matrix(13, b"", (1, 1), element(6, bytes(4)))
    table = matrix(17, b"T", (), element(1, b"MCOS") + element(1, b"table") + number)
    Path("y.mat").write_bytes(saved[:128] + table + matrix(16, b"f", (1, 1), number) + saved[128:])
    np.testing.assert_array_equal(readings("y.mat"), Y[:1])
    assert "objects are not read (T)" in shots.notes


def test_the_public_workspace_with_an_object_opens(data_dir):
    variables, _ = list_variables(data_dir / "instruments" / "Jaszczak_Haar_4_128x128.mat")
    assert {v.name: v for v in variables}["W"].load().max() == 664313


def test_limits_hold_from_the_header(readings):
    scipy.io.savemat("y.mat", {})
    huge = matrix(6, b"", (10**8, 100))
    Path("y.mat").write_bytes(Path("y.mat").read_bytes() + matrix(1, b"y", (1, 1), huge))
    with h5py.File("y.h5", "w") as file:
        file.create_dataset("y", (10**8, 100), "f4", chunks=(10, 100))
    Path("y.hdr").write_text("# Dimensions\n100000000 100\n")
    Path("y.cfl").write_bytes(bytes(8))
    for name in ("y.mat", "y.h5", "y.cfl"):
        with pytest.raises(ValueError, match="over the limit"):
            readings(name)


def test_too_many_patterns_are_refused_unread(tmp_path, monkeypatch):
    np.save(tmp_path / "A.npy", np.zeros((40000, 4), bool))
    monkeypatch.setattr(np, "load", lambda *args, **options: pytest.fail("it was loaded"))
    with pytest.raises(ValueError, match="40,000 patterns are over the limit"):
        read_patterns(tmp_path / "A.npy", (2, 2))


def test_hdf5(readings):
    with h5py.File("other.h5", "w") as file:
        file["y"] = Y[1]
    with h5py.File("y.h5", "w") as file:
        file["run/log"] = np.rec.fromarrays([np.arange(100) / 7, Y[0]], names="time,volts")
        file["run/note"], file["elsewhere"] = "text", h5py.ExternalLink("other.h5", "y")
    np.testing.assert_array_equal(readings("y.h5"), Y[:1])
    np.testing.assert_array_equal(readings("y.h5", variable="/run/log.volts"), Y[:1])


def test_bart_stores_column_by_column(tmp_path):
    image = np.array([[[1, 2, 3j], [4, 5, 6]]])
    data, header = (encode_image(image, kind) for kind in ("cfl", "hdr"))
    assert np.frombuffer(data, "<c8").tolist() == [1, 4, 2, 5, 3j, 6]
    assert header.split()[2:5] == [b"2", b"3", b"1"]
    (tmp_path / "a.cfl").write_bytes(data)
    (tmp_path / "a.hdr").write_bytes(header + b"# Command\nfft 3 a b\n")
    np.testing.assert_array_equal(list_variables(tmp_path / "a.hdr")[0][0].load(), image[0])


def save_pages(path, **options):
    first, *rest = (Image.fromarray(255 * pattern) for pattern in PATTERNS)
    first.save(path, save_all=True, append_images=rest, **options)


def save_folder(path, suffix, mode, white=255):
    path.mkdir()
    (path / "Thumbs.db").touch()
    for number, pattern in enumerate(PATTERNS):
        picture = Image.fromarray(white * pattern).convert(mode)
        picture.save(path / f"p{number}{suffix}", lossless=True)


def save_appended(path):
    for pattern in PATTERNS:
        tifffile.imwrite(path, pattern.astype(float), append=True)


@pytest.mark.parametrize(
    ("name", "save"),
    [
        ("p.tif", lambda path: tifffile.imwrite(path, 255 * PATTERNS)),
        ("p.tif", lambda path: tifffile.imwrite(path, PATTERNS.astype(bool), photometric=1)),
        ("p.tif", lambda path: tifffile.imwrite(path, 4095 * PATTERNS.astype("u2"), imagej=True)),
        ("p.tif", lambda path: save_pages(path, compression="tiff_lzw")),
        ("p.tif", save_pages),
        ("p.tif", save_appended),
        ("p.gif", save_pages),
        ("p", lambda path: save_folder(path, ".png", "L", white=1)),
        ("p", lambda path: save_folder(path, ".png", "RGB")),
        ("p", lambda path: save_folder(path, ".bmp", "1")),
        ("p", lambda path: save_folder(path, ".pgm", "L")),
        ("p", lambda path: save_folder(path, ".webp", "L")),
    ],
)
def test_patterns_as_pictures(tmp_path, name, save):
    save(tmp_path / name)
    np.testing.assert_array_equal(read_patterns(tmp_path / name, None).array, PATTERNS)


def test_an_odd_picture_among_the_patterns_is_named(tmp_path):
    save_folder(tmp_path / "p", ".png", "L")
    Image.new("L", (5, 5)).save(tmp_path / "p" / "preview.png")
    with pytest.raises(ValueError, match=r"preview\.png is 5x5"):
        read_patterns(tmp_path / "p", None)


@pytest.mark.parametrize("name", ["a.webp", "a.pgm", "a.gif"])
def test_more_types_of_picture(tmp_path, name):
    pixels = RANDOM.randint(0, 256, (6, 9)).astype(np.uint8)
    Image.fromarray(pixels).save(tmp_path / name, lossless=True)
    np.testing.assert_allclose(read_image(tmp_path / name), [pixels / 255], atol=1e-7)


@pytest.mark.parametrize("bits", [10, 12, 14, 16])
@pytest.mark.parametrize("kind", ["u2.tif", "i4.tif", "u2.png", "u2.pgm", "declared.pgm"])
def test_true_depth(tmp_path, bits, kind):
    white, path = 2**bits - 1, tmp_path / kind
    pixels = RANDOM.randint(0, white // (9 if kind == "declared.pgm" and bits < 16 else 1), (6, 9))
    if path.suffix == ".pgm":
        head = f"P5 9 6 {white if kind == 'declared.pgm' else 65535}\n"
        path.write_bytes(head.encode() + pixels.astype(">u2").tobytes())
    else:
        Image.fromarray(pixels.astype(path.stem)).save(path)
    np.testing.assert_allclose(read_image(path), [pixels / white], atol=1e-5)


@pytest.mark.parametrize(("padding", "shift", "dtype"), [(-3024, 0, "i2"), (-1024, 32768, "u2")])
def test_air_is_black(tmp_path, padding, shift, dtype):
    radius = np.hypot(*np.mgrid[-32:32, -32:32])
    units = np.select([radius < 8, radius < 20, radius < 32], [1200, 40, -1000], padding)
    tifffile.imwrite(tmp_path / "ct.tif", (units + shift).astype(dtype))
    image = read_image(tmp_path / "ct.tif").numpy()
    black, white = true_range(image)
    assert (image[0, 32, 5] - black) / (white - black) < 0.02
    streaks = 80 * RANDOM.randn(64, 64)
    for air in (-1000, 0):
        black, white = guessed_range(np.maximum(units, -1000) + 1000 + air + streaks)
        assert abs(air - black) / (white - black) < 0.02


@pytest.mark.parametrize(
    ("name", "content", "kind"),
    [
        ("y.tdms", b"TDSm" + bytes(40), "TDMS"),
        ("y.xls", b"\xd0\xcf\x11\xe0" + bytes(40), "Excel"),
        ("y.csv", gzip.compress(b"1\n2\n", mtime=0), "compressed"),
        ("y.mat", b"   1.0e+00   2.0e+00\n", "save -ascii"),
        ("y.mat", b"# Created by Octave 8\n", "Octave"),
        ("y.npz", b"\x93NUMPY" + bytes(40), r"end in \.npy"),
        ("y.png", bytes(128) + b"DICM" + bytes(40), "DICOM"),
        ("y.tif", b"SIMPLE  =   T" + bytes(40), "FITS"),
    ],
)
def test_a_file_of_another_kind_is_not_called_damaged(readings, name, content, kind):
    Path(name).write_bytes(content)
    with pytest.raises(ValueError, match=kind) as error:
        readings(name)
    assert "damaged" not in str(error.value).partition(f"{name}: ")[2]


def test_a_dim_image_is_stretched_and_one_that_fills_the_unit_range_is_not():
    image = np.linspace(0, 1, 100)
    assert guessed_range(0.125 * image) == (0, 0.125) and guessed_range(0.8 * image) == (0, 1)


def test_a_few_stray_values_do_not_darken_a_stack():
    cube = np.linspace(0, 0.05, 10**5).reshape(10, 100, 100)
    cube[0, 0, :3] = 1
    assert guessed_range(cube, stack=True) == pytest.approx((0, 0.05), abs=1e-4)


def test_files_that_matlab_wrote_are_read_as_scipy_reads_them():
    """SciPy ships them, from several versions and both byte orders."""
    folder = Path(scipy.io.matlab.__file__).parent / "tests" / "data"
    kinds = ("double", "matrix", "3dmatrix", "complex", "minus", "multi", "sparse", "bool")
    paths = [path for kind in kinds for path in folder.glob(f"test{kind}*.mat")]
    if not paths:
        pytest.skip("this SciPy has no test data")
    for path in [*paths, folder / "logical_sparse.mat"]:
        expected = {k: v for k, v in scipy.io.loadmat(path).items() if not k.startswith("_")}
        found = {variable.name: variable.load() for variable in list_variables(path)[0]}
        assert found.keys() == expected.keys(), path.name
        for name, array in expected.items():
            dense = array.toarray() if scipy.sparse.issparse(array) else array
            np.testing.assert_array_equal(found[name], dense, path.name)


def test_an_all_zero_sparse_matrix_in_a_new_workspace(tmp_path):
    save_v73(tmp_path / "w.mat", {"mask": PATTERNS[0]})
    with h5py.File(tmp_path / "w.mat", "r+") as file:
        file.create_group("S").attrs["MATLAB_sparse"] = 3
        file["S/jc"] = np.zeros(5, "u8")
    assert list_variables(tmp_path / "w.mat")[0][0].load().tolist() == [[0] * 4] * 3
    np.testing.assert_array_equal(read_mask(tmp_path / "w.mat", None).array, PATTERNS[0])


def save_in_parts(path):
    for part in (PATTERNS[:5], PATTERNS[5], PATTERNS[6:]):
        tifffile.imwrite(path, part, append=True)


def save_with_preview(path):
    tifffile.imwrite(path, PATTERNS)
    tifffile.imwrite(path, PATTERNS[0, :4, :4], append=True, subfiletype=1)


def save_floats(path):
    first, *rest = (Image.fromarray(pattern.astype("f4")) for pattern in PATTERNS)
    options = {"compression": "tiff_adobe_deflate", "tiffinfo": {317: 3}}
    first.save(path, save_all=True, append_images=rest, **options)


GREEN = np.outer([0, 257, 0], range(256)).astype("u2")
TIFFS = {
    "booleans": lambda path: tifffile.imwrite(path, PATTERNS > 0),
    "packed booleans": lambda path: tifffile.imwrite(path, PATTERNS > 0, compression="zlib"),
    "white is zero": lambda path: tifffile.imwrite(path, ~(255 * PATTERNS), photometric=0),
    "lzma": lambda path: tifffile.imwrite(path, 1.0 * PATTERNS, compression="lzma"),
    "zstd": lambda path: tifffile.imwrite(path, PATTERNS.astype("u2"), compression="zstd"),
    "tiles": lambda path: tifffile.imwrite(path, PATTERNS.astype("f2"), tile=(16, 16)),
    "tinted": lambda path: tifffile.imwrite(path, 255 * PATTERNS, imagej=True, colormap=GREEN),
    "deep rgb": lambda path: tifffile.imwrite(path, np.stack([PATTERNS * np.uint16(999)] * 3, -1)),
    "predictor": save_floats,
    "in parts": save_in_parts,
    "with a preview": save_with_preview,
}


@pytest.mark.parametrize("kind", TIFFS)
def test_tiff_stacks(tmp_path, kind):
    TIFFS[kind](tmp_path / "p.tif")
    np.testing.assert_array_equal(read_patterns(tmp_path / "p.tif", None).array, PATTERNS)


def test_booleans_are_true_where_they_were_saved_so(tmp_path):
    for number, pattern in enumerate(PATTERNS):
        tifffile.imwrite(tmp_path / f"p{number}.tif", pattern > 0)
    np.testing.assert_array_equal(read_patterns(tmp_path, None).array, PATTERNS)
    np.testing.assert_array_equal(read_mask(tmp_path / "p0.tif", None).array, PATTERNS[0])
    np.testing.assert_array_equal(read_image(tmp_path / "p0.tif"), PATTERNS[:1])


def test_a_scanned_page_keeps_its_white_at_zero(tmp_path):
    options = {"photometric": "miniswhite", "metadata": None, "software": "Scanner"}
    tifffile.imwrite(tmp_path / "a.tif", PATTERNS[0] == 0, **options)
    np.testing.assert_array_equal(read_image(tmp_path / "a.tif"), PATTERNS[:1])

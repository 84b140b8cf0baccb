"""Damaged files are named as such, and never end the process."""

import os
import struct
import subprocess
import sys
from pathlib import Path

import h5py
import mutations
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
import torch

from torch_turboamp.io.checks import FileError, reading
from torch_turboamp.io.formats import isolation, list_variables


def load(name):
    with reading(Path(name)):
        return {variable.name: variable.load() for variable in list_variables(Path(name))[0]}


@pytest.fixture(autouse=True)
def _in_a_fresh_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_no_mutation_crashes_hangs_or_escapes(tmp_path):
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    line = [sys.executable, mutations.__file__, tmp_path]
    done = subprocess.run(line, env=environment, capture_output=True, text=True, errors="replace")
    tried = done.stdout.splitlines()
    assert done.returncode == 0, f"{tried[-1:]}\n{done.stderr[-3000:]}"
    assert len(tried) > 1000


@pytest.mark.filterwarnings("ignore")
def test_a_binary_file_that_is_cut_anywhere_is_refused_or_whole():
    for name in mutations.write_samples():
        if Path(name).suffix in (".csv", ".txt", ".lvm", ".hdr", ".toml"):
            continue
        data, whole = Path(name).read_bytes(), load(name)
        for length in np.linspace(0, len(data) - 1, 23).astype(int):
            Path(name).write_bytes(data[:length])
            try:
                left = load(name)
            except FileError as error:
                assert not error.unrelated, (name, length)
                continue
            # A MATLAB file that ends between two variables is a sound file of fewer.
            assert left and all(np.array_equal(left[key], whole[key]) for key in left), (
                name,
                length,
            )
        Path(name).write_bytes(data)


@pytest.mark.parametrize("code", [0, 8, 14, 15, 19, 200])
def test_a_wrong_type_of_matlab_values(code):
    scipy.io.savemat("y.mat", {"y": np.arange(9.0)})
    data = Path("y.mat").read_bytes()
    Path("y.mat").write_bytes(data.replace(struct.pack("<II", 9, 72), struct.pack("<II", code, 72)))
    with pytest.raises(FileError, match=r"y\.mat: damaged"):
        load("y.mat")


def test_sparse_indices_outside_the_matrix():
    parts = {"format": "csr", "shape": (3, 3), "data": [1.0]}
    np.savez("beyond.npz", **parts, indices=[10**8], indptr=[0, 1, 1, 1])
    np.savez("disordered.npz", **parts, indices=[0], indptr=[0, 10**8, 0, 0])
    beyond = torch.sparse_coo_tensor([[10**8], [0]], [1.0], (3, 3), check_invariants=False)
    torch.save(beyond, "beyond.pt")
    for name in ("beyond.npz", "disordered.npz", "beyond.pt"):
        with pytest.raises(FileError, match=name):
            load(name)


def test_a_file_that_sends_hdf5_round_in_circles(monkeypatch):
    """The library never gets past an object of size zero in the heap of strings."""
    monkeypatch.setattr(isolation, "LEAST_SECONDS", 1)
    with h5py.File("y.mat", "w") as file:
        file["y"] = [1.0, 2.0]
        file["y"].attrs["MATLAB_class"] = "double"
    sound = Path("y.mat").read_bytes()
    heap = sound.index(b"GCOL")
    Path("bad.mat").write_bytes(sound[: heap + 40] + bytes(16) + sound[heap + 56 :])
    with pytest.raises(FileError, match=r"bad\.mat: damaged"):
        load("bad.mat")
    assert load("y.mat")["y"].tolist() == [1, 2]


def test_a_reader_that_dies_is_replaced():
    Path("y").write_text("sound")
    with pytest.raises(ValueError, match="crashed"):
        isolation.isolated(sys.exit, Path("y"))
    assert isolation.isolated(Path.read_text, Path("y")) == "sound"


SIEMENS = struct.pack("<4I2Q", 0, 1, 358, 7, 10240, 4096) + b"x" * 16 + bytes(600)
OLD_SIEMENS = struct.pack("<II", 4096, 5) + b"Config\0" + bytes(600)


@pytest.mark.parametrize("suffix", [".dat", ".csv", ".mat", ".h5", ".npy", ".xlsx", ".raw"])
@pytest.mark.parametrize(
    ("content", "kind"),
    [(SIEMENS, "Siemens"), (OLD_SIEMENS, "Siemens"), (b"SIMPLE  =    T".ljust(2880), "FITS")],
    ids=["siemens", "old siemens", "fits"],
)
def test_a_sound_file_of_another_kind_under_any_name(suffix, content, kind):
    Path(f"y{suffix}").write_bytes(content)
    with pytest.raises(FileError, match=f"it is a {kind}") as error:
        load(f"y{suffix}")
    assert "damaged" not in str(error.value) and error.value.unrelated


def test_an_unknown_binary_file_is_not_called_damaged():
    np.arange(500, dtype="<i4").tofile("y.dat")
    with pytest.raises(FileError, match="binary file") as error:
        load("y.dat")
    assert "damaged" not in str(error.value)


def test_tiff_pages_that_lead_back_to_an_earlier_one():
    tifffile.imwrite("a.tif", np.ones((130, 8, 8), "u1"), metadata=None)
    with tifffile.TiffFile("a.tif") as file:
        link, earlier = file.pages.next_page_offset, file.pages[120].offset
    data = Path("a.tif").read_bytes()
    Path("a.tif").write_bytes(data[:link] + struct.pack("<I", earlier) + data[link + 4 :])
    with pytest.raises(FileError, match="damaged"):
        load("a.tif")

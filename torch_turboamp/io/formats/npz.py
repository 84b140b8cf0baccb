"""NumPy's .npy and .npz files: sizes are checked from the headers, and nothing is unpickled."""

import math
import zipfile
from functools import partial
from pathlib import Path
from typing import IO

import numpy as np
import scipy.sparse
from numpy.lib import format as npy

from torch_turboamp._limits import check_array_shape
from torch_turboamp.io.checks import CUT_SHORT
from torch_turboamp.io.variables import NUMERIC_KINDS, Variable

_PICKLED = "it holds pickled Python objects, which are never loaded: save arrays with numpy.savez"


def npy_variables(path: Path) -> list[Variable]:
    with path.open("rb") as file:
        shape, dtype = _header(file, path.stat().st_size)
    if dtype.kind not in NUMERIC_KINDS:
        raise ValueError(_PICKLED if dtype.hasobject else f"it holds {dtype}, not plain numbers")
    return [Variable("array", shape, partial(np.load, path, mmap_mode="r"))]


def npz_variables(path: Path) -> list[Variable]:
    with zipfile.ZipFile(path) as archive:
        headers = {
            name.removesuffix(".npy"): member_header(archive, name)
            for name in archive.namelist()
            if name.endswith(".npy")
        }
    if {"format", "shape", "data"} <= headers.keys() and headers.keys() & {"indptr", "row"}:
        for shape, _ in headers.values():
            check_array_shape(shape)
        return [Variable.of("sparse", scipy.sparse.load_npz(path))]
    variables = [
        Variable(name, shape, partial(_load_member, path, name))
        for name, (shape, dtype) in headers.items()
        if dtype.kind in NUMERIC_KINDS
    ]
    if not variables and any(dtype.hasobject for _, dtype in headers.values()):
        raise ValueError(_PICKLED)
    return variables


def member_header(archive: zipfile.ZipFile, name: str) -> tuple[tuple[int, ...], np.dtype]:
    with archive.open(name) as file:
        return _header(file, archive.getinfo(name).file_size)


def read_member(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as file:
        return npy.read_array(file, allow_pickle=False)


def _load_member(path: Path, name: str) -> np.ndarray:
    with zipfile.ZipFile(path) as archive:
        return read_member(archive, f"{name}.npy")


def _header(file: IO[bytes], size: int) -> tuple[tuple[int, ...], np.dtype]:
    try:
        first_version = npy.read_magic(file) == (1, 0)
        read = npy.read_array_header_1_0 if first_version else npy.read_array_header_2_0
        shape, _, dtype = read(file)
    except ValueError:
        raise ValueError("damaged, or not a NumPy file") from None
    if not dtype.hasobject and math.prod(shape) * dtype.itemsize > size - file.tell():
        check_array_shape(shape)
        raise ValueError(CUT_SHORT)
    return shape, dtype

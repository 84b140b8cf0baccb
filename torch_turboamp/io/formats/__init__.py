"""One reader for each type of file. Each yields named arrays, and decides nothing about them."""

from pathlib import Path

from torch_turboamp.io.formats.cfl import cfl_variables
from torch_turboamp.io.formats.hdf5 import hdf5_variables
from torch_turboamp.io.formats.images import IMAGE_SUFFIXES
from torch_turboamp.io.formats.matlab import matlab_variables
from torch_turboamp.io.formats.npz import npy_variables, npz_variables
from torch_turboamp.io.formats.pytorch import torch_variables
from torch_turboamp.io.formats.scanner import siemens_variables
from torch_turboamp.io.formats.stacks import folder_variables, image_variables
from torch_turboamp.io.formats.table import text_variables, workbook_variables
from torch_turboamp.io.listing import LATER_ARRAY_SUFFIXES
from torch_turboamp.io.signatures import HDF5_SUFFIXES, WORKBOOK_SUFFIXES, is_siemens
from torch_turboamp.io.variables import Variable

# Those that a folder is searched for.
ARRAY_SUFFIXES = (".npz", ".npy", ".mat", ".pt", ".pth", ".csv", ".tsv", *LATER_ARRAY_SUFFIXES)

_TABLE_READERS = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".lvm", ".log", ".asc"), text_variables),
    **dict.fromkeys(WORKBOOK_SUFFIXES, workbook_variables),
}
_READERS = {
    ".npy": npy_variables,
    ".npz": npz_variables,
    **dict.fromkeys((".pt", ".pth"), torch_variables),
    **dict.fromkeys(HDF5_SUFFIXES, hdf5_variables),
    **dict.fromkeys((".cfl", ".hdr"), cfl_variables),
    **dict.fromkeys(IMAGE_SUFFIXES, image_variables),
}


def list_variables(path: Path, decimal: str | None = None) -> tuple[list[Variable], list[str]]:
    """The numeric arrays in a file or a folder of images, and notes on what was not read."""
    suffix = path.suffix.lower()
    if path.is_dir():
        return folder_variables(path), []
    if is_siemens(path):
        return siemens_variables(path), []
    if suffix in _TABLE_READERS:
        return _TABLE_READERS[suffix](path, decimal), []
    if suffix == ".mat" or (_READERS.get(suffix) is hdf5_variables and _by_matlab(path)):
        return matlab_variables(path)
    if suffix not in _READERS:
        raise ValueError(f"unknown file type: save it as one of {', '.join(ARRAY_SUFFIXES)}")
    return _READERS[suffix](path), []


def _by_matlab(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(6) == b"MATLAB"

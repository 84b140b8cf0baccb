"""The numeric datasets of an HDF5 file. Links, and data kept in other files, are not followed."""

import math
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from torch_turboamp._limits import check_array_shape
from torch_turboamp.io.checks import NoMeasurements
from torch_turboamp.io.formats.isolation import isolated
from torch_turboamp.io.formats.scanner import ismrmrd_variables
from torch_turboamp.io.formats.scanner.protocol import fastmri_acquisition
from torch_turboamp.io.variables import NUMERIC_KINDS, Acquisition, Variable

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


def hdf5_variables(path: Path) -> list[Variable]:
    """Datasets are named ``group/name``, and the fields of a table ``group/name.field``."""
    if path.suffix.lower() == ".mrd" and not h5py.is_hdf5(path):
        raise NoMeasurements(
            "it is not in ISMRMRD's HDF5 form, which is the only kind of .mrd file that is read: "
            "convert it, as ismrmrd_stream_to_hdf5 does for a stream"
        )
    variables, scans = isolated(_list, path)
    return ismrmrd_variables(path, scans) if scans else variables


def holds_scan(path: Path) -> bool:
    """Whether it is an ISMRMRD or a fastMRI file."""
    variables, scans = isolated(_list, path)
    return bool(scans) or any(variable.name == "kspace" for variable in variables)


def _list(path: Path) -> tuple[list[Variable], list[str]]:
    """The datasets, or else the groups that hold an ISMRMRD scan, with the usual one first."""
    variables: list[Variable] = []
    with h5py.File(path, "r") as file:
        if scans := [name for name in file if _is_ismrmrd(_member(file, name))]:
            return [], sorted(scans, key=lambda name: name != "dataset")
        file.visititems(lambda name, node: variables.extend(_variables(path, name, node)))
    return variables, []


def is_numeric(dataset: h5py.Dataset) -> bool:
    numbers = dataset.dtype.kind in NUMERIC_KINDS or dataset.dtype.names in _COMPLEX_FIELDS
    return numbers and _is_inside(dataset)


def read_values(dataset: h5py.Dataset) -> np.ndarray:
    check_array_shape(dataset.shape)
    try:
        values = np.asarray(dataset[()])
    except OSError:
        filters = dataset.id.get_create_plist()
        codes = [filters.get_filter(index)[0] for index in range(filters.get_nfilters())]
        if all(map(h5py.h5z.filter_avail, codes)):
            raise
        raise ValueError(
            f"{dataset.name} needs a compression plug-in: repack it with h5repack -f GZIP=4"
        ) from None
    if values.dtype.names in _COMPLEX_FIELDS:
        real, imaginary = values.dtype.names
        return np.asarray(values[real] + 1j * values[imaginary])
    return values


def _is_inside(dataset: h5py.Dataset) -> bool:
    return dataset.shape is not None and not (dataset.external or dataset.is_virtual)


def _member(group: h5py.Group, name: str) -> h5py.HLObject | None:
    """None if it is missing, or is kept elsewhere."""
    if not isinstance(group.get(name, getlink=True), h5py.HardLink):
        return None
    node = group[name]
    return None if isinstance(node, h5py.Dataset) and not _is_inside(node) else node


def _is_ismrmrd(group: h5py.HLObject | None) -> bool:
    if not isinstance(group, h5py.Group):
        return False
    xml, data = _member(group, "xml"), _member(group, "data")
    both = isinstance(xml, h5py.Dataset) and isinstance(data, h5py.Dataset)
    return both and "head" in (group["data"].dtype.names or ())


def _fastmri(kspace: h5py.Dataset) -> Acquisition | None:
    file, name = kspace.file, "ismrmrd_header"
    header = _member(file, name)
    if not isinstance(header, h5py.Dataset):
        header = np.asarray(file.attrs.get(name, ()))
    if header.size != 1 or kspace.ndim < 2 or not kspace.size or kspace.shape[-1] == 2:
        return None
    xml = header[...].item()
    return fastmri_acquisition(xml, kspace.shape) if isinstance(xml, bytes | str) else None


def _variables(path: Path, name: str, node: h5py.Dataset) -> Iterator[Variable]:
    if not isinstance(node, h5py.Dataset):
        return
    load = partial(isolated, _load, path, name, values=math.prod(node.shape or ()))
    if is_numeric(node):
        # fastMRI stores (slices, H, W) for one coil, and (slices, coils, H, W) for several.
        axes = "syx" if name == "kspace" and node.ndim == 3 else None
        acquisition = _fastmri(node) if name == "kspace" else None
        if acquisition and node.ndim == 4:
            axes = "scyx"
        yield Variable(name, node.shape, partial(load, None), axes=axes, acquisition=acquisition)
    elif _is_inside(node):
        for field in node.dtype.names or ():
            if node.dtype[field].kind in NUMERIC_KINDS:
                yield Variable(f"{name}.{field}", node.shape, partial(load, field))


def _load(path: Path, name: str, field: str | None) -> np.ndarray:
    with h5py.File(path, "r") as file:
        return read_values(file[name]) if field is None else file[name][field]

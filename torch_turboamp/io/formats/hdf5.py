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
from torch_turboamp.io.variables import NUMERIC_KINDS, Variable

_COMPLEX_FIELDS = (("real", "imag"), ("re", "im"), ("r", "i"))


def hdf5_variables(path: Path) -> list[Variable]:
    """Datasets are named ``group/name``, and the fields of a table ``group/name.field``."""
    return isolated(_list, path)


def _list(path: Path) -> list[Variable]:
    variables: list[Variable] = []
    with h5py.File(path, "r") as file:
        raw = file.get("dataset", getlink=True)
        if isinstance(raw, h5py.HardLink) and _is_ismrmrd(file["dataset"]):
            raise NoMeasurements(
                "it is an ISMRMRD file of single readouts, which is not read: "
                "sort them into a zero-filled k-space array"
            )
        file.visititems(lambda name, node: variables.extend(_variables(path, name, node)))
    return variables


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


def _is_ismrmrd(group: h5py.Group) -> bool:
    return isinstance(group, h5py.Group) and {"xml", "data"} <= set(group)


def _variables(path: Path, name: str, node: h5py.Dataset) -> Iterator[Variable]:
    if not isinstance(node, h5py.Dataset):
        return
    load = partial(isolated, _load, path, name, values=math.prod(node.shape or ()))
    if is_numeric(node):
        # fastMRI stores (slices, H, W) for one coil, and (slices, coils, H, W) for several.
        axes = "syx" if name == "kspace" and node.ndim == 3 else None
        yield Variable(name, node.shape, partial(load, None), axes=axes)
    elif _is_inside(node):
        for field in node.dtype.names or ():
            if node.dtype[field].kind in NUMERIC_KINDS:
                yield Variable(f"{name}.{field}", node.shape, partial(load, field))


def _load(path: Path, name: str, field: str | None) -> np.ndarray:
    with h5py.File(path, "r") as file:
        return read_values(file[name]) if field is None else file[name][field]

"""MATLAB's v7.3 files, which are HDF5 with every array stored column by column."""

import math
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.sparse

from torch_turboamp.io.formats.hdf5 import is_numeric, read_values
from torch_turboamp.io.formats.isolation import isolated
from torch_turboamp.io.formats.matlab.tree import Elements, Node, Place, check_nesting
from torch_turboamp.io.variables import Variable

_INTEGERS = {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}
_NUMERIC_CLASSES = {"double", "single", "logical", *_INTEGERS}


def read_tree(path: Path) -> dict[str, Node]:
    return isolated(_read_tree, path)


def _read_tree(path: Path) -> dict[str, Node]:
    visited = 0

    def node_of(node: Any, place: Place) -> Node:
        nonlocal visited
        visited += 1
        check_nesting(len(place), visited)
        kind = node.attrs.get("MATLAB_class", "double")
        kind = kind.decode() if isinstance(kind, bytes) else kind
        fetch = partial(isolated, _load, path, place)
        if "MATLAB_sparse" in node.attrs:
            entries = node["data"].size if "data" in node else 0
            return Variable("", _sparse_shape(node), partial(fetch, values=entries), sparse=True)
        if node.attrs.get("MATLAB_empty") or kind in ("char", "function_handle"):
            return None
        if "MATLAB_object_decode" in node.attrs:
            return "object"
        if isinstance(node, h5py.Group):
            return struct_of(node, place)
        if h5py.check_ref_dtype(node.dtype):
            check_nesting(len(place), node.size)
            references = enumerate(node[()].ravel())
            return Elements([node_of(node.file[r], (*place, i)) for i, r in references], "{}")
        if kind not in _NUMERIC_CLASSES or not is_numeric(node):
            return None
        return Variable("", node.shape[::-1], partial(fetch, values=math.prod(node.shape)))

    def struct_of(group: h5py.Group, place: Place) -> Node:
        fields = fields_of(group, place)
        # In a struct array, each field is a list of references that has no class of its own.
        lists = {
            key: node.nodes
            for key, node in fields.items()
            if isinstance(node, Elements) and "MATLAB_class" not in group[key].attrs
        }
        if not lists or len(lists) < len(fields):
            return fields
        rows = zip(*lists.values(), strict=True)
        return Elements([dict(zip(lists, row, strict=True)) for row in rows], "()")

    def fields_of(group: h5py.Group, place: Place) -> dict[str, Node]:
        return {
            key: node_of(group[key], (*place, key))
            for key in group
            if not key.startswith("#") and isinstance(group.get(key, getlink=True), h5py.HardLink)
        }

    with h5py.File(path, "r") as file:
        return fields_of(file, ())


def _sparse_shape(group: h5py.Group) -> tuple[int, int]:
    return int(group.attrs["MATLAB_sparse"]), len(group["jc"]) - 1


def _load(path: Path, place: Place) -> Any:
    with h5py.File(path, "r") as file:
        node = file
        for step in place:
            is_field = isinstance(step, str)
            node = node[step] if is_field else file[node[np.unravel_index(int(step), node.shape)]]
        if isinstance(node, h5py.Dataset):
            return read_values(node).T
        if "data" not in node and not read_values(node["jc"]).any():  # all zero
            return scipy.sparse.csc_array(_sparse_shape(node))
        indices = (read_values(node[key]).astype(int) for key in ("ir", "jc"))
        return scipy.sparse.csc_array((read_values(node["data"]), *indices), _sparse_shape(node))

"""PyTorch's .pt files: tensors, and dicts and lists of them. No other object is loaded."""

import pickle
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import scipy.sparse

from torch_turboamp._limits import MAX_VALUES
from torch_turboamp.io.variables import Variable


def torch_variables(path: Path) -> list[Variable]:
    import torch

    size = path.stat().st_size
    if zipfile.is_zipfile(path):
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
    if size > 8 * MAX_VALUES:
        raise ValueError(f"it is over the limit of {8 * MAX_VALUES >> 30} GiB: split it")
    try:
        # A sparse tensor with a wrong index would crash whatever uses it.
        with (
            torch.sparse.check_sparse_tensor_invariants(),
            warnings.catch_warnings(action="ignore"),
        ):
            content = torch.load(path, map_location="cpu", weights_only=True)
    except pickle.UnpicklingError:
        raise ValueError(
            "damaged, or it holds Python objects, which are never loaded: "
            "save a tensor or a dict of tensors"
        ) from None
    return list(_tensors("", content))


def _tensors(name: str, content: Any) -> Iterator[Variable]:
    import torch

    def values(tensor: Any) -> Any:
        return tensor.to(torch.promote_types(tensor.dtype, torch.float32)).numpy(force=True)

    def fetch() -> Any:
        if not sparse:
            return values(content.detach().to_dense())
        entries = content.detach().to_sparse_coo().coalesce()
        places = tuple(entries.indices().numpy())
        return scipy.sparse.coo_array((values(entries.values()), places), tuple(content.shape))

    if isinstance(content, torch.Tensor):
        sparse = content.layout != torch.strided and content.ndim == content.sparse_dim() == 2
        yield Variable(name or "tensor", tuple(content.shape), fetch, sparse=sparse)
    elif isinstance(content, Mapping | list | tuple):
        for key, value in content.items() if isinstance(content, Mapping) else enumerate(content):
            yield from _tensors(f"{name}.{key}" if name else str(key), value)

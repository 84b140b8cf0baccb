"""Checks and the factorisation shared by operators that hold a matrix."""

import os
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import map_tensors
from torch_turboamp.operators._arrays import as_tensor

# With fewer terms than this, a product is too short for the choice of a library to matter.
_LARGE_PRODUCT = 2**23


def as_matrix(matrix: Any, shape: tuple[int, int], what: str) -> Tensor:
    """``matrix`` as a dense tensor (M, pixels of ``shape``), uncopied where it is one already."""
    if hasattr(matrix, "toarray"):
        check_fits(*matrix.shape)
        matrix = matrix.toarray()
    matrix = as_tensor(matrix)
    if matrix.layout != torch.strided:
        check_fits(*matrix.shape)
        matrix = matrix.to_dense()
    if matrix.ndim == 3 and matrix.shape[1:] == shape and not isinstance(matrix, nn.Parameter):
        matrix = matrix.flatten(1)
    check_columns(tuple(matrix.shape), shape, what)
    return matrix


def check_columns(size: tuple[int, ...], shape: tuple[int, int], what: str) -> None:
    pixels = shape[0] * shape[1]
    if len(size) != 2 or size[1] != pixels or not size[0]:
        hint = ". Transpose it." if len(size) == 2 and size[0] == pixels else ""
        raise ValueError(
            f"expected a matrix of shape (M, {pixels}) for {what} of {shape[0]}x{shape[1]}; "
            f"got {size}{hint}"
        )


def memory_limit() -> float:
    """Bytes of main memory that this process may use."""
    limit = float("inf")
    if hasattr(os, "sysconf"):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    container = Path("/sys/fs/cgroup/memory.max")
    if container.exists() and (text := container.read_text().strip()).isdigit():
        limit = min(limit, int(text))
    return limit


def check_fits(rows: int, columns: int) -> None:
    """Refuse a float32 matrix that leaves no room to work with it."""
    size, limit = 4 * rows * columns, memory_limit()
    if size > limit / 2:
        raise MemoryError(
            f"a dense {rows} x {columns} matrix takes {size / 2**30:.1f} GiB, and this machine has "
            f"{limit / 2**30:.1f} GiB in all. Use Sparse, or a matrix-free operator: RandomDCT, "
            "Hadamard, Block or FromFunctions."
        )


class Rotation(NamedTuple):
    """An orthogonal matrix U (M, M), such that the rows of U^T A are orthogonal.

    For a wide A, ``core`` is U. For a tall one, U = (I - left right^T) diag(core, I), which takes
    no more room than A. Its first factor gathers all that A measures into the first N rows.
    """

    core: Tensor
    left: Tensor | None = None  # (M, N)
    right: Tensor | None = None

    def rotate(self, y: Tensor) -> Tensor:
        """U^T y, along the last dimension."""
        if self.left is None or self.right is None:
            return multiply(y, self.core.conj())
        y, size = y - (y @ self.left.conj()) @ self.right.T, len(self.core)
        return torch.cat([y[..., :size] @ self.core.conj(), y[..., size:]], -1)

    def rotate_back(self, z: Tensor) -> Tensor:
        if self.left is None or self.right is None:
            return multiply(z, self.core.T)
        size = len(self.core)
        z = torch.cat([z[..., :size] @ self.core.T, z[..., size:]], -1)
        return z - (z @ self.right.conj()) @ self.left.T

    def rows(self, matrix: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """U^T matrix in ``dtype``, and the energy of each of its rows."""
        parts = (columns.to(self.core.dtype) for columns in matrix.split(2048, dim=1))
        rotated = (self.core.mH @ x if self.left is None else self.rotate(x.T).T for x in parts)
        rows = torch.cat([x.to(dtype) for x in rotated], dim=1)
        return rows, torch.linalg.vector_norm(rows, dim=1).square()


def factorise(
    matrix: Tensor, dtype: torch.dtype, *, double: bool = True, compact: bool = True
) -> tuple[Rotation, Tensor, Tensor]:
    """U, U^T matrix and its rows' energies in ``dtype``, worked out in float64 if ``double``.

    Without ``compact``, U is one matrix, however tall this one is.
    """
    precision = torch.promote_types(dtype, torch.float64) if double else dtype
    # Some devices have no float64, so it is used there only if the caller does.
    source = matrix if precision == dtype else matrix.cpu()
    tall = compact and len(matrix) > 2 * matrix.shape[1]
    rotation = _tall(source.to(precision)) if tall else Rotation(_row_basis(source, precision))
    found = map_tensors(lambda x: x.to(dtype), rotation), *rotation.rows(source, dtype)
    return map_tensors(lambda x: x.to(matrix.device), found)


def _tall(matrix: Tensor) -> Rotation:
    """Householder's A = Q R with Q = I - V T V^T, which leaves only R, N x N, to be rotated."""
    packed, scales = torch.geqrf(matrix)
    size = matrix.shape[1]
    vectors = packed.tril(-1)
    vectors.diagonal().fill_(1)
    coupling = scales[:, None] * (vectors.mH @ vectors)  # T^-1 = 1 / scales + its upper triangle
    t = torch.linalg.solve_triangular(coupling, scales.diag(), upper=True, unitriangular=True)
    return Rotation(_row_basis(packed[:size].triu(), matrix.dtype), vectors @ t, vectors)


def _row_basis(matrix: Tensor, precision: torch.dtype) -> Tensor:
    """An orthogonal U, in ``precision``, such that the rows of U^T matrix are orthogonal."""
    parts = torch.view_as_real(matrix) if matrix.is_complex() else matrix
    scale = torch.stack(parts.aminmax()).abs().max().clamp_min(torch.finfo(matrix.dtype).tiny)
    gram = matrix.new_zeros(len(matrix), len(matrix), dtype=precision)
    for columns in matrix.split(2048, dim=1):
        scaled = columns.to(precision) / scale
        gram.addmm_(scaled, scaled.mH)
    return torch.linalg.eigh(gram).eigenvectors


def multiply(x: Tensor, matrix: Tensor) -> Tensor:
    """``x @ matrix``: one product for the whole batch."""
    rows = x.numel() // x.shape[-1]
    plain = x.device.type != "cpu" or x.dtype != torch.float32 or not can_read(x)
    tracked = torch.is_grad_enabled() and (x.requires_grad or matrix.requires_grad)
    if plain or tracked or rows < 2 or rows * matrix.numel() < _LARGE_PRODUCT or not _has_onednn():
        return x @ matrix
    # torch sends float32 products to MKL, which is slow for a thin batch, above all on AMD
    # processors. oneDNN gives the same precision and reads the matrix in place.
    linear, flat = torch.ops.mkldnn._linear_pointwise, x.reshape(rows, -1).contiguous()
    if matrix.T.is_contiguous() and rows < matrix.shape[1] / 4:
        product = linear(matrix.T, flat, None, "none", [], "").T.contiguous()
    else:
        product = linear(flat, matrix.T, None, "none", [], "")
    return product.view(*x.shape[:-1], -1)


def _has_onednn() -> bool:
    backend = torch.backends.mkldnn
    return (
        backend.is_available()
        and bool(backend.enabled)
        and hasattr(torch.ops.mkldnn, "_linear_pointwise")
    )

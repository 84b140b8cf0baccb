"""A sparse matrix that stays sparse, such as a CT projector."""

import functools
import math
import warnings
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from torch_turboamp._checks import can_read, check_image_shape
from torch_turboamp._tensors import Function
from torch_turboamp.operators._arrays import ArrayOperator
from torch_turboamp.operators._maps import LinearMaps, random_state
from torch_turboamp.operators._matrix import check_columns

# Up to this many images, a product with each in turn is faster than one with all.
_MOST_SEPARATE_PRODUCTS = 2


class Sparse(ArrayOperator):
    """A real SciPy or torch sparse matrix (M, H*W), in any layout, on the row-major image."""

    # The matrix by rows: its entries, their columns, and where each row starts among them.
    values: Tensor
    columns: Tensor
    row_starts: Tensor
    # The same by columns, with the position of each entry in ``values``.
    order: Tensor
    rows: Tensor
    column_starts: Tensor
    white_aliasing = False

    def __init__(self, matrix: Any, image_shape: tuple[int, int]) -> None:
        shape = check_image_shape(image_shape)
        super().__init__(shape)
        if not (scipy.sparse.issparse(matrix) or getattr(matrix, "layout", None) in _LAYOUTS):
            raise TypeError(
                f"expected a SciPy or torch sparse matrix; got a dense {type(matrix).__name__}. "
                "Use Dense, or convert it with scipy.sparse.csr_array or .to_sparse()."
            )
        check_columns(tuple(matrix.shape), shape, "images")
        self._size = tuple(matrix.shape)
        rows, columns, values = _entries(matrix)
        if values.is_complex():
            raise ValueError(
                "expected a real sparse matrix. For a real image, stack the real and imaginary "
                "rows of the matrix and of y; for a complex one, use FromFunctions."
            )
        self._attach("values", values if len(values) else values.new_zeros(1))
        if columns.min() < 0 or columns.max() >= self._size[1] or rows.max() >= self._size[0]:
            raise ValueError(f"the sparse matrix has entries outside its shape, {self._size}")
        index = torch.int32 if max(len(values), *self._size) < 2**31 else torch.int64
        rows, columns = rows.to(index), columns.to(index)
        by_column, order = columns.sort(stable=True)
        self.register_buffer("columns", columns)
        self.register_buffer("row_starts", _starts(rows, self._size[0]))
        self.register_buffer("order", order.to(index))
        self.register_buffer("rows", rows[order])
        self.register_buffer("column_starts", _starts(by_column, self._size[1]))

    @property
    def num_measurements(self) -> int:
        return int(self._size[0])

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        values = self.values.to(dtype)
        if self._is_learned() or not can_read(values):
            return self._by_indexing(values)
        matrix = csr(self.row_starts, self.columns, values, self._size)

        @functools.cache
        def transpose() -> Tensor:
            entries = values.index_select(0, self.order)
            return csr(self.column_starts, self.rows, entries, self._size[::-1])

        return differentiable(
            lambda x: multiply(matrix, x), lambda y: multiply(transpose(), y), self.image_shape
        )

    def _by_indexing(self, values: Tensor) -> LinearMaps:
        """Slower, but sparse tensors cannot be traced, and their gradient is a dense matrix."""
        (count, pixels), columns = self._size, self.columns
        rows = self.rows.new_empty(len(values)).scatter(0, self.order.long(), self.rows)

        def product(x: Tensor, source: Tensor, target: Tensor, size: int) -> Tensor:
            terms = x.index_select(-1, source) * values
            return x.new_zeros(*x.shape[:-1], size).index_add(-1, target, terms)

        return LinearMaps(
            lambda x: product(x.flatten(-2), columns, rows, count),
            lambda y: product(y, rows, columns, pixels).unflatten(-1, self.image_shape),
        )


_LAYOUTS = torch.sparse_coo, torch.sparse_csr, torch.sparse_csc, torch.sparse_bsr, torch.sparse_bsc


def differentiable(forward: Function, adjoint: Function, shape: tuple[int, ...]) -> LinearMaps:
    """From a map of flattened images and its adjoint. Each is the other's backward pass."""
    return LinearMaps(
        lambda x: _Product.apply(x.flatten(-2), forward, adjoint),
        lambda y: _Product.apply(y, adjoint, forward).unflatten(-1, shape),
    )


def multiply(matrix: Tensor, flat: Tensor) -> Tensor:
    """``flat @ matrix.T``."""
    if 0 < len(flat) <= _MOST_SEPARATE_PRODUCTS:
        return torch.stack([matrix @ row for row in flat.contiguous()])
    return (matrix @ flat.T.contiguous()).T


class _Product(torch.autograd.Function):
    """A linear ``function`` of the rows of a matrix, on any leading dimensions."""

    @staticmethod
    def forward(ctx: Any, x: Tensor, function: Function, transpose: Function) -> Tensor:
        ctx.pair = transpose, function
        product = function(x.reshape(-1, x.shape[-1]))
        return product.reshape(*x.shape[:-1], product.shape[-1]).clone(
            memory_format=torch.contiguous_format
        )

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        return _Product.apply(gradient, *ctx.pair), None, None


def _entries(matrix: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Rows, columns and values, in row-major order and with repeated entries summed."""
    if isinstance(matrix, Tensor):
        matrix = matrix.to_sparse_coo().coalesce()
        return matrix.indices()[0], matrix.indices()[1], matrix.values()
    matrix = matrix.tocsr(copy=True)
    matrix.sum_duplicates()
    matrix = matrix.tocoo(copy=False)
    return torch.from_numpy(matrix.row), torch.from_numpy(matrix.col), torch.from_numpy(matrix.data)


def _starts(numbers: Tensor, count: int) -> Tensor:
    """Where each number from 0 to ``count`` begins in a sorted list."""
    wanted = torch.arange(count + 1, dtype=numbers.dtype, device=numbers.device)
    return torch.searchsorted(numbers.contiguous(), wanted).to(numbers.dtype)


def csr(starts: Tensor, indices: Tensor, values: Tensor, size: tuple[int, ...]) -> Tensor:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse (CSR tensor support|invariant checks)")
        return torch.sparse_csr_tensor(starts, indices, values, size, check_invariants=False)


def simulate_ct(shape: tuple[int, int], m: int, *, seed: int) -> Sparse:
    """Parallel beams over half a turn, onto a detector as wide as the image's diagonal."""
    bins = math.ceil(math.hypot(*shape))
    views = m // bins
    angles = (np.arange(views) + random_state(seed).random_sample()) * math.pi / views
    return Sparse(parallel_beams(shape, angles, bins), shape)


def parallel_beams(shape: tuple[int, int], angles: np.ndarray, bins: int) -> Any:
    """A SciPy matrix with ``bins`` rows, a pixel apart, for each angle in radians."""
    return scipy.sparse.vstack([_view(shape, angle, bins) for angle in angles])


def _view(shape: tuple[int, int], angle: float, bins: int) -> Any:
    """Joseph's projector: a pixel's shadow is a triangle of unit area, sampled at each bin."""
    down, across = (np.arange(side) - (side - 1) / 2 for side in shape)
    cosine, sine = math.cos(angle), math.sin(angle)
    centre = (across * cosine - down[:, None] * sine).ravel() + (bins - 1) / 2
    width = max(abs(cosine), abs(sine))
    nearest = np.floor(centre).astype(int) + np.arange(2)[:, None]
    weights = (1 - abs(nearest - centre) / width) / width
    seen = (weights > 0) & (nearest >= 0) & (nearest < bins)
    entries = weights[seen].astype(np.float32), (nearest[seen], seen.nonzero()[1])
    return scipy.sparse.csr_array(entries, shape=(bins, len(centre)))

"""Operators given by one explicit matrix."""

import math
from typing import Any

import torch
from torch import Tensor

from torch_turboamp._checks import check_count, check_image_shape
from torch_turboamp.operators._arrays import ArrayOperator
from torch_turboamp.operators._maps import LinearMaps, random_state
from torch_turboamp.operators._matrix import (
    as_matrix,
    check_fits,
    factorise,
    multiply,
)

# Past this many rows the eigendecomposition costs more than conjugate gradients are likely to.
# A tall matrix counts as twice its columns.
_MOST_FACTORISED_ROWS = 10_000
# From this size on it takes seconds: so many rows, and so many terms in the product A A^T. With
# fewer rows a random matrix also strays too far from its limiting spectrum.
_MANY_ROWS, _SLOW_PRODUCT = 1000, 2**34


class Dense(ArrayOperator):
    """Any matrix (M, H*W) on the row-major image, or a stack of patterns (M, H, W).

    The matrix is not copied. Pass an ``nn.Parameter`` to learn it. A complex matrix gives complex
    measurements of a complex image, or of a real one with ``real=True``.
    """

    matrix: Tensor

    def __init__(self, matrix: Any, image_shape: tuple[int, int], *, real: bool = False) -> None:
        shape = check_image_shape(image_shape)
        super().__init__(shape)
        self._attach("matrix", as_matrix(matrix, shape, "images"))
        self.complex_measurements = self.matrix.is_complex()
        self.complex_image = self.complex_measurements and not real

    @property
    def num_measurements(self) -> int:
        return len(self.matrix)

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        return self._products(self.matrix.to(self._kind(dtype)))

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        # On a real image, the two parts of a complex row cannot be given one norm.
        mixed = self.complex_measurements and not self.complex_image
        if mixed or min(len(self.matrix), 2 * self.matrix.shape[1]) > _MOST_FACTORISED_ROWS:
            return self.linear_maps(dtype)
        dtype = self._kind(dtype)
        rotation, rows, gram = self.cached(
            ("rows", dtype), lambda: factorise(self.matrix, dtype, double=self._needs_double())
        )
        learned = self._is_learned()
        if learned:
            rows, gram = rotation.rows(self.matrix, dtype)
        return self._products(
            rows,
            gram=gram,
            rotate=lambda y: rotation.rotate(y.to(dtype)),
            rotate_back=rotation.rotate_back,
            learned=learned,
        )

    def centred_row_energy(self, dtype: torch.dtype) -> Tensor | None:
        rows, columns = self.matrix.shape
        slow = _MANY_ROWS <= rows < columns and rows**2 * columns >= _SLOW_PRODUCT
        if self.complex_measurements or not slow:
            return None

        def energy() -> Tensor:
            matrix = self.matrix.to(dtype)
            whole = torch.linalg.vector_norm(matrix, dim=1).square()
            return (whole - matrix.sum(1).square() / columns).mean()

        return self._table(("row energy", dtype), energy)

    def _needs_double(self) -> bool:
        return True

    def _kind(self, dtype: torch.dtype) -> torch.dtype:
        return dtype.to_complex() if self.complex_measurements else dtype

    def _products(self, matrix: Tensor, **rest: Any) -> LinearMaps:
        def adjoint(y: Tensor) -> Tensor:
            # Conjugating the vectors saves a copy of the matrix.
            x = multiply(y.to(matrix.dtype).conj(), matrix).conj().resolve_conj()
            return (x if self.complex_image else x.real).unflatten(-1, self.image_shape)

        return LinearMaps(
            lambda x: multiply(x.flatten(-2).to(matrix.dtype), matrix.T), adjoint, **rest
        )


class Gaussian(Dense):
    """``m`` measurements with i.i.d. N(0, 1/m) weights: the paper's operator."""

    def __init__(self, image_shape: tuple[int, int], m: int, *, seed: int = 0) -> None:
        pixels = math.prod(check_image_shape(image_shape))
        m = check_count("m", m)
        check_fits(m, pixels)
        generator = random_state(seed)
        matrix = torch.empty(m, pixels, dtype=torch.float32)
        for rows in matrix.split(max(1, 2**20 // pixels)):
            rows.copy_(torch.from_numpy(generator.standard_normal(rows.shape) / math.sqrt(m)))
        super().__init__(matrix, image_shape)

    def _needs_double(self) -> bool:
        # A wide Gaussian matrix is well conditioned, and float32 halves the set-up time.
        return 2 * len(self.matrix) > self.matrix.shape[1]


def simulate_binary(shape: tuple[int, int], m: int, *, seed: int) -> Dense:
    return Dense(Gaussian(shape, m, seed=seed).matrix.gt_(0), shape)


def simulate_signs(shape: tuple[int, int], m: int, *, seed: int) -> Dense:
    return Dense(simulate_binary(shape, m, seed=seed).matrix.mul_(2).sub_(1), shape)

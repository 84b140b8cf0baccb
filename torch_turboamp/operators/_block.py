"""One matrix applied to every block of the image."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._checks import check_image_shape
from torch_turboamp.operators._arrays import ArrayOperator
from torch_turboamp.operators._dense import Gaussian
from torch_turboamp.operators._maps import LinearMaps
from torch_turboamp.operators._matrix import Rotation, as_matrix, factorise, multiply


class Block(ArrayOperator):
    """A matrix (m, h*w) on each row-major block of h x w pixels.

    The image is padded with zeros at the right and the bottom. The measurements are those of the
    first block, then of the second, and so on along each row of blocks.
    """

    matrix: Tensor

    def __init__(
        self, matrix: Any, image_shape: tuple[int, int], block_size: int | tuple[int, int]
    ) -> None:
        super().__init__(check_image_shape(image_shape))
        sides = block_size if hasattr(block_size, "__len__") else (block_size, block_size)
        self.block_size = self.region_shape = check_image_shape(sides, name="block_size")
        self._attach("matrix", as_matrix(matrix, self.block_size, "blocks"))
        if self.matrix.is_complex():
            raise ValueError(
                "expected a real matrix. For a real image, stack the real and imaginary rows of "
                "the matrix and of each block's y; for a complex one, use FromFunctions."
            )
        self._grid = tuple(-(-n // b) for n, b in zip(image_shape, self.block_size, strict=True))

    @property
    def num_measurements(self) -> int:
        return self._grid[0] * self._grid[1] * len(self.matrix)

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        matrix = self.matrix.to(dtype)
        return LinearMaps(
            lambda x: (self._cut(x) @ matrix.T).flatten(-3),
            lambda y: join_blocks(self, block_readings(self, y) @ matrix),
        )

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        # Blocks that overhang the image use fewer columns, so they have their own factorisation.
        def every_kind() -> list[list[tuple[Rotation, Tensor, Tensor]]]:
            return [
                [factorise(m, dtype, compact=False) for m in row] for row in self._edge_matrices()
            ]

        kinds = self.cached(("rows", dtype), every_kind)
        learned = self._is_learned()
        if learned:
            kinds = [
                [(k[0], *k[0].rows(m, dtype)) for k, m in zip(*row, strict=True)]
                for row in zip(kinds, self._edge_matrices(), strict=True)
            ]
        bases = [[rotation.core for rotation, _, _ in row] for row in kinds]
        rows = [[rotated for _, rotated, _ in row] for row in kinds]
        grams = [[gram[None] for _, _, gram in row] for row in kinds]
        columns, inverses = ([[matrix.T for matrix in row] for row in k] for k in (rows, bases))
        ones = self.matrix.new_ones(*self._grid, 1, dtype=dtype)
        return LinearMaps(
            lambda x: self._multiply(self._cut(x), columns).flatten(-3),
            lambda y: join_blocks(self, self._multiply(block_readings(self, y), rows)),
            gram=self._multiply(ones, grams).flatten(),
            rotate=lambda y: self._multiply(block_readings(self, y), bases).flatten(-3),
            rotate_back=lambda y: self._multiply(block_readings(self, y), inverses).flatten(-3),
            learned=learned,
        )

    def _runs(self, axis: int) -> list[tuple[int, int]]:
        """(number of blocks, pixels used in each) for whole blocks, then an overhanging one."""
        whole, rest = divmod(self.image_shape[axis], self.block_size[axis])
        return [run for run in ((whole, self.block_size[axis]), (1, rest)) if all(run)]

    def _edge_matrices(self) -> list[list[Tensor]]:
        patterns = self.matrix.unflatten(1, self.block_size)
        height, width = self.block_size
        return [
            [
                F.pad(patterns[:, :h, :w], (0, width - w, 0, height - h)).flatten(1)
                for _, w in self._runs(1)
            ]
            for _, h in self._runs(0)
        ]

    def _multiply(self, blocks: Tensor, matrices: list[list[Tensor]]) -> Tensor:
        """Multiply each block (..., rows, columns, n) by the matrix of its kind."""
        heights, widths = ([count for count, _ in self._runs(axis)] for axis in (0, 1))
        strips = []
        for strip, row in zip(blocks.split(heights, -3), matrices, strict=True):
            parts = zip(strip.split(widths, -2), row, strict=True)
            strips.append(
                _joined([multiply(part.contiguous(), matrix) for part, matrix in parts], -2)
            )
        return _joined(strips, -3)

    def _cut(self, x: Tensor) -> Tensor:
        (rows, columns), (height, width) = self._grid, self.block_size
        margins = 0, columns * width - x.shape[-1], 0, rows * height - x.shape[-2]
        x = F.pad(x, margins) if any(margins) else x
        x = x.unflatten(-1, (columns, width)).unflatten(-3, (rows, height))
        return x.transpose(-3, -2).flatten(-2)


def block_readings(op: Block, y: Tensor) -> Tensor:
    """(..., M) as (..., rows of blocks, columns of blocks, m)."""
    down, across = (-(-n // b) for n, b in zip(op.image_shape, op.block_size, strict=True))
    return y.unflatten(-1, (down, across, len(op.matrix)))


def join_blocks(op: Block, blocks: Tensor) -> Tensor:
    """(..., rows of blocks, columns of blocks, h*w) as images."""
    x = blocks.unflatten(-1, op.block_size).transpose(-3, -2).flatten(-2).flatten(-3, -2)
    return x[..., : op.image_shape[0], : op.image_shape[1]]


def _joined(parts: list[Tensor], dim: int) -> Tensor:
    return torch.cat(parts, dim) if len(parts) > 1 else parts[0]


def simulate(
    shape: tuple[int, int], m: int, *, seed: int, block_size: int, orthonormal: bool = False
) -> Block:
    rows = m // math.prod(-(-side // block_size) for side in shape)
    matrix = Gaussian((block_size, block_size), rows, seed=seed).matrix
    if orthonormal:
        matrix = torch.linalg.qr(matrix.T).Q.T.contiguous()
    return Block(matrix, shape, block_size)

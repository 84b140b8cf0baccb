"""The operator as seen from the wavelet coefficients, and the baselines that work there."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import signs
from torch_turboamp.baselines._base import Baseline, squared_norm
from torch_turboamp.operators import Dense, Operator
from torch_turboamp.operators._base import operator_device, operator_dtype
from torch_turboamp.operators._matrix import memory_limit
from torch_turboamp.wavelet import Pyramid, WaveletTransform


class Dictionary:
    """A = Phi Psi, a real map from coefficients (B, N) to measurements (B, M), at one dtype.

    Images are extended to a multiple of ``2 ** levels`` by pixels that are never measured, and a
    complex measurement counts as two real ones.
    """

    def __init__(self, op: Operator, transform: WaveletTransform, dtype: torch.dtype) -> None:
        self.op, self.transform, self.dtype = op, transform, dtype
        self._maps = op.linear_maps(dtype)
        self.canvas = canvas_of(op.image_shape, transform)
        self.size = math.prod(self.canvas)
        self.rows = op.num_measurements * (1 + op.complex_measurements)

    def real(self, y: Tensor) -> Tensor:
        return torch.view_as_real(y.resolve_conj()).flatten(-2) if y.is_complex() else y

    def pyramid(self, coefficients: Tensor) -> Pyramid:
        return self.transform.unflatten(coefficients, self.canvas)

    def image(self, coefficients: Tensor) -> Tensor:
        height, width = self.op.image_shape
        return self.transform.inverse(self.pyramid(coefficients))[..., :height, :width]

    def forward(self, coefficients: Tensor) -> Tensor:
        return self.real(self._maps.forward(self.image(coefficients)))

    def adjoint(self, y: Tensor) -> Tensor:
        if self.op.complex_measurements:
            y = torch.complex(y[..., ::2], y[..., 1::2])
        return self._analyse(self._maps.adjoint(y))

    def squared_norm(self) -> Tensor:
        """An upper estimate of the largest eigenvalue of A^T A."""
        return operator_squared_norm(self.op, self.dtype)

    def columns(self) -> Tensor:
        """A^T as an explicit (N, M) matrix."""
        size = self.size * self.rows * self.dtype.itemsize
        if size > memory_limit() / 3:
            raise MemoryError(
                f"this method needs the operator as a {self.rows} x {self.size} matrix, which "
                f"takes {size / 2**30:.1f} GiB. Use smaller images or fewer measurements."
            )
        columns = torch.empty(
            self.size, self.rows, dtype=self.dtype, device=operator_device(self.op)
        )
        numbers = torch.arange(self.rows, device=columns.device)
        for part in numbers.split(max(1, 2**20 // self.size)):
            if isinstance(self.op, Dense):
                patterns = self.op.matrix[part].to(self.dtype).unflatten(-1, self.op.image_shape)
                rows = self._analyse(patterns)
            else:
                rows = self.adjoint((part[:, None] == numbers).to(self.dtype))
            columns[:, part] = rows.T
        return columns

    def _analyse(self, x: Tensor) -> Tensor:
        margins = (0, self.canvas[1] - x.shape[-1], 0, self.canvas[0] - x.shape[-2])
        return self.transform(F.pad(x, margins)).flatten()


class WaveletBaseline(Baseline):
    """A method that estimates wavelet coefficients, without gradients."""

    def __init__(self, op: Any, levels: int, wavelet: str) -> None:
        super().__init__(op)
        self.transform = WaveletTransform(levels, wavelet)

    def _dictionary(self, dtype: torch.dtype | None = None) -> Dictionary:
        return Dictionary(self.op, self.transform, dtype or operator_dtype(self.op))

    @torch.no_grad()
    def _recover(self, y: Tensor, leading: torch.Size) -> Tensor:
        dictionary = self._dictionary(y.real.dtype)
        return dictionary.image(self._coefficients(dictionary, dictionary.real(y), leading))

    def _coefficients(self, dictionary: Dictionary, y: Tensor, leading: torch.Size) -> Tensor:
        """(B, M) to (B, N)."""
        raise NotImplementedError


def canvas_of(shape: tuple[int, ...], transform: WaveletTransform) -> tuple[int, int]:
    """The least size that holds images of ``shape`` and that the transform accepts."""
    height, width = (side + -side % 2**transform.levels for side in shape)
    return height, width


def operator_squared_norm(op: Operator, dtype: torch.dtype) -> Tensor:
    def estimate() -> Tensor:
        maps = op.linear_maps(dtype)
        start = signs((1, *op.image_shape), torch.empty(0, dtype=dtype, device=operator_device(op)))
        return squared_norm(lambda x: maps.adjoint(maps.forward(x)), start)

    return op.cached(("squared norm", dtype), estimate)


def by_parent(children: Tensor) -> Tensor:
    """Group a level (..., 2h, 2w) into families (..., h, w, 4)."""
    families = children.unflatten(-1, (-1, 2)).unflatten(-3, (-1, 2))
    return families.transpose(-3, -2).flatten(-2)


def unit_scale(y: Tensor) -> Tensor:
    """The root mean square of each row, (B, 1), without overflow; one for a row of zeros."""
    peak = y.abs().amax(-1, keepdim=True)
    return torch.where(peak > 0, peak * (y / peak).square().mean(-1, keepdim=True).sqrt(), 1)

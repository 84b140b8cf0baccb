"""Operators that keep a subset of the pixels or of the Fourier coefficients."""

import math
import warnings
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
import torch
from torch import Tensor

from torch_turboamp._checks import can_read, check_choice
from torch_turboamp.operators._arrays import ArrayOperator, as_tensor, fft
from torch_turboamp.operators._base import Observed, padding
from torch_turboamp.operators._maps import LinearMaps, first_true, gather, random_state, scatter


class Sampling(ArrayOperator):
    """An operator that keeps the entries of a grid where ``mask`` is set, or weighs them all."""

    mask: Tensor
    white_aliasing = False
    weighted = False  # for pickles that have none
    _count: int | tuple[int, ...]  # as last read: of the samples, or for a stack, of each image's

    def __init__(self, mask: Any, weighted: bool, shape: tuple[int, ...] | None = None) -> None:
        mask = as_tensor(mask)
        if shape is None and mask.ndim != 2:
            raise ValueError(
                f"expected a mask of shape (height, width); got {tuple(mask.shape)}. For a mask "
                "for each image, use operators.batched."
            )
        super().__init__(shape or tuple(mask.shape))
        self.weighted = weighted
        if not weighted:
            check_binary(mask)
            self.register_buffer("mask", (mask != 0).expand(self.image_shape).contiguous())
        elif mask.is_complex():
            raise ValueError(f"expected real weights as the mask; got {mask.dtype}")
        else:
            self._attach("mask", mask)
        self._count = math.prod(self.image_shape)
        self._samples()

    @property
    def num_measurements(self) -> int:
        return math.prod(self.image_shape[-2:]) if self.weighted else max(self._samples())

    def _grid(self) -> Tensor:
        """The mask, row by row."""
        return self.mask.expand(*self.mask.shape[:-2], *self.image_shape[-2:]).flatten(-2)

    def _samples(self) -> tuple[int, ...]:
        """The entries of each image's mask that are not zero."""
        if can_read(self.mask):
            self._count = tuple(self._grid().count_nonzero(-1).flatten().tolist())
        return self._count if isinstance(self._count, tuple) else (self._count,)

    def _entries(self, dtype: torch.dtype) -> tuple[Tensor, Tensor | None]:
        """Row-major positions of the readings, and a factor on each unless all are one.

        In a stack, a mask with fewer samples than the others is padded by factors of zero.
        """
        counts, grid = self._samples(), self._grid()
        if self.weighted:
            return torch.arange(grid.shape[-1], device=grid.device).expand_as(grid), grid.to(dtype)
        indices = self.cached("indices", lambda: first_true(grid, max(counts)))
        return indices, gather(grid, indices).to(dtype) if len(set(counts)) > 1 else None

    def _observed(self, repeats: int = 1) -> Observed | None:
        counts, grid = self._samples(), self._grid()
        if not self.weighted:
            return padding(counts, grid, repeats)
        where = (grid != 0).tile(repeats).view(len(counts), 1, -1)
        return Observed(where, tuple(repeats * count for count in counts))

    def _family(self) -> Hashable:
        return self.weighted, self.mask.shape, self.mask.dtype

    def _stack(self, members: Sequence[Self]) -> Self:
        stack = super()._stack(members)
        counts = (member._count for member in members)
        stack._count = tuple(x[0] if isinstance(x, tuple) else x for x in counts)
        return stack


def check_binary(mask: Tensor) -> None:
    if ((mask != 0) & (mask != mask.flatten()[mask.bool().flatten().byte().argmax()])).any():
        raise ValueError(
            "expected a mask of two values, zero and one; threshold it first, as in mask > 0.5, "
            "or pass weighted=True"
        )
    if not mask.any():
        raise ValueError("the mask is all zeros, so it measures nothing")
    if mask.requires_grad and torch.is_grad_enabled():
        warnings.warn(
            "the mask requires a gradient and will get none, since it only selects readings. "
            "Pass weighted=True, or detach it.",
            stacklevel=4,
        )


class Mask(Sampling):
    """The pixels where ``mask`` (H, W) is set, in row-major order.

    With ``weighted``, all pixels times a mask of any real weights, which gets a gradient.
    """

    def __init__(self, mask: Any, *, weighted: bool = False) -> None:
        super().__init__(mask, weighted)

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        shape = self.image_shape

        def bind(indices: Tensor, factors: Tensor | None) -> LinearMaps:
            return LinearMaps(
                lambda x: scaled(gather(x.flatten(-2), indices), factors),
                lambda y: scatter(scaled(y, factors), indices, math.prod(shape)).unflatten(
                    -1, shape
                ),
            )

        indices, weights = self._entries(dtype)
        gram = indices.new_ones((), dtype=dtype) if weights is None else weights.square()
        return self._maps(bind, indices, weights, gram=gram)


class Fourier(Sampling):
    """The orthonormal FFT's coefficients where ``mask`` (H, W) is set, in row-major order.

    Args:
        mask: has the zero frequency at [0, 0].
        centered: the mask has it at [H // 2, W // 2] instead, as after ``fftshift``.
        origin: where the image's origin is. Scanners store k-space as
            ``fftshift(fft2(ifftshift(x)))``, which is ``centered=True, origin="center"``.
        real: the image is known to be real. The adjoint and the reconstruction are then real too.
        weighted: all coefficients, times a mask of any real weights, which gets a gradient.
    """

    complex_measurements = True
    origin = "corner"  # for pickles that have none

    def __init__(
        self,
        mask: Any,
        *,
        centered: bool = False,
        origin: Literal["corner", "center"] = "corner",
        real: bool = False,
        weighted: bool = False,
    ) -> None:
        super().__init__(mask, weighted)
        check_choice("origin", origin, ("corner", "center"))
        self.centered, self.origin, self.complex_image = centered, origin, not real

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        indices, weights, factors = self._frequencies(dtype)
        gram = indices.new_ones((), dtype=dtype) if weights is None else weights.square()
        return self._maps(self._bind, indices, factors, gram=gram if self.complex_image else None)

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        """Frequencies k and -k of a real image are conjugate, so two readings of them are averaged.

        rotated[k] = w[k] (w[k] y[k] + w[-k] conj(y[-k])) / (w[k]^2 + w[-k]^2)
        """
        if self.complex_image:
            return self.linear_maps(dtype)
        (height, width), (indices, own, factors) = self.image_shape, self._frequencies(dtype)
        own = torch.ones_like(indices, dtype=dtype) if own is None else own
        opposite = -(indices // width) % height * width + -indices % width
        numbers = torch.arange(indices.shape[-1], device=indices.device).expand_as(indices)
        partner, other = (
            gather(scatter(x, indices, height * width), opposite) for x in (numbers, own)
        )
        energy = own.square() + other.square()
        share = own / torch.where(energy > 0, energy, 1)

        def bind(indices: Tensor, factors: Tensor | None, *pairs: Tensor) -> LinearMaps:
            def average(y: Tensor) -> Tensor:
                partner, of_own, of_other = pairs
                return of_own * y + of_other * gather(y, partner).conj()

            return replace(self._bind(indices, factors), rotate=average, rotate_back=average)

        tables = indices, factors, partner, share * own, share * other
        return self._maps(bind, *tables, gram=energy / 2, freedom=2 - (other != 0).to(dtype))

    def _frequencies(self, dtype: torch.dtype) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """The readings' places in the FFT, their weights, and those times their phase."""
        indices, weights = self._entries(dtype)
        indices = unshift(indices, self.image_shape) if self.centered else indices
        if self.origin == "corner":
            return indices, weights, weights
        return indices, weights, scaled(centring_phase(indices, self.image_shape, dtype), weights)

    def _bind(self, indices: Tensor, factors: Tensor | None) -> LinearMaps:
        shape = self.image_shape

        def forward(x: Tensor) -> Tensor:
            return scaled(
                gather(fft(torch.fft.fft2, x, norm="ortho").flatten(-2), indices), factors
            )

        def adjoint(y: Tensor) -> Tensor:
            grid = scatter(y if factors is None else y * factors.conj(), indices, math.prod(shape))
            x = fft(torch.fft.ifft2, grid.unflatten(-1, shape), norm="ortho")
            return x if self.complex_image else x.real

        return LinearMaps(forward, adjoint)

    def _family(self) -> Hashable:
        return super()._family(), self.centered, self.origin


def scaled(x: Tensor, factors: Tensor | None) -> Tensor:
    return x if factors is None else x * factors


def unshift(indices: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Row-major positions in a spectrum after ``fftshift``, as positions before it."""
    height, width = shape
    return (indices // width - height // 2) % height * width + (indices - width // 2) % width


def centring_phase(indices: Tensor, shape: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """What ``ifftshift`` of an image multiplies these entries of its FFT by."""
    height, width = shape
    down = (indices // width * (height // 2) % height).to(dtype) / height
    across = (indices * (width // 2) % width).to(dtype) / width
    return torch.polar(torch.ones_like(down), 2 * math.pi * (down + across))


def simulate_fourier(shape: tuple[int, int], m: int, *, seed: int, **options: Any) -> Fourier:
    """Samples of a real image at a density that falls as 1 / frequency^2, always with DC."""
    rows, columns = (np.fft.fftfreq(side) ** 2 for side in shape)
    with np.errstate(divide="ignore"):
        mask = draw_mask(1 / (rows[:, None] + columns), m, seed)
    return Fourier(np.fft.fftshift(mask) if options.get("centered") else mask, real=True, **options)


def simulate_mask(shape: tuple[int, int], m: int, *, seed: int) -> Mask:
    return Mask(draw_mask(np.ones(shape), m, seed))


def draw_mask(weights: np.ndarray, count: int, seed: int) -> np.ndarray:
    """``count`` entries, drawn without replacement with odds in proportion to ``weights``."""
    draws = random_state(seed).random_sample(weights.size)
    arrival = draws / (1 - draws) / weights.ravel()
    mask = np.zeros(weights.size, dtype=bool)
    mask[np.argsort(arrival, kind="stable")[:count]] = True
    return mask.reshape(weights.shape)

"""Parallel MRI: k-space samples from several receiver coils."""

import copy
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp.operators._arrays import as_tensor, fft
from torch_turboamp.operators._base import Observed
from torch_turboamp.operators._calibration import Sets, find_covariance, find_maps, find_mask
from torch_turboamp.operators._coils import Coils, after_whitening, check_maps
from torch_turboamp.operators._maps import LinearMaps, first_true, gather, random_state, scatter
from torch_turboamp.operators._sampling import Sampling, centring_phase, draw_mask, scaled, unshift


class MultiCoil(Coils, Sampling):
    """The orthonormal FFT of a complex image times each coil's map, where ``mask`` is set.

    The zero frequency and the image's origin are both at [H // 2, W // 2], as scanners store
    them. The measurements are ``kspace[:, mask].flatten()``: one coil after another.

    Args:
        maps: the coils' sensitivities, (coils, H, W). With (slices, coils, H, W), the first
            dimension of the images and of the measurements counts the slices.
        mask: (H, W); or (W,) or (H, 1) for whole lines.
        weighted: all of k-space, times a mask of any real weights, which gets a gradient.
        sets: if more than one, the maps have this axis before the coils, and the images are
            (sets, H, W). :meth:`combine` makes one image of them.
        noise_covariance: (coils, coils) at any scale, or one for each slice. The solvers then
            whiten the measurements.
    """

    def __init__(
        self,
        maps: Any,
        mask: Any,
        *,
        weighted: bool = False,
        sets: int = 1,
        noise_covariance: Any = None,
    ) -> None:
        maps, mask = as_tensor(maps), as_tensor(mask)
        planes = check_maps(maps, sets, slices=True)
        height, width = maps.shape[-2:]
        if mask.shape not in ((height, width), (width,), (1, width), (height, 1)):
            raise ValueError(
                f"expected a mask of shape {height, width} for maps of shape {tuple(maps.shape)}, "
                f"or ({width},) or {height, 1} for whole lines; got {tuple(mask.shape)}"
                + ". For a mask for each frame, use DynamicMultiCoil."
                * (mask.ndim == 3)
            )
        super().__init__(mask.to(maps.device), weighted, (height, width))
        self.image_shape = (*planes, height, width)
        self._attach_coils(maps, sets, noise_covariance)
        self._readout: int | None = None
        self._readout_axis()

    @classmethod
    def calibrate(
        cls, kspace: Any, *, sets: Sets = None, noise: Any = None, reference: Any = None
    ) -> tuple["MultiCoil", Tensor]:
        """The operator and the measurements (slices, 1, M) of zero-filled, centred k-space.

        The mask is where it is not zero. The maps come from its fully sampled centre by ESPIRiT,
        and have a root-sum-of-squares of one.

        Args:
            kspace: (coils, H, W), which is one slice, or (slices, coils, H, W).
            sets: of maps: 1, 2, or ``"auto"`` for two where the object is folded into the field of
                view. By default there is one, and a warning of any folding.
            noise: a noise scan (coils, samples). Without one, the coils' noise is estimated from
                the outer k-space. ``False`` takes it to be white.
            reference: k-space of the same field of view to take the maps from, of any resolution.
        """
        kspace = as_tensor(kspace)
        mask = find_mask(kspace)
        slices = kspace.reshape(-1, *kspace.shape[-3:])
        covariance = find_covariance(noise, slices[:, None])
        maps, count = find_maps(slices, sets, covariance, reference)
        if kspace.ndim == 3:
            maps, covariance = maps[0], None if covariance is None else covariance[0]
        y = slices[..., mask].reshape(len(slices), 1, -1)
        return cls(maps, mask, sets=count, noise_covariance=covariance), y

    @property
    def num_measurements(self) -> int:
        return self.maps.shape[-3] * super().num_measurements

    @property
    def has_slices(self) -> bool:
        """Whether the maps' first axis counts slices."""
        return self.maps.ndim == len(self.image_shape) + 2

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        return self._on_grid(self.maps, None, dtype)

    def _on_grid(self, maps: Tensor, whitening: Tensor | None, dtype: torch.dtype) -> LinearMaps:
        shape, (indices, weights) = self.image_shape[-2:], self._entries(dtype)
        indices = unshift(indices, shape)
        phase = scaled(centring_phase(indices, shape, dtype) / math.sqrt(math.prod(shape)), weights)
        order = self._order(None if self.weighted else weights, self.maps.shape[-3:-2])

        def bind(whitening: Tensor | None, order: Tensor | None, *tables: Tensor) -> LinearMaps:
            products = self._products(*tables, axes=2, ordered=order is not None)
            return after_whitening(products, _whiten(whitening, order))

        return self._maps(bind, whitening, order, *_tables(maps, indices, phase, order, axes=2))

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        """Whitens the coils. Whole lines are transformed back along their length, for 1-D FFTs."""
        readout, maps = self._readout_axis(), self._whitened_maps(dtype)
        if readout is None:
            return self._on_grid(maps, self._whitening(dtype), dtype)

        def turn(x: Tensor) -> Tensor:
            """The last axis, where FFTs are fastest, is to run across the lines."""
            return x.mT if readout else x

        (length, across), coils = turn(self.mask).shape[-2:], self.maps.shape[-3]
        counts, sampled = self._samples(), turn(self.mask)[..., 0, :]
        count = max(counts) // length
        lines = first_true(sampled, count)
        weights = gather(sampled, lines).to(dtype) if len(set(counts)) > 1 else None
        lines = unshift(lines, (1, across))
        phase = scaled(centring_phase(lines, (1, across), dtype) / math.sqrt(across), weights)
        users = order = self._order(weights, (coils, length))
        if readout and order is not None:  # the user's readings then run line by line
            users = self._order(self._entries(dtype)[1], (coils,))

        def along_lines(transform: Any, grid: Tensor) -> Tensor:
            spectra = fft(transform, grid.roll(-(length // 2), -2), dim=-2, norm="ortho")
            return spectra.roll(length // 2, -2)

        def bind(
            whitening: Tensor | None, users: Tensor | None, order: Tensor | None, *tables: Tensor
        ) -> LinearMaps:
            def rotate(y: Tensor) -> Tensor:
                sides = (count, length) if readout else (length, count)
                grid = turn(_unpacked(y, users).unflatten(-1, (-1, *sides)))
                return _packed(along_lines(torch.fft.ifft, grid).flatten(-3), order)

            def rotate_back(z: Tensor) -> Tensor:
                grid = _unpacked(z, order).unflatten(-1, (-1, length, count))
                return _packed(turn(along_lines(torch.fft.fft, grid)).flatten(-3), users)

            products = self._products(*tables, axes=1, ordered=order is not None)
            lines = LinearMaps(
                lambda x: products.forward(turn(x).contiguous()),
                lambda z: turn(products.adjoint(z)),
                rotate=rotate,
                rotate_back=rotate_back,
            )
            return after_whitening(lines, _whiten(whitening, users))

        tables = _tables(turn(maps).contiguous(), lines, phase, order, axes=1)
        return self._maps(bind, self._whitening(dtype), users, order, *tables)

    def _products(self, *tables: Tensor, axes: int, ordered: bool) -> LinearMaps:
        """By an FFT of the last ``axes`` axes, from the :func:`_tables`."""
        maps, conjugate_maps, indices, phase, conjugate_phase = tables
        dims, shape = tuple(range(-axes, 0)), maps.shape[-3:]
        size = math.prod(shape if ordered else shape[-axes:])
        count = math.prod(shape) // size

        def forward(x: Tensor) -> Tensor:
            spectra = fft(torch.fft.fftn, self._spread(maps, x), dim=dims).flatten(-3)
            return (gather(spectra.unflatten(-1, (count, size)), indices) * phase).flatten(-2)

        def adjoint(y: Tensor) -> Tensor:
            samples = y.unflatten(-1, (count, indices.shape[-1])) * conjugate_phase
            spectra = scatter(samples, indices, size).flatten(-2).unflatten(-1, shape)
            return self._collect(
                conjugate_maps, fft(torch.fft.ifftn, spectra, dim=dims, norm="forward")
            )

        return LinearMaps(forward, adjoint)

    def _aligned(self, maps: Tensor, images: Tensor) -> Tensor:
        """With any slices first."""
        if not self.has_slices:
            return maps
        if images.ndim < maps.ndim or len(images) != len(maps):
            raise ValueError(
                f"MultiCoil has maps for {len(maps)} slices, so the first dimension must count "
                f"them; got leading dimensions {tuple(images.shape[: 1 - maps.ndim])}"
            )
        return maps.unflatten(0, (-1, *[1] * (images.ndim - maps.ndim)))

    def _slices(self) -> list[Self]:
        """An operator for each slice that has maps of its own."""
        operators = []
        arrays = self._parameters | self._buffers
        for number in range(len(self.maps)):
            # Not through the constructor, whose checks would read the device.
            one = copy.copy(self)
            one._parameters = {}
            one._buffers = {
                name: x if x is None or name == "mask" else x[number] for name, x in arrays.items()
            }
            operators.append(one)
        return operators

    def _readout_axis(self) -> int | None:
        """The axis along which every line of the mask is whole, if there is one."""
        if can_read(self.mask) and not self.weighted:
            whole = (i for i in (0, 1) if self.mask.any(i - 2).equal(self.mask.all(i - 2)))
            self._readout = next(whole, None)
        return self._readout

    def _order(self, weights: Tensor | None, repeats: Sequence[int]) -> Tensor | None:
        """The permutation that moves a stack's padding, the zeros of ``weights``, to the end."""
        if weights is None:
            return None
        flags = (weights > 0).repeat(1, 1, math.prod(repeats))
        return first_true(flags, flags.shape[-1])

    def _observed(self, repeats: int = 1) -> Observed | None:
        return super()._observed(repeats * self.maps.shape[-3])

    def _family(self) -> Hashable:
        return super()._family(), self.maps.shape, self._readout, "whitening" in self._buffers

    def _stack_arrays(self, name: str, members: Sequence[Self]) -> Tensor:
        arrays = super()._stack_arrays(name, members)
        return arrays[:, None] if arrays.ndim == 2 else arrays  # weights (W,) of whole lines


def _tables(
    maps: Tensor, indices: Tensor, phase: Tensor, order: Tensor | None, *, axes: int
) -> tuple[Tensor, ...]:
    """What the products read. The FFT's shifts and scale are in the places and the phase.

    Those are alike for all its transforms, (..., 1, n), unless the readings have an ``order``.
    """
    maps, indices, phase = maps.to(phase.dtype), indices[..., None, :], phase[..., None, :]
    if order is not None:
        count, size = math.prod(maps.shape[-3:-axes]), math.prod(maps.shape[-axes:])
        indices = indices + size * torch.arange(count, device=indices.device)[:, None]
        indices, phase = (
            gather(x.expand_as(indices).flatten(-2), order)[..., None, :] for x in (indices, phase)
        )
    return maps, maps.conj().resolve_conj(), indices, phase, phase.conj().resolve_conj()


def _whiten(matrix: Tensor | None, order: Tensor | None) -> Callable[[Tensor], Tensor] | None:
    if matrix is None:
        return None

    def whiten(y: Tensor) -> Tensor:
        coils = _unpacked(y, order).unflatten(-1, (matrix.shape[-1], -1))
        slices_first = matrix.view(
            *matrix.shape[:-2], *[1] * (coils.ndim - matrix.ndim), *matrix.shape[-2:]
        )
        return _packed((slices_first @ coils).flatten(-2), order)

    return whiten


def _packed(y: Tensor, order: Tensor | None) -> Tensor:
    return y if order is None else gather(y, order)


def _unpacked(y: Tensor, order: Tensor | None) -> Tensor:
    return y if order is None else scatter(y, order, y.shape[-1])


def simulate(shape: tuple[int, int], m: int, *, seed: int) -> MultiCoil:
    """Eight coils in a ring, and whole columns at a density that falls as 1 / frequency^2."""
    (height, width), coils = shape, 8
    with np.errstate(divide="ignore"):
        density = np.fft.fftshift(np.fft.fftfreq(width)) ** -2.0
    lines = draw_mask(density, m // (coils * height), seed)
    turns = np.arange(coils) + random_state(seed).random_sample()
    positions = 1.5 * np.exp(2j * math.pi * turns / coils)[:, None, None]
    pixels = np.linspace(-1, 1, width) + 1j * np.linspace(-1, 1, height)[:, None]
    field = 1 / (pixels - positions)  # of a wire along the bore
    return MultiCoil((field / np.linalg.norm(field, axis=0)).astype(np.complex64), lines)

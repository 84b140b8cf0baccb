"""Snapshot video and spectral cameras: masked planes, summed on one sensor."""

from collections.abc import Hashable
from numbers import Integral
from typing import Any

import torch
from torch import Tensor

from torch_turboamp.operators._arrays import ArrayOperator, as_tensor
from torch_turboamp.operators._maps import LinearMaps, random_state


class Snapshot(ArrayOperator):
    """T frames or bands (T, H, W), each times its mask, summed on a sensor read row by row.

    Args:
        masks: (T, H, W), binary or grey.
        shift: each plane lands this many pixels to the right of the last, or to the left if
            negative. The sensor is H x (W + (T - 1) |shift|).
    """

    masks: Tensor
    shift: int
    sensor_shape: tuple[int, int]
    white_aliasing, stacked = False, True

    def __init__(self, masks: Any, shift: int = 0) -> None:
        masks = as_tensor(masks)
        if masks.ndim != 3 or not masks.numel() or masks.is_complex():
            raise ValueError(
                f"expected real masks of shape (planes, height, width); got {masks.dtype} of shape "
                f"{tuple(masks.shape)}. To use one mask for T planes, pass mask.expand(T, -1, -1)."
            )
        if not isinstance(shift, Integral) or isinstance(shift, bool):
            raise ValueError(f"shift must be a whole number of pixels; got {shift!r}")
        super().__init__(tuple(masks.shape))
        self._attach("masks", masks if masks.requires_grad else masks.contiguous())
        planes, height, width = self.image_shape
        self.shift = int(shift)
        self.sensor_shape = height, width + (planes - 1) * abs(self.shift)

    @property
    def num_measurements(self) -> int:
        return self.sensor_shape[0] * self.sensor_shape[1]

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        return self._maps(self._bind, self.masks.to(dtype))

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        # Each pixel of each plane reaches one reading, so the rows are orthogonal as they are.
        masks = self.masks.to(dtype)
        return self._maps(self._bind, masks, gram=self._expose(masks, masks))

    def _bind(self, masks: Tensor) -> LinearMaps:
        return LinearMaps(lambda x: self._expose(x, masks), lambda y: self._windows(y) * masks)

    def _family(self) -> Hashable:
        return self.shift

    def _expose(self, x: Tensor, masks: Tensor) -> Tensor:
        if not self.shift:
            return (x * masks).sum(-3).flatten(-2)
        sensor, width = x.new_zeros(*x.shape[:-3], *self.sensor_shape), self.image_shape[2]
        first = 0 if self.shift > 0 else self.sensor_shape[1] - width
        for index, (plane, mask) in enumerate(zip(x.unbind(-3), masks.unbind(-3), strict=True)):
            sensor.narrow(-1, first + index * self.shift, width).addcmul_(plane, mask)
        return sensor.flatten(-2)

    def _windows(self, y: Tensor) -> Tensor:
        """The part of the sensor that each plane lands on."""
        sensor = y.unflatten(-1, self.sensor_shape)
        if not self.shift:
            return sensor.unsqueeze(-3)
        windows = sensor.unfold(-1, self.image_shape[2], abs(self.shift)).transpose(-3, -2)
        return windows if self.shift > 0 else windows.flip(-3)


def simulate_video(shape: tuple[int, ...], m: int, *, seed: int, shift: int = 0) -> Snapshot:
    """A random binary mask for each frame."""
    return Snapshot(random_state(seed).random_sample(shape) < 0.5, shift)


def simulate_spectral(shape: tuple[int, ...], m: int, *, seed: int) -> Snapshot:
    """One random binary mask, and a prism that moves each band two pixels from the last."""
    return Snapshot(simulate_video((1, *shape[1:]), m, seed=seed).masks.expand(shape), shift=2)

"""CT with parallel or fan beams."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_turboamp._checks import can_read, check_count, check_image_shape
from torch_turboamp.operators._arrays import ArrayOperator, as_tensor
from torch_turboamp.operators._maps import LinearMaps, random_state
from torch_turboamp.operators._projector import Beam, project, project_back
from torch_turboamp.operators._rotation_axis import find_axis
from torch_turboamp.operators._sinogram import line_integrals, looks_like_radians
from torch_turboamp.operators._sparse import differentiable
from torch_turboamp.operators._symmetry import kept_maps

_ANGLES = "a list of one or more angles in degrees"
_RADIANS = "the angles span only a few degrees. If they are in radians, convert them."
_TURNS_BACK = "the sinogram fits far better if the scanner turns the other way. Negate the angles."
_VAGUE = "the sinogram hardly shows the axis, which was put at {} bins. If you know it, pass axis=."


class Tomography(ArrayOperator):
    """A slice's line integrals onto a flat detector. ``y`` is the sinogram, view after view.

    The axis of rotation is at the image's centre. At 0 degrees the rays run up the image, and the
    bins count from left to right. Source and detector turn anticlockwise as the angle grows.

    Args:
        angles: of the views, in degrees and in any order.
        image_shape: (H, W).
        bins: of the detector.
        source_distance: from the axis. Without it, the beams are parallel.
        detector_distance: from the axis. It has no effect on parallel beams.
        pixel_size: the side of a pixel. All lengths are in one unit, and the image is the
            attenuation for that unit of length.
        bin_size: the spacing of the bins, on the detector.
        axis: where the axis's shadow falls, in bins after the detector's centre.

    ``angles`` and ``axis`` are learned if they are an ``nn.Parameter``.
    """

    angles: Tensor
    axis: Tensor
    white_aliasing = False
    _readings_overlap = _allows_gaps = True

    def __init__(
        self,
        angles: Any,
        image_shape: tuple[int, int],
        bins: int,
        source_distance: float | None = None,
        detector_distance: float = 0,
        pixel_size: float = 1,
        bin_size: float = 1,
        axis: Tensor | float = 0,
    ) -> None:
        super().__init__(check_image_shape(image_shape))
        self.bins = check_count("bins", bins)
        self.source_distance = (
            None if source_distance is None else _length("source_distance", source_distance)
        )
        self.detector_distance = _length("detector_distance", detector_distance, or_zero=True)
        self.pixel_size = _length("pixel_size", pixel_size)
        self.bin_size = _length("bin_size", bin_size)
        if self.source_distance and self.source_distance <= self._beam.radius:
            raise ValueError(
                f"the source, {self.source_distance:g} from the axis, would pass through the "
                f"image, whose corners are {self._beam.radius:g} from it. Give all lengths in one "
                "unit, or make the image or its pixels smaller."
            )
        angles = _geometry("angles", angles, 1, _ANGLES)
        axis = _geometry("axis", axis, 0, "one number, the shift in bins")
        reach = self._beam.radius * self._beam.magnification / self.bin_size
        if can_read(axis) and axis.abs() > self.bins / 2 + reach:
            raise ValueError(
                f"an axis at {axis:g} puts the image beside the detector of {self.bins} bins. "
                "Count the shift from its centre."
            )
        for name, value in ("angles", angles), ("axis", axis.to(angles.device)):
            if isinstance(value, torch.nn.Parameter):
                self.register_parameter(name, value)
            else:
                self.register_buffer(name, value)

    @classmethod
    def calibrate(
        cls,
        sinogram: Any,
        angles: Any,
        image_shape: tuple[int, int],
        source_distance: float | None = None,
        detector_distance: float = 0,
        pixel_size: float = 1,
        bin_size: float = 1,
        axis: float | None = None,
        *,
        white: Any = None,
        dark: Any = None,
        valid: Any = None,
    ) -> tuple["Tomography", Tensor]:
        """The operator, with the ``axis`` that the data show, and the measurements (slices, 1, M).

        Dead, stuck and infinite readings are NaN in the measurements, and the layer leaves them
        out. The geometry's arguments are the constructor's.

        Args:
            sinogram: (views, bins), or (slices, views, bins); or (views, slices, bins) if only
                that fits the angles. All slices share the axis.
            axis: if it is given, it is not sought.
            white, dark: the counts with no object, and with no beam. With ``white``, the sinogram
                holds counts. Each is a number, one view, or frames in the place of the views.
            valid: booleans that broadcast to the sinogram, false for readings to leave out.
        """
        sinogram, angles = as_tensor(sinogram), _geometry("angles", angles, 1, _ANGLES)
        ends = [dim for dim in (-2, -3) if sinogram.ndim in (2, 3) and -dim <= sinogram.ndim]
        views = next((dim for dim in ends if sinogram.shape[dim] == len(angles)), None)
        if views is None or not sinogram.numel():
            raise ValueError(
                f"expected a sinogram ({len(angles)}, bins) or (slices, {len(angles)}, bins), with "
                f"a row for each angle; got {tuple(sinogram.shape)}. Transpose one that has a "
                "column for each."
            )
        y = line_integrals(sinogram, views, white, dark, valid)
        lengths = source_distance, detector_distance, pixel_size, bin_size
        op = cls(
            angles.to(y.device), image_shape, y.shape[-1], *lengths, 0 if axis is None else axis
        )
        if looks_like_radians(angles.detach()):
            warnings.warn(_RADIANS, RuntimeWarning, stacklevel=2)
        if axis is None:
            with torch.no_grad():
                found = find_axis(y.float(), op.angles.float(), op._beam)
            op.axis.fill_(found.axis)
            if found.turns_back or found.vague:
                message = _TURNS_BACK if found.turns_back else _VAGUE.format(found.axis)
                warnings.warn(message, RuntimeWarning, stacklevel=2)
        return op, y.flatten(1)[:, None]

    @property
    def num_measurements(self) -> int:
        return self.angles.shape[0] * self.bins

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        beam = self._beam
        if self._is_learned() or not can_read(self.angles):
            runs = beam.runs(self.angles.to(dtype), self.axis.to(dtype))
            return LinearMaps(
                lambda x: project(runs, x.reshape(-1, math.prod(beam.shape))).reshape(
                    *x.shape[:-2], self.num_measurements
                ),
                lambda y: project_back(runs, y.reshape(-1, y.shape[-1])).reshape(
                    *y.shape[:-1], *beam.shape
                ),
            )
        maps = self.cached(
            (dtype, beam), lambda: kept_maps(beam, self.angles.to(dtype), self.axis.to(dtype))
        )
        return differentiable(*maps, beam.shape)

    @property
    def _beam(self) -> Beam:
        height, width = self.image_shape
        lengths = self.source_distance, self.detector_distance, self.pixel_size, self.bin_size
        return Beam((height, width), self.bins, *lengths)


def _length(name: str, value: Any, *, or_zero: bool = False) -> float:
    try:
        length = float(value)
    except (TypeError, ValueError):
        length = math.nan
    if not (0 < length < math.inf or (or_zero and length == 0)):
        least = "of at least 0" if or_zero else "above 0"
        raise ValueError(f"{name} must be a finite number {least}; got {value!r}")
    return length


def _geometry(name: str, value: Any, ndim: int, wanted: str) -> Tensor:
    """In single precision unless it is learned, since the solver prepares for a buffer's."""
    tensor = as_tensor(value)
    if tensor.ndim != ndim or not tensor.numel() or tensor.is_complex():
        raise ValueError(f"{name} must be {wanted}; got {tensor.dtype} {tuple(tensor.shape)}")
    if can_read(tensor) and not tensor.isfinite().all():
        raise ValueError(f"{name} must be finite; got NaN or infinity")
    return tensor if tensor.requires_grad else tensor.to(torch.float32, copy=True)


def simulate(shape: tuple[int, int], m: int, *, seed: int) -> Tomography:
    """A fan of 29 degrees, which just covers the image. The views are a golden angle apart."""
    diagonal = math.hypot(*shape)
    bins = math.ceil(diagonal)
    turns = np.arange(m // bins) * (3 - math.sqrt(5)) / 2 + random_state(seed).random_sample()
    distance, bin_size = 2 * diagonal, 8 / math.sqrt(15)
    return Tomography(360 * np.sort(turns % 1), shape, bins, distance, distance, 1, bin_size)

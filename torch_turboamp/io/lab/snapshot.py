"""``--snapshot``: frames or bands, each under a mask, summed on the sensor."""

import math
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from torch_turboamp import catalogue
from torch_turboamp._limits import check_array_shape, dimensions
from torch_turboamp.io.checks import reading
from torch_turboamp.io.lab.camera import SHORTEST_SIDE, Camera, plane_axis
from torch_turboamp.io.lab.instrument import (
    Findings,
    LabOperator,
    Layout,
    Shot,
    arrange,
    digest_of_array,
    layouts,
)
from torch_turboamp.io.lab.options import SnapshotOptions
from torch_turboamp.io.lab.sensing import Sensing, find_array
from torch_turboamp.io.variables import Variable, check_finite, single_precision

if TYPE_CHECKING:
    from torch_turboamp.operators import Operator

_STRAY_LIGHT = 0.01  # of a shifted mask's light may fall beside its window
_DIRECTIONS = {("x", True): "right", ("x", False): "left", ("y", True): "down", ("y", False): "up"}


class _Prism(NamedTuple):
    """How the planes reach the sensor. Along "y", the masks and the frame are transposed."""

    masks: np.ndarray  # (T, H, W), or (H, W) for any number of bands
    shift: int
    axis: str

    def extents(self, sides: tuple[int, ...]) -> list[tuple[int, ...]]:
        """The frames that it could give. With one mask, their length counts the bands."""
        (height, width), step = self.masks.shape[-2:], abs(self.shift)
        if self.masks.ndim == 3:
            widths = {width + (len(self.masks) - 1) * step}
        else:
            widths = {side for side in sides if side > width and (side - width) % step == 0}
        return [(height, side)[:: 1 if self.axis == "x" else -1] for side in sorted(widths)]


class SnapshotCamera(Camera):
    options: SnapshotOptions
    causes = "that --snapshot holds the masks that were used, aligned with the frame, and --shift"

    def __init__(self, options: SnapshotOptions) -> None:
        super().__init__(options)
        with reading(options.snapshot):
            chosen, notes = find_array(
                options.snapshot,
                options.decimal,
                lambda v: len(v.sides) in (2, 3) and sorted(v.shape)[-2] >= SHORTEST_SIDE,
                name=options.mask_variable,
                wanted="masks of shape (T, H, W) or (H, W, T), or one (H, W) mask with --shift",
                flag="--mask-variable",
                prefer="mask|phi|code",
            )
            masks = single_precision(chosen.load().reshape(chosen.sides))
            if masks.ndim == 3:
                axis = {"first": 0, "last": -1}.get(options.pattern_axis or "", plane_axis(chosen))
                masks = np.moveaxis(masks, axis, 0)
                if chosen.shape[:2] == (1, 3) and (masks == masks[0]).all():  # grey, saved as RGB
                    masks = masks[0]
            check_finite(masks, "the masks' entries")
            if np.iscomplexobj(masks) or not masks.any():
                raise ValueError(f"{chosen} is complex or all zero: masks hold transmissions")
            if masks.ndim == 2 and not options.shift:
                raise ValueError(
                    f"{chosen} is one mask: for a spectral camera pass --shift PIXELS, "
                    "and for video give a mask for each frame"
                )
            masks = masks / masks.max() if chosen.unit != 1 else masks
        choices = {"mask_variable": chosen.name}
        self.sensing = Sensing(masks, options.snapshot, chosen.name, notes, choices)
        self._stated = _prism(masks, options.shift or 0, options.shift_axis or "x")
        self._unshifted = _unshifted(masks, self._stated)

    def _prism_for(self, variable: Variable) -> tuple[_Prism, list[Layout]]:
        for prism in filter(None, (self._stated, self._unshifted)):
            extents = prism.extents(variable.sides)
            if ways := layouts(variable.shape, extents, self.options.measurement_axis):
                return prism, ways
        return self._stated, []

    def _fits(self, variable: Variable) -> bool:
        return bool(self._prism_for(variable)[1])

    def _wanted(self) -> str:
        masks, shift, axis = self._stated
        if masks.ndim == 3:
            size = dimensions(self._stated.extents(())[0])
            return f"a {size} frame, for {len(masks)} masks and --shift {abs(shift)}"
        fixed, longer = ("high", "wide")[:: 1 if axis == "x" else -1]
        height, width = masks.shape
        return f"a frame {height} {fixed}, and {width} plus a multiple of {abs(shift)} {longer}"

    def _hints(self, variables: list[Variable]) -> list[str]:
        masks, (_, shift, axis) = self.sensing.array, self._stated
        other = _prism(masks, shift, "y" if axis == "x" else "x")
        if any(layouts(v.shape, other.extents(v.sides), None) for v in variables):
            return [f"it fits bands that move along the other axis: pass --shift-axis {other.axis}"]
        if masks.ndim == 3 and any(layouts(v.shape, [masks.shape[1:]], None) for v in variables):
            return [
                f"it is as large as the masks, but those are not {abs(shift)} pixels apart: "
                "correct --shift, or leave it out for video"
            ]
        return []

    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]:
        prism, ways = self._prism_for(variable)
        masks, shift, axis = prism
        y = self._above_dark(arrange(variable, ways, found, color=False), variable)
        if variable.shape[:2] == (1, 3):
            if not np.array_equal(y, np.broadcast_to(y[:, :1], y.shape), equal_nan=True):
                raise ValueError("the frame is in colour: save each channel as a grey frame")
            y = y[:, :1]
        y = y if axis == "x" else y.swapaxes(-1, -2)
        if prism is self._unshifted:
            found.notes.append(
                f"the masks were taken to be shifted already, by {abs(shift)} pixels "
                f"{_DIRECTIONS[axis, shift > 0]}"
                + (
                    ""
                    if np.allclose(masks, masks[0])
                    else "; they differ even so, so check --shift"
                )
            )
        digest = digest_of_array(masks)
        if masks.ndim == 2:
            shape = (1 + (y.shape[-1] - masks.shape[-1]) // abs(shift), *masks.shape)
            found.notes.append(f"the frame's size leaves room for {shape[0]} bands")
            masks = np.broadcast_to(masks, shape)
        check_array_shape(masks.shape)
        operator = LabOperator(
            f"snapshot {shift}" + " along y" * (axis == "y"), masks.shape, digest
        )

        def build() -> "Operator":
            return catalogue.from_array("snapshot", masks.copy(), masks.shape, shift=shift)

        frames = y.reshape(-1, 1, math.prod(y.shape[2:]))
        return [Shot(frame, operator, build, transposed=axis == "y") for frame in frames]


def _prism(masks: np.ndarray, shift: int, axis: str) -> _Prism:
    return _Prism(masks if axis == "x" else masks.swapaxes(-1, -2), shift, axis)


def _unshifted(masks: np.ndarray, stated: _Prism) -> _Prism | None:
    """The masks in the scene's own frame, if they were saved where their bands land."""
    if masks.ndim == 2 or not stated.shift:
        return None
    for axis in dict.fromkeys((stated.axis, "x", "y")):
        for shift in (stated.shift, -stated.shift):
            sheared, step = _prism(masks, shift, axis).masks, abs(shift)
            width = sheared.shape[-1] - (len(masks) - 1) * step
            if width < SHORTEST_SIDE:
                continue
            starts = step * np.arange(len(masks))[:: 1 if shift > 0 else -1]
            planes = np.stack([m[:, n : n + width] for m, n in zip(sheared, starts, strict=True)])
            if np.abs(planes).sum(dtype=float) > (1 - _STRAY_LIGHT) * np.abs(masks).sum(
                dtype=float
            ):
                return _Prism(planes, shift, axis)
    return None

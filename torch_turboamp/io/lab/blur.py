"""``--psf``: blurred and lensless cameras, and microscopes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_turboamp import catalogue
from torch_turboamp._limits import check_array_shape, check_image_shape, dimensions
from torch_turboamp.io.checks import reading
from torch_turboamp.io.lab import mosaic
from torch_turboamp.io.lab.camera import SHORTEST_SIDE, Camera, plane_axis
from torch_turboamp.io.lab.instrument import (
    Findings,
    LabOperator,
    Layout,
    Shot,
    arrange,
    digest_of_array,
    layouts,
    placed,
)
from torch_turboamp.io.lab.options import BlurOptions
from torch_turboamp.io.lab.sensing import Sensing, find_array
from torch_turboamp.io.variables import Variable, check_finite, single_precision

if TYPE_CHECKING:
    from torch_turboamp.operators import Operator

_NEGLIGIBLE = 1e-6  # of the point-spread function's peak


class Blur(Camera):
    """The scene convolved with a point-spread function."""

    options: BlurOptions
    causes = (
        "that --psf was recorded with the same optics, focus and orientation; "
        "--dark for the sensor's black level, and --boundary"
    )

    def __init__(self, options: BlurOptions) -> None:
        super().__init__(options)
        self._filters = None if options.bayer == "none" else options.bayer
        self.noise_gain = 1 / (options.bin or 1) ** 2
        if self._filters and (options.bin or 1) > 1:
            self.noise_gain *= 4  # of red and blue, which a quarter of the pixels measure
        with reading(options.psf):
            chosen, notes = find_array(
                options.psf,
                options.decimal,
                lambda v: len(v.shape) > 1 and len(v.sides) in (1, 2, 3),
                name=options.psf_variable,
                wanted="one point-spread function: grey, RGB, or with a plane for each depth",
                flag="--psf-variable",
                prefer="psf|kernel",
            )
            array = chosen.load()
            self._is_volume = options.volume or _planes(chosen) not in (1, 3)
            if self._is_volume and (
                len(chosen.sides) < 3 or options.bayer or options.color or options.stack
            ):
                raise ValueError(
                    "a volume needs a point-spread function with a plane for each depth, and does "
                    "not go with --bayer, --color or --stack"
                )
            if len(chosen.sides) == 3:
                array = np.moveaxis(array.reshape(chosen.sides), _plane_axis(chosen), 0)
            kernel = self._above_dark(array, chosen).reshape(-1, *array.shape[-2:])
            if options.dark and np.median(array) < options.dark * chosen.unit / 2:
                notes.append("it has no black level, so --dark was taken off the frames alone")
                kernel = single_precision(array).reshape(kernel.shape)
            if self._filters and len(kernel) == 1 and mosaic.shows_mosaic(kernel[0]):
                notes.append(
                    "it is a raw colour frame too, and was taken to be alike in all colours"
                )
                kernel = mosaic.without_gains(kernel[0], self._filters)[None]
            kernel = _centred(self._binned(kernel), notes, self._is_volume)
        self.sensing = Sensing(
            kernel, options.psf, chosen.name, notes, {"psf_variable": chosen.name}
        )

    def _layouts(self, variable: Variable) -> list[Layout]:
        sides = variable.sides
        first = len(sides) > 2 and min(sides[:2]) > min(sides[-2:])
        axis = self.options.measurement_axis or ("first" if first else "last")
        plane = sides[:2] if axis == "first" else sides[-2:]
        fits = len(plane) == 2 and min(plane) >= SHORTEST_SIDE
        return layouts(variable.shape, [plane], axis) if fits else []

    def _fits(self, variable: Variable) -> bool:
        return bool(self._layouts(variable))

    def _wanted(self) -> str:
        return f"a frame of at least {SHORTEST_SIDE}x{SHORTEST_SIDE} pixels"

    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]:
        options, kernel, ways = self.options, self.sensing.array, self._layouts(variable)
        notes = found.notes
        check_image_shape(ways[0].extent)
        if self._is_volume:
            return [self._volume(variable, found)]
        y = self._above_dark(arrange(variable, ways, found, color=options.color), variable)
        y, filters = self._frames(y)
        stride, taps = options.stride or 1, kernel.shape[1:]
        boundary, shape, window = self._scene(tuple(stride * n for n in y.shape[2:]), taps, found)
        if filters is not None:
            kernel = np.broadcast_to(kernel, (3, *taps)).copy()
        elif len(kernel) > y.shape[1]:
            kernel = kernel.mean(0, keepdims=True)
            notes.append("the frame is grey, so the point-spread function's colours were averaged")
        y = y.reshape(len(y), 1 if len(kernel) > 1 else y.shape[1], -1)
        operator = LabOperator(f"psf {boundary} {stride}", shape, digest_of_array(kernel))
        build = partial(
            catalogue.from_array,
            "convolution",
            kernel if len(kernel) > 1 else kernel[0],
            shape,
            boundary="valid" if boundary == "open" else boundary,
            stride=stride,
        )
        if filters is not None:
            operator = replace(operator, kind=f"{operator.kind} {self._filters}", shape=(3, *shape))
            build = partial(_through_filters, build, filters)
        shots = [Shot(frame, operator, build, window) for frame in y]
        return shots if len(kernel) > 1 else placed(shots, variable, ways[0])

    def _volume(self, variable: Variable, found: Findings) -> Shot:
        """From a z-stack, or from the one frame of a lensless camera."""
        kernel, stride, sides = self.sensing.array, self.options.stride or 1, variable.sides
        if len(sides) > 3 or variable.shape[:2] == (1, 3):
            raise ValueError(
                f"the point-spread function has {len(kernel)} depths, so it takes one grey z-stack "
                f"or frame, and not {variable}: save each channel and time on its own"
            )
        y = variable.load().reshape(sides)
        if len(sides) == 3:
            axis = {"first": -1, "last": 0}.get(self.options.measurement_axis or "")
            y = np.moveaxis(y, _plane_axis(variable) if axis is None else axis, 0)
        y = self._binned(self._above_dark(y, variable))
        field = (*y.shape[:-2], *(stride * side for side in y.shape[-2:]))
        boundary, shape, window = self._scene(field, kernel.shape[-y.ndim :], found)
        depth, shape = ("convolved", shape) if y.ndim == 3 else ("summed", (len(kernel), *shape))
        check_array_shape(shape)
        found.notes.append(
            f"it was taken for a z-stack of {len(y)} planes, by default with --bounds 0 none"
            if y.ndim == 3
            else f"it was taken for the sum of {len(kernel)} depths, one for each plane of --psf"
        )
        operator = LabOperator(f"psf {boundary} {stride} {depth}", shape, digest_of_array(kernel))
        settings = {"boundary": boundary.replace("open", "valid"), "stride": stride, "depth": depth}
        build = partial(catalogue.from_array, "convolution", kernel, shape, **settings)
        return Shot(
            y.reshape(1, -1), operator, build, window, is_stack=True, is_z_stack=y.ndim == 3
        )

    def _scene(
        self, field: tuple[int, ...], taps: tuple[int, ...], found: Findings
    ) -> tuple[str, tuple[int, ...], tuple[slice, ...] | None]:
        """The boundary, the shape of what is recovered, and the part of that to keep."""
        boundary = self.options.boundary
        if boundary is None:
            lensless = any(2 * k > side for k, side in zip(taps, field, strict=True))
            boundary = "zero" if lensless else "open"
            if lensless:
                found.notes.append(
                    "the point-spread function is wide, so the scene was taken to be dark outside "
                    "the frame, as for a lensless camera; --boundary chooses"
                )
        found.choices["boundary"] = boundary
        shape, window = field, None
        if boundary in ("open", "valid"):
            shape = tuple(side + k - 1 for side, k in zip(field, taps, strict=True))
        if boundary == "open":
            margins = [(k - 1) // 2 for k in taps]
            window = tuple(slice(m, m + side) for m, side in zip(margins, field, strict=True))
        check_image_shape(shape[-2:])
        return boundary, shape, window

    def _frames(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """Binned, with the colour filters if each pixel still has one."""
        if not self._filters:
            y = self._binned(y)
            if not self.options.bayer and y.shape[1] == 1 and mosaic.shows_mosaic(y[0, 0]):
                raise ValueError(
                    "its pixels alternate as those of a raw colour frame do: pass --bayer with the "
                    "filters of its top left 2x2 pixels, such as --bayer rggb, or --bayer none if "
                    "the sensor is grey"
                )
            return y, None
        if y.shape[1] > 1:
            raise ValueError("--bayer is for raw frames, and this one has three channels")
        filters = mosaic.filters(self._filters, y.shape[2:])
        if (self.options.bin or 1) == 1:
            return y, filters
        return self._binned(np.where(filters, y, 0)) / self._binned(single_precision(filters)), None

    def _binned(self, array: np.ndarray) -> np.ndarray:
        """Means of squares of pixels. What is left at the right and the bottom is dropped."""
        size = self.options.bin or 1
        rows, columns = (side // size for side in array.shape[-2:])
        if not rows or not columns:
            raise ValueError(f"--bin {size} is more than a side of {dimensions(array.shape[-2:])}")
        squares = array[..., : rows * size, : columns * size]
        return squares.reshape(*array.shape[:-2], rows, size, columns, size).mean((-3, -1))


def _through_filters(build: Callable[[], Any], filters: np.ndarray) -> "Operator":
    from torch_turboamp.io.lab.linear_maps import MosaicConvolution

    return MosaicConvolution(build(), filters)


def _plane_axis(variable: Variable) -> int:
    """The pages of a TIFF file are its planes, however many."""
    return 0 if variable.axes == "syx" and variable.sides[-1] != 3 else plane_axis(variable)


def _planes(variable: Variable) -> int:
    return variable.sides[_plane_axis(variable)] if len(variable.sides) == 3 else 1


def _centred(kernel: np.ndarray, notes: list[str], is_volume: bool) -> np.ndarray:
    """(planes, h, w) with a sum of one, its origin at the centre, and no empty border."""
    check_finite(kernel, "its entries")
    kernel = kernel[:1] if (kernel == kernel[0]).all() and not is_volume else kernel
    sums = kernel.sum(None if is_volume else (1, 2), keepdims=True, dtype=float)
    if (sums <= 0).any():
        raise ValueError("a point-spread function must have a positive sum: check it, and --dark")
    kernel = (kernel / sums).astype(np.float32)
    lit = np.abs(kernel).max(0) > _NEGLIGIBLE * np.abs(kernel).max()
    height, width = lit.shape
    if lit[0, 0] and lit[-1, -1] and not (lit[height // 2].any() or lit[:, width // 2].any()):
        notes.append("it lies around the corners, as an FFT takes it, and was moved to the centre")
        kernel, lit = np.fft.fftshift(kernel, (1, 2)), np.fft.fftshift(lit)
        if is_volume and np.abs(kernel).max((1, 2)).argmax() == 0:
            kernel = np.fft.fftshift(kernel, 0)
    rows, columns = (
        slice(max(0, side // 2 - reach), side // 2 + reach + 1)
        for side, used in zip(lit.shape, np.nonzero(lit), strict=True)
        for reach in [np.abs(used - side // 2).max()]
    )
    return np.ascontiguousarray(kernel[:, rows, columns])

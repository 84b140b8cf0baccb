"""``--trajectory``: MRI samples that lie off the grid, on spokes or spirals."""

import math
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_turboamp._limits import check_image_shape, dimensions
from torch_turboamp.io.checks import reading
from torch_turboamp.io.formats.cfl import COIL_AXIS, TIME_AXIS, placements
from torch_turboamp.io.lab import kspace_axes
from torch_turboamp.io.lab.coils import CoilFiles
from torch_turboamp.io.lab.instrument import (
    Findings,
    Instrument,
    LabOperator,
    Shot,
    digest_of_array,
)
from torch_turboamp.io.lab.options import Shape, TrajectoryOptions
from torch_turboamp.io.lab.sensing import Sensing, find_array
from torch_turboamp.io.variables import Variable, check_finite, single_precision

if TYPE_CHECKING:
    from torch import Tensor

    from torch_turboamp.operators import NonCartesian

_BART_TIME_AXES = TIME_AXIS, TIME_AXIS + 1
_EDGE = 0.5 * 1.01  # cycles per pixel, with room for a measured trajectory's error
_LEAST_REACH = 0.1  # cycles per pixel; a trajectory that ends before is in other units


class TrajectoryScanner(Instrument):
    options: TrajectoryOptions
    sensing: Sensing
    causes = (
        "that --trajectory is the one that was played, in its order; --trajectory-units, "
        "--shape for the field of view, and --axes for the coils"
    )
    _usual_name = r"^(k_?space|ksp|k?data|samples|raw)$"

    def __init__(self, options: TrajectoryOptions) -> None:
        super().__init__(options)
        self._coils = CoilFiles(options)
        with reading(options.trajectory):
            chosen, notes = find_array(
                options.trajectory,
                options.decimal,
                lambda variable: _coordinates(variable) is not None,
                name=options.trajectory_variable,
                wanted="a trajectory: complex, or with two or three coordinates along one end",
                flag="--trajectory-variable",
                prefer="traj|coord|^k$",
            )
            units = options.trajectory_units or ("fov" if chosen.bart_axes else "pixel")
            points, self._shape = _in_cycles_per_pixel(_planar(chosen), units, options.shape)
        # BART's axes along which the trajectory changes, and their lengths. They are its last.
        pairs = zip(chosen.bart_axes, chosen.sides, strict=False)
        self._changing = {axis: side for axis, side in pairs if axis > COIL_AXIS}
        self._sample_sides = points.shape[: -1 - len(self._changing)]
        choices = {"trajectory_variable": chosen.name, "trajectory_units": units}
        self.sensing = Sensing(
            points, options.trajectory, chosen.name, notes, choices | {"shape": self._shape}
        )

    @property
    def own_arrays(self) -> list[Sensing]:
        return [*super().own_arrays, *self._coils.arrays]

    def _sample_axes(self, variable: Variable) -> range | None:
        """Among its axes that are longer than 1, those that run along the trajectory."""
        wanted, sides = self._sample_sides, variable.sides
        starts = [n for n in range(len(sides)) if sides[n : n + len(wanted)] == wanted]
        if not starts:
            return None
        start = starts[0] if variable.bart_axes else starts[-1]
        return range(start, start + len(wanted))

    def _fits(self, variable: Variable) -> bool:
        return self._sample_axes(variable) is not None

    def _wanted(self) -> str:
        size = dimensions(self._sample_sides)
        return f"{size} samples for each coil, to match {self.sensing.path.name}"

    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]:
        along, sides = self._sample_axes(variable), variable.sides
        assert along is not None
        k = single_precision(variable.load()).reshape(sides)
        if not np.iscomplexobj(k):
            raise ValueError(f"{variable} is real, and k-space is complex: save it so")
        others = [axis for axis in range(k.ndim) if axis not in along]
        coils = self._coil_axes(variable, others, found)
        slices = [axis for axis in others if axis not in coils]
        counted = {(variable.bart_axes or range(k.ndim))[axis]: sides[axis] for axis in slices}
        points = self._points(counted, variable)
        k = k.transpose(*slices, *coils, *along).reshape(*counted.values(), -1, points.shape[-2])
        # Frames with spokes of their own get their maps from all frames together.
        pooled = [axis in self._changing and axis in _BART_TIME_AXES for axis in counted]
        noise = self._coils.noise(variable, k.shape[-2])
        given = self._given_maps(math.prod(counted.values()), k.shape[-2], found)
        shots: list[Shot] = []
        calibrations: dict[tuple[int, ...], tuple[Callable[[], Any], str]] = {}
        for index in np.ndindex(*counted.values()):
            group = tuple(n for n, pool in zip(index, pooled, strict=True) if not pool)
            if group not in calibrations:
                frames = [slice(None) if pool else n for n, pool in zip(index, pooled, strict=True)]
                find = partial(_coil_maps, k[*frames], points[*frames], self._shape)
                digest = digest_of_array(k[*frames]) if coils else ""
                calibrations[group] = cache(find) if any(pooled) else find, digest
            maps, digest = calibrations[group]
            samples, digest = k[index], digest_of_array(points[index]) + digest
            if given:
                maps = given[len(shots) % len(given)]
            digest += "".join(digest_of_array(own.array) for own in self._coils.arrays)
            operator = LabOperator(f"trajectory {len(samples)}", self._shape, digest)
            build = partial(_operator, samples, points[index], self._shape, maps, noise)
            shots.append(Shot(samples.reshape(1, -1), operator, build))
        if not variable.bart_axes:
            return shots
        places = placements((0, 1), self._shape, counted)
        return [shot._replace(placement=place) for shot, place in zip(shots, places, strict=True)]

    def _given_maps(self, slices: int, coils: int, found: Findings) -> list[Callable[[], Any]]:
        """What makes each slice's maps from ``--maps``, or those of all; or nothing."""
        given = self._coils.sensitivities("scyx", (slices, coils, *self._shape), found)
        if given is None:
            return []
        array = kspace_axes.as_slices(given.array, given.axes)
        if array[:, 1:].any():
            found.notes.append("only the first set of --maps was used")
        if not given.is_kspace:
            return [one[0].copy for one in array]
        array = kspace_axes.resized(array, (*array.shape[:3], *self._shape))
        return [cache(partial(_from_reference, one[0])) for one in array]

    def _points(self, counted: dict[int, int], variable: Variable) -> np.ndarray:
        """(..., n, 2), for images that are ``counted`` along these axes."""
        if self._changing.items() - counted.items():
            raise ValueError(
                f"the trajectory has {dimensions(tuple(self._changing.values()))} frames along "
                f"BART's dimension {', '.join(map(str, self._changing))}, and {variable} has not: "
                "take one of them, as bart slice does"
            )
        points = self.sensing.array.reshape(math.prod(self._sample_sides), -1, 2).swapaxes(0, 1)
        points = points.reshape(*(self._changing.get(axis, 1) for axis in counted), -1, 2)
        return np.broadcast_to(points, (*counted.values(), *points.shape[-2:]))

    def _coil_axes(self, variable: Variable, others: list[int], found: Findings) -> list[int]:
        if letters := self.options.axes:
            named = [letter for letter in letters if letter not in "yx"]
            if len(named) != len(others) or set(named) - set("sc"):
                raise ValueError(
                    f"--axes {letters} does not fit {variable}: give yx for the samples, and "
                    "s or c for each other axis"
                )
            return [axis for axis, letter in zip(others, named, strict=True) if letter == "c"]
        if variable.bart_axes:
            return [axis for axis in others if variable.bart_axes[axis] == COIL_AXIS]
        if len(others) > 1:
            raise ValueError(f"name the slices and coils of {variable} with --axes, such as scyx")
        if others:
            found.choices["axes"] = "yxc" if others[0] else "cyx"
            found.notes.append(
                f"{variable} was taken for {variable.sides[others[0]]} coils; "
                "if they are slices, pass --axes syx"
            )
        return others


def _coil_maps(samples: np.ndarray, points: np.ndarray, shape: Shape) -> "Tensor":
    """From the samples (..., coils, n) at the points (..., n, 2) of any number of frames."""
    from torch_turboamp.operators._arrays import as_tensor
    from torch_turboamp.operators._joint_maps import find_maps

    by_coil = as_tensor(samples).movedim(-2, 0).flatten(1)
    return find_maps(by_coil, as_tensor(points).reshape(-1, 2), shape)


def _from_reference(kspace: np.ndarray) -> "Tensor":
    from torch_turboamp.operators import MultiCoil

    return MultiCoil.calibrate(kspace, sets=1)[0].maps


def _operator(
    samples: np.ndarray, points: np.ndarray, shape: Shape, maps: Callable[[], Any], noise: Any
) -> "NonCartesian":
    from torch_turboamp.operators import NonCartesian

    trajectory = points.astype(np.float32)
    return NonCartesian.calibrate(samples, trajectory, shape, maps=maps(), noise=noise)[0]


def _coordinates(variable: Variable) -> np.ndarray | None:
    """(..., 2 or 3), if it can be a trajectory."""
    sides = variable.sides
    if not sides:
        return None
    array = variable.load().reshape(sides)
    if np.iscomplexobj(array):
        return np.stack([array.real, array.imag], -1)
    ends = [end for end in ((0,) if variable.bart_axes else (-1, 0)) if sides[end] in (2, 3)]
    return np.moveaxis(array, ends[0], -1) if ends and len(sides) > 1 else None


def _planar(variable: Variable) -> np.ndarray:
    points = _coordinates(variable)
    assert points is not None
    check_finite(points, "its coordinates")
    if points[..., 2:].any():
        raise ValueError("it is a 3-D trajectory, and only planar ones are read")
    if COIL_AXIS in variable.bart_axes:
        raise ValueError("it differs between coils, along BART's dimension 3")
    return points[..., :2].astype(float)


def _in_cycles_per_pixel(
    points: np.ndarray, units: str, shape: Shape | None
) -> tuple[np.ndarray, Shape]:
    reach = float(np.abs(points).max())
    if shape is None:
        if units != "fov":
            raise ValueError(
                "it does not say how large the image is: pass --shape HxW, or "
                "--trajectory-units fov if it is in cycles per field of view, as BART's are"
            )
        shape = (2 * math.ceil(round(reach, 3)),) * 2
    check_image_shape(shape)
    points = points / {"pixel": 1, "radians": 2 * math.pi, "fov": np.array(shape)}[units]
    if not _LEAST_REACH < np.abs(points).max() <= _EDGE:
        raise ValueError(
            f"it reaches {reach:.3g}, which is {np.abs(points).max():.3g} cycles per pixel of a "
            f"{dimensions(shape)} image, whose k-space ends at 0.5: "
            "pass --trajectory-units pixel, radians or fov, and check --shape"
        )
    return points, shape

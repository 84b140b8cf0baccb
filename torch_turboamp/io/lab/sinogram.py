"""``--angles``, ``--arc`` and ``--sinogram``: the views of a CT scan, as counts or integrals."""

import math
import re
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torch_turboamp._limits import check_image_shape, dimensions
from torch_turboamp.io.checks import FileError, reading
from torch_turboamp.io.formats import list_variables
from torch_turboamp.io.lab.choice import choose, listed
from torch_turboamp.io.lab.grids import as_grid
from torch_turboamp.io.lab.instrument import (
    Findings,
    Instrument,
    LabOperator,
    Shot,
    digest_of_array,
)
from torch_turboamp.io.lab.options import SinogramOptions, flag
from torch_turboamp.io.lab.sensing import Sensing
from torch_turboamp.io.signatures import HDF5_SUFFIXES
from torch_turboamp.io.variables import Variable, check_finite, single_precision
from torch_turboamp.operators import Tomography
from torch_turboamp.operators._projector import MOST_KEPT, Beam
from torch_turboamp.operators._rotation_axis import WIDER, Found, find_axis, open_ends, richest
from torch_turboamp.operators._sinogram import binned, line_integrals, looks_like_radians

_ANGLES = r"(theta|angles?|degrees|radians)\W*(\w*\W)?$"
_FIELDS = {"white": r"white|flat|bright|open_?beam", "dark": r"dark"}
# The shadow of a pixel as wide as a bin touches about this many bins.
_WEIGHTS_PER_PIXEL = 2.2
# Of the sinogram's total may lie where the image casts no shadow, before that is pointed out.
_OUTSIDE = 0.05


def is_data_exchange(path: Path) -> bool:
    """Whether it is a CT scan in the layout of that name, and so needs no flag."""
    if path.suffix.lower() not in HDF5_SUFFIXES:
        return False
    try:
        with reading(path):
            names = {variable.name for variable in list_variables(path)[0]}
    except FileError:  # it is reported when it is read as an input
        return False
    return "exchange/data" in names and bool(names & {"exchange/theta", "exchange/data_white"})


class Tomograph(Instrument):
    options: SinogramOptions
    takes_images = True
    causes = (
        "the angles and --angle-units, --axis, the lengths of a fan beam and --clockwise, that the "
        "image covers the object, and that counts have a white field"
    )
    _usual_name = r"sino|proj|counts|(^|[/.])data$"

    def __init__(self, options: SinogramOptions) -> None:
        super().__init__(options)
        for name in _FIELDS:
            if None not in (getattr(options, name), getattr(options, f"{name}_field")):
                raise ValueError(f"{flag(name)} does not go with {flag(name)}-field")
        if options.arc and (options.angles or options.angles_variable or options.angle_units):
            raise ValueError("--arc gives the angles, in degrees: leave out the flags for a list")
        if options.measurement_axis:
            raise ValueError("a sinogram takes --view-axis, and not --measurement-axis")
        if options.bin and options.bin > 1:  # the energy of the triangle that averages them
            self.noise_gain = 2 / (3 * options.bin)
        if options.angles:
            with reading(options.angles):
                variables = list_variables(options.angles, options.decimal)[0]
                chosen = self._angles_among(variables, named=False)
                angles, choices = _loaded_angles(chosen), {"angles_variable": chosen.name}
            self.sensing = Sensing(angles, options.angles, chosen.name, [*chosen.notes], choices)
        paths = {"white": options.white_field, "dark": options.dark_field}
        self._fields = {name: self._read_field(name, path) for name, path in paths.items() if path}
        self._beside: list[Variable] = []  # the arrays of the input that is being read
        self._axes: dict[tuple[str, str], Found] = {}  # an input is read to plan, and to solve

    @property
    def own_arrays(self) -> list[Sensing]:
        return [*super().own_arrays, *self._fields.values()]

    def _angles_among(self, variables: list[Variable], *, named: bool) -> Variable:
        def fits(variable: Variable) -> bool:
            known = self.options.angles_variable or re.search(_ANGLES, variable.name, re.I)
            return len(variable.sides) == 1 and bool(known or not named)

        wanted = "a list of angles" + " (or pass --angles FILE or --arc DEGREES)" * named
        name = self.options.angles_variable
        choice = partial(choose, name=name, wanted=wanted, flag="--angles-variable", prefer=_ANGLES)
        return choice([v if len(v.sides) == 1 else _angle_column(v) for v in variables], fits)

    def _read_field(self, name: str, path: Path) -> Sensing:
        with reading(path):
            variables = list(map(as_grid, list_variables(path, self.options.decimal)[0]))
            chosen = variables[0] if len(variables) == 1 else _field_among(variables, name)
            if chosen is None:
                raise ValueError(
                    f"expected one array, or one with {name} in its name; found {listed(variables)}"
                )
            return Sensing(_counts(chosen), path, chosen.name, [*chosen.notes], {})

    def _convert(self, variables: list[Variable]) -> list[Variable]:
        self._beside = variables
        return super()._convert(variables)

    def _view_axes(self, variable: Variable) -> list[int]:
        """Those of its sides that could count the views, the likeliest first."""
        sides, stated = variable.sides, self.options.view_axis
        axes = [axis for axis in range(len(sides)) if stated in (None, axis)]
        count = len(self.sensing.array) if self.sensing else None
        return [axis for axis in axes if count in (None, sides[axis])]

    def _fits(self, variable: Variable) -> bool:
        is_field = any(_is_field(variable, name) for name in _FIELDS) and not self.options.variable
        shaped = len(variable.sides) in (2, 3) and 0 not in variable.shape
        return shaped and not is_field and bool(self._view_axes(variable))

    def _wanted(self) -> str:
        views = len(self.sensing.array) if self.sensing else "views"
        stated = "" if (axis := self.options.view_axis) is None else f", for --view-axis {axis}"
        return f"a sinogram ({views}, bins), or a stack ({views}, slices, bins){stated}"

    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]:
        options, (angles, views) = self.options, self._views(variable, found)
        white, dark = (self._field(name, found) for name in _FIELDS)
        stored = _counts(variable) * np.float32(variable.unit if white is None else 1)
        y = line_integrals(torch.from_numpy(stored), views, white, dark)
        lengths = options.source_distance, options.detector_distance or 0
        beam = Beam((1, 1), y.shape[2], *lengths, 1, options.bin_size or 1)
        if (factor := options.bin or 1) > beam.bins:
            raise ValueError(f"--bin {factor} is more than the sinogram's {beam.bins} bins")
        axis = self._axis(y, angles, beam, found)
        bins, spare = divmod(beam.bins, factor)
        y = binned(y, factor)
        axis, size = (axis + spare / 2) / factor, factor * beam.bin_size
        pixel = options.pixel_size or size / beam.magnification
        beam = beam._replace(bins=bins, bin_size=size, pixel_size=pixel)
        beam, window = self._with_image(beam, axis, richest(y), found)
        if white is None and _is_bright_at_both_ends(richest(y)):
            found.notes.append(
                "the views are brightest at their ends, as counts are. If no logarithm has been "
                "taken, pass --white-field FILE or --white COUNTS"
            )
        build = partial(Tomography, angles, *beam, axis)
        build()  # it holds nothing yet, and checks the geometry
        kind = f"tomography {beam[1:]} {axis} {window}"
        operator = LabOperator(kind, beam.shape, digest_of_array(angles))
        return [Shot(one.reshape(1, -1), operator, build, window) for one in y.numpy()]

    def _views(self, variable: Variable, found: Findings) -> tuple[np.ndarray, int]:
        """The angles in degrees, and which of the array's sides counts them."""
        options, sides, axes = self.options, variable.sides, self._view_axes(variable)
        if options.arc:
            angles = np.arange(sides[axes[0]]) * (options.arc / sides[axes[0]])
        else:
            if self.sensing:
                angles = self.sensing.array
            else:
                angles = _loaded_angles(self._angles_among(self._beside, named=True))
            if not (axes := [axis for axis in axes if sides[axis] == len(angles)]):
                raise ValueError(f"{variable} has no axis for the {len(angles)} angles")
            if not (units := options.angle_units):
                units = "radians" if looks_like_radians(torch.from_numpy(angles)) else "degrees"
                if units == "radians":
                    found.notes.append("the angles were taken for radians; --angle-units chooses")
            found.choices["angle_units"] = units
            angles = np.degrees(angles) if units == "radians" else angles
        if len(axes) > 1 and variable.name != "exchange/data":
            found.notes.append(
                f"axis {axes[0]} of {variable} was taken to count the views; --view-axis chooses"
            )
        found.choices["view_axis"] = axes[0]
        return single_precision(-angles if options.clockwise else angles), axes[0]

    def _field(self, name: str, found: Findings) -> np.ndarray | float | None:
        if name in self._fields:
            return np.asarray(self._fields[name].array)
        if (level := getattr(self.options, name)) is not None:
            return float(level)
        if own := _field_among(self._beside, name):
            found.notes.append(f"{own} was taken for the {name} field")
        return _counts(own) if own else None

    def _axis(self, y: Tensor, angles: np.ndarray, beam: Beam, found: Findings) -> float:
        if (axis := self.options.axis) is not None:
            if abs(axis) >= beam.bins / 2:
                raise ValueError(
                    f"--axis {axis:g} is off the detector of {beam.bins} bins: count from its "
                    f"centre, so that bin {axis:g} is --axis {axis - (beam.bins - 1) / 2:g}"
                )
            return axis
        key = digest_of_array(y.numpy()), digest_of_array(angles)
        if key not in self._axes:
            self._axes[key] = find_axis(y, torch.from_numpy(angles), beam)
        axis, vague, turns_back = self._axes[key]
        found.choices["axis"] = axis
        found.notes.append(
            f"the axis of rotation was found {axis:+.2f} bins from the detector's centre, at "
            f"{axis + (beam.bins - 1) / 2:.2f} counting from 0"
            + (", but the data hardly show it: if you know it, pass --axis" if vague else "")
        )
        if turns_back:
            change = "leave out" if self.options.clockwise else "pass"
            found.notes.append(f"the data fit the other sense of rotation: {change} --clockwise")
        return axis

    def _with_image(
        self, beam: Beam, axis: float, sinogram: Tensor, found: Findings
    ) -> tuple[Beam, tuple[slice, slice] | None]:
        """The ``beam`` with the shape of the image to solve for, and the part of that to keep."""
        scale, window = beam.bin_size / beam.magnification / beam.pixel_size, None
        if shape := self.options.shape:
            places = (torch.arange(beam.bins) - (beam.bins - 1) / 2 - axis).abs() * scale
            outside = sinogram[:, places > max(shape) / math.sqrt(2)].nansum()
            if outside > _OUTSIDE * sinogram.nansum() > 0:
                found.notes.append(
                    f"the object is wider than the {dimensions(shape)} image, which spoils it: "
                    "raise --shape or --pixel-size"
                )
        elif any(open_ends(sinogram)):
            seen = round((beam.bins + 2 * abs(axis)) * scale)
            side = beam.clear_of_source(max(seen, round(WIDER * beam.bins * scale)))
            margin = max(0, side - seen) // 2
            shape, window = (side, side), (slice(margin, side - margin),) * 2
            found.notes.append(
                f"the object is wider than the detector, so {dimensions(shape)} pixels are "
                "recovered and those in view are kept; --shape chooses"
            )
        else:
            shape = (max(1, round(beam.bins * scale)),) * 2
        check_image_shape(shape)
        if _WEIGHTS_PER_PIXEL * len(sinogram) * math.prod(shape) > MOST_KEPT:
            found.notes.append(
                f"{len(sinogram)} views of {dimensions(shape)} pixels will be slow: --bin 2 is a "
                "quarter of the work"
            )
        return beam._replace(shape=shape), window


def _angle_column(variable: Variable) -> Variable:
    """Of a table: the one whose title names angles, or else all but one that numbers the rows."""
    if variable.table is None:
        return variable
    columns = [column for column in variable.table.columns if column.values is not None]
    named = [column for column in columns if re.search(_ANGLES, column.title, re.I)]
    if len(named) != 1:
        return as_grid(variable)
    return Variable.of_table(variable.name, variable.table._replace(columns=named))


def _loaded_angles(variable: Variable) -> np.ndarray:
    angles = variable.load().ravel()
    if np.iscomplexobj(angles):
        raise ValueError(f"{variable} is complex, and angles are real")
    check_finite(angles, "the angles")
    return angles.astype(float)


def _is_field(variable: Variable, name: str) -> bool:
    own_name = re.split(r"[/.]", variable.name)[-1]
    return bool(re.search(_FIELDS[name], own_name, re.I)) and "theta" not in own_name


def _field_among(variables: list[Variable], name: str) -> Variable | None:
    fields = [v for v in variables if _is_field(v, name) and v.sides and 0 not in v.shape]
    if len(fields) > 1:
        raise ValueError(
            f"several arrays could be the {name} field: {listed(fields)}. Save the right one "
            f"apart, for {flag(name)}-field"
        )
    return fields[0] if fields else None


def _counts(variable: Variable) -> np.ndarray:
    return single_precision(variable.load().reshape(variable.sides)) / np.float32(variable.unit)


def _is_bright_at_both_ends(sinogram: Tensor) -> bool:
    profile = sinogram.nanmean(0)
    profile = profile[profile.isfinite()]
    return len(profile) > 2 and bool(min(profile[0], profile[-1]) > profile.mean().abs())

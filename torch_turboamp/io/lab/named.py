"""``--operator``: single-pixel cameras whose patterns have a name, and no file."""

import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from torch_turboamp import catalogue
from torch_turboamp._limits import check_image_shape, dimensions
from torch_turboamp.catalogue.spec import OperatorSpec
from torch_turboamp.io.lab import repeats
from torch_turboamp.io.lab.choice import noted
from torch_turboamp.io.lab.grids import as_grid
from torch_turboamp.io.lab.instrument import (
    Findings,
    LabOperator,
    Layout,
    Shot,
    arrange,
    digest_of_array,
    layouts,
)
from torch_turboamp.io.lab.logs import LogReader
from torch_turboamp.io.lab.options import NamedOptions, flag
from torch_turboamp.io.lab.roles import SHORTEST_REGULAR
from torch_turboamp.io.lab.single_pixel import COMPLEX_READINGS, SinglePixel
from torch_turboamp.io.variables import Variable, single_precision

if TYPE_CHECKING:
    from torch_turboamp.operators import Operator

_GRID_ORDERINGS = ("natural", "walsh", "sequency")
_GRID = "if it is Hadamard coefficients on their grid, pass --coefficient-grid"


class NamedPatterns(SinglePixel):
    """As many of the catalogue's patterns as there are readings."""

    options: NamedOptions
    causes = (
        "that --ordering, --seed and --shape are those of the patterns that were shown, and that "
        "the first reading belongs to the first pattern; --differential if each pattern is "
        "followed by its inverse; --offset for background light"
    )

    def __init__(self, options: NamedOptions) -> None:
        super().__init__(options)
        _check(options)
        assert options.shape
        self._shape, self._name = options.shape, options.operator
        self._canvas: tuple[int, ...] = self._shape
        if self._name == "hadamard":
            self._canvas = tuple(1 << (side - 1).bit_length() for side in self._shape)
            self.noise_gain /= math.prod(self._canvas)  # it is orthonormal, and patterns are +-1
        self._most = math.prod(self._canvas)

    def _convert(self, variables: list[Variable]) -> list[Variable]:
        if self.options.coefficient_grid:
            return super()._convert(variables)
        converted = LogReader(self.options, None, (), repeats=self.options).convert(variables)
        return [
            noted(new, _GRID) if self._may_be_grid(old) else new
            for old, new in zip(variables, converted, strict=True)
        ]

    def _may_be_grid(self, variable: Variable) -> bool:
        if self._name != "hadamard" or self.options.measurement_axis or len(variable.sides) != 2:
            return False
        sides = as_grid(variable).sides
        return self._within_canvas(sides) and all(
            n >= SHORTEST_REGULAR and n.bit_count() == 1 for n in sides
        )

    def _within_canvas(self, sides: tuple[int, ...]) -> bool:
        return len(sides) == 2 and sides[0] <= self._canvas[0] and sides[1] <= self._canvas[1]

    def _layouts(self, variable: Variable) -> list[Layout]:
        """With no axis given, the readings lie along the longer end."""
        sides = variable.sides or (1,)
        axis = self.options.measurement_axis
        length = {"first": sides[0], "last": sides[-1], None: max(sides[0], sides[-1])}[axis]
        return layouts(variable.shape, [(length,)], axis) if length >= SHORTEST_REGULAR else []

    def _fits(self, variable: Variable) -> bool:
        if self.options.coefficient_grid:
            return self._within_canvas(variable.sides)
        return bool(self._layouts(variable))

    def _wanted(self) -> str:
        if self.options.coefficient_grid:
            return f"a grid of at most {dimensions(self._canvas)} coefficients"
        return f"a row or column of {SHORTEST_REGULAR} or more readings"

    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]:
        options = self.options
        if options.coefficient_grid:
            return [self._from_grid(variable, found)]
        try:
            readings = arrange(variable, self._layouts(variable), found, color=options.color)
        except ValueError as error:
            raise ValueError(f"{error}; {_GRID}") if _GRID in variable.notes else error from None
        if np.iscomplexobj(readings):
            raise ValueError(COMPLEX_READINGS)
        readings = readings.astype(float)
        y = self._combine(readings, options.delay or 0, found)
        count = y.shape[-1]
        settings = self._name, count, options.ordering, options.seed or 0, options.order
        operator = LabOperator(" ".join(map(str, settings)), self._shape, "")
        return self._delayed_shots(
            readings, y, self._combine, operator, partial(self._build, count)
        )

    def _combine(self, y: np.ndarray, delay: int, found: Findings) -> np.ndarray:
        options = self.options
        y = repeats.combine(y, None, options, found.notes, delay=delay)
        if not (options.differential or options.pattern_values) and repeats.look_like_pairs(y):
            raise ValueError(
                "the readings come in pairs of a constant sum, as those of a pattern and its "
                "inverse do: pass --differential, or --pattern-values if they are no such pairs"
            )
        if y.shape[-1] > self._most:
            raise ValueError(
                f"{y.shape[-1]} readings are more than the {self._most} patterns of a "
                f"{dimensions(self._shape)} image: check --shape, --differential and "
                "--samples-per-pattern"
            )
        return self._scaled(y, found)

    def _from_grid(self, variable: Variable, found: Findings) -> Shot:
        """The coefficient of a pattern is at its two numbers. Zero or NaN was not measured."""
        grid = variable.load().reshape(variable.sides)
        if np.iscomplexobj(grid):
            raise ValueError(COMPLEX_READINGS)
        measured = np.nan_to_num(grid) != 0
        if not measured[0, 0]:
            raise ValueError(
                f"the corner of {variable} is empty, and should be the reading of the pattern "
                "that is all ones: save the grid with that at the top left"
            )
        ordering = "natural" if self.options.ordering == "natural" else "walsh"
        down, across = (
            _ordered_rows(ordering, side)[numbers]
            for side, numbers in zip(self._canvas, np.nonzero(measured), strict=True)
        )
        rows = down * self._canvas[1] + across
        y = self._scaled(grid[measured].astype(float)[None, None], found)[0]
        operator = LabOperator("hadamard grid", self._shape, digest_of_array(rows))
        return Shot(y, operator, partial(self._hadamard, len(rows), rows))

    def _scaled(self, y: np.ndarray, found: Findings) -> np.ndarray:
        count = y.shape[-1]
        found.notes.append(
            f"{count} patterns were counted, {count / self._most:.1%} of the full set"
        )
        if self._name == "hadamard":
            y = self._as_signs(y, found) / math.sqrt(self._most)
        return single_precision(y)

    def _as_signs(self, y: np.ndarray, found: Findings) -> np.ndarray:
        """The readings that patterns of -1 and 1 would give. The first pattern is all ones.

        Patterns of 0 and 1 pass half the light, so their readings lie around half of the first.
        """
        if self.options.differential:
            return y
        first, usual = y[..., :1], np.nanmedian(y[..., 1:], axis=-1, keepdims=True)
        values = self.options.pattern_values
        if values is None:
            if np.isnan(first).all():
                binary = np.sum(np.abs(usual)) > np.nanmedian(np.abs(y - usual), axis=-1).sum()
            else:
                binary = np.nansum(usual * first) > np.nansum(first**2) / 4
            values, shown = ("binary", "0 and 1") if binary else ("signs", "-1 and 1")
            found.notes.append(
                f"the patterns were taken to be {shown}; --pattern-values says which"
            )
        found.choices["pattern_values"] = values
        if values == "signs":
            return y
        return np.asarray(2 * y - np.where(np.isnan(first), 2 * usual, first))

    def _build(self, count: int) -> "Operator":
        options, name = self.options, self._name
        if name != "hadamard":
            name = "signs" if name == "binary" and options.differential else name
            return OperatorSpec(name, self._shape, count / self._most, options.seed or 0).build()
        if options.ordering in catalogue.ORDERINGS:
            return self._hadamard(count, options.ordering)
        rows, (height, width) = _ordered_rows(str(options.ordering), self._most), self._canvas
        if options.order == "column":
            rows = rows % height * width + rows // height
        return self._hadamard(count, rows)

    def _hadamard(self, count: int, ordering: Any) -> "Operator":
        draw = catalogue.resolve(catalogue.CATALOGUE["hadamard"].simulated)
        return draw(self._shape, count, seed=self.options.seed or 0, ordering=ordering)


def _check(options: NamedOptions) -> None:
    if not options.shape:
        raise ValueError("--operator needs --shape HxW")
    check_image_shape(options.shape)
    if options.operator == "hadamard" and not options.ordering:
        raise ValueError("--operator hadamard needs --ordering: no file records which was shown")
    for name in ("ordering", "pattern_values", "coefficient_grid"):
        if getattr(options, name) and options.operator != "hadamard":
            raise ValueError(f"{flag(name)} does not go with --operator {options.operator}")
    if options.order == "column" and options.ordering not in ("natural", "walsh"):
        raise ValueError("with --operator, --order column is for --ordering natural or walsh")
    if options.coefficient_grid:
        if options.ordering not in _GRID_ORDERINGS:
            raise ValueError(f"--coefficient-grid needs --ordering {', '.join(_GRID_ORDERINGS)}")
        for name in ("differential", "samples_per_pattern", "delay", "order", "color", "stack"):
            if getattr(options, name):
                raise ValueError(f"--coefficient-grid does not go with {flag(name)}")


def _ordered_rows(ordering: str, size: int) -> np.ndarray:
    """The numbers of the Hadamard matrix's rows, in the "natural" or the "walsh" order."""
    rows = np.arange(size)
    if ordering == "walsh":  # a row with k sign changes is the Gray code of k, read backwards
        bits = size.bit_length() - 1
        gray = rows ^ (rows >> 1)
        rows = np.sum([(gray >> bit & 1) << (bits - 1 - bit) for bit in range(bits)], axis=0)
    return rows

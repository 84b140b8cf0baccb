"""Single-pixel cameras, and any instrument that is given as a matrix."""

import hashlib
import math
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.sparse

from torch_turboamp import catalogue
from torch_turboamp._limits import MAX_VALUES
from torch_turboamp.io.checks import reading
from torch_turboamp.io.lab import repeats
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
from torch_turboamp.io.lab.options import MatrixOptions
from torch_turboamp.io.lab.sensing import Sensing, read_patterns
from torch_turboamp.io.lab.single_pixel import COMPLEX_READINGS, SinglePixel
from torch_turboamp.io.variables import Variable, single_precision

if TYPE_CHECKING:
    from torch_turboamp.operators import Operator

_FEWEST_BLOCKS = 16
_VALUES_AT_ONCE = 2**22


class _Shown(NamedTuple):
    """The matrix that takes an image to its readings, once pairs have been subtracted."""

    patterns: Any
    operator: LabOperator
    halves: bool | None = None  # how the file lays out its pairs, if the readings cannot show it

    @property
    def rows(self) -> int:
        return int(self.patterns.shape[0])


class GivenPatterns(SinglePixel):
    """``--matrix``."""

    options: MatrixOptions
    sensing: Sensing
    _dense_digest = ""
    causes = (
        "that --matrix holds the patterns that were shown, in that order, and that the first "
        "reading belongs to the first pattern; --order for MATLAB's pixel order; --offset or "
        "--differential for background light"
    )

    def __init__(self, options: MatrixOptions) -> None:
        super().__init__(options)
        changed = options.differential or options.pattern_values
        if changed and options.sparse:
            raise ValueError("--sparse does not go with --differential or --pattern-values")
        self.sensing = read_patterns(
            options.matrix,
            options.shape,
            variable=options.matrix_variable,
            axis=options.pattern_axis,
            order=options.order,
            decimal=options.decimal,
            sparse=False if changed else options.sparse,
        )
        self._sparse = scipy.sparse.issparse(self.sensing.array)
        self._shape = options.shape or self.sensing.array.shape[1:]
        self._complex = np.iscomplexobj(self.sensing.array)
        with reading(options.matrix):
            patterns = _with_values(self.sensing.array, options.pattern_values)
        self._shown, self._split = self._as_shown(patterns)
        self._count = self._shown.rows
        self._lengths = repeats.lengths_for(self._count, options)
        if self._split:
            lengths = [*self._lengths, *repeats.lengths_for(self._split.rows, options)]
            self._lengths = list(dict.fromkeys(lengths))

    def _as_shown(self, patterns: Any) -> tuple[_Shown, _Shown | None]:
        """The second is for a file that may list the two parts of each signed pattern."""

        def shown(matrix: Any, halves: bool | None = None) -> _Shown:
            digest = _sparse_digest(matrix) if self._sparse else digest_of_array(matrix)
            kind = "complex matrix" if self._complex and not self.options.real else "matrix"
            return _Shown(matrix, LabOperator(kind, self._shape, digest), halves)

        if not self.options.differential:
            return shown(patterns), None
        split, dark = None, np.abs(patterns).max() / 200
        for halves in (False, True) if len(patterns) % 2 == 0 else ():
            positive, inverse = (
                patterns[p] for p in repeats.split_pairs(len(patterns), halves=halves)
            )
            sums = positive + inverse
            if np.allclose(sums, sums.flat[0], atol=dark):
                return shown(positive - inverse), None  # the file holds the inverses too
            if not split and (np.minimum(np.abs(positive), np.abs(inverse)) <= dark).all():
                split = shown(positive - inverse, halves)
        signed = self._complex or patterns.min() < 0
        return shown(patterns if signed else 2 * patterns - patterns.max()), split

    def former_operator(self) -> LabOperator | None:
        """Journals know a matrix within the limits by the digest of its dense form."""
        matrix = self._shown.patterns
        if not self._sparse or math.prod(matrix.shape) > MAX_VALUES:
            return None
        if not self._dense_digest:
            digest, rows = hashlib.sha256(), 1 + _VALUES_AT_ONCE // matrix.shape[1]
            for start in range(0, matrix.shape[0], rows):
                digest.update(matrix[start : start + rows].toarray().data)
            self._dense_digest = digest.hexdigest()
        return LabOperator("matrix", self._shape, self._dense_digest)

    def _convert(self, variables: list[Variable]) -> list[Variable]:
        names = [path.name for path in self.sensing.files]
        reader = LogReader(self.options, self._count, self._lengths, names, repeats=self.options)
        return reader.convert(variables)

    def _layouts(self, variable: Variable) -> list[Layout]:
        axis = self.options.measurement_axis
        found = (layouts(variable.shape, [(length,)], axis) for length in self._lengths)
        return next(filter(None, found), [])

    def _fits(self, variable: Variable) -> bool:
        return bool(self._layouts(variable)) or self._is_sinogram(variable)

    def _is_sinogram(self, variable: Variable) -> bool:
        """One image's measurements as a plane, for a projector that was saved as sparse."""
        shape = variable.shape
        plane = len(shape) == 2 and min(shape) > 1 and math.prod(shape) == self._count
        return plane and self.sensing.was_sparse and shape != self._shape

    def _wanted(self) -> str:
        axis = self.options.measurement_axis
        along = f"the {axis} axis" if axis else "a row or column"
        return f"{self._lengths[0]} measurements along {along}, to match {self.sensing.path.name}"

    def _hints(self, variables: list[Variable]) -> list[str]:
        sides = [side for variable in variables for side in variable.shape]
        times = next((n // self._count for n in sides if n > 0 == n % self._count), 1)
        if times == 1:
            return []
        pairs = "--differential if each is followed by its inverse, or " * (times == 2)
        return [f"that is {times} for each pattern: pass {pairs}--samples-per-pattern {times}"]

    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]:
        if self._is_sinogram(variable):
            by_column = self.options.order == "column"
            way = "column by column" if by_column else "row by row"
            found.notes.append(f"{variable} was read {way}")
            variable = Variable.of(variable.name, variable.load().ravel("F" if by_column else "C"))
        readings = _signed(
            arrange(variable, self._layouts(variable), found, color=self.options.color)
        )
        shown = self._shown
        if self._split and not self._has_inverses(readings):
            shown = self._split
            found.notes.append(
                "the patterns were taken for the two parts of half as many signed ones"
            )
        combine = partial(self._combine, shown)
        y = combine(readings, self.options.delay or 0, found)
        side = self._shape[0]
        if len(y) >= _FEWEST_BLOCKS and self._shape == (side, side) and not self.options.stack:
            found.notes.append(
                f"it holds {len(y)} images; if they are the blocks of one, pass --block-size "
                f"{side} and that image's --shape"
            )
        return self._delayed_shots(
            readings, y, combine, shown.operator, partial(self._build, shown)
        )

    def _has_inverses(self, readings: np.ndarray) -> bool:
        """Whether there are readings for an inverse of every pattern in the file."""
        samples = self.options.samples_per_pattern or 1
        needed = 2 * self._count * samples
        if readings.shape[-1] == needed:
            return True
        if len(readings) * readings.shape[-1] != needed:
            return False
        return samples > 1 or repeats.are_opposed(*readings)

    def _combine(self, shown: _Shown, y: np.ndarray, delay: int, found: Findings) -> np.ndarray:
        y = repeats.combine(
            y, shown.rows, self.options, found.notes, delay=delay, halves=shown.halves
        )
        y = single_precision(y)
        if self._complex:
            return np.concatenate([y.real, y.imag], -1) if self.options.real else y + 0j
        if np.iscomplexobj(y):
            raise ValueError(COMPLEX_READINGS)
        return y

    def _build(self, shown: _Shown) -> "Operator":
        patterns = shown.patterns
        if self._sparse:
            return catalogue.from_array("sparse", patterns, self._shape)
        if self._complex and self.options.real:
            patterns = np.concatenate([patterns.real, patterns.imag])
        return catalogue.from_array("dense", patterns.reshape(len(patterns), -1), self._shape)


def _with_values(patterns: Any, values: str | None) -> Any:
    if not values:
        return patterns
    high = patterns == patterns.max()
    if not (high | (patterns == patterns.min())).all():
        raise ValueError("--pattern-values needs patterns of two values: leave it out")
    return single_precision(high if values == "binary" else 2 * high - 1)


def _signed(y: np.ndarray) -> np.ndarray:
    """Counts are often unsigned, and their differences would wrap around."""
    return y.astype(float) if y.dtype.kind in "biu" else y


def _sparse_digest(matrix: Any) -> str:
    digest = hashlib.sha256()
    for part in (matrix.indptr, matrix.indices, matrix.data):
        digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()

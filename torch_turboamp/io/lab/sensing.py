"""Reading a lab's sensing matrix or sampling mask, in whichever orientation it was saved."""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from torch_turboamp._limits import MAX_PIXELS, MAX_VALUES, check_image_shape, dimensions
from torch_turboamp.io.checks import NoMeasurements, reading
from torch_turboamp.io.formats import list_variables
from torch_turboamp.io.formats.cfl import parts_of
from torch_turboamp.io.formats.stacks import folder_images
from torch_turboamp.io.lab.choice import choose, join_complex
from torch_turboamp.io.lab.grids import as_grid
from torch_turboamp.io.lab.options import Shape
from torch_turboamp.io.variables import Variable, check_finite, single_precision

_MAX_ROWS = math.isqrt(MAX_VALUES)  # the solver factorises an MxM matrix
# A sparse matrix is made dense up to this size, and from this share of nonzero entries on. Its
# factorisation then takes a fraction of a second, or sparse products would save little.
_SMALL, _FULL = 2**21, 0.1
_FEWEST_LINES = 8


class Sensing(NamedTuple):
    array: Any  # the patterns (M, H, W) or a sparse (M, H * W) matrix, or the mask (H, W)
    path: Path
    variable: str
    notes: list[str]
    choices: Mapping[str, Any]  # the options that would state how it was read
    was_sparse: bool = False
    bart_axes: tuple[int, ...] = ()

    @property
    def files(self) -> Sequence[Path]:
        return folder_images(self.path) if self.path.is_dir() else parts_of(self.path)


def find_array(
    path: Path, decimal: str | None, fits: Callable[[Variable], bool], **choice: Any
) -> tuple[Variable, list[str]]:
    """The one array of a file that fits, and the notes on it. ``choice`` goes to `choose`."""
    variables, notes = list_variables(path, decimal)
    try:
        chosen = choose(join_complex([as_grid(v) for v in variables]), fits, **choice)
    except ValueError as error:
        raise type(error)("; ".join([str(error), *notes])) from None
    return chosen, list(chosen.notes)


def read_patterns(
    path: Path,
    shape: Shape | None,
    *,
    variable: str | None = None,
    axis: str | None = None,
    order: str | None = None,
    decimal: str | None = None,
    sparse: bool | None = False,
    flag: str = "--shape",
) -> Sensing:
    """A matrix or a stack as (M, H, W). ``axis``, "first" or "last", counts the patterns.

    With ``sparse``, it is a SciPy matrix (M, H * W). None keeps one so where that is faster.
    """
    if shape is None:
        wanted = "a stack of square patterns (for anything else, pass --shape HxW)"
    else:
        check_image_shape(shape)
        size = dimensions(shape)
        wanted = f"an Mx{math.prod(shape)} matrix or an Mx{size} stack, for {flag} {size}"
    if axis:
        wanted += f" and --pattern-axis {axis}"

    def axes(candidate: Variable) -> list[str]:
        ends = _pattern_axes(candidate.shape, shape, axis)
        if candidate.axes == "syx" and not axis:  # pictures, unless an array was saved as pages
            pictures = _pattern_axes(candidate.shape, shape, "first")
            return ["first"] if "first" in pictures and ends != ["last"] else ends
        return [end for end in ends if axis in (None, end)]

    with reading(path):
        chosen, notes = find_array(
            path,
            decimal,
            lambda v: bool(axes(v)),
            name=variable,
            wanted=wanted,
            flag="--matrix-variable",
        )
        if len(axes(chosen)) > 1:
            raise ValueError(
                f"the patterns of {chosen} could be counted along either end: "
                "pass --pattern-axis first (a row each) or --pattern-axis last (a column each)"
            )
        last = axes(chosen) == ["last"]
        count = chosen.shape[-1 if last else 0]
        choices = {"matrix_variable": chosen.name, "pattern_axis": "last" if last else "first"}
        if len(chosen.shape) == 2:
            notes += order_notes(path, order)
            choices["order"] = order or "row"
        if chosen.sparse and (sparse or (sparse is None and _is_faster_sparse(chosen, count))):
            assert shape is not None
            matrix = _sparse(chosen, shape, last, order)
            return Sensing(matrix, path, chosen.name, notes, choices, True)
        if count > _MAX_ROWS:
            raise ValueError(
                f"{count:,} patterns are over the limit of {_MAX_ROWS:,}: "
                "average repeated patterns, or use fewer"
            )
        if len(chosen.shape) > 2:
            check_image_shape(chosen.shape[:-1] if last else chosen.shape[1:])
        array = np.moveaxis(chosen.load(), -1 if last else 0, 0)
        if array.ndim == 2:
            assert shape is not None
            array = array.reshape(len(array), *shape, order="F" if order == "column" else "C")
        patterns = single_precision(array.reshape(len(array), *array.shape[-2:]))
        check_finite(patterns, "the matrix's entries")
        if not patterns.any():
            raise ValueError(f"{chosen} is all zero")
        if chosen.unit != 1:  # in pictures, the brightest level passes all the light
            patterns /= patterns.max()
        if sparse:
            raise ValueError(
                f"--sparse needs a matrix that was saved as sparse, and {chosen} is not"
            )
        return Sensing(patterns, path, chosen.name, notes, choices, chosen.sparse)


def read_mask(
    path: Path,
    shape: Shape | None,
    *,
    variable: str | None = None,
    decimal: str | None = None,
    lines: bool = False,
) -> Sensing:
    """(H, W). With ``lines``, a file that has no such mask may hold a row or a column instead."""

    def fits(candidate: Variable) -> bool:
        plane = candidate.shape[-2:]
        sized = len(plane) == 2 and min(plane) > 1 and math.prod(plane) <= MAX_PIXELS
        flat = math.prod(candidate.shape[:-2]) in (1, 3)
        return sized and flat and shape in (None, plane) and _as_mask(candidate) is not None

    def fits_lines(candidate: Variable) -> bool:
        listed = len(candidate.sides) == 1 and _FEWEST_LINES <= candidate.sides[0] <= MAX_PIXELS
        return listed and _as_mask(candidate) is not None

    if shape:
        check_image_shape(shape)
    wanted = f"a {dimensions(shape) if shape else '2-D'} mask of zeros and ones, not all zero"
    find = partial(find_array, path, decimal, name=variable, flag="--mask-variable")
    with reading(path):
        try:
            chosen, notes = find(fits, wanted=wanted)
        except NoMeasurements:
            if not lines:
                raise
            chosen, notes = find(fits_lines, wanted=f"{wanted}, or one of lines", prefer="mask")
        choices = {"mask_variable": chosen.name}
        return Sensing(_as_mask(chosen), path, chosen.name, notes, choices, False, chosen.bart_axes)


def _is_faster_sparse(variable: Variable, count: int) -> bool:
    size = math.prod(variable.shape)
    if count > _MAX_ROWS or size > MAX_VALUES:
        return True
    matrix = variable.load_sparse()
    return size > _SMALL and matrix.nnz < _FULL * size and not np.iscomplexobj(matrix)


def _sparse(variable: Variable, shape: Shape, last: bool, order: str | None) -> Any:
    if max(variable.shape) > MAX_PIXELS:
        raise ValueError(f"{variable} is over the limit of {MAX_PIXELS:,} rows: use fewer")
    matrix = variable.load_sparse()
    if np.iscomplexobj(matrix):
        raise ValueError(f"{variable} is complex, and a matrix that stays sparse must be real")
    matrix = (matrix.T if last else matrix).tocsr().astype(np.float32)
    if order == "column":
        matrix = matrix[:, np.arange(math.prod(shape)).reshape(shape, order="F").ravel()]
    check_finite(matrix.data, "the matrix's entries")
    if not matrix.data.any():
        raise ValueError(f"{variable} is all zero")
    return matrix


def order_notes(path: Path, order: str | None) -> list[str]:
    if order or path.suffix.lower() != ".mat":
        return []
    return [
        "pixels are taken row by row. If MATLAB flattened them, with x(:) or x(mask), "
        "pass --order column; --order row silences this note"
    ]


def _pattern_axes(stored: tuple[int, ...], shape: Shape | None, axis: str | None) -> list[str]:
    """The ends of an array along which it could count two or more patterns."""

    def is_pattern(rest: tuple[int, ...]) -> bool:
        if shape is not None:
            return rest in (shape, (1, *shape), (math.prod(shape),))
        return len(rest) == 2 and (axis is not None or rest[0] == rest[1])

    if len(stored) < 2:
        return []
    ends = {"first": (stored[0], stored[1:]), "last": (stored[-1], stored[:-1])}
    return [end for end, (count, rest) in ends.items() if count > 1 and is_pattern(rest)]


def _as_mask(variable: Variable) -> np.ndarray | None:
    """Zeros and one other value (1, 255), the same in every channel; otherwise None."""
    planes = variable.load().reshape(-1, *variable.shape[-2:])
    taken = planes[planes != 0]
    if taken.size and (taken == taken[0]).all() and (planes == planes[0]).all():
        return np.ascontiguousarray(planes[0] != 0)
    return None

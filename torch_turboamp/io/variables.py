"""What a reader yields: named arrays, whose shapes are known before they are loaded."""

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from torch_turboamp._limits import check_array_shape, dimensions

NUMERIC_KINDS = "biufc"
OVER_RANGE = 9e37  # SCPI instruments send 9.9e37 for an overload, and 9.91e37 for no reading
OR_DROP = ", or pass --drop-invalid to leave such readings out"


class Cells(Collection[str]):
    """A column of text, kept as a few long strings. Cells that were never put are empty."""

    def __init__(self, length: int) -> None:
        self._length, self._parts = length, dict[int, str]()

    def put(self, start: int, cells: Sequence[str]) -> None:
        if any(cells):
            self._parts[start] = "\0".join(cells)

    def __len__(self) -> int:
        return self._length

    def __contains__(self, cell: object) -> bool:
        return any(own == cell for own in self)

    def __iter__(self) -> Iterator[str]:
        end = 0
        for start, part in self._parts.items():
            cells = part.split("\0")
            yield from repeat("", start - end)
            yield from cells
            end = start + len(cells)
        yield from repeat("", self._length - end)


class Column(NamedTuple):
    number: int  # from 1, as a spreadsheet counts
    titles: tuple[str, ...]  # its name, then any unit
    cells: Collection[str]  # of a column of text
    values: np.ndarray | None = None  # of a column of numbers; NaN where a cell is bad
    fault: str | None = None  # the first bad cell
    noun: str = "column"

    @property
    def title(self) -> str:
        return self.titles[0] if self.titles else ""

    def __str__(self) -> str:
        shown = self.title or next((f"{cell[:20]!r}, ..." for cell in self.cells if cell), "")
        return f"{self.noun} {self.number}" + (f" ({shown})" if shown else "")


class Table(NamedTuple):
    columns: list[Column]
    lines: Sequence[int]  # of each row in the file
    notes: list[str]  # on what was left out
    grid: np.ndarray  # the real columns' values are views of this
    slots: dict[int, int]  # the place in ``grid`` of each, by its number

    def side_by_side(self, columns: list[Column]) -> np.ndarray:
        """Their values as (rows, columns), with no copy if they are neighbours."""
        slots = [self.slots.get(column.number, -1) for column in columns]
        if slots and slots[0] >= 0 and slots == list(range(slots[0], slots[0] + len(slots))):
            return self.grid[:, slots[0] : slots[-1] + 1]
        return np.array([column.values for column in columns]).T


class Acquisition(NamedTuple):
    """What a scanner's file says about its k-space."""

    noise: np.ndarray | None = None  # (coils, samples), a noise scan
    # (slices, coils, H, W), a separate scan of the centre; (slices, coils, Z, H, W) in a 3-D scan
    reference: np.ndarray | None = None
    image_shape: tuple[int, int] | None = None  # the central rows and columns that are the image
    spacing: tuple[float, float, float] | None = None  # of slices, rows and columns, in mm
    volumes: int = 1  # echoes, sets and repetitions: the first axis, if there are several


@dataclass(frozen=True)
class Variable:
    """An array in a file.

    Attributes:
        by_name_only: it is a part of another variable, so never a candidate by itself.
        nested: it comes out of a cell or struct array, so a plain variable goes before it.
        sparse: ``fetch`` gives a SciPy sparse matrix.
        unit: the value of one count, where an image's integers were scaled to end at 1.
        axes: a letter for each axis, where the format says what they are.
        bart_axes: the place of each axis among BART's, if it is from a BART file.
        table: the titles and text around the numbers.
        cut_short: its file ends early, so it may have been meant to be longer.
        notes: what the user should know about how it was read.
        choices: the options that would state how it was read.
    """

    name: str
    shape: tuple[int, ...]
    fetch: Callable[[], Any]
    by_name_only: bool = False
    nested: bool = False
    sparse: bool = False
    unit: float = 1.0
    axes: str | None = None
    bart_axes: tuple[int, ...] = ()
    acquisition: Acquisition | None = None
    table: Table | None = None
    cut_short: bool = False
    notes: tuple[str, ...] = ()
    choices: Mapping[str, Any] = field(default_factory=dict)

    @property
    def sides(self) -> tuple[int, ...]:
        """Its shape without the axes of length 1."""
        return tuple(side for side in self.shape if side != 1)

    @classmethod
    def of(cls, name: str, array: Any, **details: Any) -> "Variable":
        sparse = scipy.sparse.issparse(array)
        return cls(name, tuple(array.shape), lambda: array, sparse=sparse, **details)

    @classmethod
    def of_table(cls, name: str, table: Table) -> "Variable":
        """Its columns of numbers, side by side."""
        numeric = [column for column in table.columns if column.values is not None]

        def fetch() -> np.ndarray:
            check_cells(numeric)
            return table.side_by_side(numeric)

        return cls(
            name, (len(table.lines), len(numeric)), fetch, table=table, notes=tuple(table.notes)
        )

    def load(self) -> np.ndarray:
        check_array_shape(self.shape)
        return self.load_sparse().toarray() if self.sparse else np.asarray(self.fetch())

    def load_sparse(self) -> Any:
        """SciPy's compiled loops trust the indices, so these are checked first."""
        matrix = self.fetch()
        if matrix.format in ("csr", "csc", "bsr"):  # the others are checked when they are made
            if (np.diff(matrix.indptr) < 0).any():
                raise ValueError("damaged: the sparse matrix's index is out of order")
            matrix.check_format()
        return matrix

    def __str__(self) -> str:
        return f"{self.name} ({dimensions(self.shape)})"


def check_cells(columns: list[Column], remedy: str = "") -> None:
    for column in columns:
        if column.fault:
            raise ValueError(f"{column}, " * (len(columns) > 1) + column.fault + remedy)


def single_precision(array: np.ndarray) -> np.ndarray:
    """A contiguous float32 or complex64 copy. Values that do not fit become infinite."""
    with np.errstate(over="ignore"):
        return np.array(array, np.complex64 if array.dtype.kind == "c" else np.float32, order="C")


def check_finite(array: np.ndarray, what: str, remedy: str = "") -> None:
    if count := array.size - np.count_nonzero(np.isfinite(array)):
        raise ValueError(
            f"{count} of {what} are NaN, infinite or too large for float32: "
            f"correct or rescale them{remedy}"
        )


def check_readings(y: np.ndarray, remedy: str = "") -> None:
    """``remedy`` is one more way out, for the end of the message."""
    check_finite(y, "the measurements", remedy)
    if len(places := np.flatnonzero(np.abs(y) >= OVER_RANGE)):
        raise ValueError(
            f"reading {places[0] % y.shape[-1] + 1} is {y.flat[places[0]]:.3g}, an instrument's "
            f"code for over-range ({len(places)} in all): measure it again on a wider range{remedy}"
        )

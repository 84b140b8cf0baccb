"""What all instruments share: finding the measurements in a file, and laying them out."""

import copy
import hashlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from torch_turboamp._limits import dimensions
from torch_turboamp.catalogue.spec import OperatorSpec
from torch_turboamp.io.checks import reading
from torch_turboamp.io.formats import list_variables
from torch_turboamp.io.formats.cfl import Placement, placements
from torch_turboamp.io.lab import gaps
from torch_turboamp.io.lab.choice import choose, join_complex
from torch_turboamp.io.lab.grids import as_grid
from torch_turboamp.io.lab.options import ChannelOptions, Options
from torch_turboamp.io.lab.sensing import Sensing
from torch_turboamp.io.measurement import is_measurement
from torch_turboamp.io.variables import Variable

if TYPE_CHECKING:
    from torch_turboamp.operators import Operator

Extent = tuple[int, ...]  # the shape of one image's measurements, as a file may store them


@dataclass(frozen=True)
class LabOperator:
    """Identifies an operator without holding its entries.

    Output journals hold a digest of these fields, so a new field would make them stale. Other
    settings go into ``kind``.
    """

    kind: str
    shape: tuple[int, ...]
    digest: str
    centered: bool = False
    real: bool = False


class Shot(NamedTuple):
    """One image's measurements."""

    y: np.ndarray  # (C, M), with NaN for a reading that is left out
    operator: LabOperator | OperatorSpec
    build: Callable[[], "Operator"]
    window: tuple[slice, ...] | None = None  # what to keep of the result, along its last axes
    transposed: bool = False  # the operator works on the image's transpose
    placement: Placement | None = None
    delayed: Callable[[int], np.ndarray] | None = None  # ``y`` under another ``--delay``
    is_stack: bool = False  # of frames or depths
    is_z_stack: bool = False
    coils: int = 0  # of Cartesian k-space
    spacing: tuple[float, float, float] | None = None  # of slices, rows and columns, in mm
    volumes: int = 1  # echoes, sets and repetitions, among which its file's images are divided


@dataclass
class Findings:
    """How a file was read: in notes for the user, and as the options that would state it."""

    notes: list[str] = field(default_factory=list)
    choices: dict[str, Any] = field(default_factory=dict)


class Layout(NamedTuple):
    axis: str  # "first" or "last": the end of the array that holds one image's measurements
    extent: Extent
    shape: tuple[int, ...]  # the array's, perhaps without its axes of length 1


class Instrument(ABC):
    """Reads files of measurements, as the options of ``turboamp reconstruct`` describe them.

    Attributes:
        sensing: the patterns, mask or point-spread function, if it has a file of them.
        noise_gain: the noise variance of a measurement in a `Shot`, over that in the file.
        takes_images: whether a folder of inputs is searched for pictures too.
        causes: what to check when the measurements do not fit the operator.
        delays: the values of ``--delay`` to try then.
    """

    sensing: Sensing | None = None
    noise_gain = 1.0
    takes_images = False
    causes: str
    delays: Sequence[int] = ()
    _usual_name: str | None = None

    def __init__(self, options: Options) -> None:
        self.options = options
        self._valid = gaps.read_valid(options)

    @property
    def own_arrays(self) -> list[Sensing]:
        """Those that describe it, and are no measurements."""
        return [array for array in (self.sensing, self._valid) if array]

    def for_file(self, **changes: Any) -> "Instrument":
        """The same instrument, with other values for some of its options that are ``per_file``."""
        changed = copy.copy(self)
        changed.options = replace(self.options, **changes)
        return changed

    def former_operator(self) -> LabOperator | None:
        """What an older journal calls this operator, if that differs."""
        return None

    def read(self, path: Path) -> tuple[list[Shot], Findings]:
        with reading(path):
            if is_measurement(path):
                raise ValueError("it describes its own operator: leave out the instrument's flags")
            variables, notes = self._variables(path)
            try:
                chosen = choose(
                    variables,
                    self._fits,
                    name=self.options.variable,
                    wanted=self._wanted(),
                    flag="--variable",
                    prefer=self._usual_name,
                )
            except ValueError as error:
                hints = [] if any(map(self._fits, variables)) else self._hints(variables)
                raise type(error)("; ".join([str(error), *notes, *hints])) from None
            found = Findings([*notes, *chosen.notes], {"variable": chosen.name, **chosen.choices})
            if self.options.allows_gaps:
                chosen = gaps.with_gaps(chosen, self._valid.array if self._valid else None)
            return self._stacked(self._shots(chosen, path, found), found), found

    def _stacked(self, shots: list[Shot], found: Findings) -> list[Shot]:
        if not isinstance(self.options, ChannelOptions) or len(shots) == 1:
            return shots
        first = shots[0]
        grey = len(first.y) == 1 and len(first.operator.shape) == 2
        if not self.options.stack:
            if grey:
                found.notes.append(
                    f"its {len(shots)} images are recovered one by one; if they are bands or "
                    "frames of one scene, --stack recovers them together, which is better"
                )
            return shots
        if not grey:
            raise ValueError("--stack takes grey bands or frames, and these are in colour")
        y = np.concatenate([shot.y for shot in shots])
        return [first._replace(y=y, placement=None)]

    def holds_measurements(self, path: Path) -> bool:
        """Whether a file with one of its own arrays has measurements in it too."""
        with reading(path):
            variables, _ = self._variables(path)
            return any(self._fits(v) for v in variables if not v.by_name_only)

    def _variables(self, path: Path) -> tuple[list[Variable], list[str]]:
        variables, notes = list_variables(path, self.options.decimal)
        if self.options.allows_gaps:
            variables = list(map(gaps.without_faults, variables))
        variables = join_complex(variables)
        own = {array.variable for array in self.own_arrays if path.samefile(array.path)}
        variables = [variable for variable in variables if variable.name not in own]
        return self._convert(variables), notes

    def _convert(self, variables: list[Variable]) -> list[Variable]:
        """With each table as the array that it stands for."""
        return [as_grid(variable) for variable in variables]

    @abstractmethod
    def _fits(self, variable: Variable) -> bool: ...

    @abstractmethod
    def _wanted(self) -> str:
        """What fits, for an error message."""

    def _hints(self, variables: list[Variable]) -> list[str]:
        """Likely reasons why none of these fits."""
        return []

    @abstractmethod
    def _shots(self, variable: Variable, path: Path, found: Findings) -> list[Shot]: ...


def digest_of_array(array: np.ndarray) -> str:
    return hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()


def layouts(stored: tuple[int, ...], extents: Sequence[Extent], axis: str | None) -> list[Layout]:
    """The ways in which an array could hold images whose measurements have one of ``extents``."""
    if 0 in stored:
        return []
    found = []
    for shape in (stored, tuple(side for side in stored if side != 1)):
        for extent in extents:
            if shape == extent:
                return [Layout("last", extent, shape)]
            ends = {"first": shape[: len(extent)], "last": shape[-len(extent) :]}
            found += [
                Layout(end, extent, shape)
                for end, sides in ends.items()
                if sides == extent and axis in (None, end)
            ]
        if found:
            break
    return found


def placed(shots: list[Shot], variable: Variable, layout: Layout) -> list[Shot]:
    """With their places in the BART file whose planes `arrange` made them of, if it is one."""
    axes = list(zip(variable.bart_axes, variable.shape, strict=False))
    first = shots[0]
    if len(layout.extent) != 2 or not axes or len(first.y) > 1 or len(first.operator.shape) > 2:
        return shots
    plane, counted = (axes[:2], axes[:1:-1]) if layout.axis == "first" else (axes[-2:], axes[:-2])
    shape = np.broadcast_to(0, first.operator.shape)[first.window or ()].shape
    places = placements(tuple(axis for axis, _ in plane), shape, dict(counted))
    return [shot._replace(placement=place) for shot, place in zip(shots, places, strict=True)]


def arrange(variable: Variable, ways: list[Layout], found: Findings, *, color: bool) -> np.ndarray:
    """The array as (images, C, *extent), if there is one way to lay it out."""
    layout, *others = ways
    if others:
        raise ValueError(
            f"an image's measurements could lie along either end of {variable}: pass "
            "--measurement-axis first (a column each) or last (a row each)"
        )
    if len(variable.sides) > len(layout.extent):
        found.choices.setdefault("measurement_axis", layout.axis)
    array, count = variable.load().reshape(layout.shape), len(layout.extent)
    if layout.axis == "first":
        array = array.transpose(*range(array.ndim - 1, count - 1, -1), *range(count))
    leading = array.shape[:-count]
    three = leading[-1:] == (3,)
    if color and not three:
        raise ValueError(f"--color needs three channels, not {dimensions(layout.shape)}")
    return array.reshape(-1, 3 if three and (color or len(leading) > 1) else 1, *layout.extent)

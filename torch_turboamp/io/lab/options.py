"""What the user has said about the files: a record for each instrument, a field for each flag."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, ClassVar

Shape = tuple[int, int]


@dataclass(frozen=True, kw_only=True)
class Options:
    """Those of every instrument. The ones in ``per_file`` may differ between a run's inputs."""

    per_file: ClassVar[tuple[str, ...]] = ("variable", "measurement_axis", "decimal")

    variable: str | None = None
    measurement_axis: str | None = None
    decimal: str | None = None
    drop_invalid: bool = False
    valid: Path | None = None
    valid_variable: str | None = None

    @property
    def allows_gaps(self) -> bool:
        """Whether a reading that is NaN is left out, rather than refused."""
        return self.drop_invalid or self.valid is not None


@dataclass(frozen=True, kw_only=True)
class ChannelOptions(Options):
    """Where several sets of measurements may make one image."""

    color: bool = False
    stack: bool = False


@dataclass(frozen=True, kw_only=True)
class ListOptions(ChannelOptions):
    """Where an image's measurements may be a list, such as a column of a log."""

    per_file = (*Options.per_file, "sort_by")

    shape: Shape | None = None
    order: str | None = None
    sort_by: str | None = None


@dataclass(frozen=True, kw_only=True)
class Repeats:
    """How many readings there are for each pattern."""

    differential: bool = False
    samples_per_pattern: int | None = None
    settle: int | None = None


@dataclass(frozen=True, kw_only=True)
class PatternOptions(ListOptions, Repeats):
    per_file = (*ListOptions.per_file, "delay")

    pattern_values: str | None = None
    delay: int | None = None

    @property
    def allows_gaps(self) -> bool:
        return super().allows_gaps or bool(self.delay)


@dataclass(frozen=True, kw_only=True)
class MatrixFile:
    matrix: Path
    matrix_variable: str | None = None
    pattern_axis: str | None = None


@dataclass(frozen=True, kw_only=True)
class MatrixOptions(PatternOptions, MatrixFile):
    real: bool = False
    sparse: bool | None = None


@dataclass(frozen=True, kw_only=True)
class NamedOptions(PatternOptions):
    per_file = (*PatternOptions.per_file, "pattern_values")

    operator: str
    ordering: str | None = None
    seed: int | None = None
    coefficient_grid: bool = False


@dataclass(frozen=True, kw_only=True)
class BlockOptions(ListOptions, MatrixFile):
    per_file = (*ListOptions.per_file, "block_order")

    block_size: int
    block_order: str | None = None


@dataclass(frozen=True, kw_only=True)
class MaskFile:
    mask: Path | None = None
    mask_variable: str | None = None
    mask_lines: str | None = None
    invert_mask: bool = False


@dataclass(frozen=True, kw_only=True)
class Spectrum:
    dc: str | None = None
    origin: str | None = None
    real: bool = False


@dataclass(frozen=True, kw_only=True)
class MaskOptions(ListOptions, MaskFile, Spectrum):
    per_file = (*ListOptions.per_file, "order", "domain", "dc", "origin")

    domain: str | None = None


@dataclass(frozen=True, kw_only=True)
class Coils:
    maps: Path | None = None
    maps_variable: str | None = None
    noise_scan: Path | None = None
    noise_variable: str | None = None


@dataclass(frozen=True, kw_only=True)
class KspaceOptions(Options, MaskFile, Spectrum, Coils):
    per_file = (*Options.per_file, "axes", "dc", "origin", "mask_lines", "cartesian", "sets")

    kspace: bool
    axes: str | None = None
    cartesian: bool = False
    sets: int | None = None
    crop: bool = False
    shape: Shape | None = None  # of the mask
    sort_by: str | None = None  # it has no effect, but scripts pass it with any mask


@dataclass(frozen=True, kw_only=True)
class TrajectoryOptions(Options, Coils):
    per_file = (*Options.per_file, "axes")

    trajectory: Path
    trajectory_variable: str | None = None
    trajectory_units: str | None = None
    kspace: bool = True
    axes: str | None = None
    shape: Shape | None = None


@dataclass(frozen=True, kw_only=True)
class BlurOptions(ChannelOptions):
    per_file = (*Options.per_file, "boundary")

    psf: Path
    psf_variable: str | None = None
    boundary: str | None = None
    stride: int | None = None
    bin: int | None = None
    dark: float | None = None
    bayer: str | None = None
    volume: bool = False


@dataclass(frozen=True, kw_only=True)
class SnapshotOptions(Options):
    snapshot: Path
    mask_variable: str | None = None
    pattern_axis: str | None = None
    dark: float | None = None
    shift: int | None = None
    shift_axis: str | None = None


@dataclass(frozen=True, kw_only=True)
class SinogramOptions(Options):
    per_file = (*Options.per_file, "view_axis", "angle_units", "axis")

    sinogram: bool = True
    angles: Path | None = None
    angles_variable: str | None = None
    angle_units: str | None = None
    arc: float | None = None
    clockwise: bool = False
    view_axis: int | None = None
    source_distance: float | None = None
    detector_distance: float | None = None
    pixel_size: float | None = None
    bin_size: float | None = None
    axis: float | None = None
    shape: Shape | None = None
    bin: int | None = None
    white: float | None = None
    dark: float | None = None
    white_field: Path | None = None
    dark_field: Path | None = None

    @property
    def allows_gaps(self) -> bool:
        return True


# The first of these flags that is given names the instrument.
INSTRUMENTS: dict[str, type[Options]] = {
    "trajectory": TrajectoryOptions,
    "kspace": KspaceOptions,
    "mask": MaskOptions,
    "block_size": BlockOptions,
    "matrix": MatrixOptions,
    "operator": NamedOptions,
    "psf": BlurOptions,
    "snapshot": SnapshotOptions,
    "angles": SinogramOptions,
    "arc": SinogramOptions,
    "sinogram": SinogramOptions,
}
_NEEDS = {
    "block_size": "matrix",
    "valid_variable": "valid",
    "maps_variable": "maps",
    "noise_variable": "noise_scan",
    "detector_distance": "source_distance",
}


def names_of(kind: type[Options]) -> list[str]:
    return [field.name for field in fields(kind)]


NAMES = list(dict.fromkeys(name for kind in INSTRUMENTS.values() for name in names_of(kind)))


def flag(name: str) -> str:
    return f"--{name.replace('_', '-')}"


def given(values: Mapping[str, Any]) -> dict[str, Any]:
    """The options among ``values`` that are set. Only ``sparse`` means something when false."""
    return {
        name: value
        for name, value in values.items()
        if name in NAMES and value is not None and (value is not False or name == "sparse")
    }


def options_for(values: Mapping[str, Any]) -> Options | None:
    """None if ``values`` name no instrument. A flag that would have no effect is an error."""
    values = given(values)
    named = next((name for name in INSTRUMENTS if name in values), None)
    for name, needed in _NEEDS.items():
        if name in values and needed not in values:
            raise ValueError(f"{flag(name)} needs {flag(needed)}")
    for name in values:
        if named is None or name not in names_of(INSTRUMENTS[named]):
            raise ValueError(_misplaced(name, named))
    if named == "kspace" and "mask" not in values:
        for name in values.keys() & {
            "shape",
            "sort_by",
            *(field.name for field in fields(MaskFile)),
        }:
            raise ValueError(f"{flag(name)} needs --mask")
    return INSTRUMENTS[named](**values) if named else None


def _misplaced(name: str, instrument: str | None) -> str:
    if instrument and name in INSTRUMENTS:
        return f"{flag(instrument)} does not go with {flag(name)}"
    takers = [named for named, kind in INSTRUMENTS.items() if name in names_of(kind)]
    takers.sort(key=lambda named: named != "matrix")  # the most common first
    takers = [named for named in takers if named != "block_size" or "matrix" not in takers]
    needs = f"{flag(name)} needs {' or '.join(map(flag, takers))}"
    return f"{needs}, and does not go with {flag(instrument)}" if instrument else needs

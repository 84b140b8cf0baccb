"""One view of both kinds of input: measurement files, and a lab's own arrays."""

import argparse
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

from torch_turboamp.catalogue.spec import OperatorSpec
from torch_turboamp.cli.reconstruct._settings import gather_settings
from torch_turboamp.io.checks import reading
from torch_turboamp.io.lab import open_instrument
from torch_turboamp.io.lab.instrument import Findings, LabOperator, Shot
from torch_turboamp.io.lab.options import flag
from torch_turboamp.io.measurement import read_measurement, rebuild_operator
from torch_turboamp.io.output.encoding import Range
from torch_turboamp.io.output.folder import digest_of

# Planning reads every file, and solving reads it again unless it is among the first of this size.
_KEPT_BYTES, _BYTES_PER_ENTRY = 2**24, 2**12


class Group(NamedTuple):
    """What images must have in common to share a batch."""

    operator: OperatorSpec | LabOperator
    signature: tuple[float, ...]
    channels: int
    coils: int = 0  # of Cartesian k-space, whose slices each have their own mask and maps

    @staticmethod
    def of(shot: Shot) -> "Group":
        operator = shot.operator
        if not (shot.coils and isinstance(operator, LabOperator)):
            return Group(operator, (), len(shot.y))
        return Group(replace(operator, digest=""), (), len(shot.y), shot.coils)


class Frame(NamedTuple):
    """One image's measurements, and what its file says about them."""

    shot: Shot
    group: Group
    found: Findings
    allows_gaps: bool = False  # NaN then stands for a reading that is left out
    noise_variance: tuple[float, ...] = ()
    value_range: Range | None = None
    image_name: str | None = None

    def digest(self, operator: LabOperator | None = None) -> str:
        known = astuple(operator or self.shot.operator), self.noise_variance, self.value_range
        return digest_of(self.shot.y.tobytes(), known)


class Sources:
    def __init__(self, args: argparse.Namespace) -> None:
        self.settings = gather_settings(args)
        self.lab = open_instrument(**self.settings.flags)
        per_file = self.lab.options.per_file if self.lab else ()
        for name in {name for own in self.settings.files.values() for name in own} - set(per_file):
            raise ValueError(
                f"{args.settings}: {flag(name)[2:]} cannot differ between files: "
                "move it to [instrument]"
            )
        if args.save_settings and not self.lab:
            raise ValueError("--save-settings needs an instrument's flags, such as --matrix")
        self._last: tuple[object, list[Frame]] | None = None
        self._kept: dict[object, list[Frame]] = {}
        self._room = _KEPT_BYTES

    @property
    def makes_stacks(self) -> bool:
        """Whether a result is a stack of frames or bands."""
        return bool(self.settings.flags.keys() & {"snapshot", "stack"})

    def read(self, path: Path) -> list[Frame]:
        """The latest file is kept whatever its size, for the sake of files of many images."""
        with reading(path):
            status = path.stat()
        version = path, status.st_ino, status.st_size, status.st_mtime_ns
        if version in self._kept:
            return self._kept[version]
        if self._last is None or self._last[0] != version:
            self._last = None
            content = self._read(path)
            self._last, size = (version, content), content[0].shot.y.nbytes + _BYTES_PER_ENTRY
            # A lab's file may hold far more than its first image.
            if not self.lab and size <= self._room:
                self._kept[version], self._room = content, self._room - size
        return self._last[1]

    def _read(self, path: Path) -> list[Frame]:
        if self.lab:
            lab = self.lab.for_file(**self.settings.files.get(path.resolve(), {}))
            shots, found = lab.read(path)
            gaps = lab.options.allows_gaps
            return [Frame(s, Group.of(s), found, gaps) for s in shots]
        file = read_measurement(path)
        group = Group(file.operator, file.signature, len(file.y))
        build = partial(rebuild_operator, file.operator, file.signature)
        known = file.noise_variance, file.value_range, file.source
        return [Frame(Shot(file.y, file.operator, build), group, Findings(), False, *known)]

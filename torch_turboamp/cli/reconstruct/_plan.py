"""Deciding what there is to do: a task for each image that is not finished yet."""

import argparse
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_turboamp.cli._console import complain, waiting, warn
from torch_turboamp.cli.reconstruct._inputs import find_inputs
from torch_turboamp.cli.reconstruct._references import References
from torch_turboamp.cli.reconstruct._settings import mention_unused, save_settings
from torch_turboamp.cli.reconstruct._sources import Frame, Group, Sources
from torch_turboamp.io.formats.cfl import Placement, header_for, parts_of
from torch_turboamp.io.formats.images import IMAGE_SUFFIXES
from torch_turboamp.io.lab.instrument import Findings, Shot
from torch_turboamp.io.listing import Names, distinct_names, find_files
from torch_turboamp.io.output.encoding import EXTENSIONS
from torch_turboamp.io.output.folder import OutputFolder, digest_of
from torch_turboamp.io.output.nifti import Geometry
from torch_turboamp.io.output.report import REPORT, Row, is_report, stored_row
from torch_turboamp.io.variables import OR_DROP, check_readings

UNCERTAINTY = ".std"


class Task(NamedTuple):
    position: int  # in the report
    path: Path
    frame: int  # among the images of the file
    label: str
    name: str  # of the output, without its extension
    digest: str  # of the input
    reference: Path | None = None
    reference_digest: str | None = None
    is_stack: bool = False
    placement: Placement | Geometry | None = None  # the second for NIfTI

    def key(self, args: argparse.Namespace) -> str:
        """Everything that decides the output's content. An unused option leaves it unchanged."""
        settings = [args.preset, args.iterations, args.noise_variance, args.range]
        if args.bounds or args.offset is not None:
            settings += [args.bounds, args.offset]
        if args.noise_model or args.channels != "joint":
            settings += [args.noise_model, args.channels]
        if isinstance(self.placement, Geometry):
            settings += [self.placement.spacing]
        return digest_of(self.digest, *settings)

    def outputs(self, args: argparse.Namespace) -> dict[str, tuple[str, bool]]:
        """Each file to write, the image first: its format, and whether it is the uncertainty."""
        formats = [args.format, "hdr"] if args.format == "cfl" else [args.format]
        if self.is_stack and args.format == "png":  # the PNG only shows the stack
            formats.append("tiff")
        files = {self.name + EXTENSIONS[kind]: (kind, False) for kind in formats}
        for kind in formats if args.uncertainty else ():
            precise = "tiff" if kind == "png" else kind
            files[self.name + UNCERTAINTY + EXTENSIONS[precise]] = precise, True
        return files


@dataclass
class Plan:
    tasks: dict[Group, list[Task]] = field(default_factory=dict)
    rows: dict[int, Row] = field(default_factory=dict)  # of images finished earlier, or refused
    series: dict[str, list[Task]] = field(default_factory=dict)  # to join, by the output's name


def make_plan(args: argparse.Namespace, sources: Sources, folder: OutputFolder) -> Plan:
    folder.wait_for_turn()
    files = find_inputs(args.inputs, sources, folder)
    references = References(
        find_files(args.reference, IMAGE_SUFFIXES, exclude=folder.owns) if args.reference else []
    )
    own = [path for array in sources.lab.own_arrays for path in array.files] if sources.lab else []
    paired = [part for file in files for part in parts_of(file.path)]
    folder.open([*paired, *references.paths, *own])
    folder.check_replaceable(REPORT, ours=is_report(folder.root / REPORT))

    plan, names = Plan(), Names(("", UNCERTAINTY))
    stems = dict(zip((file.path for file in files), distinct_names(files), strict=True))
    findings: dict[Path, Findings] = {}
    with waiting(f"reading {len(files)} input file(s)", hidden=args.quiet):
        images = list(_images(stems, names, sources, references, findings, args.format))
    mention_unused(sources.settings, findings)
    if args.save_settings and sources.lab:
        save_settings(args, sources.settings, sources.lab, findings)
    series: dict[Path, list[Task]] = {}
    for found in images:
        if isinstance(found, _Refused):
            complain(found.row.message)
            plan.rows[found.position] = found.row
            continue
        group, task = found
        if args.format in ("cfl", "nifti") and task.placement and task.placement.images > 1:
            series.setdefault(task.path, []).append(task)
        try:
            if row := _finished_before(task, args, folder, sources):
                plan.rows[task.position] = row
            else:
                plan.tasks.setdefault(group, []).append(task)
        except (ValueError, OSError) as error:
            plan.rows[task.position] = failure(task, error)
    plan.series = {names.claim(stems[path]): tasks for path, tasks in series.items()}
    return plan


def failure(task: Task, error: object) -> Row:
    """Say what went wrong, and give the row for it."""
    message = str(error)
    if not message.startswith(f"{task.path}: "):
        message = f"{task.label}: {message}"
    complain(message)
    return Row(task.label, message=message)


class _Refused(NamedTuple):
    position: int
    row: Row


def _images(
    stems: dict[Path, str],
    names: Names,
    sources: Sources,
    references: References,
    findings: dict[Path, Findings],
    file_format: str,
) -> Iterator[tuple[Group, Task] | _Refused]:
    """Fills in ``findings`` for each input."""
    position, said = 0, set()
    for path, stem in stems.items():
        try:
            frames = sources.read(path)
        except ValueError as error:
            findings[path] = Findings([str(error).removeprefix(f"{path}: ")])
            yield _Refused(position, Row(str(path), message=str(error)))
            position += 1
            continue
        findings[path] = frames[0].found
        for note in frames[0].found.notes:
            if note not in said:  # the report has them all
                said.add(note)
                warn(f"{path}: {note}")
        count = len(frames)
        for frame, content in enumerate(frames):
            name = names.claim(stem if count == 1 else f"{stem}_{frame:04d}")
            label = str(path) if count == 1 else f"{path}[{frame}]"
            reference = references.match(name, content.image_name)
            if len(stems) == count == len(references.paths) == 1:
                reference = references.paths[0]
            digests = content.digest(), reference, _file_digest(reference)
            try:
                _check(content, can_drop=bool(sources.lab))
            except ValueError as error:
                yield _Refused(position, Row(label, message=f"{label}: {error}"))
            else:
                stack = sources.makes_stacks or content.shot.is_stack
                output = stack, _placement(content.shot, count, stack, sources, file_format)
                yield content.group, Task(position, path, frame, label, name, *digests, *output)
            position += 1


def _placement(
    shot: Shot, count: int, is_stack: bool, sources: Sources, file_format: str
) -> Placement | Geometry | None:
    """Of one of a file's ``count`` images."""
    if file_format != "nifti":
        return shot.placement
    flags = sources.settings.flags
    has_depth = is_stack and "psf" in flags and "stack" not in flags
    return Geometry(shot.spacing, has_depth, count, 1 if count % shot.volumes else shot.volumes)


def _check(frame: Frame, *, can_drop: bool) -> None:
    y = frame.shot.y
    if frame.allows_gaps:
        if np.isnan(y).all(-1).any():
            raise ValueError("no reading is valid: check the file, and --valid")
        y = np.where(np.isnan(y), 0, y)
    check_readings(y, OR_DROP if can_drop and not frame.allows_gaps else "")


def _file_digest(path: Path | None) -> str | None:
    if path is None:
        return None
    with suppress(OSError):  # scoring reports it
        return digest_of(path.read_bytes())
    return "unreadable"


def _finished_before(
    task: Task, args: argparse.Namespace, folder: OutputFolder, sources: Sources
) -> Row | None:
    """`_finished`, also under the name that an older journal has for the operator."""
    try:
        return _finished(task, args, folder)
    except ValueError:
        if not (former := sources.lab and sources.lab.former_operator()):
            raise
    digest = sources.read(task.path)[task.frame].digest(former)
    return _finished(task._replace(digest=digest), args, folder)


def _finished(task: Task, args: argparse.Namespace, folder: OutputFolder) -> Row | None:
    """The row of an earlier run, if it left every file and score that this one asks for."""
    image, *others = (folder.finished(name, task.key(args)) for name in task.outputs(args))
    if image is None or not all(others):
        return None
    if args.format == "cfl" and isinstance(task.placement, Placement):
        header = others[0]  # it may have other dimensions
        if header and header.digest != digest_of(header_for(task.placement.own_sides)):
            return None
    if not (stored := stored_row(image.details)):
        return None
    reference_digest, row = stored[0], stored[1]._replace(input=task.label)
    if row.needs_attention or task.reference_digest not in (None, reference_digest):
        return None
    return row

"""Joining the slices and frames of an input again, into one BART array or NIfTI volume."""

import argparse
from collections.abc import Mapping
from pathlib import Path

from torch_turboamp.cli._console import warn
from torch_turboamp.cli.reconstruct._plan import UNCERTAINTY, Task
from torch_turboamp.io.formats import cfl
from torch_turboamp.io.output import nifti
from torch_turboamp.io.output.encoding import EXTENSIONS
from torch_turboamp.io.output.folder import OutputFolder, digest_of, raise_if_disk_full
from torch_turboamp.io.output.report import Row


def write_series(
    name: str,
    tasks: list[Task],
    rows: Mapping[int, Row],
    args: argparse.Namespace,
    folder: OutputFolder,
) -> None:
    """Each image has its own files already, so whatever prevents this is only a note."""
    extension, first = EXTENSIONS[args.format], tasks[0].placement
    assert first is not None
    if len(tasks) < first.images or not all(rows[task.position].output for task in tasks):
        warn(f"{name}{extension} was not written, since some of its images failed")
        return
    key = digest_of([task.key(args) for task in tasks])
    extensions = [extension, ".hdr"] if args.format == "cfl" else [extension]
    for ending in ("", UNCERTAINTY) if args.uncertainty else ("",):
        files = [name + ending + own for own in extensions]
        parts = [folder.root / f"{task.name}{ending}{extension}" for task in tasks]
        try:
            if None in [folder.finished(file, key) for file in files]:
                folder.commit(dict(zip(files, _joined(tasks, parts), strict=True)), key)
        except (ValueError, OSError) as error:
            raise_if_disk_full(error)
            warn(f"the images were not joined in one array: {error}")


def _joined(tasks: list[Task], parts: list[Path]) -> list[bytes]:
    if isinstance(geometry := tasks[0].placement, nifti.Geometry):
        return [nifti.join_images(parts, geometry)]
    places = [task.placement for task in tasks if isinstance(task.placement, cfl.Placement)]
    whole = cfl.join_images(list(zip(places, parts, strict=True)))
    return [whole, cfl.header_for(places[0].sides)]

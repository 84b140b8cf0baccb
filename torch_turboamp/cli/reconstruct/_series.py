"""Joining the slices and frames of a BART input again, into one array of the same dimensions."""

import argparse
from collections.abc import Mapping

from torch_turboamp.cli._console import warn
from torch_turboamp.cli.reconstruct._plan import UNCERTAINTY, Task
from torch_turboamp.io.formats.cfl import header_for, join_images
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
    places = [task.placement for task in tasks if task.placement]
    if len(places) < places[0].images or not all(rows[task.position].output for task in tasks):
        warn(f"{name}.cfl was not written, since some of its images failed")
        return
    key = digest_of([task.key(args) for task in tasks])
    for ending in ("", UNCERTAINTY) if args.uncertainty else ("",):
        data, header = f"{name}{ending}.cfl", f"{name}{ending}.hdr"
        parts = [folder.root / f"{task.name}{ending}.cfl" for task in tasks]
        try:
            if not all([folder.finished(data, key), folder.finished(header, key)]):
                whole = join_images(list(zip(places, parts, strict=True)))
                folder.commit({data: whole, header: header_for(places[0].sides)}, key)
        except (ValueError, OSError) as error:
            raise_if_disk_full(error)
            warn(f"the images were not joined in one array: {error}")

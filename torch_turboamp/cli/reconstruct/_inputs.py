"""Finding the files of measurements among what was given."""

from pathlib import Path

from torch_turboamp.cli._console import mention_strays, warn
from torch_turboamp.cli.reconstruct._sources import Sources
from torch_turboamp.io.checks import FileError
from torch_turboamp.io.formats import ARRAY_SUFFIXES
from torch_turboamp.io.formats.cfl import parts_of
from torch_turboamp.io.formats.images import IMAGE_SUFFIXES
from torch_turboamp.io.lab.options import KspaceOptions
from torch_turboamp.io.listing import Found, find_files, lateness
from torch_turboamp.io.output.folder import OutputFolder
from torch_turboamp.io.output.report import is_report
from torch_turboamp.io.signatures import is_raw_scan


def find_inputs(given: list[Path], sources: Sources, folder: OutputFolder) -> list[Found]:
    lab, strays = sources.lab, list[Path]()
    takes_scans = not lab or isinstance(lab.options, KspaceOptions)
    found = find_files(
        given,
        ARRAY_SUFFIXES + (IMAGE_SUFFIXES if lab and lab.takes_images else ()),
        include=lambda path: takes_scans and is_raw_scan(path),
        exclude=lambda path: is_report(path) or folder.owns(path),
        on_stray=strays.append,
    )
    # Both files of a BART pair may have been given.
    files = list({parts_of(file.path)[0]: file for file in found}.values())
    known = {part.resolve() for file in files for part in parts_of(file.path)}
    for array in lab.own_arrays if lab else ():
        own = {path.resolve() for path in array.files}
        others = [file for file in files if file.path.resolve() not in own]
        if lab and 0 < len(others) < len(files) and not lab.holds_measurements(array.path):
            files = others
        known |= own
        for note in array.notes:
            warn(f"{array.path}: {note}")
    mention_strays([path for path in strays if path.resolve() not in known])
    # A file may be passed over only beside one of a type that has been searched for longer.
    oldest = min(lateness(file.path) for file in files)
    return [
        file
        for file in files
        if file.path in given or lateness(file.path) == oldest or _is_input(file.path, sources)
    ]


def _is_input(path: Path, sources: Sources) -> bool:
    """A workbook or the like, found beside other inputs, may be the lab's notes.

    A damaged one could have been anything, so it stays and fails.
    """
    try:
        sources.read(path)
    except FileError as error:
        if error.unrelated:
            warn(f"skipped {error}")
            return False
    return True

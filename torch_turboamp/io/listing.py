"""Finding the input files, and giving each a name that no other has."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from torch_turboamp.io.signatures import is_raw_scan

PathLike = str | os.PathLike[str]

# Files of these types give way to the others when names clash, so that a folder that holds both
# keeps the output names which its journal knows. Scanners' raw files give way to these in turn.
LATER_IMAGE_SUFFIXES = (".webp", ".gif", ".pgm", ".ppm", ".pbm")
LATER_ARRAY_SUFFIXES = (".h5", ".hdf5", ".cfl", ".xlsx", ".lvm")

_SYSTEM_FILES = {"thumbs.db", "desktop.ini", ".ds_store", "__macosx", "@eadir"}


class Found(NamedTuple):
    path: Path
    relative: PurePosixPath  # below the folder that was given; the bare name for a file


def find_files(
    paths: PathLike | Iterable[PathLike],
    suffixes: Collection[str],
    *,
    include: Callable[[Path], bool] = lambda path: False,
    exclude: Callable[[Path], bool] = lambda path: False,
    on_stray: Callable[[Path], None] = lambda path: None,
) -> list[Found]:
    """The files given, and those with one of ``suffixes`` below the folders given, each once.

    ``include`` finds files of other types too, and ``on_stray`` hears of the rest. ``exclude``
    hides files and subfolders from the search.
    """
    given = [Path(paths)] if isinstance(paths, str | os.PathLike) else [Path(p) for p in paths]
    found: dict[str, Found] = {}
    for path in given:
        here = []
        if path.is_dir():
            for file in _walk(path, exclude, set()):
                if file.suffix.lower() in suffixes or include(file):
                    here.append(Found(file, PurePosixPath(file.relative_to(path).as_posix())))
                else:
                    on_stray(file)
            if not here:
                raise ValueError(f"{path}: the folder has no {', '.join(suffixes)} file")
        elif not path.exists():
            raise FileNotFoundError(f"{path}: no such file or folder")
        elif not _is_system_file(path):
            here.append(Found(path, PurePosixPath(path.name)))
        for entry in here:
            found.setdefault(os.path.abspath(entry.path), entry)
    if not found:
        raise ValueError(f"no input: give {', '.join(suffixes)} files, or a folder of them")
    return list(found.values())


def distinct_names(files: Sequence[Found]) -> list[str]:
    """Relative paths without the extension. Clashes keep it, or gain their folder's name."""
    choices = []
    for path, relative in files:
        bare = relative.with_suffix("")
        folder = Path(os.path.abspath(path)).parents[len(relative.parts) - 1].name
        choices.append([str(name) for name in (bare, relative, folder / bare, folder / relative)])
    later = [lateness(file.path) for file in files]
    names, claimed = Names(), {}
    for turn in range(3):
        rivals = [row for row, late in zip(choices, later, strict=True) if late <= turn]
        counts = [Counter(fold(row[level]) for row in rivals) for level in range(4)]
        for index, row in enumerate(choices):
            if later[index] == turn:
                free = (n for n, count in zip(row, counts, strict=True) if count[fold(n)] == 1)
                claimed[index] = names.claim(next(free, row[0]))
    return [claimed[index] for index in range(len(files))]


def lateness(path: Path) -> int:
    """0, 1 or 2: a file gives way to those of a lower number."""
    later = path.suffix.lower() in LATER_IMAGE_SUFFIXES + LATER_ARRAY_SUFFIXES
    return 2 if is_raw_scan(path) else int(later)


class Names:
    """Hands out names that stay distinct with any of ``endings`` added, on any file system."""

    def __init__(self, endings: Sequence[str] = ("",)) -> None:
        self._endings = endings
        self._taken: set[str] = set()

    def claim(self, wanted: str) -> str:
        name, number = wanted, 1
        while any(fold(name + ending) in self._taken for ending in self._endings):
            number += 1
            name = f"{wanted}~{number}"
        self._taken.update(fold(name + ending) for ending in self._endings)
        return name


def fold(name: str) -> str:
    """The name as a file system that ignores case and Unicode composition sees it."""
    return unicodedata.normalize("NFC", name).casefold()


def natural_order(name: str) -> tuple[list[str | int], str]:
    """A sort key that puts ``frame2`` before ``frame10``."""
    parts = re.split(r"([0-9]+)", name.casefold())
    return [int(part) if index % 2 else part for index, part in enumerate(parts)], name


def _walk(folder: Path, exclude: Callable[[Path], bool], visited: set[Path]) -> Iterator[Path]:
    visited.add(folder.resolve())
    for path in sorted(folder.iterdir(), key=lambda path: natural_order(path.name)):
        if path.name.startswith(".") or _is_system_file(path) or exclude(path):
            continue
        if not path.is_dir():
            yield path
        elif path.resolve() not in visited:
            yield from _walk(path, exclude, visited)


def _is_system_file(path: Path) -> bool:
    return path.name.lower() in _SYSTEM_FILES or path.name.startswith(("._", "~$"))

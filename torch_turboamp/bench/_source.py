"""A name for the source code that a result came from."""

import functools
from pathlib import Path

from torch_turboamp.bench._records import digest

_SUFFIXES = (".py", ".c", ".cc", ".cpp", ".cu", ".cuh", ".h", ".hpp", ".inc")


@functools.cache
def package_digest(package: Path = Path(__file__).parents[1]) -> str:
    """Of every source file but the command line's, so that a new folder is never missed."""
    names = sorted(
        path.relative_to(package).as_posix()
        for path in package.rglob("*")
        if path.suffix in _SUFFIXES and path.is_file()
    )
    return digest(*((n, (package / n).read_bytes()) for n in names if not n.startswith("cli/")))

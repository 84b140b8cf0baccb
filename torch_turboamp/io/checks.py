"""What every reader shares: errors that name the file."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from torch_turboamp.io.signatures import SIGNATURE_BYTES, other_kind

MAX_TEXT_BYTES = 2**28
CUT_SHORT = "the file is cut short: copy or save it again"

_LONGEST_MESSAGE = 2000  # characters; a file's names and notes must not flood the terminal


class NoMeasurements(ValueError):
    """The file is sound, and holds nothing that is read: it may be a lab's notes."""


class FileError(ValueError):
    """A file that cannot be used. The message starts with its name.

    Attributes:
        unrelated: it is sound but holds no measurements, so a folder search may pass over it.
    """

    unrelated = False


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn whatever a decoder raises on a damaged file into a `FileError` that names it."""
    try:
        if path.stat().st_size == 0 and not path.is_dir():
            raise ValueError("the file is empty")
        yield
    except FileError:
        raise
    except Exception as error:
        unrelated = isinstance(error, NoMeasurements)
        if isinstance(error, OSError) and error.strerror:
            cause = error.strerror
        elif isinstance(error, MemoryError):
            cause = "not enough memory to read it: split it into smaller files"
        elif type(error) is ValueError or unrelated:
            cause = str(error)
        else:
            cause = (
                f"damaged, or not what its extension says ({type(error).__name__}: {error}): "
                "copy or save it again"
            )
        if cause.startswith(("damaged", "unknown file type", CUT_SHORT)):
            with suppress(OSError), path.open("rb") as file:
                if kind := other_kind(file.read(SIGNATURE_BYTES), path.suffix):
                    cause, unrelated = kind, True
        if len(cause) > _LONGEST_MESSAGE:
            cause = f"{cause[: _LONGEST_MESSAGE // 2]} ... {cause[-_LONGEST_MESSAGE // 2 :]}"
        refusal = FileError(f"{path}: {cause}")
        refusal.unrelated = unrelated
        raise refusal from error

"""TIFF pages as arrays. tifffile decodes them, with the codecs of imagecodecs."""

import struct
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import PHOTOMETRIC

from torch_turboamp._limits import check_image_shape
from torch_turboamp.io.checks import CUT_SHORT

_MAGIC = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def is_tiff(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) in _MAGIC


@contextmanager
def open_tiff(path: Path) -> Iterator[tifffile.TiffFile]:
    with tifffile.TiffFile(path) as file:
        if not file.pages:
            raise ValueError("damaged: the TIFF holds no image")
        check_image_shape((file.pages.first.imagelength, file.pages.first.imagewidth))
        _check_chain(file)
        yield file


def _check_chain(file: tifffile.TiffFile) -> None:
    """Each page points to the next. tifffile takes a break for the end, and may follow a loop."""
    handle, layout = file.filehandle, file.tiff

    def number(form: str, place: int) -> int:
        if place + struct.calcsize(form) > handle.size:
            raise ValueError(CUT_SHORT)
        handle.seek(place)
        return int(struct.unpack(form, handle.read(struct.calcsize(form)))[0])

    page, seen = file.pages.first.offset, set()
    while page:
        if page in seen:
            raise ValueError("damaged: its pages lead back to an earlier one. Save it again")
        seen.add(page)
        tags = number(layout.tagnoformat, page)
        page = number(layout.offsetformat, page + layout.tagnosize + tags * layout.tagsize)


def check_compression(page: Any) -> None:
    if page.compression not in tifffile.TIFF.DECOMPRESSORS:
        scheme = getattr(page.compression, "name", page.compression)
        raise ValueError(f"its compression ({scheme}) is not read: save it uncompressed")


def orientation(page: Any) -> int:
    """As EXIF numbers it; 1 is upright."""
    return int(page.tags.valueof("Orientation", 1))


def is_grey(page: Any) -> bool:
    """Whether its samples are levels. ImageJ's colour tables only say how to show those."""
    if page.photometric == PHOTOMETRIC.PALETTE and page.parent.is_imagej:
        return page.colormap is not None and bool((page.colormap != page.colormap[0]).any())
    return page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE)


def holds_booleans(page: Any) -> bool:
    """tifffile tags an array of booleans as white at zero, and stores it unchanged."""
    first = page.parent.pages.first
    return page.bitspersample == 1 and (first.is_shaped or first.software.startswith("tifffile"))


def black_at_zero(pixels: np.ndarray, page: Any) -> np.ndarray:
    if page.photometric != PHOTOMETRIC.MINISWHITE or holds_booleans(page):
        return pixels
    if pixels.dtype.kind == "u":
        return np.asarray(pixels.dtype.type(2**page.bitspersample - 1) - pixels)
    return 1 - pixels if pixels.dtype.kind == "f" else ~pixels

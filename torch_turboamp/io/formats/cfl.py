"""BART's pair of files: complex64 values, column by column, in .cfl, and their sizes in .hdr."""

import math
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torch_turboamp._limits import check_array_shape, dimensions
from torch_turboamp.io.variables import Variable

_DTYPE = np.dtype("<c8")
COIL_AXIS, SET_AXIS, TIME_AXIS, _AXES = 3, 4, 10, 16  # BART's first three axes are spatial


class Placement(NamedTuple):
    """Where an image belongs in an array that has the dimensions of the input."""

    sides: tuple[int, ...]  # of that array
    plane: tuple[int, ...]  # the axes of the image's rows and columns, in rising order
    position: tuple[int, ...]  # along each axis

    @property
    def images(self) -> int:
        return math.prod(self.sides) // math.prod(self.own_sides)

    @property
    def own_sides(self) -> list[int]:
        return [side if axis in self.plane else 1 for axis, side in enumerate(self.sides)]


def placements(
    plane: tuple[int, ...], shape: tuple[int, ...], counted: Mapping[int, int]
) -> list[Placement]:
    """Of images that run through the axes in ``counted``, the last of them fastest."""
    known = {**counted, **dict(zip(plane, shape, strict=True))}
    axes = range(max(_AXES, max(known) + 1))
    sides = tuple(known.get(axis, 1) for axis in axes)
    positions = (dict(zip(counted, index, strict=True)) for index in np.ndindex(*counted.values()))
    return [Placement(sides, plane, tuple(at.get(axis, 0) for axis in axes)) for at in positions]


def parts_of(path: Path) -> list[Path]:
    """The data and the header if ``path`` is either, and otherwise only itself."""
    paired = path.suffix.lower() in (".cfl", ".hdr")
    return [path.with_suffix(".cfl"), path.with_suffix(".hdr")] if paired else [path]


def cfl_variables(path: Path) -> list[Variable]:
    """Either file of the pair may be given. Axes of length 1 are dropped."""
    data, header = parts_of(path)
    for part in (header, data):
        if not part.is_file():
            raise ValueError(f"BART keeps an array in two files, and {part.name} is missing")
    with header.open(errors="replace") as file:
        listed = re.search(r"^# ?Dimensions\s+(\d[\d ]*)", file.read(2**16), re.M)
    if not listed:
        raise ValueError(f"{header.name} is not a BART header: it has no '# Dimensions' line")
    sides = {axis: int(side) for axis, side in enumerate(listed[1].split()) if int(side) != 1}
    shape = tuple(sides.values())
    if math.prod(shape) * _DTYPE.itemsize != data.stat().st_size:
        check_array_shape(shape)
        raise ValueError(
            f"{data.name} is cut short or too long for the {dimensions(shape)} values in its "
            "header: copy both files again"
        )
    spatial = sum(axis < COIL_AXIS for axis in sides)
    others = "".join("c" if axis == COIL_AXIS else "s" for axis in sides if axis >= COIL_AXIS)

    def fetch() -> np.ndarray:
        values = np.fromfile(data, _DTYPE).reshape(shape, order="F")
        return values if values.imag.any() else values.real

    axes = "zyx"[-spatial:] + others if spatial > 1 else None
    return [Variable("array", shape, fetch, axes=axes, bart_axes=tuple(sides))]


def encode_data(image: np.ndarray) -> bytes:
    """Of an image (planes, H, W)."""
    return image.transpose(1, 2, 0).astype(_DTYPE).tobytes(order="F")


def encode_header(image: np.ndarray, placement: Placement | None = None) -> bytes:
    if placement:
        return header_for(placement.own_sides)
    sides = [*image.shape[1:], *[1] * (_AXES - 2)]
    sides[TIME_AXIS] = len(image)
    return header_for(sides)


def header_for(sides: Iterable[int]) -> bytes:
    return f"# Dimensions\n{' '.join(map(str, sides))}\n".encode()


def join_images(parts: list[tuple[Placement, Path]]) -> bytes:
    """The data of one array, from the .cfl files of all its images."""
    whole = np.zeros(parts[0][0].sides, _DTYPE, order="F")
    for place, path in parts:
        spans = zip(place.position, place.own_sides, strict=True)
        image = np.fromfile(path, _DTYPE).reshape(place.own_sides, order="F")
        whole[tuple(slice(start, start + side) for start, side in spans)] = image
    return whole.tobytes(order="F")

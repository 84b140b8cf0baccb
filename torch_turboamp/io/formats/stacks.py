"""Images as arrays: one picture, the pages of one file, or a folder of pictures.

Integers are divided by their type's maximum here, whatever their depth, so a series has one scale.
"""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from functools import cache
from pathlib import Path

import numpy as np
from PIL import ImageSequence
from tifffile import TIFF

from torch_turboamp._limits import check_image_shape, dimensions
from torch_turboamp.io.checks import NoMeasurements, reading
from torch_turboamp.io.formats import images, tiff
from torch_turboamp.io.listing import find_files, natural_order
from torch_turboamp.io.variables import Variable

INVERSE = re.compile(r"(?<![a-z])(neg(ative)?|inv(erse|erted)?|minus|compl(ement)?)(?![a-z])", re.I)


def image_variables(path: Path) -> list[Variable]:
    """(1, C, H, W) for one picture, and (pages, H, W) for several."""
    if stack := _tiff_stack(path) if tiff.is_tiff(path) else _animation(path):
        return [stack]
    stored = images.read_stored(path)
    return [Variable.of("image", images.as_planes(stored)[None], unit=_unit(stored.dtype))]


def folder_images(folder: Path) -> list[Path]:
    """In natural order, with each inverse after its pattern."""

    def place(path: Path) -> tuple[list[str | int], str]:
        return natural_order(INVERSE.sub("~", path.relative_to(folder).as_posix()))

    return sorted((file.path for file in find_files(folder, images.IMAGE_SUFFIXES)), key=place)


def folder_variables(folder: Path) -> list[Variable]:
    paths = folder_images(folder)

    def frames() -> Iterator[tuple[str, np.ndarray]]:
        for path in paths:
            with reading(path):
                stored = images.read_stored(path, grey=True)
            yield path.name, stored

    return [_stack(len(paths), next(frames())[1], frames())]


def _tiff_stack(path: Path) -> Variable | None:
    """Grey pages in the shape that they were saved with, and any others one after another."""
    with tiff.open_tiff(path) as file:
        page = file.pages.first
        count = sum(not other.aspage().is_reduced for other in file.pages)
        parts = {n: s for n, s in enumerate(file.series) if not s.keyframe.is_reduced}
        shapes = [tuple(side for side in part.shape if side != 1) for part in parts.values()]
        has_alpha = page.extrasamples[:1] not in ((), (0,))
        plain = all(
            tiff.is_grey(part.keyframe)
            and part.keyframe.compression in TIFF.DECOMPRESSORS
            and tiff.orientation(part.keyframe) == 1
            for part in parts.values()
        )
        dtypes = {part.dtype for part in parts.values()}
        if has_alpha or not plain or len(dtypes) != 1 or len({s[-2:] for s in shapes}) != 1:
            return _pages(path, count)
        unit = _unit(dtypes.pop())
    if len(set(shapes)) == 1:
        shape = (len(shapes), *shapes[0]) if shapes[1:] else shapes[0]
    else:  # written in several goes
        shape = (sum(math.prod(s[:-2]) for s in shapes), *shapes[0][-2:])

    def fetch() -> np.ndarray:
        with tiff.open_tiff(path) as file:
            chosen = (file.series[number] for number in parts)
            arrays = [tiff.black_at_zero(s.asarray(), s.keyframe).ravel() for s in chosen]
        stored = (np.concatenate(arrays) if arrays[1:] else arrays[0]).reshape(shape)
        return stored if unit == 1 else stored.astype(np.float32) / round(1 / unit)

    axes = "syx" if len(shape) == 3 else None
    return Variable("pages", shape, fetch, unit=unit, axes=axes) if len(shape) > 2 else None


def _pages(path: Path, count: int) -> Variable | None:
    """Of a TIFF in RGB, with a palette, or with pages that differ."""

    def frames() -> Iterator[tuple[str, np.ndarray]]:
        with tiff.open_tiff(path) as file, ExitStack() as stack:
            in_pillow = cache(lambda: stack.enter_context(images.open_image(path)))
            for page in (entry.aspage() for entry in file.pages):
                if not page.is_reduced:
                    yield f"page {page.index + 1}", images.decode_page(page, in_pillow, grey=True)

    return _stack(count, next(frames())[1], frames()) if count > 1 else None


def _animation(path: Path) -> Variable | None:
    def frames() -> Iterator[tuple[str, np.ndarray]]:
        with images.open_image(path) as opened:
            for number, frame in enumerate(ImageSequence.Iterator(opened), 1):
                check_image_shape((frame.height, frame.width))
                yield f"page {number}", np.atleast_3d(images.decode_frame(frame))

    with images.open_image(path) as opened:
        count = getattr(opened, "n_frames", 1) if opened.format in images.ANIMATED else 1
    return _stack(count, next(frames())[1], frames()) if count > 1 else None


def _stack(count: int, first: np.ndarray, frames: Iterable[tuple[str, np.ndarray]]) -> Variable:
    shape = (count, *first.shape[:2])

    @cache
    def fetch() -> np.ndarray:
        stack = np.empty(shape, np.float32)
        for index, (name, stored) in zip(range(count), frames, strict=True):
            if stored.shape[:2] != shape[1:]:
                raise ValueError(
                    f"{name} is {dimensions(stored.shape[:2])} and the first image is "
                    f"{dimensions(shape[1:])}: a stack takes images of one size"
                )
            planes = images.as_planes(stored)
            if (planes != planes[0]).any():
                raise NoMeasurements(f"{name} is in colour: a stack takes grey images")
            stack[index] = planes[0]
        return stack

    return Variable("pages", shape, fetch, unit=_unit(first.dtype), axes="syx")


def _unit(dtype: np.dtype) -> float:
    return 1 / images.type_maximum(dtype)

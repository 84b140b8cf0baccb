"""Reading single images at their full depth."""

import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import imagecodecs
import numpy as np
import tifffile
from PIL import ExifTags, Image, ImageOps, TiffImagePlugin

from torch_turboamp._limits import MAX_PIXELS, check_image_shape
from torch_turboamp.io.checks import reading
from torch_turboamp.io.formats import tiff
from torch_turboamp.io.formats.depth import true_levels
from torch_turboamp.io.listing import LATER_IMAGE_SUFFIXES, PathLike, find_files

if TYPE_CHECKING:
    from torch import Tensor

IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", *LATER_IMAGE_SUFFIXES)
ANIMATED = ("PNG", "GIF", "WEBP")
_PNG_MAGIC = b"\x89PNG"
_FORMATS = ("PNG", "JPEG", "BMP", "TIFF", "WEBP", "GIF", "PPM")


def list_images(paths: PathLike | Iterable[PathLike]) -> list[Path]:
    """The files given, and the images below the folders given, in natural order.

    Hidden and stray files are left out. A missing path, or a folder with no image, is an error.
    """
    return [found.path for found in find_files(paths, IMAGE_SUFFIXES)]


def read_image(path: PathLike) -> "Tensor":
    """An upright float32 image of shape (C, H, W), where C is 1 or 3.

    Integers are divided by the maximum of their true depth, which is 4095 for 12-bit data in a
    16-bit file, and floats are kept. Transparent parts are laid over white. A file that cannot be
    read raises a ValueError that names it.
    """
    import torch

    return torch.from_numpy(read_pixels(Path(path))[0])


def read_pixels(path: Path) -> tuple[np.ndarray, bool]:
    """`read_image` as an array, and whether the file held integers."""
    with reading(path):
        stored = read_stored(path)
        if stored.dtype.kind not in "iu":
            return as_planes(stored), False
        return as_planes(*true_levels(stored, path)), True


def read_stored(path: Path, *, grey: bool = False) -> np.ndarray:
    """(H, W, samples) in the file's own type, with alpha last if there is any.

    Where the picture has to be ``grey``, a colour table that only tints it is not looked up.
    """
    with path.open("rb") as file:
        head = file.read(26)
    if tiff.is_tiff(path):
        stored = _decode_tiff(path, grey)
    elif head.startswith(_PNG_MAGIC) and head[24:] in (b"\x10\x02", b"\x10\x04", b"\x10\x06"):
        stored = _decode_deep_png(path)  # 16 bits a sample, and more than one sample
    else:
        stored = _decode(path)
    return np.atleast_3d(stored)


def type_maximum(dtype: np.dtype) -> int:
    return np.iinfo(dtype).max if dtype.kind in "iu" else 1


def as_planes(stored: np.ndarray, white: int | None = None) -> np.ndarray:
    """(C, H, W) in float32, divided by ``white`` or else by the type's maximum."""
    if stored.dtype.kind == "c":
        raise ValueError("the image is complex: save its magnitude or its real part")
    pixels = stored.astype(np.float32) / (white or type_maximum(stored.dtype))
    if pixels.shape[-1] in (2, 4):
        alpha = stored[..., -1:].astype(np.float32) / type_maximum(stored.dtype)
        pixels = pixels[..., :-1] * alpha + (1 - alpha)
    if not np.isfinite(pixels).all():
        raise ValueError("the image holds NaN or infinite pixels: replace them")
    return np.ascontiguousarray(pixels.transpose(2, 0, 1))


@contextmanager
def open_image(path: Path) -> Iterator[Any]:
    # Given a name, Pillow maps raw TIFFs into memory, and scrambles those with a quarter turn.
    with path.open("rb") as file:
        try:
            with warnings.catch_warnings(action="ignore", category=Image.DecompressionBombWarning):
                image = Image.open(file, formats=_FORMATS)
        except Image.DecompressionBombError:
            raise ValueError(f"it is over the limit of {MAX_PIXELS:,} pixels: crop it") from None
        except Image.UnidentifiedImageError:
            raise ValueError(
                "damaged, or not a PNG, JPEG, BMP, TIFF, WebP, GIF or PGM image"
            ) from None
        check_image_shape((image.height, image.width))
        yield image


def _decode(path: Path) -> np.ndarray:
    """(H, W) or (H, W, samples), with alpha last if there is any."""
    with open_image(path) as opened:
        if opened.format in ANIMATED:
            _check_single(getattr(opened, "n_frames", 1))
        return decode_frame(opened)


def decode_frame(opened: Any) -> np.ndarray:
    image = ImageOps.exif_transpose(opened)
    if image.mode == "I" and opened.format in ("PNG", "PPM"):  # 16-bit grey
        return np.asarray(image).astype(np.uint16)
    if image.mode == "F" or image.mode.startswith("I"):
        return np.asarray(image)
    pixels = np.asarray(image.convert("RGBA"))
    grey = image.mode in ("1", "L", "LA") or (
        # WebP has no grey mode.
        (image.mode in ("P", "PA") or opened.format == "WEBP")
        and (pixels[..., :3] == pixels[..., :1]).all()
    )
    return pixels[..., [0, 3]] if grey else pixels


def _decode_deep_png(path: Path) -> np.ndarray:
    """Pillow would keep only the high byte of these."""
    with open_image(path) as image:
        _check_single(getattr(image, "n_frames", 1))
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
    return _upright(imagecodecs.png_decode(path.read_bytes()), orientation)


def _decode_tiff(path: Path, grey: bool) -> np.ndarray:
    with tiff.open_tiff(path) as file, ExitStack() as stack:
        page = file.pages.first
        full_size = sum(not other.aspage().is_reduced for other in file.pages)
        _check_single(max(full_size, file.series[0].size // page.size))
        return decode_page(page, lambda: stack.enter_context(open_image(path)), grey=grey)


def decode_page(page: Any, in_pillow: Callable[[], Any], *, grey: bool) -> np.ndarray:
    """`read_stored` for a TIFF's page. ``in_pillow`` gives the same file from `open_image`."""
    check_image_shape((page.imagelength, page.imagewidth))
    kind, samples = tifffile.PHOTOMETRIC, page.samplesperpixel
    colours = 1 if page.photometric in (kind.MINISBLACK, kind.MINISWHITE, kind.PALETTE) else 3
    extra = len(page.extrasamples)
    if page.imagedepth > 1 or samples > colours + 1 or (extra and not page.extrasamples[0]):
        raise ValueError(f"{samples} channels that are neither grey nor RGB: split them")
    ordinary = page.bitspersample <= 8 and page.sampleformat == tifffile.SAMPLEFORMAT.UINT
    tinted = grey and page.photometric == kind.PALETTE and tiff.is_grey(page)
    if ordinary and _pillow_reads(page) and not (tinted or tiff.holds_booleans(page)):
        opened = in_pillow()  # which knows palettes, CMYK and fax machines
        opened.seek(page.index)
        return np.atleast_3d(decode_frame(opened))
    tiff.check_compression(page)
    if page.photometric not in (kind.MINISBLACK, kind.MINISWHITE, kind.RGB) and not tinted:
        raise ValueError("at this depth and compression, only grey and RGB are read: convert it")
    pixels = tiff.black_at_zero(page.asarray(), page)
    if page.axes.startswith("S"):
        pixels = np.moveaxis(pixels, 0, -1)
    return np.atleast_3d(_upright(pixels, tiff.orientation(page)))


def _pillow_reads(page: Any) -> bool:
    return int(page.compression) in TiffImagePlugin.COMPRESSION_INFO


def _upright(pixels: np.ndarray, orientation: int) -> np.ndarray:
    if orientation in (5, 6, 7, 8):
        pixels = pixels.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        pixels = pixels[:, ::-1]
    return pixels[::-1] if orientation in (3, 4, 7, 8) else pixels


def _check_single(frames: int) -> None:
    if frames > 1:
        raise ValueError(f"the file holds {frames} images: save each to a file of its own")

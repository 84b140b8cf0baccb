"""Images as the bytes of a PNG, TIFF, .npy, BART or NIfTI file, and their black and white."""

import io
import math
import zlib

import numpy as np
import tifffile
from PIL import Image

from torch_turboamp.io.formats import cfl
from torch_turboamp.io.output import nifti

EXTENSIONS = {
    "png": ".png",
    "tiff": ".tif",
    "npy": ".npy",
    "cfl": ".cfl",
    "hdr": ".hdr",
    "nifti": ".nii",
}

Range = tuple[float, float]

_UNDERSHOOT = 0.25  # of the bright values: how far ringing and streaks may go below black
_DIMMEST = 0.25  # an image with nothing brighter would be nearly black between 0 and 1
_STRAY = 1e-4  # of a stack's values: at the sensor's edges, stray light lands on a single band
_LEAST_BACKGROUND = 0.1  # of the pixels


def encode_image(
    image: np.ndarray,
    file_format: str,
    value_range: Range = (0, 1),
    *,
    stack: bool = False,
    placement: cfl.Placement | nifti.Geometry | None = None,
) -> bytes:
    """A (C, H, W) image, stored as (H, W) or (H, W, 3). Only PNG clips it, to ``value_range``.

    A ``stack`` of frames or bands is stored as it is, and in a PNG side by side. A NIfTI
    file needs its geometry as the ``placement``.
    """
    if isinstance(placement, nifti.Geometry):
        return nifti.encode_planes(visible(image), placement)
    if file_format in ("cfl", "hdr"):
        return (
            cfl.encode_data(image) if file_format == "cfl" else cfl.encode_header(image, placement)
        )
    colour = len(image) == 3 and not stack
    pixels = np.ascontiguousarray(image.transpose(1, 2, 0)) if colour else image
    pixels = pixels[0] if len(image) == 1 else pixels
    buffer = io.BytesIO()
    if file_format == "npy":
        np.save(buffer, pixels)
    elif file_format == "tiff":
        tifffile.imwrite(buffer, pixels, photometric="rgb" if colour else "minisblack")
    else:
        levels = np.rint(255 * normalised(pixels, value_range).clip(0, 1)).astype(np.uint8)
        picture = Image.fromarray(levels if colour or levels.ndim == 2 else _side_by_side(levels))
        picture.save(buffer, "PNG", compress_level=1, compress_type=zlib.Z_RLE)
    return buffer.getvalue()


def visible(image: np.ndarray) -> np.ndarray:
    return np.abs(image) if np.iscomplexobj(image) else image


def normalised(image: np.ndarray, value_range: Range) -> np.ndarray:
    black, white = value_range
    return (visible(image) - black) / (white - black)


def full_range(image: np.ndarray) -> Range:
    """From zero, or a negative minimum, to the maximum."""
    black, white = min(0.0, float(image.min())), float(image.max())
    return (black, white) if white > black else (black, black + max(1.0, -black))


def true_range(image: np.ndarray) -> Range:
    """Black and white for a true image: 0 and 1 unless it goes past them."""
    return (0.0, 1.0) if image.min() >= 0 and image.max() <= 1 else full_range(image)


def guessed_range(estimate: np.ndarray, *, stack: bool = False) -> Range:
    """Black and white for a reconstruction in unknown units, which may overshoot a little."""
    values = visible(estimate)
    if stack:
        values = np.minimum(values, np.quantile(values, 1 - _STRAY))
    low, high = np.quantile(values, (0.01, 0.99))
    unit = low > -0.25 and high < 1.25 and _DIMMEST < values.max() < 2
    if unit:
        return 0.0, 1.0
    least, white = full_range(values)
    if low > -_UNDERSHOOT * high and values.max() > 0:
        return 0.0, white
    # A flat background below zero, such as air in Hounsfield units, is black.
    dark = values[values < low + _UNDERSHOOT * (high - low) / 2]
    level = float(np.median(dark)) if dark.size > _LEAST_BACKGROUND * values.size else 0
    return (level if level < 0 else least), white


def _side_by_side(planes: np.ndarray) -> np.ndarray:
    """Row by row, in a sheet that is about twice as wide as it is high."""
    count, height, width = planes.shape
    rows = max(1, round(math.sqrt(count * width / height / 2)))
    columns = math.ceil(count / rows)
    sheet = np.zeros((math.ceil(count / columns) * columns, height, width), planes.dtype)
    sheet[:count] = planes
    return sheet.reshape(-1, columns, height, width).swapaxes(1, 2).reshape(-1, columns * width)

"""The flags that describe a lab's instrument and files. Each is a field in `io.lab.options`."""

import argparse
import re
from typing import Any

from torch_turboamp.catalogue import CATALOGUE, ORDERINGS, Entry
from torch_turboamp.cli._arguments import image_shape, number, path, positive_int

# The catalogue's operators that are a list of patterns, which a seed and a count settle.
_NAMED_PATTERNS = [
    name
    for name, entry in CATALOGUE.items()
    if entry.simulated and not entry.given and entry.count is Entry.count
]


def add_instruments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("your own instrument: one of these")
    either = group.add_mutually_exclusive_group().add_argument
    file: dict[str, Any] = {"type": path, "metavar": "FILE"}
    either("--matrix", **file, help="a sensing matrix, a stack of patterns, or a folder of them")
    either("--operator", choices=_NAMED_PATTERNS, help="patterns by name, with no file")
    either("--mask", **file, help="a mask of sampled pixels or frequencies")
    either("--psf", **file, help="the point-spread function of a blurred or lensless camera")
    either("--snapshot", **file, help="the masks of a snapshot video or spectral camera")
    group.add_argument("--kspace", action="store_true", help="zero-filled MRI data, from any coils")
    either("--trajectory", **file, help="where radial or spiral MRI samples lie in k-space")
    either("--angles", **file, help="the angle of each view of a CT sinogram")
    arc = number(float, "a number of degrees other than 0", bool)
    either("--arc", type=arc, metavar="DEGREES", help="or the turn that they share evenly, as 180")
    group.add_argument("--sinogram", action="store_true", help="CT data that hold their own angles")

    add = parser.add_argument_group("the image").add_argument
    add("--shape", type=image_shape, metavar="HxW", help="its height and width")
    add(
        "--order",
        choices=("row", "column"),
        help="how it was flattened: row by row (default), or by column as in MATLAB's x(:)",
    )
    add("--color", action="store_true", help="three sets of measurements are one RGB image")
    add(
        "--stack",
        action="store_true",
        help="a file's images are bands or frames: recover them together",
    )
    add("--real", action="store_true", help="the image is real, though measurements are complex")
    _add_patterns(parser)
    _add_masks(parser)
    _add_cameras(parser)
    _add_tomography(parser)
    _add_gaps(parser)
    _add_choices(parser)


def _add_patterns(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("single-pixel and block cameras").add_argument
    add(
        "--ordering",
        choices=("natural", "walsh", *ORDERINGS),
        help="in which the Hadamard patterns were shown",
    )
    seed = number(int, "a whole number from 0 to 2**32 - 1", lambda value: 0 <= value < 2**32)
    add("--seed", type=seed, help="of random patterns by name (default: 0)")
    add(
        "--pattern-values",
        choices=("binary", "signs"),
        help="the readings are of 0/1 patterns, or of +-1 (default: as in the file, or detected)",
    )
    add("--differential", action="store_true", help="each pattern was shown with its inverse")
    add("--samples-per-pattern", type=positive_int, metavar="N", help="N readings are averaged")
    add("--settle", type=positive_int, metavar="N", help="after leaving out the first N of them")
    add(
        "--delay",
        type=int,
        metavar="N",
        help="the readings are N late against the patterns; below 0, early",
    )
    add(
        "--coefficient-grid",
        action="store_true",
        help="Hadamard readings are on their 2-D grid, with zeros where none was taken",
    )
    add(
        "--sparse",
        action=argparse.BooleanOptionalAction,
        help="keep a sparse --matrix sparse (default: unless it is small or nearly full)",
    )
    add("--block-size", type=positive_int, metavar="N", help="--matrix measures each NxN block")
    add("--block-order", choices=("row", "column"), help="of the blocks (default: row by row)")


def _add_masks(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("masks and k-space").add_argument
    add(
        "--domain",
        choices=("pixel", "fourier"),
        help="what the mask samples (default: fourier if the measurements are complex)",
    )
    places = ("corner", "center")
    add("--dc", choices=places, help="where zero frequency is (default: from the data)")
    add(
        "--origin",
        choices=places,
        help="of the image: a scanner has it at the center (default: corner with --mask alone)",
    )
    add("--invert-mask", action="store_true", help="the mask is zero where there are samples")
    add(
        "--mask-lines",
        choices=("rows", "columns"),
        help="what a mask of lines marks (default: from the data)",
    )
    add("--cartesian", action="store_true", help="k-space is on a grid, though it looks radial")
    add(
        "--trajectory-units",
        choices=("pixel", "radians", "fov"),
        help="cycles or radians per pixel, or cycles per field of view "
        "(default: pixel; fov for BART's)",
    )
    add(
        "--axes",
        type=_axes,
        metavar="LETTERS",
        help="of k-space: Slices, Time frames, Coils, Z, Y, X, and P for real and imaginary Parts, "
        "as in scyx",
    )
    add("--maps", type=path, metavar="FILE", help="coil maps, or a reference scan's k-space")
    add(
        "--sets",
        type=int,
        choices=(1, 2),
        help="of coil maps (default: two if the object is folded into the field of view)",
    )
    add("--noise-scan", type=path, metavar="FILE", help="samples of each coil's noise")
    add("--crop", action="store_true", help="keep the part of the image that the header asks for")


def _add_cameras(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("blurred, lensless and snapshot cameras").add_argument
    add(
        "--boundary",
        choices=("open", "valid", "zero", "circular"),
        help="the scene beyond the frame: unknown, unknown and kept in the output, dark, or "
        "periodic (default: open, or zero for a wide --psf)",
    )
    add("--stride", type=positive_int, metavar="N", help="--psf is N times finer than the frame")
    add(
        "--bin",
        type=positive_int,
        metavar="N",
        help="average NxN pixels of the frame and --psf, or N bins of a sinogram",
    )
    level = number(float, "a number", lambda value: True)
    add("--dark", type=level, metavar="COUNTS", help="the sensor's black level, to subtract")
    add(
        "--bayer",
        type=str.lower,
        choices=("rggb", "bggr", "grbg", "gbrg", "none"),
        help="the frame is raw colour, with these filters on its top left 2x2 pixels",
    )
    add("--volume", action="store_true", help="the planes of --psf are depths, even if three")
    add("--shift", type=int, metavar="PIXELS", help="how far each band lands right of the last")
    add("--shift-axis", choices=("x", "y"), help="y if they land below it (default: x)")


def _add_tomography(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("CT, with all lengths in one unit").add_argument
    positive = number(float, "a number above 0", lambda value: value > 0)
    length: dict[str, Any] = {"type": positive, "metavar": "LENGTH"}
    add("--source-distance", **length, help="from the axis, for a fan beam (default: parallel)")
    add(
        "--detector-distance",
        type=number(float, "a number of at least 0", lambda value: value >= 0),
        metavar="LENGTH",
        help="from the axis (default: 0)",
    )
    add("--bin-size", **length, help="the spacing of the detector's bins (default: 1)")
    add("--pixel-size", **length, help="of the image (default: a bin, as seen at the axis)")
    add(
        "--axis",
        type=number(float, "a number", lambda value: True),
        metavar="BINS",
        help="of rotation, after the detector's centre (default: from the data)",
    )
    add("--clockwise", action="store_true", help="the source turns clockwise around the image")
    add("--angle-units", choices=("degrees", "radians"), help="(default: from their range)")
    add("--white-field", type=path, metavar="FILE", help="frames with no object, for raw counts")
    add("--dark-field", type=path, metavar="FILE", help="frames with no beam; or use --dark")
    add("--white", type=positive, metavar="COUNTS", help="one level in place of --white-field")


def _add_gaps(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("readings to leave out").add_argument
    add(
        "--drop-invalid",
        action="store_true",
        help="those that are NaN, infinite, over range, or no number",
    )
    add("--valid", type=path, metavar="FILE", help="those too, and all where this array is false")


def _add_choices(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("needed only when a file has two readings").add_argument
    add("--variable", metavar="NAME", help="the array, sheet or column of measurements")
    add("--matrix-variable", metavar="NAME", help="the array in the --matrix file")
    add("--mask-variable", metavar="NAME", help="the array in the --mask or --snapshot file")
    add("--psf-variable", metavar="NAME", help="the array in the --psf file")
    add("--valid-variable", metavar="NAME", help="the array in the --valid file")
    add("--trajectory-variable", metavar="NAME", help="the array in the --trajectory file")
    add("--maps-variable", metavar="NAME", help="the array in the --maps file")
    add("--noise-variable", metavar="NAME", help="the array in the --noise-scan file")
    add("--angles-variable", metavar="NAME", help="the array of angles")
    add("--view-axis", type=int, choices=(0, 1, 2), help="the axis that counts a sinogram's views")
    ends = ("first", "last")
    add("--measurement-axis", choices=ends, help="the axis of length M in the inputs")
    add("--pattern-axis", choices=ends, help="the axis that counts the patterns or masks")
    add("--sort-by", metavar="NAME", help="the column that numbers the patterns, or none")
    add("--decimal", choices=("point", "comma"), help="the decimal mark in text files")


def _axes(text: str) -> str:
    letters = re.sub(r"[, ]", "", text.lower())
    once = sorted(letters.replace("s", ""))
    if once != sorted(set(once)) or not {"y", "x"} <= set(once) <= set("tczyxp"):
        raise argparse.ArgumentTypeError(
            f"expected y, x and any of s, t, c, z and p, such as scyx, not {text!r}"
        )
    return letters

"""``turboamp reconstruct``: its arguments."""

import argparse
from typing import Any

from torch_turboamp.cli._arguments import add_command, number, path, positive_int
from torch_turboamp.cli.reconstruct._instruments import add_instruments

_EXAMPLES = """\
examples:
  turboamp reconstruct measured/ -o images/ --reference photos/
  turboamp reconstruct scope.csv --matrix patterns/ --differential -o images/
  turboamp reconstruct run.mat --matrix run.mat --shape 48x64 --order column -o images/
  turboamp reconstruct daq.lvm --operator hadamard --ordering cake --shape 64x64 -o images/
  turboamp reconstruct blocks.npz --matrix blocks.npz --block-size 33 -o images/
  turboamp reconstruct scan.h5 --kspace --format tiff --uncertainty -o images/
  turboamp reconstruct meas.dat --kspace --format nifti -o images/
  turboamp reconstruct radial.cfl --trajectory spokes.cfl --format cfl -o images/
  turboamp reconstruct sinogram.npy --angles angles.npy --bin 2 -o images/
  turboamp reconstruct raw.tif --psf psf.tif --bin 8 --bounds 0 none -o images/
  turboamp reconstruct scene.mat --snapshot mask.mat --shift 2 -o images/
  torchrun --nproc-per-node 4 -m torch_turboamp reconstruct measured/ -o images/

Reads the files of "turboamp measure", your own .npy, .npz, .mat, .h5, .cfl, .pt, .csv, .lvm and
.xlsx files, and ISMRMRD and Siemens raw files. DIR/report.csv has a row for each image.
Run the same command again to resume.
The exit code is 1 if any input failed, or any image is not to be trusted.
"""


def register(subparsers: Any) -> None:
    parser = add_command(subparsers, "reconstruct", "recover images from measurements", _EXAMPLES)
    _add_output(parser)
    _add_solver(parser)
    add_instruments(parser)
    add = parser.add_argument_group("the instrument's flags as a TOML file").add_argument
    add("--save-settings", type=path, metavar="FILE", help="write what each file was taken to be")
    add("--settings", type=path, metavar="FILE", help="read such a file; flags go before it")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    if args.bounds and None not in args.bounds and args.bounds[0] >= args.bounds[1]:
        raise ValueError("--bounds takes the least value of a pixel, then the greatest")
    if args.noise_model == "poisson" and args.noise_variance is not None:
        raise ValueError("--noise-model poisson learns the noise: leave out --noise-variance")
    if args.range and args.range[0] >= args.range[1]:
        raise ValueError("--range takes the value of black, then the larger value of white")
    from torch_turboamp.cli.reconstruct._run import reconstruct

    return reconstruct(args)


def _add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "--format",
        choices=("png", "tiff", "npy", "cfl", "nifti"),
        default="png",
        help="8-bit png (default), or unclipped single precision; cfl is for BART, "
        "and nifti has the magnitude",
    )
    add("--uncertainty", action="store_true", help="also write each pixel's standard deviation")
    add(
        "--range",
        nargs=2,
        type=number(float, "a number", lambda value: True),
        metavar=("BLACK", "WHITE"),
        help="the pixel values of black and white, for PNG and PSNR (default: automatic)",
    )
    add(
        "--reference",
        nargs="+",
        action="extend",
        type=path,
        metavar="PATH",
        help="the true images, matched by name, for PSNR and SSIM",
    )


def _add_solver(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("solver").add_argument
    add(
        "--preset",
        choices=("default", "best", "paper-gm", "paper-bg"),
        default="default",
        help='"best" is slower and better; "paper-*" are the published algorithms',
    )
    add(
        "--iterations",
        type=positive_int,
        metavar="N",
        help="run exactly this many (default: until each image settles)",
    )
    add(
        "--noise-variance",
        type=number(float, "a number of at least 0", lambda value: value >= 0),
        metavar="V",
        help="of one measurement (default: from the file, or learned)",
    )
    add(
        "--noise-model",
        choices=("gaussian", "poisson"),
        help="noise of one level, or growing with the signal (default: what the data show)",
    )
    add(
        "--bounds",
        nargs=2,
        type=_bound,
        metavar=("LOW", "HIGH"),
        help='keep pixels in this range; "0 none" keeps them from being negative',
    )
    add(
        "--offset",
        action=argparse.BooleanOptionalAction,
        help="fit an unknown constant in the readings, such as room light (default: if seen)",
    )
    add(
        "--channels",
        choices=("joint", "separate"),
        default="joint",
        help="recover the colours or bands of an image together (default), or each alone",
    )
    add("--device", default="auto", help="cpu, cuda, cuda:1, ... (default: a GPU if there is one)")
    add("--batch-size", type=positive_int, metavar="N", help="images at once (default: automatic)")


def _bound(text: str) -> float | None:
    if text.lower() in ("none", "inf", "+inf"):
        return None
    return number(float, "a number, or none", lambda value: True)(text)

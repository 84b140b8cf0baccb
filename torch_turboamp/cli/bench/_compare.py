"""``turboamp bench IMAGES`` and ``turboamp bench paper``: methods side by side."""

import argparse
import math
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch_turboamp.catalogue import CATALOGUE, ORDERINGS, describe
from torch_turboamp.cli._arguments import positive_int
from torch_turboamp.cli.bench._shared import add_output, new_parser, say_where

_NOTATION = """\
A method or an operator is a name, with any options after commas: name,option=value.

methods:
  default best paper-gm paper-bg   take noise=given, channels=separate, iterations=N
  min-norm                         the minimum-norm solution
  cosamp model-cs tv               tuned on the true image, unless given sparsity= or weight=
  bg-amp spgl1 hmt-irwl1 vb mcmc bm3d gap-tv
  ista-net+,checkpoint=FILE,initialization=FILE
  sodas-net,checkpoint=FILE
  opine-net+,checkpoint=FILE       under its own matrix: the operator block,matrix=FILE
  learned-amp,checkpoint=FILE
  module:callable                  your own f(y, op) or f(op)(y). With noise=given, its argument
                                   noise_variance or sigma gets the true level
  Every method takes every=N (only every Nth image), batch=N and label=TEXT.

metrics, beside NMSE, PSNR and SSIM:
  module:callable                  f(estimate, truth), or a class such as torchmetrics'
  Each takes label=TEXT, higher_is_better=false, raw=true (no clipping) and its own options.
"""
_GENERAL = f"""
operators:
{describe(CATALOGUE, options=True)}
  ordering= is one of {", ".join(ORDERINGS)}.
  snapshot and spectral pan a grey image into planes=8 frames.
  In a file name, {{percent}} stands for each of --ratios.

examples:
  turboamp bench photos/ --methods min-norm default best --ratios 0.1 0.25
  turboamp bench photos/ --methods default my_net:reconstruct --snr 20 30
  turboamp bench photos/ --methods tv default --against default --flops --zoom cat@40,60,32
  turboamp bench slices/ --every 5 --operators fourier,mask=mask_20.mat

other benchmarks, each with its own --help:
  turboamp bench paper --data DIR  the paper's experiment on the MSRC images
  turboamp bench instruments       real recordings, beside each field's own tool
  turboamp bench speed             time and memory, beside the peers and the floor
  turboamp bench sweep             a search for silent failures on awkward images
"""


def general_parser() -> argparse.ArgumentParser:
    about = "Compare methods on the same measurements of your images. A rerun resumes."
    parser = new_parser("", _general, about, _NOTATION + _GENERAL)
    parser.usage = "%(prog)s IMAGES... [options]"
    add = parser.add_argument
    add("images", nargs="+", type=Path, metavar="IMAGES", help="image files or folders")
    add("--operators", nargs="+", default=["dct"], metavar="OP", help="default: dct")
    _add_comparison(parser, ["min-norm", "default"], "report", "a ratio of 0.25")
    add("--grey", action="store_true", help="convert colour images to grey")
    add(
        "--resize",
        type=positive_int,
        metavar="SIDE",
        help="resample the central square to this side",
    )
    add("--crop", type=positive_int, metavar="SIDE", help="keep the top-left square of this side")
    return parser


def paper_parser() -> argparse.ArgumentParser:
    about = (
        "Som and Schniter's experiment: the MSRC images in grey, top-left 128x128, under one\n"
        "i.i.d. Gaussian matrix. Reports NMSE and time, overall and by type. A rerun resumes."
    )
    parser = new_parser("paper", _paper, about, _NOTATION)
    add = parser.add_argument
    add("--data", required=True, type=Path, metavar="DIR", help="the MSRC v2 folder, or its crops")
    _add_comparison(parser, ["paper-gm", "paper-bg"], "paper", "5000")
    return parser


def _add_comparison(parser: argparse.ArgumentParser, methods: list[str], name: str, m: str) -> None:
    add, size = parser.add_argument, parser.add_mutually_exclusive_group().add_argument
    add(
        "--methods",
        nargs="+",
        default=methods,
        metavar="METHOD",
        help=f"default: {' '.join(methods)}",
    )
    size("--ratios", nargs="+", type=float, metavar="R", help="measurements per pixel, up to 1")
    size("-m", "--measurements", nargs="+", type=positive_int, metavar="M", help=f"default: {m}")
    add("--snr", nargs="+", type=float, default=[math.inf], metavar="DB", help="default: inf")
    add("--match", nargs="+", default=["*"], metavar="PATTERN", help="file names, such as '1_*'")
    add("--every", type=positive_int, default=1, metavar="N", help="use only every Nth image")
    add("--seed", type=int, default=0, help="of the operators and the noise; default: 0")
    add("--batch-size", type=positive_int, metavar="N", help="default: about a million pixels")
    add("--redo", nargs="*", metavar="METHOD", help="solve these (or all) again, not resuming")
    add("--metrics", nargs="+", default=[], metavar="METRIC", help="further measures of quality")
    add("--flops", action="store_true", help="solve each image once more, to count its operations")
    add("--against", metavar="METHOD", help="test the others against this one; default: the first")
    add(
        "--zoom",
        nargs="+",
        metavar="IMAGE[@TOP,LEFT,SIDE]",
        help="the images of the figure with crops and error maps, and each one's crop in pixels",
    )
    add_output(parser, name)


def _crop(text: str, images: Mapping[str, Any]) -> tuple[str, tuple[int, int, int] | None]:
    name, at, box = text.rpartition("@")
    if text in images or not at:
        return text, None
    try:
        top, left, side = map(int, box.split(","))
    except ValueError:
        raise ValueError(
            f"cannot read --zoom {text}: write IMAGE or IMAGE@TOP,LEFT,SIDE, as in cat@40,60,32"
        ) from None
    return name, (top, left, side)


def _general(args: argparse.Namespace) -> int:
    from torch_turboamp.bench import load_images

    shaping = {"grey": args.grey, "resize": args.resize, "crop": args.crop}
    images = load_images(args.images, match=args.match, every=args.every, **shaping)
    return _compare(args, images, args.operators, args.measurements)


def _paper(args: argparse.Namespace) -> int:
    from torch_turboamp.bench import load_msrc

    images = load_msrc(args.data, match=args.match, every=args.every)
    return _compare(
        args, images, ["gaussian"], None if args.ratios else args.measurements or [5000]
    )


def _compare(
    args: argparse.Namespace,
    images: Mapping[str, Any],
    operators: list[str],
    counts: list[int] | None,
) -> int:
    from torch_turboamp.bench import compare
    from torch_turboamp.cli._batches import pick_device

    report = compare(
        images,
        args.methods,
        operators,
        ratios=args.ratios,
        measurements=counts,
        snr_db=args.snr,
        seed=args.seed,
        device=pick_device(args.device),
        batch_size=args.batch_size,
        output=args.output,
        name=args.name,
        redo=() if args.redo is None else args.redo or ["all"],
        progress=True,
        metrics=args.metrics,
        flops=args.flops,
        against=args.against,
        zoom=args.zoom and dict(_crop(text, images) for text in args.zoom),
    )
    print(report.to_markdown(), end="")
    if report.reused:
        print(f"\nReused {report.reused} earlier results; --redo solves again.", file=sys.stderr)
    for failure in report.failures:
        print(f"turboamp: did not run: {failure}", file=sys.stderr)
    say_where(args)
    return int(bool(report.failures))

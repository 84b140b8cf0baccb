"""``turboamp bench instruments``: real recordings, beside each field's own tool."""

import argparse
from pathlib import Path

from torch_turboamp.cli._arguments import positive_int
from torch_turboamp.cli.bench._cases import run_cases
from torch_turboamp.cli.bench._shared import add_output, new_parser

_CASES = {
    "brain": "8-coil MRI, scored on held-out samples, beside BART if it is installed",
    "maps": "ESPIRiT on a simulated 15-coil slice, beside BART's; needs no data",
    "folded": "simulated MRI of a head wider than the field of view, beside BART",
    "unequal-noise": "the same, of coils with unequal and correlated noise",
    "cine": "the same, of twelve frames that have no centre of their own",
    "spiral": "a third of the arms of a real 8-coil spiral scan, beside BART",
    "tooth": "CT from 20 of 181 views, beside total variation",
    "fan-beam": "real fan-beam CT from 20 views, beside total variation",
    "runner": "snapshot video, beside GAP-TV",
    "drop": "the same",
    "bands": "28 simulated bands under a shifted mask, beside GAP-TV; needs no data",
    "spectral": "a real 660x660x28 scene, beside GAP-TV",
    "hand": "a lensless photograph, beside non-negative FISTA",
    "bead": "a widefield z-stack of a hollow bead, beside Richardson-Lucy",
}


def parser() -> argparse.ArgumentParser:
    about = "Recover recordings with no tuning, beside each field's own tool, and draw the results."
    cases = "\n".join(["cases:", *(f"  {name:<15}{text}" for name, text in _CASES.items())])
    parser = new_parser("instruments", _run, about, cases)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="default: all")
    add("--data", type=Path, metavar="DIR", help="holds instruments/ and brain/")
    add(
        "--presets",
        nargs="+",
        choices=("default", "best"),
        help="default: both, but only default on bands, spectral and hand",
    )
    add("--repeats", type=positive_int, default=3, metavar="N", help="default: 3")
    add_output(parser, "instruments")
    return parser


def _run(args: argparse.Namespace) -> int:
    from torch_turboamp.bench.instruments import Instruments
    from torch_turboamp.cli._batches import pick_device

    stem = args.output / args.name
    bench = Instruments(pick_device(args.device), args.data, stem, args.repeats, args.presets)
    return run_cases(args, bench, tuple(_CASES), tuple(_CASES))

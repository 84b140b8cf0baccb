"""``turboamp bench speed``: time and memory."""

import argparse
import textwrap
from pathlib import Path

from torch_turboamp.cli._arguments import positive_int
from torch_turboamp.cli.bench._cases import run_cases
from torch_turboamp.cli.bench._shared import add_output, new_parser

_CASES = (
    *("first-image", "pairs", "spgl1", "ista-net", "sodas-net", "scaling", "first-call"),
    *("operations", "launches", "bm3d", "best-memory", "backward"),
)


def parser() -> argparse.ArgumentParser:
    about = "Time and memory. Rivals run in turn in one process, and each one's least time counts."
    names = textwrap.fill(
        " ".join(_CASES), initial_indent="  ", subsequent_indent="  ", break_on_hyphens=False
    )
    cases = f"cases:\n{names}\n  compiled (only when named: it waits for a compiler)"
    parser = new_parser("speed", _run, about, cases)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="default: all but compiled")
    add("--data", type=Path, metavar="DIR", help="holds msrc128/, set11/, ista-net/, networks/")
    add("--repeats", type=positive_int, default=3, metavar="N", help="default: 3")
    add("--peer-images", type=positive_int, default=1, metavar="N", help="for SPGL1; default: 1")
    add("--shrink", type=int, choices=(1, 2, 4, 8), default=1, help="divide every image side")
    add_output(parser, "speed")
    return parser


def _run(args: argparse.Namespace) -> int:
    from torch_turboamp.bench._speed import Speed
    from torch_turboamp.cli._batches import pick_device

    bench = Speed(pick_device(args.device), args.data, args.repeats, args.peer_images, args.shrink)
    return run_cases(args, bench, (*_CASES, "compiled"), _CASES)

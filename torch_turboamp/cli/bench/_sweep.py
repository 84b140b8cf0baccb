"""``turboamp bench sweep``: a search for silent failures."""

import argparse

from torch_turboamp.cli._arguments import positive_int
from torch_turboamp.cli.bench._shared import add_output, new_parser, say_where


def parser() -> argparse.ArgumentParser:
    about = (
        "Solve flat, saturated, text, noise and photographic images under every operator, ratio\n"
        "and noise level; points, spots, shapes and a lamp at 64x64 or more, with photon noise\n"
        "too; and bad data. Lists what is NaN, clearly worse than the minimum-norm\n"
        "solution, overconfident, or spoiled by the data. Exits with 1 if\n"
        "the status did not say so, or if 1% of the sound cases raise an alarm."
    )
    parser = new_parser("sweep", _run, about, None)
    add = parser.add_argument
    add("--methods", nargs="+", default=["default"], metavar="METHOD", help="default: default")
    add("--operators", nargs="+", metavar="OP", help="default: all that need no file")
    add("--ratios", nargs="+", type=float, metavar="R", help="default: five, from 0.01 to 1")
    add("--snr", nargs="+", type=float, metavar="DB", help="default: inf 30 10")
    add("--size", type=positive_int, default=32, metavar="SIDE", help="default: 32")
    add("--seed", type=int, default=0, help="default: 0")
    add("--seeds", type=positive_int, default=1, metavar="N", help="run N, from --seed on")
    add_output(parser, "sweep")
    return parser


def _run(args: argparse.Namespace) -> int:
    from torch_turboamp.bench import _sweep
    from torch_turboamp.bench._report import json_text
    from torch_turboamp.bench._save import save_tables
    from torch_turboamp.cli._batches import pick_device

    device = pick_device(args.device)
    args.output.mkdir(parents=True, exist_ok=True)
    grid = args.operators, args.ratios, args.snr
    sweep = _sweep.Sweep()
    for seed in range(args.seed, args.seed + args.seeds):
        sweep.run(args.methods, args.size, seed, device, *grid)
    markdown = sweep.to_markdown()
    json = json_text(seed=args.seed, size=args.size, findings=sweep.findings, failures=sweep.errors)
    save_tables(args.output, args.name, markdown, json)
    print(markdown, end="")
    say_where(args)
    return int(sweep.failed)

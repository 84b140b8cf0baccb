"""Running a benchmark that is a list of named cases, each of which gives a table."""

import argparse
from collections.abc import Sequence
from typing import Any

from torch_turboamp.cli.bench._shared import say_where


def run_cases(
    args: argparse.Namespace, bench: Any, known: Sequence[str], usual: Sequence[str]
) -> int:
    """A case is a method of ``bench`` that returns rows, with its heading as its docstring."""
    import torch

    from torch_turboamp.bench._report import json_text
    from torch_turboamp.bench._resources import describe_machine
    from torch_turboamp.bench._save import save_tables
    from torch_turboamp.bench._speed import MissingData

    args.cases = [case.replace("_", "-") for case in args.cases]
    if unknown := [case for case in args.cases if case not in known]:
        raise ValueError(f"unknown case {unknown[0]!r}: use {', '.join(known)}")
    if args.data and not args.data.is_dir():
        raise FileNotFoundError(f"{args.data}: no such folder")
    machine = describe_machine(bench.device)
    parts = [f"{machine}; the least of up to {args.repeats} runs."]
    tables, not_run, failed = {}, {}, False
    args.output.mkdir(parents=True, exist_ok=True)
    print(parts[0])
    for case in [case for case in known if case in (args.cases or usual)]:
        measure = getattr(bench, case.replace("-", "_"))
        parts.append(f"## {case}\n\n{measure.__doc__}")
        print(f"\n{parts[-1]}\n", flush=True)
        try:
            with torch.no_grad():
                tables[case] = measure()
            parts.append(_table(tables[case]))
        except Exception as error:  # The other cases are still worth their time.
            not_run[case] = f"{type(error).__name__}: {error}"
            parts.append(f"Not run. {not_run[case]}")
            failed |= bool(args.cases) or not isinstance(error, MissingData | ImportError)
        print(parts[-1], flush=True)
        json = json_text(machine=machine, cases=tables, not_run=not_run)
        save_tables(args.output, args.name, "\n\n".join(parts) + "\n", json)
    say_where(args)
    return int(failed)


def _table(rows: list[dict[str, Any]]) -> str:
    from torch_turboamp.bench._markdown import markdown_table

    def cell(name: str, value: Any) -> str:
        if not isinstance(value, float):
            return str(value)
        return (
            f"{value:.2f}" if "dB" in name else f"{value:.0f}" if value >= 100 else f"{value:.3g}"
        )

    header = list(dict.fromkeys(name for row in rows for name in row))
    return markdown_table(header, [[cell(n, row.get(n, "")) for n in header] for row in rows])

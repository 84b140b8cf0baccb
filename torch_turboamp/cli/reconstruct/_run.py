"""``turboamp reconstruct``: plan on one rank, solve on all, write one report."""

import argparse
from collections import Counter
from contextlib import closing

from torch_turboamp.cli._batches import pick_device
from torch_turboamp.cli._console import progress, say, waiting, warn
from torch_turboamp.cli.reconstruct._plan import Plan, Task, make_plan
from torch_turboamp.cli.reconstruct._ranks import Ranks, join_ranks
from torch_turboamp.cli.reconstruct._series import write_series
from torch_turboamp.cli.reconstruct._sources import Group, Sources
from torch_turboamp.cli.reconstruct._worker import Worker
from torch_turboamp.io.extras import require
from torch_turboamp.io.output.folder import OutputFolder
from torch_turboamp.io.output.report import FAILED, REPORT, Row, encode_report, stored_row


def reconstruct(args: argparse.Namespace) -> int:
    if args.format == "nifti":
        require("nibabel", "--format nifti")
    device = pick_device(args.device)
    with waiting("reading the instrument's files", hidden=args.quiet):
        sources = Sources(args)
    folder = OutputFolder(args.output, "reconstruct", overwrite=args.overwrite, tell=warn)
    # Rank 0 holds the folder for all, from the plan to the report.
    with closing(folder), join_ranks() as ranks:
        plan = ranks.from_first(lambda: make_plan(args, sources, folder))
        shard = _shard(plan, ranks)
        worker = Worker(args, sources, folder, device)
        label = f"{device}" if ranks.size == 1 else f"{device}, rank 0 of {ranks.size}"
        total = sum(map(len, shard.values()))
        rows = {}
        with progress(total, label, hidden=args.quiet or ranks.rank > 0 or not total) as bar:
            for group, tasks in shard.items():
                for task, row in worker.run(group, tasks):
                    rows[task.position] = row
                    bar.update()
        shares = ranks.gather(rows)
        # The others wait for the report, since torchrun stops every rank once one exits with 1.
        return ranks.from_first(lambda: _finish(args, folder, plan, shares))


def _shard(plan: Plan, ranks: Ranks) -> dict[Group, list[Task]]:
    """Tasks are dealt in turn, so every rank gets its share of each size."""
    shard, dealt = {}, 0
    for group, tasks in plan.tasks.items():
        if own := tasks[(ranks.rank - dealt) % ranks.size :: ranks.size]:
            shard[group] = own
        dealt += len(tasks)
    return shard


def _finish(
    args: argparse.Namespace, folder: OutputFolder, plan: Plan, shares: list[dict[int, Row]]
) -> int:
    solved = {position: row for share in shares for position, row in share.items()}
    by_position = plan.rows | solved
    for name, tasks in plan.series.items():
        write_series(name, tasks, by_position, args, folder)
    rows = [row for _, row in sorted(by_position.items())]
    records = folder.earlier(skip=(row.output for row in rows))
    earlier = [stored[1] for record in records if (stored := stored_row(record.details))]
    folder.write(REPORT, encode_report([*earlier, *rows]))

    trouble = any(row.needs_attention for row in rows)
    if trouble or not args.quiet:
        statuses = Counter(row.status for row in rows)
        new = sum(row.status != FAILED for row in solved.values())
        kept = len(rows) - new - statuses[FAILED]
        tally = ", ".join(f"{count} {status}" for status, count in statuses.most_common())
        say(f"{new} reconstructed, {kept} already done ({tally}); see {folder.root / REPORT}")
    return 1 if trouble else 0

"""Grouping a comparison's records into tables, and the figures in each row."""

import math
import re
from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Sequence
from dataclasses import fields
from pathlib import PurePosixPath
from statistics import fmean, median
from typing import Any, TypeVar

from torch_turboamp.bench._records import Case, Record, Scores
from torch_turboamp.bench._statistics import SUFFIXES, describe

K = TypeVar("K", bound=Hashable)
Row = dict[str, Any]
Tables = list[tuple[Case, list[Row]]]

QUALITIES = {"nmse_db": "NMSE (dB)", "psnr": "PSNR (dB)", "ssim": "SSIM"}
# Of the summary and the CSV, beside the fields of a case and of its scores.
_OTHER_COLUMNS = """
    against chosen file gain_db image images images_won key least_gain_db median_gain_db method
    mse_offset_db mse_predicted_share not_finite p statuses tuned uses_true_image
"""


def tables(records: list[Record], against: str | None) -> Tables:
    """Each table's case and rows. Where ``against`` did not run, the first method stands in."""
    found = []
    for case, in_case in grouped(records, lambda r: r.case).items():
        for table in like_for_like(in_case):
            reference = table[against if against in table else next(iter(table))]
            found.append((case, [_row(own, reference) for own in table.values()]))
    return found


def is_taken(name: str, metrics: Sequence[str]) -> bool:
    """Whether a metric of this name would overwrite a column."""
    taken = {*Case._fields, *(field.name for field in fields(Scores)), *_OTHER_COLUMNS.split()}
    taken |= {other + suffix for other in (*QUALITIES, *metrics) for suffix in SUFFIXES}
    return any(name + suffix in taken for suffix in SUFFIXES)


def number_format(rows: Iterable[Row], name: str) -> str:
    """One for a score's whole column, with three or four digits of a metric's usual size."""
    if name in QUALITIES:
        return ".4f" if name == "ssim" else ".2f"
    sizes = [abs(row[name]) for row in rows if math.isfinite(row[name]) and row[name]]
    power = math.floor(math.log10(median(sizes or [1])))
    decimals = max(2 - power, 4) if power < 0 else max(3 - power, 0)
    return f".{decimals}f" if decimals < 8 else ".2e"


def with_prefix(count: float) -> str:
    """Three digits and k, M, G or T."""
    count = float(f"{count:.3g}")
    power = min(int(math.log10(max(count, 1))) // 3, 4)
    return f"{count / 1000**power:g} {' kMGT'[power]}".strip()


def grouped(records: Iterable[Record], key: Callable[[Record], K]) -> dict[K, list[Record]]:
    groups: dict[K, list[Record]] = {}
    for record in records:
        groups.setdefault(key(record), []).append(record)
    return groups


def like_for_like(records: list[Record]) -> list[dict[str, list[Record]]]:
    """For each set of images that a method ran on, largest first: all methods' records on it."""
    methods = grouped(records, lambda r: r.method)
    covered = {method: frozenset(r.image for r in own) for method, own in methods.items()}
    return [
        {
            m: [r for r in own if r.image in images]
            for m, own in methods.items()
            if images <= covered[m]
        }
        for images in sorted(dict.fromkeys(covered.values()), key=len, reverse=True)
    ]


def tables_by_type(records: list[Record]) -> dict[Case, dict[str, list[Record]]]:
    """The methods that ran on the most images, for each case that has several image types."""
    return {
        case: like_for_like(own)[0]
        for case, own in grouped(records, lambda r: r.case).items()
        if len(by_type(own)) > 1
    }


def by_type(records: list[Record]) -> dict[str, list[Record]]:
    """An image's type is the number that starts its name, as in MSRC, or else its folder."""

    def image_type(record: Record) -> str:
        path = PurePosixPath(record.image)
        number = re.match(r"(\d+)_\d", path.name)
        return number[1] if number else str(path.parent)

    types = grouped(records, image_type)
    return {kind: types[kind] for kind in sorted(types, key=lambda kind: kind.zfill(8))}


def mean(records: list[Record], score: str) -> float:
    return fmean(getattr(record.scores, score) for record in records)


def _row(records: list[Record], reference: list[Record]) -> Row:
    rivals = {record.image: record for record in reference}
    scores = [record.scores for record in records]
    gains = [record.scores.psnr - rivals[record.image].scores.psnr for record in records]
    offsets = [s.mse_prediction_db for s in scores if s.mse_prediction_db is not None]
    iterations = [s.iterations for s in scores if s.iterations is not None]
    statistics: dict[str, float] = {}
    for name in (*QUALITIES, *(records[0].metrics or ())):
        against = [rivals[record.image].value(name) for record in records]
        statistics |= describe(name, [record.value(name) for record in records], against)
    return {
        "method": records[0].method,
        "against": reference[0].method,
        "noise_given": any(s.noise_given for s in scores),
        "uses_true_image": any(record.tuned for record in records),
        "chosen": {key: sorted({r.tuned[key] for r in records}) for key in records[0].tuned},
        "images": len(records),
        **statistics,
        "seconds": mean(records, "seconds"),
        "parameters": max((s.parameters for s in scores if s.parameters is not None), default=None),
        **{
            name: None if any(s.flops is None for s in scores) else mean(records, name)
            for name in ("flops", "product_flops")
        },
        "uncounted": sorted({name for s in scores for name in s.uncounted or ()}),
        "gain_db": fmean(gains),
        "median_gain_db": math.nan if any(map(math.isnan, gains)) else median(gains),
        "least_gain_db": math.nan if any(map(math.isnan, gains)) else min(gains),
        "images_won": sum(gain > 0 for gain in gains),
        "setup_seconds": sum({tuple(s.shape[1:]): s.setup_seconds for s in scores}.values()),
        "memory_rise": max(s.memory_rise for s in scores),
        "memory_peak": max(s.memory_peak for s in scores),
        "iterations": fmean(iterations) if iterations else None,
        "statuses": dict(Counter(s.status for s in scores if s.status)),
        "not_finite": sum(math.isnan(s.psnr) for s in scores),
        "mse_predicted_share": fmean(abs(o) <= 1.5 for o in offsets) if offsets else None,
        "mse_offset_db": median(offsets) if offsets else None,
    }

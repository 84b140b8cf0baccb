"""A comparison as Markdown."""

import math
import re
from collections.abc import Iterator, Sequence

from torch_turboamp.bench._records import Record
from torch_turboamp.bench._summary import (
    QUALITIES,
    Row,
    Tables,
    by_type,
    mean,
    number_format,
    tables_by_type,
    with_prefix,
)

_LEGEND = (
    "Figures are means over images, ± half the 95% confidence interval. "
    "PSNR and SSIM are taken after clipping, NMSE before. "
    "*p* is from the two-sided paired t-test, with no correction for the number of tests. "
    "*Gain* is in PSNR over the method whose cell is empty: the mean, the median, and that on the "
    "least favourable image. *Won* counts the images on which that gain is positive. "
    "*Memory* is the rise during a batch, then the peak in all. *Error predicted* is the "
    "share of images whose `result.mse` is within 1.5 dB of the truth, then the median offset. "
    "Only the rows of one table share an operator and measurements."
)
_GAINS = ("", "median_", "least_")
_NOISE = "‡ Is given the true noise level."
_FLOPS = (
    "*FLOPs* are for one image, with a multiply-add as two: all the arithmetic, then that in "
    "matrix products and convolutions alone. Set-up is left out."
)
_TUNED = (
    "† Uses the true image: the best of several settings is kept for each image, "
    "and the time is that of the one run."
)


def markdown(seed: int, records: list[Record], tables: Tables, failures: list[str]) -> str:
    machines = dict.fromkeys(record.scores.machine for record in records)
    parts = ["; ".join([f"Seed {seed}", *machines]) + "."]
    names = [*QUALITIES, *(records[0].metrics or ())] if records else []
    formats = {n: number_format((row for _, rows in tables for row in rows), n) for n in names}
    for case, rows in tables:
        count = rows[0]["images"]
        parts += [
            f"## {as_text(case)}: {count} image{'s' * (count != 1)}",
            _main_table(rows, formats),
        ]
        if count > 1 and len(rows) > 1:
            parts.append(_paired_table(rows, formats))
    parts += [_TUNED] * any(record.tuned for record in records)
    parts += [_NOISE] * any(record.scores.noise_given for record in records)
    parts += [_FLOPS] * any(record.scores.flops is not None for record in records)
    if failures:
        parts += ["## Did not run", "\n".join(f"- {as_text(line)}" for line in failures)]
    return "\n\n".join([*parts, *_type_tables(records), _LEGEND]) + "\n"


def as_text(label: object) -> str:
    """A user's label or file name, on one line, with nothing that Markdown or HTML would act on."""
    line = " ".join(str(label).split())
    return re.sub(r"[\\`*\[\]<>|&~$]|(?<![^\W_])_|_(?![^\W_])|^[#+-]|#$", r"\\\g<0>", line)


def markdown_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Padded, so that it reads in a terminal too. Columns with nothing in them are left out."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    columns = [(column[0], "---", *column[1:]) for column in columns]
    padded = [[cell.ljust(max(map(len, column))) for cell in column] for column in columns]
    return "\n".join(f"| {' | '.join(line)} |" for line in zip(*padded, strict=True))


def megabytes(size: float) -> str:
    return "?" if math.isnan(size) else f"{size / 1e6:.0f}"


def _type_tables(records: list[Record]) -> Iterator[str]:
    for case, table in tables_by_type(records).items():
        columns = [by_type(own) for own in table.values()]
        rows = [
            [as_text(kind), str(len(columns[0][kind])), *(_type_cell(c[kind]) for c in columns)]
            for kind in columns[0]
        ]
        yield f"## {as_text(case)}: NMSE (dB) and seconds per image, by image type"
        yield markdown_table(["type", "images", *map(as_text, table)], rows)


def _main_table(rows: list[Row], formats: dict[str, str]) -> str:
    header = ["method", *_titles(formats), "gain (dB)", "won", "parameters", "FLOPs", "s/image"]
    header += ["set-up (s)", "memory (MB)", "iterations", "error predicted", "status", "chosen"]
    return markdown_table(header, [_cells(row, formats) for row in rows])


def _paired_table(rows: list[Row], formats: dict[str, str]) -> str:
    def cell(row: Row, name: str, form: str) -> str:
        margin = _margin(row[f"{name}_difference_ci"], form)
        return f"{row[f'{name}_difference']:+{form}}{margin}, p = {row[f'{name}_p']:.2g}"

    cells = [
        [as_text(row["method"]), *(cell(row, name, form) for name, form in formats.items())]
        for row in rows
        if row["method"] != row["against"]
    ]
    return markdown_table([f"minus {as_text(rows[0]['against'])}", *_titles(formats)], cells)


def _titles(formats: dict[str, str]) -> list[str]:
    return [QUALITIES.get(name) or as_text(name) for name in formats]


def _cells(row: Row, formats: dict[str, str]) -> list[str]:
    first = row["method"] == row["against"]
    counts = row["statuses"] | {"NaN": row["not_finite"]}
    share = row["mse_predicted_share"]
    return [
        as_text(row["method"]) + " †" * row["uses_true_image"] + " ‡" * row["noise_given"],
        *(f"{row[n]:{form}}{_margin(row[n + '_ci'], form)}" for n, form in formats.items()),
        "" if first else ", ".join(f"{row[kind + 'gain_db']:+.2f}" for kind in _GAINS),
        "" if first else f"{row['images_won']} of {row['images']}",
        with_prefix(row["parameters"]) if row["parameters"] else "",
        _flops_cell(row),
        f"{row['seconds']:.3g}",
        f"{row['setup_seconds']:.2f}",
        f"{megabytes(row['memory_rise'])}, {megabytes(row['memory_peak'])}",
        "" if row["iterations"] is None else f"{row['iterations']:.1f}",
        "" if share is None else f"{share:.1%}, {row['mse_offset_db']:+.1f} dB",
        ", ".join(f"{count} {status}" for status, count in counts.items() if count),
        ", ".join(f"{key} {_span(values)}" for key, values in row["chosen"].items()),
    ]


def _margin(half_width: float, form: str) -> str:
    return "" if math.isnan(half_width) else f" ± {half_width:{form}}"


def _flops_cell(row: Row) -> str:
    if row["flops"] is None:
        return ""
    counts = ", ".join(with_prefix(row[name]) for name in ("flops", "product_flops"))
    return counts + f", without {as_text(', '.join(row['uncounted']))}" * bool(row["uncounted"])


def _span(values: list[float]) -> str:
    return f"{values[0]:g}" + f" to {values[-1]:g}" * (len(values) > 1)


def _type_cell(records: list[Record]) -> str:
    return f"{mean(records, 'nmse_db'):.2f}, {mean(records, 'seconds'):.3g}"

"""A comparison as a LaTeX table."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

from numpy import format_float_positional

from torch_turboamp.bench._summary import QUALITIES, Row, Tables, number_format, with_prefix

_HIGHER_IS_BETTER = {"psnr": True, "ssim": True, "nmse_db": False}
_OTHERS = {
    "p": "$p$",
    "parameters": "Parameters",
    "flops": "FLOPs",
    "product_flops": "FLOPs in products",
    "seconds": "Time (s)",
}
_ARROWS = {True: r" $\uparrow$", False: r" $\downarrow$", None: ""}
_ESCAPES = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    **{sign: f"{{{sign}}}" for sign in "[]*"},  # Which \\ and the rules would take for options.
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}
_MISSING = "--"
_NOTES = {
    r"\textbf": "Bold is the best mean.",
    r"\pm": "After each mean over the images comes half its 95% confidence interval.",
    "$p$": "p is from the two-sided paired t-test on PSNR, against the row that has none.",
    "FLOPs": "FLOPs are for one image, with a multiply-add as two.",
    r"\geq": "A FLOP count with a sign before it leaves some work out.",
    r"\dagger": "A dagger marks a method whose setting was chosen with the true image.",
    r"\ddagger": "A double dagger marks a method that was given the true noise level.",
}


def latex(
    tables: Tables,
    metrics: Mapping[str, bool | None],
    failures: list[str],
    columns: Sequence[str] | None,
    intervals: bool,
    wide: bool,
) -> str:
    rows = [row for _, own in tables for row in own]
    higher = {**_HIGHER_IS_BETTER, **metrics}
    if columns is None:
        columns = ["psnr", "ssim", *metrics]
        if not wide:
            columns += ["p"] * any(len(own) > 1 and own[0]["images"] > 1 for _, own in tables)
            columns += [n for n in ("parameters", "flops", "seconds") if any(r[n] for r in rows)]
    columns = [columns] if isinstance(columns, str) else list(columns)
    if not columns or not {*columns} <= {*higher, *_OTHERS}:
        raise ValueError(f"cannot make the columns {columns}: choose from {[*higher, *_OTHERS]}")
    layout = _Layout(columns, higher, {n: number_format(rows, n) for n in higher}, intervals)
    width = len(columns) * (len(tables) if wide else 1)
    lines = (_side_by_side if wide else _stacked)(tables, layout) if tables else ()
    body = "\n".join([rf"\begin{{tabular}}{{l{'r' * width}}}", r"\toprule", *lines, r"\bottomrule"])
    notes = [r"Needs \usepackage{booktabs}.", *(n for sign, n in _NOTES.items() if sign in body)]
    notes += [f"Did not run: {' '.join(failure.split())}" for failure in failures]
    return "".join(f"% {note}\n" for note in notes) + body + "\n\\end{tabular}\n"


def escaped(label: object) -> str:
    return re.sub(".", lambda sign: _ESCAPES.get(sign[0], sign[0]), " ".join(str(label).split()))


@dataclass(frozen=True)
class _Layout:
    columns: list[str]
    higher: dict[str, bool | None]
    formats: dict[str, str]
    intervals: bool

    def titles(self) -> list[str]:
        return [
            _OTHERS.get(name) or escaped(QUALITIES.get(name, name)) + _ARROWS[self.higher[name]]
            for name in self.columns
        ]

    def cells(self, row: Row | None, rows: list[Row]) -> list[str]:
        if row is None:
            return [_MISSING] * len(self.columns)
        return [
            _other(row, name) if name in _OTHERS else self._score(row, rows, name)
            for name in self.columns
        ]

    def _score(self, row: Row, rows: list[Row], name: str) -> str:
        """Means that print alike share the bold."""
        form, margin = self.formats[name], row[f"{name}_ci"]
        if not math.isfinite(row[name]):
            return _MISSING
        text = f"{row[name]:{form}}"
        means = [other[name] for other in rows if math.isfinite(other[name])]
        best = f"{(max if self.higher[name] else min)(means):{form}}"
        bold = text == best and len(rows) > 1 and self.higher[name] is not None
        text = text.replace("-", "$-$")
        text = rf"\textbf{{{text}}}" if bold else text
        return text + rf" $\pm$ {margin:{form}}" * (self.intervals and math.isfinite(margin))


def _stacked(tables: Tables, layout: _Layout) -> Iterator[str]:
    yield _line(["Method", *layout.titles()])
    for case, rows in tables:
        heading = rf"\textit{{{escaped(case)}: {_images(rows)}}}"
        yield r"\midrule"
        yield _line([rf"\multicolumn{{{len(layout.columns) + 1}}}{{l}}{{{heading}}}"])
        yield from (_line([_method(row), *layout.cells(row, rows)]) for row in rows)


def _side_by_side(tables: Tables, layout: _Layout) -> Iterator[str]:
    """What the cases have in common is said once, above them all."""
    width = len(layout.columns)
    parts = [(*case.parts(), _images(rows)) for case, rows in tables]
    differs = [len(set(values)) > 1 for values in zip(*parts, strict=True)]

    def heading(own: Sequence[str], differing: bool, span: int) -> str:
        words = [part for part, d in zip(own, differs, strict=True) if part and d == differing]
        return rf"\multicolumn{{{span}}}{{c}}{{{escaped(', '.join(words))}}}"

    if not all(differs):
        yield _line(["", heading(parts[0], False, width * len(tables))])
    if any(differs):
        yield _line(["", *(heading(own, True, width) for own in parts)])
    starts = range(2, 2 + width * len(tables), width)
    yield " ".join(rf"\cmidrule(lr){{{start}-{start + width - 1}}}" for start in starts)
    yield _line(["Method", *layout.titles() * len(tables)])
    yield r"\midrule"
    for method, example in {row["method"]: row for _, rows in tables for row in rows}.items():
        cells = [_method(example)]
        for _, rows in tables:
            cells += layout.cells(next((r for r in rows if r["method"] == method), None), rows)
        yield _line(cells)


def _other(row: Row, name: str) -> str:
    if name == "p" and row["method"] == row["against"]:
        return ""
    value = row["psnr_p" if name == "p" else name]
    if value is None or math.isnan(value):
        return _MISSING
    if name == "p":
        return "$<$0.001" if value < 0.001 else f"{value:.3f}"
    if name == "seconds":
        return format_float_positional(value, precision=3, fractional=False, trim="-")
    at_least = name != "parameters" and bool(row["uncounted"])
    return r"$\geq$" * at_least + with_prefix(value).replace(" ", r"\,")


def _method(row: Row) -> str:
    marks = r"\dagger" * row["uses_true_image"] + r"\ddagger" * row["noise_given"]
    return escaped(row["method"]) + f"$^{{{marks}}}$" * bool(marks)


def _images(rows: list[Row]) -> str:
    return f"{rows[0]['images']} image{'s' * (rows[0]['images'] != 1)}"


def _line(cells: Sequence[str]) -> str:
    return " & ".join(cells) + r" \\"

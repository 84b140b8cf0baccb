"""Writing a benchmark's tables and figures."""

import io
import os
from collections.abc import Mapping
from pathlib import Path

from matplotlib import rc_context
from matplotlib.figure import Figure
from torch import Tensor

from torch_turboamp.bench._gallery import FIGURES, Gallery
from torch_turboamp.bench._plots import figures
from torch_turboamp.bench._report import Report
from torch_turboamp.bench._summary import grouped
from torch_turboamp.bench._zoom import Box, zoom_figure


def save_report(
    report: Report, images: Mapping[str, Tensor], gallery: Gallery, boxes: Mapping[str, Box]
) -> None:
    folder, name = gallery.output, gallery.name
    save_tables(folder, name, report.to_markdown(), report.to_json())
    table = report.to_csv()
    # Spreadsheets take a file for UTF-8 only if it starts with a byte-order mark.
    encoding = "ascii" if table.isascii() else "utf-8-sig"
    _replace(folder / f"{name}.csv", table.encode(encoding, "backslashreplace"))
    wide = report.to_latex(intervals=False, wide=True)
    for file, text in ((f"{name}.tex", report.to_latex()), (f"{name}-wide.tex", wide)):
        _replace(folder / file, text.encode(errors="replace"))
    for kind, figure in figures(report.records, images, folder):
        save_figure(figure, folder / f"{name}-{kind}.png")
    for case, records in grouped(report.records, lambda r: r.case).items():
        if figure_with_crops := zoom_figure(records, gallery, boxes):
            for file in FIGURES:
                save_figure(figure_with_crops, gallery.folder(case) / file)


def save_tables(folder: Path, name: str, markdown: str, json: str) -> None:
    for suffix, text in (("md", markdown), ("json", json)):
        _replace(folder / f"{name}.{suffix}", text.encode(errors="replace"))


def save_figure(figure: Figure, path: Path) -> None:
    buffer = io.BytesIO()
    with rc_context({"pdf.fonttype": 42}):  # Publishers refuse the usual Type 3 fonts.
        figure.savefig(buffer, format=path.suffix[1:].lower())
    _replace(path, buffer.getvalue())


def _replace(path: Path, data: bytes) -> None:
    """A kill leaves the old file or the new one, never a part."""
    path.parent.mkdir(parents=True, exist_ok=True)
    part = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        part.write_bytes(data)
        part.replace(path)
    finally:
        part.unlink(missing_ok=True)

"""Plots of a comparison, and its sheet of reconstructions."""

import textwrap
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from torch_turboamp.bench._records import Case, Record, picture
from torch_turboamp.bench._summary import by_type, grouped, like_for_like, mean, tables_by_type

_SHEET_ROWS = 4
_NMSE = "NMSE (dB), lower is better"

Table = dict[str, list[Record]]


def figures(
    records: list[Record], images: Mapping[str, Tensor], folder: Path
) -> Iterator[tuple[str, Figure]]:
    """Every figure that the records have the data for, by name. Panels compare like with like."""
    styles = {
        method: {
            "label": literal(method) + " (uses the true image)" * bool(own[0].tuned),
            "color": colormaps["tab10"](index % 10),
            "marker": "osD^vP*X<>h"[index % 11],
        }
        for index, (method, own) in enumerate(grouped(records, lambda r: r.method).items())
    }
    cases = grouped(records, lambda r: r.case)
    shared = {case: _on_shared_images(own) for case, own in cases.items()}
    shared = {case: table for case, table in shared.items() if table}

    def curves(panels: dict[str, dict[str, list[tuple[Any, float]]]], x: str, y: str) -> Figure:
        return _curves(panels, styles, x, y)

    points = {
        f"{case}: {len(next(iter(table.values())))} images": {
            method: [(mean(own, "seconds"), mean(own, "nmse_db"))] for method, own in table.items()
        }
        for case, table in shared.items()
    }
    if points:
        figure = curves(points, "seconds per image", _NMSE)
        for axes in figure.axes:
            axes.set_xscale("log")
        yield "time", figure
    if panels := _along(shared, "size"):
        yield "measurements", curves(panels, "measurements, M", _NMSE)
    if panels := _along(shared, "snr_db"):
        yield "noise", curves(panels, "SNR (dB)", _NMSE)
    types = {
        str(case): {
            method: [(literal(kind), mean(part, "nmse_db")) for kind, part in by_type(own).items()]
            for method, own in table.items()
        }
        for case, table in tables_by_type(records).items()
    }
    if types:
        yield "types", curves(types, "image type", _NMSE)
    for number, (case, table) in enumerate(shared.items(), 1):
        name = "sheet" if len(shared) == 1 else f"sheet-{number}"
        yield name, _sheet(case, table, images, folder)


def _on_shared_images(records: list[Record]) -> Table:
    return max(like_for_like(records), key=len)


def _along(tables: dict[Case, Table], field: str) -> dict[str, Any]:
    """A panel for each family of cases that differ only in one field."""
    panels: dict[str, dict[str, list[tuple[float, float]]]] = {}
    for case, table in tables.items():
        if field == "snr_db" and case.snr_db is None:
            continue
        title = str(case._replace(size="")) if field == "size" else f"{case.operator} {case.size}"
        for method, own in table.items():
            x = mean(own, "measurements") if field == "size" else float(case.snr_db or 0)
            panels.setdefault(title, {}).setdefault(method, []).append((x, mean(own, "nmse_db")))
    return {
        title: {method: sorted(points) for method, points in panel.items()}
        for title, panel in panels.items()
        if any(len(points) > 1 for points in panel.values())
    }


def _curves(panels: dict[str, Any], styles: dict[str, Any], x: str, y: str) -> Figure:
    columns = min(len(panels), 3)
    rows = -(-len(panels) // columns)
    figure = Figure((3 + 4.8 * columns, 3.9 * rows), dpi=130, layout="constrained")
    handles = {}
    for index, (title, panel) in enumerate(panels.items(), 1):
        axes = figure.add_subplot(rows, columns, index, xlabel=x, ylabel=y)
        axes.set_title(textwrap.fill(literal(title), 55), fontsize=10)
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
        for method, points in panel.items():
            (handles[method],) = axes.plot(*zip(*points, strict=True), **styles[method])
    labels = [textwrap.fill(styles[method]["label"], 32) for method in handles]
    figure.legend(handles.values(), labels, loc="outside right upper", frameon=False, fontsize=9)
    return figure


def _sheet(case: Case, table: Table, images: Mapping[str, Tensor], folder: Path) -> Figure:
    names = [record.image for record in next(iter(table.values()))]
    names = names[:: -(-len(names) // _SHEET_ROWS)]
    figure = Figure((2.1 * (len(table) + 1), 2.3 * len(names) + 0.7), dpi=130, layout="constrained")
    figure.suptitle(textwrap.fill(literal(case), 20 * (len(table) + 1)), fontsize=10)
    grid = figure.subplots(len(names), len(table) + 1, squeeze=False)
    for name, row in zip(names, grid, strict=True):
        _show(row[0], picture(images[name], images[name]), name)
        for axes, own in zip(row[1:], table.values(), strict=True):
            record = next(record for record in own if record.image == name)
            with Image.open((folder / str(record.file)).with_suffix(".png")) as image:
                _show(axes, image, f"PSNR {record.scores.psnr:.2f} dB")
    for axes, title in zip(grid[0], ["original", *table], strict=True):
        axes.set_title(textwrap.fill(literal(title), 28, max_lines=3), fontsize=9)
    return figure


def _show(axes: Axes, image: Image.Image, caption: str) -> None:
    axes.imshow(np.asarray(image), cmap="gray", vmin=0, vmax=255)
    axes.set(xticks=[], yticks=[], frame_on=False)
    axes.set_xlabel(literal(caption), fontsize=8)


def literal(text: object) -> str:
    """A user's name, which Matplotlib must not take for mathematics."""
    return " ".join(str(text).split()).encode(errors="replace").decode().replace("$", r"\$")

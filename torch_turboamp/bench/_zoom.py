"""The figure of a paper: reconstructions, a zoomed crop of each, and error maps."""

import textwrap
from collections.abc import Mapping, Sequence
from numbers import Integral

import numpy as np
import torch
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine
from matplotlib.patches import Rectangle
from torch import Tensor
from torch.nn.functional import avg_pool2d, pad

from torch_turboamp.bench._gallery import Gallery
from torch_turboamp.bench._plots import literal
from torch_turboamp.bench._records import Record, picture
from torch_turboamp.bench._summary import grouped

Box = tuple[int, int, int]  # top, left, side
Zoom = Sequence[str] | Mapping[str, Box | None]

_MAGNIFICATION = 4
_LEAST_SIDE = 8
# The colour scale ends at this percentile of the error. Higher, a few pixels would darken the map.
_PERCENTILE = 99.5
_PANEL = 1.5  # Inches across.
_MARK = "#ffb000"


def choose_boxes(images: Mapping[str, Tensor], zoom: Zoom | None) -> dict[str, Box]:
    """The crop of each image that is shown. By default that is the first image alone."""
    if zoom is None:
        zoom = list(images)[:1]
    if not isinstance(zoom, Mapping):
        zoom = dict.fromkeys([zoom] if isinstance(zoom, str) else zoom)
    boxes = {}
    for name, box in ((str(name), box) for name, box in zoom.items()):
        if name not in images:
            raise ValueError(
                f"cannot zoom into {name!r}: use the images' names, such as {list(images)[:5]}"
            )
        height, width = images[name].shape[1:]
        if box is not None and not _fits(box, height, width):
            raise ValueError(
                f"cannot zoom into {name!r} at {box}: give the top, left and side, in whole "
                f"pixels, of a square inside its {height}x{width}"
            )
        boxes[name] = box or _most_detail(images[name])
    return boxes


def zoom_figure(records: list[Record], gallery: Gallery, boxes: Mapping[str, Box]) -> Figure | None:
    """For one case: three rows for each image, and a column for each method."""
    shown = grouped((r for r in records if r.image in boxes), lambda r: r.image)
    if not shown:
        return None
    names = [name for name in boxes if name in shown]
    methods = list(dict.fromkeys(r.method for r in records if r.image in boxes))
    shapes = [shown[name][0].scores.shape for name in names]
    aspects = [min(max(height / width, 0.25), 2) for _, height, width in shapes]
    heights = [height for aspect in aspects for height in (aspect, 1, aspect)]
    size = 1.04 * _PANEL * (len(methods) + 1), _PANEL * sum(heights) + 0.4 * len(names) + 0.3
    layout = ConstrainedLayoutEngine(w_pad=0.02, h_pad=0.02, wspace=0, hspace=0)
    figure = Figure(size, dpi=300, layout=layout)
    grid = figure.subplots(len(heights), len(methods) + 1, height_ratios=heights)
    for axes in grid.flat:
        axes.set(xticks=[], yticks=[], frame_on=False)
    for axes, title in zip(grid[0], ["Original", *methods], strict=True):
        axes.set_title(textwrap.fill(literal(title), 22, max_lines=3), fontsize=8, pad=3)
    for name, rows in zip(names, np.split(grid, len(names)), strict=True):
        columns = {1 + methods.index(record.method): record for record in shown[name]}
        _draw_image(figure, rows, columns, gallery, boxes[name])
    return figure


def _draw_image(
    figure: Figure, rows: np.ndarray, columns: dict[int, Record], gallery: Gallery, box: Box
) -> None:
    errors = {}
    for column, record in columns.items():
        estimate, truth = map(_visible, gallery.read(record))
        caption = f"{record.scores.psnr:.2f} dB / {record.scores.ssim:.4f}"
        _draw_crop(rows[:, column], estimate, truth, box, caption)
        errors[column] = (estimate - truth).abs().double().square().mean(0).sqrt().numpy()
    _draw_crop(rows[:, 0], truth, truth, box, textwrap.fill(literal(record.image), 24, max_lines=2))
    # One scale for all. The median keeps one poor method from washing out the others.
    peaks = [np.percentile(e, _PERCENTILE) for e in errors.values() if np.isfinite(e).all()]
    top = float(np.median(peaks or [0]) or max(peaks, default=0) or 1)
    for column, error in errors.items():
        drawn = rows[2, column].imshow(error, "inferno", vmin=0, vmax=top, interpolation="none")
    place = rows[2, 0].inset_axes((0.86, 0.04, 0.07, 0.92))
    bar = figure.colorbar(drawn, place, extend="max", ticklocation="left", format="%.2g")
    bar.set_label("absolute error", fontsize=8)
    place.tick_params(labelsize=7)


def _draw_crop(axes: np.ndarray, image: Tensor, truth: Tensor, box: Box, caption: str) -> None:
    top, left, side = box
    peak = truth.abs().max().item()
    gain = 1 / peak if 0 < peak < 0.25 else 1  # Scanners' units may be far below 1.
    pixels = np.asarray(picture(gain * image, gain * truth))
    for panel, part in ((axes[0], pixels), (axes[1], pixels[top : top + side, left : left + side])):
        panel.imshow(part, "gray", vmin=0, vmax=255, interpolation="none")
    axes[0].add_patch(Rectangle((left - 0.5, top - 0.5), side, side, fill=False, color=_MARK, lw=1))
    axes[1].set_frame_on(True)
    axes[1].spines[:].set(color=_MARK, linewidth=1)
    axes[1].set_xlabel(caption, fontsize=8, labelpad=2)


def _visible(image: Tensor) -> Tensor:
    """Of a stack of frames or bands, the middle one."""
    return image if len(image) == 3 else image[len(image) // 2, None]


def _fits(box: Box, height: int, width: int) -> bool:
    if not isinstance(box, Sequence) or [isinstance(n, Integral) for n in box] != [True] * 3:
        return False
    top, left, side = box
    return side > 0 and 0 <= top <= height - side and 0 <= left <= width - side


def _most_detail(image: Tensor) -> Box:
    """The square with the most edges. It depends on the true image alone, so favours no method."""
    least = min(image.shape[1:])
    side = min(max(least // _MAGNIFICATION, _LEAST_SIDE), least)
    image = _visible(image)
    down, across = (image.diff(dim=dim).abs().float().sum(0, keepdim=True) for dim in (1, 2))
    edges = pad(down, (0, 0, 0, 1)) + pad(across, (0, 1))
    detail = avg_pool2d(avg_pool2d(edges, (side, 1), 1), (1, side), 1)[0]
    top, left = divmod(int(torch.argmax(detail)), detail.shape[1])
    return top, left, side

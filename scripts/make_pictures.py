"""Draws the manual's pictures into docs/images/.

The recordings are the public ones that docs/comparing.md lists, and the MRI picture needs BART's
`bart` command. The simulated pictures come from running the guides' own examples.
"""

import argparse
import contextlib
import io
import re
import shutil
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import torch
from matplotlib import colormaps
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

from torch_turboamp import TurboAMP, baselines, cli, operators
from torch_turboamp.bench.instruments import _recordings
from torch_turboamp.bench.instruments._bart import CartesianBart
from torch_turboamp.bench.instruments._rivals import non_negative_fista

DOCS = Path(__file__).resolve().parents[1] / "docs"
# Images by title: what there is to start from or to aim at, the usual method, and the two presets.
Row = dict[str, Tensor]
DEFAULT, BEST = "torch_turboamp, default", 'torch_turboamp, "best"'
# The rivals' weights. The first two score highest in `turboamp bench instruments`. The block
# camera has no true image, so its weight was picked by eye from 0.003, 0.01, 0.03 and 0.1.
BART_WEIGHT, CT_WEIGHT, BLOCK_WEIGHT = 0.005, 0.03, 0.01
GREYS = 64  # Fewer make a smaller file, until bands show.


def ours(op: operators.Operator, y: Tensor, **options: Any) -> Row:
    return {DEFAULT: TurboAMP(op, **options)(y), BEST: TurboAMP(op, "best", **options)(y)}


def mri(data: Path) -> Row:
    if not shutil.which("bart"):
        raise SystemExit("the MRI picture needs BART's `bart` command")
    kspace = torch.from_numpy(np.load(data / "brain_8coil.npy"))
    op, y = operators.MultiCoil.calibrate(kspace)
    with TemporaryDirectory() as folder:
        bart = CartesianBart(kspace, Path(folder)).pics(BART_WEIGHT)
    return {"Zero-filled": op.adjoint(y), "BART, l1 wavelets": bart} | ours(op, y)


def lensless(data: Path) -> Row:
    op, y = _recordings.hand(data / "diffuser_psf.tif", data / "diffuser_hand.tif")
    row = {"Non-negative FISTA": non_negative_fista(op, y, 400)} | ours(op, y, bounds=(0, None))
    around_the_hand = {name: image[..., 45:265, 140:360] for name, image in row.items()}
    return {"Raw frame": y.view(op.image_shape)[:, 50:350], **around_the_hand}


def ct(data: Path) -> Row:
    op, y, reference = _recordings.tooth(data / "tooth.h5")
    row = {"All 181 views": reference, "Total variation": baselines.TV(op, CT_WEIGHT)(y)}
    return row | ours(op, y)


def block_camera(data: Path) -> Row:
    file = np.load(data / "block_camera.npz")
    op, y = operators.Block(file["matrix"], (264, 264), 33), torch.tensor(file["y"]).flatten()
    y = y.float() / TurboAMP(op)(y).quantile(0.995)  # TV's weight is for images in [0, 1].
    row = {"Back-projection": op.adjoint(y), "Total variation": baselines.TV(op, BLOCK_WEIGHT)(y)}
    return row | ours(op, y)


def single_pixel(_: Path) -> Row:
    scene, op, y = example("single-pixel")
    # TV is given the same readings on orthonormal rows, which its weights assume.
    basis, factor = torch.linalg.qr(op.matrix.double().T)
    rows = operators.Dense(basis.T.float(), op.image_shape)
    readings = torch.linalg.solve(factor.T, y.double()).float()
    tried = [baselines.TV(rows, weight)(readings) for weight in (0.001, 0.003, 0.01, 0.03)]
    tv = min(tried, key=lambda image: (image - scene).norm())
    return {"Scene": scene, "Total variation": tv} | ours(op, y)


def snapshot(_: Path) -> Row:
    scene, op, y = example("snapshot")
    row = {"True frame": scene, "GAP-TV": baselines.GAPTV(op)(y)} | ours(op, y)
    return {"Snapshot": y.view(op.sensor_shape)} | {name: x[3] for name, x in row.items()}


def example(guide: str) -> tuple[Tensor, Any, Tensor]:
    """The scene, operator and readings of a guide's first two blocks of Python."""
    text = (DOCS / "instruments" / f"{guide}.md").read_text("utf-8")
    names: dict[str, Any] = {}
    with TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(re.findall(r"^```python\n(.*?)^```", text, re.M | re.S)[:2]), names)
    return torch.tensor(names["scene"]), names["op"], names["y"]


def planes(row: Row) -> dict[str, np.ndarray]:
    """Squares with white at one. All but the first share the grey scale of the second."""
    images = [(x.abs() if x.is_complex() else x).squeeze().double().numpy() for x in row.values()]
    whites = [np.quantile(images[min(n, 1)], 0.998) for n in range(len(images))]
    margins = [[((max(x.shape) - side) // 2,) * 2 for side in x.shape] for x in images]
    return dict(zip(row, map(np.divide, map(np.pad, images, margins), whites), strict=True))


def draw(grid: list[list[tuple[str, np.ndarray]]], headings: tuple[str, ...] = ()) -> Image.Image:
    """Rows of labelled squares, with a heading over each column if there are any."""
    top = 0.34 * bool(headings)
    width, height = 2.4 * len(grid[0]), 2.66 * len(grid) + top
    figure = Figure((width, height), dpi=110, facecolor="white")
    for i, row in enumerate(grid):
        for j, (label, image) in enumerate(row):
            left, bottom = 2.4 * j + 0.03, height - top - 2.66 * i - 2.37
            axes = figure.add_axes((left / width, bottom / height, 2.34 / width, 2.34 / height))
            axes.imshow(image, "gray", vmin=0, vmax=1)
            axes.set_axis_off()
            axes.text(
                0.5, -0.025, label, transform=axes.transAxes, ha="center", va="top", size=10.5
            )
            if headings and not i:
                axes.set_title(headings[j], size=10.5, weight="bold")
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png")
    return Image.open(buffer).convert("L")


def save(picture: Image.Image, path: Path) -> None:
    if picture.mode == "L":
        step = 255 / (GREYS - 1)
        picture = picture.point(lambda level: round(round(level / step) * step))
    else:
        ramps = ("gray", GREYS), ("magma", 96), ("viridis", 48), ("Blues", 32)
        colours = [colormaps[name](np.linspace(0, 1, n), bytes=True)[:, :3] for name, n in ramps]
        colours[0][-2] = 248  # Pillow looks white up as 252, and must not find this grey nearer.
        palette = Image.new("P", (1, 1))
        palette.putpalette(np.concatenate(colours).tobytes())
        picture = picture.convert("RGB").quantize(palette=palette, dither=Image.Dither.NONE)
    picture.save(path, optimize=True)
    print(f"Wrote {path} ({path.stat().st_size // 1000} kB)")


def overview(rows: dict[str, Row]) -> Image.Image:
    """Each real recording by its usual method, and below that by "best"."""
    headings = {
        "mri": "MRI, 12% of k-space",
        "lensless": "Lensless camera",
        "ct": "CT, 20 views",
        "block-camera": "Block camera, 10%",
    }
    columns = [list(planes(rows[name]).items()) for name in headings]
    return draw([[column[n] for column in columns] for n in (1, 3)], tuple(headings.values()))


GUIDES: dict[str, Callable[[Path], Row]] = {
    "mri": mri,
    "lensless": lensless,
    "ct": ct,
    "block-camera": block_camera,
    "single-pixel": single_pixel,
    "snapshot": snapshot,
}


@torch.no_grad()
def main() -> None:
    names = [*GUIDES, "recordings", "demo"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=names, default=names)
    parser.add_argument("--data", type=Path, default="data", help="the folder above instruments/")
    parser.add_argument("-o", "--output", type=Path, default=DOCS / "images")
    args = parser.parse_args()
    args.output.mkdir(parents=True, exist_ok=True)

    real = list(GUIDES)[:4] * ("recordings" in args.only)
    rows = {}
    for name, make in GUIDES.items():
        if name in args.only or name in real:
            rows[name] = make(args.data / "instruments")
            save(draw([list(planes(rows[name]).items())]), args.output / f"{name}.png")
    if real:
        save(overview(rows), args.output / "recordings.png")
    if "demo" in args.only:
        path = args.output / "demo.png"
        cli.main(["demo", "-o", str(path)])
        save(Image.open(path), path)


if __name__ == "__main__":
    main()

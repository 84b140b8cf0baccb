"""What the cases share: their files, our contenders, and the race that makes a table."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torch_turboamp import Result, TurboAMP
from torch_turboamp.bench._resources import race
from torch_turboamp.bench._save import save_figure
from torch_turboamp.bench._solvers import worst_status
from torch_turboamp.bench._speed import MissingData, Rows
from torch_turboamp.bench.instruments._sheet import sheet
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.layer import Preset
from torch_turboamp.operators import Operator

Contenders = dict[str, Callable[[], Any]]

YARDSTICK = "best, one 256x256 image under dct"


def magnitude_psnr(image: Tensor, truth: Tensor) -> float:
    """At the magnitude's best overall gain."""
    found, wanted = image.cpu().abs().flatten().double(), truth.flatten().double()
    found = found * found.dot(wanted) / found.dot(found)
    return psnr(found.view(1, 1, -1), wanted.view(1, 1, -1), wanted.max().item()).item()


@dataclass
class Cases:
    """A case that recovers images draws them in ``stem``-CASE.png."""

    device: torch.device
    data: Path | None
    stem: Path
    repeats: int = 3
    presets: Sequence[Preset] | None = None

    def _file(self, name: str) -> Path:
        if self.data is None:
            raise MissingData(f"give --data, a folder that holds instruments/{name}")
        for path in self.data / "instruments" / name, self.data / name:
            if path.is_file():
                return path
        raise MissingData(f"{self.data / 'instruments' / name}: no such file")

    def _ours(
        self, op: Operator, y: Tensor, usual: Sequence[Preset] = ("default", "best"), **options: Any
    ) -> Contenders:
        return {
            preset: partial(
                TurboAMP(op, preset, **options).to(self.device).solve, y.to(self.device)
            )
            for preset in self.presets or usual
        }

    def _table(
        self,
        case: str,
        contenders: Contenders,
        scores: Callable[[str, Tensor], dict[str, float]],
        truth: Tensor | None = None,
        shown: Callable[[Tensor], Tensor] = lambda image: image,
    ) -> Rows:
        """Run the contenders in turn, of which the first is the rival, and draw their images."""
        seconds, results = race(contenders, self.device, self.repeats)
        results.pop(YARDSTICK, None)
        rows, images = [], {} if truth is None else {"reference": truth}
        for name, result in results.items():
            images[name] = result.image if isinstance(result, Result) else result
            row = {"method": name, **scores(name, images[name]), "seconds": seconds[name]}
            row["time over the first's"] = seconds[name] / next(iter(seconds.values()))
            if name == "best" and YARDSTICK in seconds:
                row["time over one 256x256 image's"] = seconds[name] / seconds[YARDSTICK]
            if isinstance(result, Result):
                row["status"] = worst_status(result.status).name.lower()
            rows.append(row)
        drawn = {name: shown(image) for name, image in images.items()}
        figure = sheet({name: x.reshape(-1, *x.shape[-2:]) for name, x in drawn.items()})
        save_figure(figure, self.stem.with_name(f"{self.stem.name}-{case}.png"))
        return rows

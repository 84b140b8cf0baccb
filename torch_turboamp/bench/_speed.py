"""Speed and memory beside the peers and the floor. Each case returns the rows of one table."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from pathlib import Path
from statistics import fmean, median
from typing import Any

import torch
from torch import Tensor

from torch_turboamp import TurboAMP, baselines
from torch_turboamp._limits import dimensions
from torch_turboamp.bench import _isolated
from torch_turboamp.bench._images import load_images, load_msrc
from torch_turboamp.bench._records import quality
from torch_turboamp.bench._resources import (
    OperationCounter,
    count_as_on_a_gpu,
    count_kernels,
    in_new_process,
    race,
    timed,
)
from torch_turboamp.bench._samples import mirrored, photographs
from torch_turboamp.bench._sensing import parse_operators
from torch_turboamp.bench._solvers import PRESETS
from torch_turboamp.catalogue import CATALOGUE, SIMULATED
from torch_turboamp.catalogue.spec import OperatorSpec, build_operator
from torch_turboamp.denoisers.invariant import _shifts
from torch_turboamp.layer import Preset
from torch_turboamp.operators import Dense, Gaussian, Operator

Rows = list[dict[str, Any]]


class MissingData(ValueError):
    """A case needs files that were not given."""


@dataclass
class Speed:
    """The cases, and the operator and images that they share. ``shrink`` divides every side."""

    device: torch.device
    data: Path | None = None
    repeats: int = 3
    peer_images: int = 1
    shrink: int = 1

    @cached_property
    def images(self) -> Tensor:
        side = 128 // self.shrink
        if self.data is None:
            return photographs(side, 64).to(self.device)
        images = list(load_msrc(self.data / "msrc128").values())
        chosen = torch.stack(images[:: max(len(images) // 64, 1)][:64])
        return chosen[..., :side, :side].to(self.device)

    @cached_property
    def gaussian(self) -> Operator:
        height, width = self.images.shape[-2:]
        return Gaussian((height, width), 5000 // self.shrink**2, seed=0).to(self.device)

    @cached_property
    def set11(self) -> list[Tensor]:
        """One batch for each size."""
        crop = None if self.shrink == 1 else 256 // self.shrink
        images = list(load_images(self._folder("set11"), grey=True, crop=crop).values())
        shapes = dict.fromkeys(image.shape for image in images)
        return [torch.stack([x for x in images if x.shape == s]).to(self.device) for s in shapes]

    def pairs(self) -> Rows:
        """Dense Gaussian matrix, in pairs: one float32 Phi x and one Phi^T z at the same batch"""
        matrix, x = self.gaussian.get_buffer("matrix"), self.images.flatten(1)
        y = self.gaussian(self.images)
        contenders: dict[str, Callable[[], Any]] = {}
        setup = {}
        for preset in ("paper-gm", "default"):
            layer = TurboAMP(self.gaussian, preset).to(self.device)
            setup[preset] = timed(layer.prepare, self.device)[1]
            contenders[preset] = partial(layer.solve, y)
            # The floor is the best of both memory layouts, and is timed again after each solve.
            contenders[f"rows {preset}"] = lambda: (x @ matrix.T) @ matrix
            contenders[f"columns {preset}"] = lambda: matrix.T @ (matrix @ x.T)
        seconds, results = race(contenders, self.device, self.repeats)
        pair = min(value for name, value in seconds.items() if name not in setup)
        size = f"{len(matrix)}x{matrix.shape[1]}, batch {len(x)}"
        return [{"method": f"one pair, {size}", "seconds": pair, "pairs": 1.0}] + [
            {"method": preset, "seconds": seconds[preset], "pairs": seconds[preset] / pair}
            | {"times the default's": seconds[preset] / seconds["default"]}
            | {"set-up (s)": setup[preset], "iterations": _iterations(results[preset])}
            | {"NMSE (dB)": _score(results[preset].image, self.images, "nmse_db")}
            for preset in setup
        ]

    def first_image(self) -> Rows:
        """One image under a dense Gaussian matrix that the layer has never seen, set-up included"""
        x, matrix = self.images[:1], self.gaussian.get_buffer("matrix")
        y = self.gaussian(x)

        def first(preset: Preset) -> Tensor:
            return TurboAMP(Dense(matrix, (x.shape[-2], x.shape[-1])), preset).to(self.device)(y)

        presets: tuple[Preset, ...] = "paper-gm", "default"
        seconds, images = race({p: partial(first, p) for p in presets}, self.device, self.repeats)
        return [
            {
                "method": p,
                "seconds": seconds[p],
                "times paper-gm's": seconds[p] / seconds["paper-gm"],
            }
            | {"NMSE (dB)": _score(images[p], x, "nmse_db")}
            for p in presets
        ]

    def spgl1(self) -> Rows:
        """The default preset against SPGL1; NMSE is on the first images, which both solve"""
        layer, peer = TurboAMP(self.gaussian).to(self.device), baselines.SPGL1(self.gaussian)
        layer.prepare()
        peer.prepare()
        y = self.gaussian(self.images)
        few = y[: self.peer_images]
        contenders: dict[str, Callable[[], Any]] = {
            "spgl1, batch 1": lambda: torch.cat([peer(row[None]) for row in few]),
            f"default, batch {len(y)}": partial(layer, y),
            "default, batch 1": lambda: torch.cat([layer(row[None]) for row in few]),
        }
        seconds, estimates = race(contenders, self.device, self.repeats)
        each = {name: seconds[name] / len(estimates[name]) for name in seconds}
        return [
            {"method": name, "images": len(estimates[name]), "s/image": each[name]}
            | {"times faster": each["spgl1, batch 1"] / each[name]}
            | {"NMSE (dB)": _score(estimates[name][: len(few)], self.images[: len(few)], "nmse_db")}
            for name in contenders
        ]

    def ista_net(self) -> Rows:
        """Set11 at 25% against ISTA-Net+, all in batches; the dct row has other measurements"""
        files = self._folder("ista-net")
        weights = files / "ista_net_plus_25.pkl", files / "Initialization_Matrix_25.mat"
        blocks = self._blocks(25)
        dcts = [build_operator("dct", x.shape[-2:], 0.25).to(self.device) for x in self.set11]
        jobs = {
            "ista-net+, block": self._jobs(lambda op: baselines.ISTANetPlus(op, *weights), blocks),
            "default, block": self._jobs(TurboAMP, blocks),
            "default, dct": self._jobs(TurboAMP, dcts),
        }
        return self._against_first(jobs, self.set11)

    def sodas_net(self) -> Rows:
        """The best preset against SODAS-Net: Set11 under the network's block matrices"""
        rows: Rows = []
        for percent in (10, 25):
            weights, blocks = (
                self._folder("networks") / f"sodas_{percent}.pkl",
                self._blocks(percent),
            )
            jobs = {
                "sodas-net": self._jobs(partial(baselines.SODASNet, checkpoint=weights), blocks),
                "best": self._jobs(partial(TurboAMP, preset="best"), blocks),
            }
            rows += [
                {"ratio": f"{percent}%"} | row | {"times the network's": 1 / row["times faster"]}
                for row in self._against_first(jobs, self.set11)
            ]
        return rows

    def bm3d(self) -> Rows:
        """The best preset against BM3D in VAMP: the camera photograph, dct at 25%"""
        x = mirrored(256 // self.shrink).to(self.device)
        op = build_operator("dct", x.shape[-2:], 0.25).to(self.device)
        methods: dict[str, Any] = {"bm3d": baselines.BM3DVAMP(op), "best": TurboAMP(op, "best")}
        for method in methods.values():
            method.to(self.device).prepare()
        return self._against_first({name: [(m, op(x))] for name, m in methods.items()}, [x])

    def compiled(self) -> Rows:
        """The default preset, compiled beside eager at 8 iterations each: dct at 25%, batch 64"""
        op = build_operator("dct", self.images.shape[-2:], 0.25).to(self.device)
        y = op(self.images)
        eager, compiled = (
            TurboAMP(op, iterations=8, compile=c).to(self.device) for c in (False, True)
        )
        kernels, first = timed(partial(count_kernels, partial(compiled, y)), self.device)
        rows = self._against_first(
            {"eager": [(eager, y)], "compiled": [(compiled, y)]}, [self.images]
        )
        return [rows[0], rows[1] | {"first call (s)": first} | kernels]

    def operations(self) -> Rows:
        """Tensor operations other than views, about one kernel launch each on a GPU; batch 2"""
        x = photographs(max(64 // self.shrink, 32), 2).to(self.device)
        cases: list[tuple[Preset, str]] = [
            (preset, "gaussian") for preset in PRESETS if preset != "best"
        ]
        cases += [("default", name) for name in ("dct", "hadamard", "block", "fourier", "mask")]
        cases.append(("best", "dct"))
        return [
            {"preset": preset, "operator": name} | _count_operations(preset, name, x)
            for preset, name in cases
        ]

    def launches(self) -> Rows:
        """What one solve asks of a GPU, checks included; a new operator adds its probes. At 25%"""
        cases: list[tuple[Preset, str]] = [("default", name) for name in SIMULATED]
        cases += [("best", name) for name in ("dct", "fourier")]
        return [self._launches(*case) for case in cases]

    def scaling(self) -> Rows:
        """One image, dct at 25%, each size in a new process"""
        rows = [self._large("default", side) for side in (256, 512, 1024, 2048)]
        return [row | {"growth": row["µs/pixel"] / rows[0]["µs/pixel"]} for row in rows]

    def best_memory(self) -> Rows:
        """One large image under the best preset, dct at 25%, in a new process"""
        return [self._large("best", 1024)]

    def first_call(self) -> Rows:
        """Building the operator and the layer and solving once, each in a new process"""
        side = 256 // self.shrink
        return [
            in_new_process(_isolated.first_call, name, side, self.device)
            for name in ("dct", "hadamard", "fourier", "mask")
        ]

    def backward(self) -> Rows:
        """Forward and backward through the default preset: dct at 25%, each in a new process"""
        return [
            in_new_process(_isolated.backward, side // self.shrink, count, checkpoint, self.device)
            for side, checkpoint in ((128, False), (128, True), (384, True))
            for count in (10, 100)
        ]

    def _folder(self, name: str) -> Path:
        if self.data is None or not (self.data / name).is_dir():
            raise MissingData(f"give --data, a folder that holds {name}/")
        return self.data / name

    def _blocks(self, percent: int) -> list[Operator]:
        """ISTA-Net's matrix, for each batch of Set11."""
        matrix = self._folder("ista-net") / f"phi_0_{percent}_1089.mat"
        block = parse_operators([f"block,matrix={matrix}"], None, None, 0)[0]
        return [block.build((x.shape[-2], x.shape[-1])).to(self.device) for x in self.set11]

    def _jobs(
        self, make: Callable[[Operator], Any], ops: list[Operator]
    ) -> list[tuple[Any, Tensor]]:
        """A prepared method and its measurements, for each batch of Set11."""
        methods = [make(op).to(self.device) for op in ops]
        for method in methods:
            method.prepare()
        return [(m, op(x)) for m, op, x in zip(methods, ops, self.set11, strict=True)]

    def _launches(self, preset: Preset, name: str) -> dict[str, Any]:
        entry = CATALOGUE[name]
        whole_matrix = entry.matrix is not None and name != "block"
        x = mirrored(max((64 if whole_matrix else 256) // self.shrink, 32))[0, 0].to(self.device)
        x = torch.stack([x.roll(t, 1) for t in range(8)]) if entry.planes else x
        op = OperatorSpec(name, tuple(x.shape), 0.25).build().to(self.device)
        layer, y = TurboAMP(op, preset).to(self.device), op(x)
        _shifts.kept_tiles.cache_clear()  # or an earlier row would have built the tables
        with count_as_on_a_gpu() as first:
            layer.solve(y)
        with count_as_on_a_gpu() as later:
            result = layer.solve(y)
        return {
            "preset": preset,
            "operator": name,
            "size": dimensions(x.shape),
            "iterations": int(result.iterations.max()),
            "operations": later.count,
            "waits": later.waits,
            "kB/pixel": later.bytes / x.numel() / 1e3,
            "operations, new": first.count,
            "waits, new": first.waits,
        }

    def _large(self, preset: Preset, side: int) -> dict[str, Any]:
        size = side // self.shrink
        return in_new_process(_isolated.one_image, preset, size, self.repeats, self.device)

    def _against_first(
        self, jobs: dict[str, list[tuple[Any, Tensor]]], truth: list[Tensor]
    ) -> Rows:
        def run(name: str) -> list[Tensor]:
            return [image for method, y in jobs[name] for image in method(y)]

        seconds, estimates = race({n: partial(run, n) for n in jobs}, self.device, self.repeats)
        images = [image for batch in truth for image in batch]
        return [
            {"method": name, "s/image": seconds[name] / len(images)}
            | {"times faster": seconds[next(iter(jobs))] / seconds[name]}
            | {"PSNR (dB)": _score(estimates[name], images, "psnr")}
            for name in jobs
        ]


def _count_operations(preset: Preset, name: str, x: Tensor) -> dict[str, Any]:
    op = build_operator(name, x.shape[-2:], 0.3).to(x.device)
    layer, y = TurboAMP(op, preset).to(x.device), op(x)
    layer.prepare()
    marks: list[int] = []
    with OperationCounter() as counter:
        layer.solve(y, callback=lambda _: marks.append(counter.count))
    steps = [after - before for before, after in pairwise(marks)] or marks
    return {
        "iterations": len(marks),
        "per iteration, median": median(steps),
        "per iteration, mean": fmean(steps),
        "per iteration, most": max(steps),
        "whole solve": counter.count,
    }


def _score(estimates: Tensor | list[Tensor], truth: Tensor | list[Tensor], name: str) -> float:
    return fmean(quality(*pair)[name] for pair in zip(estimates, truth, strict=True))


def _iterations(result: Any) -> float:
    return result.iterations.float().mean().item()

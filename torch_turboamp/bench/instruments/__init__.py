"""Recordings of instruments, beside each field's own tool. A case returns the rows of a table."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch
from torch import Tensor

from torch_turboamp import Result, TurboAMP, baselines
from torch_turboamp.bench._resources import race, timed, watch_memory
from torch_turboamp.bench._samples import mirrored
from torch_turboamp.bench._save import save_figure
from torch_turboamp.bench._solvers import worst_status
from torch_turboamp.bench._speed import MissingData, Rows
from torch_turboamp.bench.instruments import _recordings
from torch_turboamp.bench.instruments._rivals import Bart, non_negative_fista
from torch_turboamp.bench.instruments._sheet import sheet
from torch_turboamp.bench.metrics import nmse_db, psnr
from torch_turboamp.catalogue.spec import OperatorSpec, build_operator
from torch_turboamp.layer import Preset
from torch_turboamp.operators import MultiCoil, Operator

Contenders = dict[str, Callable[[], Any]]

_BART_WEIGHTS = (0.001, 0.002, 0.005, 0.01, 0.02)
_TV_WEIGHTS = (0.003, 0.01, 0.03, 0.1, 0.3)
_YARDSTICK = "best, one 256x256 image under dct"


@dataclass
class Instruments:
    """The cases. Each that recovers images draws them in ``stem``-CASE.png."""

    device: torch.device
    data: Path | None
    stem: Path
    repeats: int = 3
    presets: Sequence[Preset] | None = None

    def brain(self) -> Rows:
        """Signal over error on a held-out tenth of the samples; BART has its best weight"""
        kept, held = _recordings.brain(self._file("brain_8coil.npy"))
        (op, y), calibration = timed(partial(MultiCoil.calibrate, kept), torch.device("cpu"))
        where, maps = held.any(0), op.maps

        def score(image: Tensor, maps: Tensor) -> float:
            predicted = MultiCoil(maps, where)(image.cpu())
            return -nmse_db(predicted.view(1, 1, -1), held[:, where].view(1, 1, -1)).item()

        contenders: Contenders = {}
        with TemporaryDirectory() as folder:
            if shutil.which("bart"):
                bart, its_own = timed(partial(Bart, kept, Path(folder)), torch.device("cpu"))
                weight = max(_BART_WEIGHTS, key=lambda w: score(bart.pics(w), bart.maps))
                contenders[f"bart pics -l1 -r {weight}"] = partial(bart.pics, weight)

            def scores(name: str, image: Tensor) -> dict[str, float]:
                theirs = name.startswith("bart")
                return {
                    "held out (dB)": score(image, bart.maps if theirs else maps),
                    "maps (s)": its_own if theirs else calibration,
                }

            rows = self._table("brain", contenders | self._ours(op, y[0]), scores)
        return rows if contenders else [*rows, {"method": "bart: not installed"}]

    def maps(self) -> Rows:
        """ESPIRiT on a simulated 15-coil 640x368 slice; agreement is with the first's maps"""
        kspace = _recordings.simulated_scan(15, (640, 368))
        with TemporaryDirectory() as folder:
            contenders: Contenders = {}
            if shutil.which("bart"):
                contenders["bart ecalib -m1"] = Bart(kspace, Path(folder)).ecalib
            scan = kspace.to(self.device)
            contenders["MultiCoil.calibrate"] = lambda: MultiCoil.calibrate(scan)[0].maps.cpu()
            seconds, maps = race(contenders, self.device, self.repeats)
        first = next(iter(maps))
        inside = maps[first].any(0)
        rows: Rows = [
            {"method": name, "seconds": seconds[name]}
            | {"time over the first's": seconds[name] / seconds[first]}
            | {"agreement": (maps[first].conj() * maps[name]).sum(0).abs()[inside].mean().item()}
            for name in maps
        ]
        return rows if len(rows) > 1 else [*rows, {"method": "bart: not installed"}]

    def tooth(self) -> Rows:
        """20 views, scored against least squares on all 181; TV has its best weight"""
        op, y, reference = _recordings.tooth(self._file("tooth.h5"))
        op, y = op.to(self.device), y.to(self.device)

        def score(image: Tensor) -> float:
            return psnr(image.cpu(), reference, reference.max().item()).item()

        weight = max(_TV_WEIGHTS, key=lambda w: score(baselines.TV(op, w)(y)))
        contenders = {f"tv, weight={weight}": partial(baselines.TV(op, weight), y)} | self._ours(
            op, y
        )
        return self._table("tooth", contenders, lambda _, x: {"PSNR (dB)": score(x)}, reference)

    def runner(self) -> Rows:
        """The first snapshot of eight frames; PSNR is the mean over frames"""
        return self._stack("runner", *_recordings.video(self._file("runner8_cacti.mat")))

    def drop(self) -> Rows:
        """The first snapshot of eight frames; PSNR is the mean over frames"""
        return self._stack("drop", *_recordings.video(self._file("drop8_cacti.mat")))

    def bands(self) -> Rows:
        """28 simulated bands of 256x256, 2 pixels apart; PSNR is the mean over bands"""
        cube = _recordings.simulated_bands(256)
        op = OperatorSpec("spectral", tuple(cube.shape[1:]), 1.0).build()
        return self._stack("bands", op, op(cube), cube, ("default",))

    def spectral(self) -> Rows:
        """A real scene of 660x660x28, with no true image: look at the picture"""
        op, y = _recordings.spectral(self._file("cassi_scene1.mat"), self._file("cassi_mask.mat"))
        op, y = op.to(self.device), y.to(self.device)
        peaks: dict[str, float] = {}

        def watched(name: str, solve: Callable[[], Any]) -> Any:
            with watch_memory(self.device) as memory:
                result = solve()
            peaks[name] = memory.peak / 1e9
            return result

        solvers = {"gap-tv": partial(baselines.GAPTV(op), y)} | self._ours(op, y, ("default",))
        contenders: Contenders = {n: partial(watched, n, solve) for n, solve in solvers.items()}
        return self._table("spectral", contenders, lambda n, _: {"peak memory (GB)": peaks[n]})

    def hand(self) -> Rows:
        """300x400, with bounds=(0, None) and no true image: look at the picture"""
        op, y = _recordings.hand(self._file("diffuser_psf.tif"), self._file("diffuser_hand.tif"))
        op, y = op.to(self.device), y.to(self.device)
        contenders = {"non-negative FISTA, 400 steps": partial(non_negative_fista, op, y, 400)}
        return self._table(
            "hand",
            contenders | self._ours(op, y, ("default",), bounds=(0, None)),
            lambda _, x: {"residual (dB)": nmse_db(op(x)[None], y[None]).item()},
        )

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

    def _stack(
        self,
        case: str,
        op: Operator,
        y: Tensor,
        truth: Tensor,
        usual: Sequence[Preset] = ("default", "best"),
    ) -> Rows:
        op, y = op.to(self.device), y.to(self.device)
        contenders = {"gap-tv": partial(baselines.GAPTV(op), y)} | self._ours(op, y, usual)
        if "best" in contenders:
            dct = build_operator("dct", (256, 256), 0.25)
            contenders[_YARDSTICK] = self._ours(dct, dct(mirrored(256)))["best"]

        def scores(_: str, image: Tensor) -> dict[str, float]:
            planes = image.cpu().clamp(0, 1).movedim(1, 0)
            return {"PSNR (dB)": psnr(planes, truth.movedim(1, 0)).mean().item()}

        return self._table(case, contenders, scores, truth)

    def _table(
        self,
        case: str,
        contenders: Contenders,
        scores: Callable[[str, Tensor], dict[str, float]],
        truth: Tensor | None = None,
    ) -> Rows:
        """Run the contenders in turn, of which the first is the rival, and draw their images."""
        seconds, results = race(contenders, self.device, self.repeats)
        results.pop(_YARDSTICK, None)
        rows, images = [], {} if truth is None else {"reference": truth}
        for name, result in results.items():
            images[name] = result.image if isinstance(result, Result) else result
            row = {"method": name, **scores(name, images[name]), "seconds": seconds[name]}
            row["time over the first's"] = seconds[name] / next(iter(seconds.values()))
            if name == "best" and _YARDSTICK in seconds:
                row["time over one 256x256 image's"] = seconds[name] / seconds[_YARDSTICK]
            if isinstance(result, Result):
                row["status"] = worst_status(result.status).name.lower()
            rows.append(row)
        figure = sheet({name: x.reshape(-1, *x.shape[-2:]) for name, x in images.items()})
        save_figure(figure, self.stem.with_name(f"{self.stem.name}-{case}.png"))
        return rows

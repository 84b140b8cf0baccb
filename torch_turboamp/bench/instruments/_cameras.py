"""Snapshot and lensless cameras."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torch_turboamp import baselines
from torch_turboamp.bench._resources import watch_memory
from torch_turboamp.bench._samples import mirrored
from torch_turboamp.bench._speed import Rows
from torch_turboamp.bench.instruments import _recordings
from torch_turboamp.bench.instruments._cases import YARDSTICK, Cases, Contenders
from torch_turboamp.bench.instruments._rivals import non_negative_fista
from torch_turboamp.bench.metrics import nmse_db, psnr
from torch_turboamp.catalogue.spec import OperatorSpec, build_operator
from torch_turboamp.layer import Preset
from torch_turboamp.operators import Operator


class Cameras(Cases):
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
            contenders[YARDSTICK] = self._ours(dct, dct(mirrored(256)))["best"]

        def scores(_: str, image: Tensor) -> dict[str, float]:
            planes = image.cpu().clamp(0, 1).movedim(1, 0)
            return {"PSNR (dB)": psnr(planes, truth.movedim(1, 0)).mean().item()}

        return self._table(case, contenders, scores, truth)

"""Simulated MRI with the troubles of real scans, beside BART."""

import shutil
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from torch import Tensor

from torch_turboamp import Result
from torch_turboamp.bench._speed import MissingData, Rows
from torch_turboamp.bench.instruments import _scans
from torch_turboamp.bench.instruments._bart import Bart
from torch_turboamp.bench.instruments._cases import Cases, Contenders, magnitude_psnr
from torch_turboamp.operators import DynamicMultiCoil, MultiCoil

_WAVELETS = [f"-l1 -r {weight}" for weight in (0.0002, 0.0005, 0.001, 0.002)]
_WHITENED = [f"-e -l1 -r {weight}" for weight in (0.1, 0.2, 0.3, 0.5)]
# In time and in space. ADMM's usual penalty of 0.5 is far too high for such weights.
_TV = [f"-R T:1024:0:{w} -R T:6:0:{w / 5:.2g} -u 0.02" for w in (0.001, 0.002, 0.003, 0.01)]
_SLICE = 3  # among the files of brain/

Scans = dict[str, tuple[MultiCoil | DynamicMultiCoil, Tensor]]


class SimulatedMRI(Cases):
    def folded(self) -> Rows:
        """A head wider than the field of view; BART has its best weight"""
        kspace, truth = _scans.folded(self._slice())

        def prepare(bart: Bart) -> None:
            bart.write_kspace("kspace", kspace)
            bart.run("ecalib -m2 kspace maps")

        scans: Scans = {
            "one set": MultiCoil.calibrate(kspace, sets=1),
            "sets from the data": MultiCoil.calibrate(kspace, sets="auto"),
        }
        return self._beside_bart("folded", scans, truth, prepare, _WAVELETS)

    def unequal_noise(self) -> Rows:
        """The coils' noise is unequal and correlated; BART whitens, and has its best weight"""
        kspace, truth, noise = _scans.unequal_noise(self._slice())

        def prepare(bart: Bart) -> None:
            bart.write_kspace("raw", kspace)
            bart.write("noise", noise.T[:, None, None])
            bart.run("ecalib -m1 raw plain")
            bart.run("whiten raw noise kspace")
            bart.run("whiten plain noise maps")

        scans: Scans = {
            "not whitened": MultiCoil.calibrate(kspace, noise=False),
            "no noise scan": MultiCoil.calibrate(kspace),
            "noise scan": MultiCoil.calibrate(kspace, noise=noise),
        }
        return self._beside_bart("unequal-noise", scans, truth, prepare, _WHITENED)

    def cine(self) -> Rows:
        """12 frames with a sixth of the lines each; BART has its best weights in time and space"""
        kspace, truth = _scans.cine(self._slice())

        def prepare(bart: Bart) -> None:
            bart.write_kspace("kspace", kspace)
            bart.run("avg -w 1024 kspace average")
            bart.run("ecalib -m1 average maps")

        scans: Scans = {"frames together": DynamicMultiCoil.calibrate(kspace, sets="auto")}
        return self._beside_bart("cine", scans, truth, prepare, _TV)

    def _slice(self) -> Path:
        pictures = sorted((self.data / "brain").glob("*.png")) if self.data else []
        if len(pictures) <= _SLICE:
            raise MissingData("give --data, a folder that holds the MR slices in brain/")
        return pictures[_SLICE]

    def _beside_bart(
        self,
        case: str,
        scans: Scans,
        truth: Tensor,
        prepare: Callable[[Bart], None],
        options: Sequence[str],
    ) -> Rows:
        contenders: Contenders = {}
        with TemporaryDirectory() as folder:
            if found := shutil.which("bart"):
                prepare(bart := Bart(Path(folder)))

                def pics(option: str) -> Tensor:
                    sets = bart.run(f"pics -S {option} -i100 kspace maps image")
                    return sets.view(-1, *truth.shape).norm(dim=0)

                best = max(options, key=lambda option: magnitude_psnr(pics(option), truth))
                contenders[f"bart pics {best}"] = partial(pics, best)
            for name, (op, y) in scans.items():
                for preset, solve in self._ours(op, y[0]).items():
                    contenders[f"{preset}, {name}"] = partial(_combined, op, solve)
            rows = self._table(
                case, contenders, lambda _, x: {"PSNR (dB)": magnitude_psnr(x, truth)}, truth
            )
        return rows if found else [*rows, {"method": "bart: not installed"}]


def _combined(op: MultiCoil | DynamicMultiCoil, solve: Callable[[], Result]) -> Result:
    result = solve()
    return replace(result, image=op.combine(result.image))

"""Cartesian MRI, beside BART."""

import shutil
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import torch
from torch import Tensor

from torch_turboamp.bench._resources import race, timed
from torch_turboamp.bench._speed import Rows
from torch_turboamp.bench.instruments import _recordings
from torch_turboamp.bench.instruments._bart import CartesianBart
from torch_turboamp.bench.instruments._cases import Cases, Contenders
from torch_turboamp.bench.metrics import nmse_db
from torch_turboamp.operators import MultiCoil

_BART_WEIGHTS = (0.001, 0.002, 0.005, 0.01, 0.02)


class CartesianMRI(Cases):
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
                bart, its_own = timed(
                    partial(CartesianBart, kept, Path(folder)), torch.device("cpu")
                )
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
                contenders["bart ecalib -m1"] = CartesianBart(kspace, Path(folder)).ecalib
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

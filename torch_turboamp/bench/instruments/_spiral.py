"""A real spiral scan, beside BART."""

import shutil
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import scipy.io
import torch
from torch import Tensor

from torch_turboamp.bench._resources import timed
from torch_turboamp.bench._speed import Rows
from torch_turboamp.bench.instruments._bart import Bart
from torch_turboamp.bench.instruments._cases import Cases, Contenders, magnitude_psnr
from torch_turboamp.operators import NonCartesian

_SIDE = 180
_OBJECT = 0.1  # pixels are scored from this share of the reference's peak
_BART_WEIGHTS = (0.0002, 0.0005, 0.001)


class SpiralMRI(Cases):
    def spiral(self) -> Rows:
        """PSNR against gridding of all arms, inside the object; BART has its best weight"""
        every, weights = _read(self._file("spiral.mat"))
        kept = Scan(every.samples[..., ::3], every.trajectory[:, ::3])
        shape, cpu = (_SIDE, _SIDE), torch.device("cpu")
        coils = NonCartesian(every.trajectory, shape).adjoint((every.samples * weights).flatten(1))
        # The weights' scale is that of the area that they cover: a disc, of the image's k-space.
        truth = coils.norm(dim=0) * (torch.pi / 4 * _SIDE**2 / weights.sum())

        contenders: Contenders = {}
        calibration = {}
        with TemporaryDirectory() as folder:
            if found := shutil.which("bart"):
                bart, seconds = timed(partial(_Bart, kept, coils, Path(folder)), cpu)
                weight = max(_BART_WEIGHTS, key=lambda w: _score(bart.pics(w), truth))
                name = f"bart pics -l1 -r {weight}, maps from all arms"
                contenders[name], calibration[name] = partial(bart.pics, weight), seconds
            for source, scan in ("the kept arms", kept), ("all arms", every):
                (own, _), seconds = timed(partial(NonCartesian.calibrate, *scan, shape), cpu)
                op, y = NonCartesian.calibrate(*kept, shape, maps=own.maps)
                for preset, solve in self._ours(op, y[0]).items():
                    name = f"{preset}, maps from {source}"
                    contenders[name], calibration[name] = solve, seconds

            def scores(name: str, image: Tensor) -> dict[str, float]:
                return {
                    "PSNR (dB)": _score(image, truth),
                    "without k-space's corners (dB)": _score(_without_corners(image), truth),
                    "maps (s)": calibration[name],
                }

            rows = self._table("spiral", contenders, scores, truth)
        return rows if found else [*rows, {"method": "bart: not installed"}]


class Scan(NamedTuple):
    samples: Tensor  # (coils, along an arm, arms)
    trajectory: Tensor  # (along an arm, arms, 2)


def _read(path: Path) -> tuple[Scan, Tensor]:
    """The inner half of every arm, for an image of half the sides; and its density weights."""
    file = scipy.io.loadmat(path)
    inner = np.abs(file["k"][:, 0]) < 0.25
    samples, places = (torch.from_numpy(file[n][inner].astype(np.complex64)) for n in ("data", "k"))
    scan = Scan(samples.movedim(2, 0), 2 * torch.view_as_real(places))
    return scan, torch.from_numpy(file["w"][inner]).float()


def _score(image: Tensor, truth: Tensor) -> float:
    inside = truth > _OBJECT * truth.max()
    return magnitude_psnr(image.cpu().view_as(truth)[inside], truth[inside])


def _without_corners(image: Tensor) -> Tensor:
    """No arm reaches them, so the reference has none, but a prior fills them in."""
    frequencies = torch.fft.fftfreq(_SIDE, device=image.device)
    return torch.fft.ifft2(torch.fft.fft2(image) * (frequencies.hypot(frequencies[:, None]) < 0.5))


class _Bart(Bart):
    """The BART toolbox's command on a scan, with its ESPIRiT maps from the ``coils``' images."""

    def __init__(self, scan: Scan, coils: Tensor, folder: Path) -> None:
        super().__init__(folder)
        cycles = torch.nn.functional.pad(_SIDE * scan.trajectory, (0, 1))
        self.write("trajectory", cycles.movedim(2, 0))
        self.write("samples", scan.samples.movedim(0, 2)[None])
        self.write("coils", coils.movedim(0, 2)[:, :, None])
        self.run("fft -u 3 coils kspace")
        self.run("ecalib -m1 kspace maps")

    def pics(self, weight: float) -> Tensor:
        """100 iterations with an l1 penalty on wavelets; (1, H, W). Without -e they diverge."""
        return self.run(f"pics -S -e -l1 -r{weight} -i100 -t trajectory samples maps image")

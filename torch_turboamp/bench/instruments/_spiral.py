"""A real spiral scan, beside BART."""

import os
import shutil
import subprocess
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
from torch_turboamp.bench.instruments._cases import Cases, Contenders
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.io.formats.cfl import header_for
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
    """PSNR of the magnitude, at its best overall gain."""
    inside = truth > _OBJECT * truth.max()
    found, wanted = image.cpu().abs().view_as(truth)[inside], truth[inside]
    found = found * found.dot(wanted) / found.dot(found)
    return psnr(found.view(1, 1, -1), wanted.view(1, 1, -1), wanted.max().item()).item()


def _without_corners(image: Tensor) -> Tensor:
    """No arm reaches them, so the reference has none, but a prior fills them in."""
    frequencies = torch.fft.fftfreq(_SIDE, device=image.device)
    return torch.fft.ifft2(torch.fft.fft2(image) * (frequencies.hypot(frequencies[:, None]) < 0.5))


class _Bart:
    """The BART toolbox's command on a scan, with its ESPIRiT maps from the ``coils``' images."""

    def __init__(self, scan: Scan, coils: Tensor, folder: Path) -> None:
        self.folder = folder
        cycles = torch.nn.functional.pad(_SIDE * scan.trajectory, (0, 1))
        self._write("trajectory", cycles.movedim(2, 0))
        self._write("samples", scan.samples.movedim(0, 2)[None])
        self._write("coils", coils.movedim(0, 2)[:, :, None])
        self._run("fft -u 3 coils kspace")
        self._run("ecalib -m1 kspace maps")

    def pics(self, weight: float) -> Tensor:
        """100 iterations with an l1 penalty on wavelets; (1, H, W). Without -e they diverge."""
        self._run(f"pics -S -e -l1 -r{weight} -i100 -t trajectory samples maps image")
        values = np.fromfile(self.folder / "image.cfl", np.complex64)
        return torch.from_numpy(values).view(1, _SIDE, _SIDE).mT.contiguous()

    def _write(self, name: str, array: Tensor) -> None:
        (self.folder / f"{name}.hdr").write_bytes(header_for(array.shape))
        (self.folder / f"{name}.cfl").write_bytes(array.numpy().astype(np.complex64).tobytes("F"))

    def _run(self, command: str) -> None:
        threads = {"OMP_NUM_THREADS": str(torch.get_num_threads())}
        words = ["bart", *command.split()]
        done = subprocess.run(words, cwd=self.folder, env=os.environ | threads, capture_output=True)
        if done.returncode:
            raise RuntimeError(f"bart {words[1]} failed: {done.stderr.decode(errors='replace')}")

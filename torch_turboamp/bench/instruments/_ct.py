"""CT, beside total variation."""

from functools import partial

from torch import Tensor

from torch_turboamp import baselines
from torch_turboamp.bench._speed import Rows
from torch_turboamp.bench.instruments import _fan_beam, _recordings
from torch_turboamp.bench.instruments._cases import Cases, Contenders
from torch_turboamp.bench.metrics import psnr
from torch_turboamp.operators import Tomography

_TV_WEIGHTS = (0.003, 0.01, 0.03, 0.1, 0.3)


class CT(Cases):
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

    def fan_beam(self) -> Rows:
        """20 views, scored against all 721; "moved" is two bins off; TV has its best weight"""
        files = (self._file(f"htc2022_ta_full{end}.mat") for end in ("", "_recon_fbp"))
        sinogram, angles, lengths, reference = _fan_beam.disc(*files)
        shape = reference.shape[0], reference.shape[1]
        (op, y), (moved, shifted) = (
            Tomography.calibrate(sinogram.roll(bins, 1).to(self.device), angles, shape, **lengths)
            for bins in (0, 2)
        )

        def scaled(image: Tensor) -> Tensor:
            """The reference is in other units, so the image is given its sum."""
            return image.cpu() * (reference.sum() / image.sum().item())

        def score(image: Tensor) -> float:
            return psnr(scaled(image)[0], reference[None], reference.max().item()).item()

        weight = max(_TV_WEIGHTS, key=lambda w: score(baselines.TV(op, w)(y)))
        contenders: Contenders = {f"tv, weight={weight}": partial(baselines.TV(op, weight), y)}
        for label, ours in (
            ("", self._ours(op, y)),
            (", moved", self._ours(moved, shifted)),
            (", bounds=(0, None)", self._ours(op, y, bounds=(0, None))),
        ):
            contenders |= {preset + label: solve for preset, solve in ours.items()}

        def scores(name: str, image: Tensor) -> dict[str, float]:
            axis = (moved if name.endswith("moved") else op).axis
            return {"PSNR (dB)": score(image), "axis (bins)": axis.item()}

        return self._table("fan-beam", contenders, scores, reference, scaled)

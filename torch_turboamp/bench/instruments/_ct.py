"""CT, beside total variation."""

from functools import partial

from torch import Tensor

from torch_turboamp import baselines
from torch_turboamp.bench._speed import Rows
from torch_turboamp.bench.instruments import _recordings
from torch_turboamp.bench.instruments._cases import Cases
from torch_turboamp.bench.metrics import psnr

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

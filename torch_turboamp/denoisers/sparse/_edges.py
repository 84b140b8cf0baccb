"""Total variation, reweighted so that it spares the edges that have been found.

image = argmin |image - noisy|^2 / 2 + sum weight |grad image|
weight = strength / (1 + |grad last| / knee)

That is a step on the penalty log(knee + |grad image|), in units of the noise's deviation.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import gradient

# A higher strength flattens more, and a higher knee is closer to plain total variation.
_STRENGTH, _KNEE = 1.0, 1.5
# Accelerated steps on the dual. They start from the last, so few are enough.
_STEPS = 2
# Keeps the derivative of a length finite at zero.
_LEAST_SQUARE = 1e-8


def flatten(noisy: Tensor, last: Tensor, dual: Tensor, deviation: Tensor) -> tuple[Tensor, Tensor]:
    """The image (B, C, H, W) and the new dual (B, C, 2, H, W), for noise of this ``deviation``."""
    deviation, ahead = deviation[:, :, None], dual
    weight = _STRENGTH * deviation / (1 + _length(gradient(last)) / (_KNEE * deviation))
    for step in range(1, _STEPS + 1):
        moved = ahead.add(gradient(noisy - _adjoint(ahead)), alpha=1 / 8)
        moved = moved * (weight / _length(moved)).clamp_max(1)
        ahead, dual = moved.lerp(dual, -step / (step + 3)), moved
    return noisy - _adjoint(dual), dual


def _length(field: Tensor) -> Tensor:
    return (field.square().sum(2, keepdim=True) + _LEAST_SQUARE).sqrt()


def _adjoint(field: Tensor) -> Tensor:
    """Of the gradient, for a field that is zero where the gradient always is."""
    down, across = field.unbind(2)
    return -torch.add(F.pad(down, (0, 0, 1, 0)).diff(dim=2), F.pad(across, (1, 0)).diff(dim=3))

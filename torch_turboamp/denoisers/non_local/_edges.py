"""A touch of total variation, which keeps edges sharp where a patch has no good match."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp.kernels._library import serves
from torch_turboamp.kernels._patches import flatten_edges

# The step is just inside the limit of stability. More steps gain nothing.
_STEP, _STEPS = 0.24, 2


def flatten(image: Tensor, limit: Tensor) -> Tensor:
    """Steps on the dual of total variation, whose weight is the square root of ``limit``:

    flow <- (flow + step grad(image + div flow)) / sqrt(1 + |that|^2 / limit)
    """
    if serves(image, limit):
        return flatten_edges(image, limit, _STEPS, _STEP)
    result, down, across = image, torch.zeros_like(image), torch.zeros_like(image)
    for _ in range(_STEPS):
        down = down.add(F.pad(result.diff(dim=2), (0, 0, 0, 1)), alpha=_STEP)
        across = across.add(F.pad(result.diff(dim=3), (0, 1)), alpha=_STEP)
        size = down.square().addcmul_(across, across).mean(1, keepdim=True)
        shrink = (size / limit + 1).rsqrt()
        down, across = down * shrink, across * shrink
        result = image + F.pad(down, (0, 0, 1, 0)).diff(dim=2) + F.pad(across, (1, 0)).diff(dim=3)
    return result

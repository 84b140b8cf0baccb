"""The operator's field of view."""

import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import uniform
from torch_turboamp.solvers._statistics import total
from torch_turboamp.solvers.problem.system import System

# An unseen area is outside the field if it holds a square of this side. Thinner rims are filled in.
_THICK = 4


def field_of_view(system: System, freedom: Tensor) -> Tensor:
    """(B or 1, 1, H, W), zero where no row sees a pixel and no seen pixels enclose it; else one.

    That is so outside cropped coil maps or an aperture. A gap between seen pixels is filled in from
    them, and so is everything if each reading is a pixel, which is inpainting.
    """
    probes = system.noise_rows(2, system.observed, 0, uniform) * freedom
    energy = system.project_back(probes).square().mean(1, keepdim=True)
    seen = energy > 0
    enclosed = [(seen.cumsum(d) > 0) & (seen.flip(d).cumsum(d).flip(d) > 0) for d in (2, 3)]
    outside = (~(enclosed[0] | enclosed[1])).to(freedom.dtype)
    side = min(_THICK, *system.shape)
    thick = F.avg_pool2d(outside, side, 1).amax((2, 3), keepdim=True) == 1
    sampled = total(seen) * system.planes == total(freedom)
    return 1 - outside * (thick & ~sampled)

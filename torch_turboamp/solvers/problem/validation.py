"""The rows that are held out to compare two priors."""

import torch
from torch import Tensor

from torch_turboamp.solvers._statistics import TINY, total
from torch_turboamp.solvers.problem.preconditioner import roughness
from torch_turboamp.solvers.problem.route import Route
from torch_turboamp.solvers.problem.system import System

# Their share of all rows: a surer verdict against a harder problem for both.
_SHARE = 0.12


@torch.no_grad()
def validation_rows(system: System, route: Route) -> Tensor:
    """(B or 1, 1, R, m) booleans, at random but seldom a row that holds much of a typical image.

    They respond least to a smooth random image, beside their response to a white one. A choice by
    response also keeps rows together that repeat each other.
    """
    smooth, white = system.noise_images(2).split(1)
    spectrum = torch.fft.rfft2(smooth)
    rough = roughness(system.shape, spectrum.shape[2:], smooth) + 1 / min(system.shape)
    smooth = torch.fft.irfft2(spectrum * rough.rsqrt(), system.shape)
    a, b = system.respond(torch.cat([smooth, white])).abs().split(1, 1)
    ratio = torch.where(route.freedom > 0, a / (b + TINY), torch.inf)
    last = ((_SHARE * total(route.freedom > 0)).long() - 1).clamp_min(0)
    return ratio <= ratio.flatten(2).sort().values[:, None].gather(3, last)

"""Total-variation reconstruction, run to its minimiser."""

import math
import warnings
from typing import Any

import torch
from torch import Tensor

from torch_turboamp._checks import check_count
from torch_turboamp._conjugate_gradients import ConjugateGradients
from torch_turboamp.baselines._base import Baseline, check_positive, ratio
from torch_turboamp.baselines._variation import divergence, gradient, magnitude
from torch_turboamp.operators import LinearMaps

# The primal step is this many times the image's size over the weight, which is the dual's size.
# Any value converges. A smaller one ends nearer the minimiser, and a larger one sooner.
_BALANCE = 0.06
# An image that is still moving at these counts has wide gaps to fill, and its step is doubled.
_DOUBLE_AT = (200, 300, 400)
_RELAXATION = 1.8  # From 1 to 2; nearly halves the iterations.
# An image is done when this many iterations move it by less than this share of its size.
_CHECK_EVERY, _TOLERANCE = 20, 3e-4
# With no closed form, each data step goes on from the last by up to this many conjugate
# gradients, until its residual has fallen to this share.
_CG_STEPS, _CG_TOLERANCE = 10, 0.3


class TV(Baseline):
    """The minimiser of |Phi x - y|^2 / 2 + weight TV(x), by Chambolle and Pock's iteration.

    With the data term's proximal map ``fit``, steps t s = 1 / 8, and the relaxation r:

        x' = fit(x + t div p)
        p' = p + s grad(2 x' - x), cut to a length of ``weight`` at each pixel
        (x, p) += r (x' - x, p' - p)

    Args:
        op: the operator. Its images may be complex, or have planes, each with its own variation.
        weight: of the isotropic total variation. The default suits noiseless images in [0, 1].
        iterations: the most steps. An image stops when it has settled. By default the limit is
            2000, and reaching it gives a warning.
    """

    _real_images_only, _mixes_planes = False, True

    def __init__(self, op: Any, weight: float = 0.003, *, iterations: int | None = None) -> None:
        super().__init__(op)
        self.weight = check_positive("weight", weight)
        self.iterations = None if iterations is None else check_count("iterations", iterations)

    def prepare(self) -> None:
        self.op.prepare()

    @torch.no_grad()
    def _recover(self, y: Tensor, leading: torch.Size) -> Tensor:
        maps = self.op.orthogonal_maps(y.real.dtype)
        y = maps.rotate(y) if maps.rotate else y
        back = maps.adjoint(y)
        # The multiple of the back-projection that fits best.
        gain = ratio(_norm(back), _norm(maps.forward(back)).view_as(_norm(back))).square()
        fitted = gain * back
        size = _norm(fitted) / math.sqrt(back[0].numel())
        step = torch.where(size > 0, size, 1) * (_BALANCE / self.weight)
        image = checked = result = fitted
        dual = gradient(torch.zeros_like(image))
        active = torch.arange(len(y), device=y.device)
        for count in range(1, (self.iterations or 2000) + 1):
            fitted = _fit(maps, y, divergence(dual).mul_(step).add_(image), step, fitted)
            ascent = gradient((2 * fitted - image).div_(8 * step)).add_(dual)
            ascent *= magnitude(ascent).clamp_min_(self.weight).reciprocal_().mul_(self.weight)
            image, dual = image.lerp(fitted, _RELAXATION), dual.lerp_(ascent, _RELAXATION)
            if count % _CHECK_EVERY == 0:
                result = result.index_copy(0, active, fitted)
                moving = (_norm(fitted - checked) > _TOLERANCE * _norm(fitted)).flatten()
                if not moving.any():
                    return result
                active, y, step, image, fitted = (
                    t[moving] for t in (active, y, step, image, fitted)
                )
                dual, checked = dual[:, moving], fitted
            if count in _DOUBLE_AT:
                step = 2 * step
        if self.iterations is None:
            warnings.warn("TV has not settled: pass a larger iterations=", RuntimeWarning, 2)
        return result.index_copy(0, active, fitted)


def _fit(maps: LinearMaps, y: Tensor, point: Tensor, step: Tensor, start: Tensor) -> Tensor:
    """The minimiser of |Phi x - y|^2 + |x - point|^2 / step."""
    if maps.gram is not None:
        return point + maps.adjoint((y - maps.forward(point)) / (maps.gram + 1 / step.view(-1, 1)))

    def normal(flat: Tensor) -> Tensor:
        x = flat.view(point.shape)
        return (maps.adjoint(maps.forward(x)) + x / step).flatten(1)

    slope = (maps.adjoint(y - maps.forward(start)) + (point - start) / step).flatten(1)
    change = ConjugateGradients(_CG_STEPS, _CG_TOLERANCE).approach(normal, slope)
    return start + change.view(point.shape)


def _norm(x: Tensor) -> Tensor:
    """Of each image, with its dimensions kept."""
    return torch.linalg.vector_norm(x, dim=tuple(range(1, x.ndim)), keepdim=True)

"""The tools that these fields use, where they are not baselines of this package."""

import math

import torch
from torch import Tensor

from torch_turboamp.baselines._dictionary import operator_squared_norm
from torch_turboamp.operators import Operator


def non_negative_fista(op: Operator, y: Tensor, steps: int) -> Tensor:
    """Accelerated projected gradient on the squared residual (Beck and Teboulle, 2009)."""
    maps, size = op.linear_maps(y.dtype), 1 / operator_squared_norm(op, y.dtype)
    image = ahead = y.new_zeros(*y.shape[:-1], *op.image_shape)
    t = 1.0
    for _ in range(steps):
        before, previous_t = image, t
        image = torch.addcmul(ahead, maps.adjoint(y - maps.forward(ahead)), size).clamp_min_(0)
        t = (1 + math.sqrt(1 + 4 * previous_t**2)) / 2
        ahead = image.lerp(before, (1 - previous_t) / t)
    return image


def richardson_lucy(op: Operator, y: Tensor, steps: int) -> Tensor:
    """Expectation maximisation for photon counts, from a flat image."""
    maps, least = op.linear_maps(y.dtype), torch.finfo(y.dtype).eps * y.max()
    coverage = maps.adjoint(torch.ones_like(y))
    image = torch.ones_like(coverage) * y.mean()
    for _ in range(steps):
        image = image * maps.adjoint(y / maps.forward(image).maximum(least)) / coverage
    return image

"""Sums over an image, and the limits of what a solver resolves.

Every image is brought to a mean square of one, so these numbers are relative to that.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import constant, dot, summed

# Keeps a quotient finite, and is too small to change any other.
TINY = 1e-20
# The least variance that is believed. It is well above float32 rounding, which is then never
# taken for structure.
FLOOR = 1e-11
# A move or a remainder of less energy than this is what the rounding of a whole step leaves.
ROUNDING = 1e-9
# Two quantities of unit size that differ by less than this are equal in float32.
EPSILON = 1e-6
# The least ridge, which keeps rows that measure next to nothing from amplifying rounding.
LEAST_RIDGE = 1e-8
# A variance or a weight is kept above this share of its typical size, so that it can be inverted.
LEAST_SHARE = 1e-3
# A difference of two measured variances is kept above this share of the larger.
LEAST_DIFFERENCE = 0.03
# Noise beyond this multiple of the signal would make the correction vanish into rounding.
MOST_NOISE = 1e4
# In probes and checks, a row below this share of the mean energy does not count as a measurement.
WEAK_ROW = 1e-2
# No channel's variance is below this share of their sum. A channel that is empty, as the hues
# of a grey image are, would otherwise be scaled up until its rounding ruled the others.
_FAINTEST_CHANNEL = 3e-4


def inner(a: Tensor, b: Tensor) -> Tensor:
    return (a * b).sum(-1, keepdim=True)


def total(x: Tensor) -> Tensor:
    """The sum over each image, (B, 1, 1, 1)."""
    return summed(x, 1, 2, 3)


def with_faint_channels_raised(variance: Tensor) -> Tensor:
    """For (B, G, ...), of principal channels."""
    if variance.shape[1] == 1:
        return variance
    return variance.add(variance.mean(1, keepdim=True), alpha=_FAINTEST_CHANNEL * variance.shape[1])


def mean_square(x: Tensor) -> Tensor:
    """Of each image, (B, 1, 1, 1)."""
    return dot(x, x, factor=1 / math.prod(x.shape[1:]))


def centred(image: Tensor) -> Tensor:
    """Less the mean of each channel."""
    return image - image.mean((2, 3), keepdim=True)


def robust_variance(mean_magnitude: Tensor) -> Tensor:
    """The variance of a Gaussian, from a mean that outliers move little."""
    return mean_magnitude.square() * (math.pi / 2)


def phase_in(x: Tensor, full: Tensor | float) -> Tensor:
    """A threshold with no jump: 0 up to half of ``full``, 1 from ``full``, and linear between."""
    if isinstance(full, Tensor):
        return (x * (2 / full) - 1).clamp(0, 1)
    return constant(-1.0, x).add(x, alpha=2 / full).clamp(0, 1)


def gradient_energy(x: Tensor) -> Tensor:
    return F.pad(x.diff(dim=2).square(), (0, 0, 0, 1)) + F.pad(x.diff(dim=3).square(), (0, 1))


def local_mean(x: Tensor, side: int) -> Tensor:
    """Over squares of an odd ``side``, twice."""
    for _ in range(2):
        x = F.avg_pool2d(x, side, 1, side // 2, count_include_pad=False)
    return x


def laplacian(x: Tensor, dims: tuple[int, ...] = (-2, -1)) -> Tensor:
    """The gradient of half the summed squares of the differences along ``dims``."""
    result = torch.zeros_like(x)
    for dim in dims:
        steps, count = x.diff(dim=dim), x.shape[dim] - 1
        result.narrow(dim, 1, count).add_(steps)
        result.narrow(dim, 0, count).sub_(steps)
    return result

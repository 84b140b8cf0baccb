"""Cheap stand-ins for A^T A, whose inverses shorten conjugate gradients.

A periodic convolution is its own stand-in. For any other operator a periodic one would tie each
border to the opposite one, and leave ripples there that the data hardly see. Those get a filter in
the cosine basis, which mirrors the image instead.
"""

import math
from dataclasses import dataclass

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import Cosines, Function, signs
from torch_turboamp.solvers._statistics import FLOOR, mean_square
from torch_turboamp.solvers.problem.system import System

# No frequency is believed to be weaker than this share of the mean, plus this multiple of the
# operator's difference from a convolution. Less converges faster on a true convolution.
_WEAKEST, _MARGIN = 0.1, 3.0
# The cosines take over once that difference is this share of the mean.
_NOT_PERIODIC = 0.57
# Cosines along each side; all finer ones share one gain. More suit blurs of large images, and cost.
_COSINES = 96
# Their gains are read from noise, so they are averaged over squares of this side.
_POOL = 7


@dataclass(frozen=True)
class Preconditioner:
    """The identity."""

    def inverse(self, ridge: Tensor | float, smoothness: Tensor | float) -> Function:
        """About (A^T A + ridge + smoothness Laplacian)^-1; each a number or (B, C, 1, 1)."""
        return lambda x: x


@dataclass(frozen=True)
class Periodic(Preconditioner):
    """The convolution nearest to A^T A, on the half plane of frequencies."""

    spectrum: Tensor
    roughness: Tensor
    difference: Tensor  # from A^T A, as a root mean square

    def fits(self) -> bool:
        return bool(self.difference < _NOT_PERIODIC * self.spectrum.mean())

    def inverse(self, ridge: Tensor | float, smoothness: Tensor | float) -> Function:
        floor = _WEAKEST * self.spectrum.mean() + _MARGIN * self.difference
        gains = 1 / (self.spectrum + (floor + ridge) + smoothness * self.roughness)
        return lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * gains, x.shape[2:])


@dataclass(frozen=True)
class Mirrored(Preconditioner):
    """The diagonal of A^T A on the coarsest cosines, and one value for all finer ones."""

    cosines: Cosines
    coarse: Tensor
    roughness: Tensor
    fine: Tensor

    def inverse(self, ridge: Tensor | float, smoothness: Tensor | float) -> Function:
        fine = 1 / (self.fine + ridge + 4 * smoothness)
        coarse = 1 / (self.coarse + ridge + smoothness * self.roughness) - fine
        return lambda x: self.cosines.filter(x, coarse).addcmul(x, fine)


def periodic(system: System, row_energy: Tensor) -> Periodic:
    """From the response to one point. A second probe shows how far off that is elsewhere."""
    (height, width), like = system.shape, system.pixels
    probes = like.new_zeros(2, system.planes, height, width)
    probes[0, 0, height // 2, width // 2].fill_(1)
    probes[1, 0].copy_(signs(system.shape, like))
    point, echo = system.project_back(system.measure(probes) / row_energy)[:, :1].split(1)
    transfer = torch.fft.rfft2(point.roll((-(height // 2), -(width // 2)), (2, 3)))
    error = echo - torch.fft.irfft2(transfer * torch.fft.rfft2(probes[1, 0]), system.shape)
    squares = torch.view_as_real(transfer).square().sum(-1), mean_square(error)
    spectrum, difference = ((x + FLOOR).sqrt() for x in squares)
    rough = roughness(system.shape, spectrum.shape[2:], like)
    return Periodic(spectrum, rough, difference)


def mirrored(system: System, row_energy: Tensor, freedom: Tensor) -> Mirrored:
    """Back-projected noise has the energy of A^T A's diagonal, in any basis."""
    cosines = Cosines.coarsest(system.shape, _COSINES, freedom)
    noise = signs((2, *freedom.shape[1:]), freedom) * freedom.sqrt() * row_energy.rsqrt()
    echo = system.project_back(noise)
    mean, energy = echo.square().mean() + FLOOR, cosines.analyse(echo).square().mean((0, 1), True)
    pixels = math.prod(system.shape)
    finer = pixels - energy.numel()
    rest = (pixels * mean - energy.sum()).clamp_min(0) / finer if finer else mean
    energy = F.avg_pool2d(energy, _POOL, 1, _POOL // 2, count_include_pad=False)
    # These gains hold only on average, so each goes halfway to the mean.
    coarse, fine = (mean * (x / mean + FLOOR).sqrt() + _WEAKEST for x in (energy, rest))
    rough = roughness(tuple(2 * side for side in system.shape), coarse.shape[2:], freedom)
    return Mirrored(cosines, coarse, rough, fine)


def roughness(periods: tuple[int, ...], counts: tuple[int, ...], like: Tensor) -> Tensor:
    """The Laplacian's eigenvalues, for the first ``counts`` frequencies of these ``periods``."""
    down, across = (
        torch.arange(count, dtype=like.dtype, device=like.device) * (torch.pi / period)
        for count, period in zip(counts, periods, strict=True)
    )
    return (2 * down.sin()).square()[:, None] + (2 * across.sin()).square()

"""A cheap stand-in for A^T A, whose inverse shortens conjugate gradients.

A periodic convolution is its own stand-in. For any other operator a periodic one would tie each
border to the opposite one, and leave ripples there that the data hardly see. Those get a filter in
the cosine basis, which mirrors the image instead.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import cosine_basis, signs
from torch_turboamp.solvers.problem.system import FLOOR, System, mean_square, ramp

Filter = Callable[[Tensor], Tensor]

# No frequency is believed to be weaker than this share of the mean, nor than this multiple of the
# operator's difference from a convolution. Less converges faster on a true convolution.
_WEAKEST_FREQUENCY, _DOUBT = 0.03, 3.0
# The cosines take over as that multiple, over the mean, goes through this range.
_NOT_PERIODIC = (1.5, 2.0)
# Cosines along each side; all finer ones share one gain. More suit blurs of large images, and cost.
_COSINES = 96
# Their gains are read from noise, so they are averaged over squares of this side. They are also
# drawn towards the mean, by this power and this floor, since they hold only on average.
_POOL, _POWER, _WEAKEST_COSINE = 7, 0.5, 0.1


def nearest_convolution(system: System) -> tuple[Tensor, Tensor]:
    """The spectrum of A^T A as a convolution, on the half plane; and a floor for believing it.

    It comes from the response to one point. A second probe shows how far off that is elsewhere.
    """
    (height, width), like = system.shape, system.probe
    probes = like.new_zeros(2, system.planes, height, width)
    probes[0, 0, height // 2, width // 2].fill_(1)
    probes[1, 0].copy_(signs(system.shape, like))
    point, echo = system.project_back(system.measure(probes) / system.row_energy)[:, :1].split(1)
    transfer = torch.fft.rfft2(point.roll((-(height // 2), -(width // 2)), (2, 3)))
    difference = echo - torch.fft.irfft2(transfer * torch.fft.rfft2(probes[1, 0]), system.shape)
    squares = torch.view_as_real(transfer).square().sum(-1), mean_square(difference)
    size, doubt = ((x + FLOOR).sqrt() for x in squares)
    return size, _WEAKEST_FREQUENCY * size.mean() + _DOUBT * doubt


def roughness(shape: tuple[int, ...], like: Tensor) -> Tensor:
    """The spectrum of the Laplacian, on the half plane of frequencies."""
    return _roughness(shape, (shape[0], shape[1] // 2 + 1), like)


def _roughness(periods: tuple[int, ...], counts: tuple[int, ...], like: Tensor) -> Tensor:
    down, across = (
        torch.arange(count, dtype=like.dtype, device=like.device) * (torch.pi / period)
        for count, period in zip(counts, periods, strict=True)
    )
    return (2 * down.sin()).square()[:, None] + (2 * across.sin()).square()


class Cosines(NamedTuple):
    """The coarsest cosines, as columns, and their eigenvalues under the Laplacian."""

    down: Tensor
    across: Tensor
    roughness: Tensor

    def analyse(self, x: Tensor) -> Tensor:
        return self.down.mT @ x @ self.across

    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        return self.down @ (self.analyse(x) * gains) @ self.across.mT


class Preconditioner:
    """Approximate inverses of A^T A + ridge + smoothness L, where L is the Laplacian.

    The operator is probed once. Of its two filters, one that has no weight is skipped wherever
    that can be seen.
    """

    def __init__(self, system: System) -> None:
        self.shape = system.shape
        self.flat = system.stack(system.planes) is not None  # no filter of one plane suits a stack
        if self.flat:
            return
        size, floor = nearest_convolution(system)
        self.spectrum, self.roughness = size + floor, roughness(self.shape, size)
        self.mirrored = ramp(floor / size.mean(), _NOT_PERIODIC)
        self.ends = [not system.can_skip(x) for x in (1 - self.mirrored, self.mirrored)]
        if self.ends[1]:
            self._probe_cosines(system)

    def _probe_cosines(self, system: System) -> None:
        """Back-projected noise has the energy of A^T A's diagonal, in any basis."""
        like, counts = system.probe, tuple(min(side, _COSINES) for side in self.shape)
        down, across = map(cosine_basis, self.shape, (like, like), counts)
        periods = tuple(2 * side for side in self.shape)
        self.cosines = Cosines(down, across, _roughness(periods, counts, like))
        noise = signs((2, *like.shape[1:]), like) * (system.share / system.row_energy).sqrt()
        echo = system.project_back(noise)
        mean, energy = (
            echo.square().mean() + FLOOR,
            self.cosines.analyse(echo).square().mean((0, 1), True),
        )
        pixels, finer = math.prod(self.shape), math.prod(self.shape) - math.prod(counts)
        rest = (pixels * mean - energy.sum()).clamp_min(0) / finer if finer else mean
        energy = F.avg_pool2d(energy, _POOL, 1, _POOL // 2, count_include_pad=False)
        self.coarse, self.fine = (
            mean * ((x / mean + FLOOR) ** _POWER) + _WEAKEST_COSINE for x in (energy, rest)
        )

    def inverse(self, ridge: Tensor | float, smoothness: Tensor | float = 0.0) -> Filter:
        """For one value of each, or one for each plane (B, C, 1, 1)."""
        if self.flat:
            return lambda x: x
        makers = (self._periodic, self._mirrored)
        filters = [
            make(ridge, smoothness) for make, on in zip(makers, self.ends, strict=True) if on
        ]
        if len(filters) == 1:
            return filters[0]
        return lambda x: filters[0](x).lerp(filters[1](x), self.mirrored)

    def _periodic(self, ridge: Tensor | float, smoothness: Tensor | float) -> Filter:
        gains = 1 / (self.spectrum + ridge + smoothness * self.roughness)
        return lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * gains, self.shape)

    def _mirrored(self, ridge: Tensor | float, smoothness: Tensor | float) -> Filter:
        cosines = self.cosines
        fine = 1 / (self.fine + ridge + 4 * smoothness)
        coarse = 1 / (self.coarse + ridge + smoothness * cosines.roughness) - fine
        return lambda x: cosines.filter(x, coarse).addcmul(x, fine)

"""Cheap stand-ins for A^T A, whose inverses shorten conjugate gradients.

A periodic convolution is its own stand-in. For any other operator a periodic one would tie each
border to the opposite one, and leave ripples there that the data hardly see. Those get a filter in
the cosine basis, which mirrors the image instead.
"""

import math
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import Cosines, Function, signs
from torch_turboamp.solvers._statistics import FLOOR, mean_square, total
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

    @property
    def tables(self) -> tuple[Any, ...]:
        """Tensors (B or 1, 1, ...), which travel with the images."""
        return ()

    def inverse(self, tables: Any, ridge: Tensor | float, smoothness: Tensor | float) -> Function:
        """About (A^T A + ridge + smoothness Laplacian)^-1; each a number or (B, C, 1, 1)."""
        return lambda x: x

    def transfer(self) -> Tensor | None:
        """The spectrum of A^T A, if it is a convolution; and ones for an image where it is not."""
        return None


@dataclass(frozen=True)
class Still(Preconditioner):
    """Confines the steps to stacks whose frames are all the same."""

    system: System

    def inverse(self, tables: Any, ridge: Tensor | float, smoothness: Tensor | float) -> Function:
        return self.system.still


@dataclass(frozen=True)
class Periodic(Preconditioner):
    """The convolution nearest to A^T A, on the half plane of frequencies."""

    spectrum: Tensor
    roughness: Tensor
    floor: Tensor
    fits: Tensor  # (B or 1, 1, 1, 1), whether it is near enough

    @property
    def tables(self) -> tuple[Any, ...]:
        return self.spectrum, self.floor

    def inverse(self, tables: Any, ridge: Tensor | float, smoothness: Tensor | float) -> Function:
        spectrum, floor = tables
        gains = 1 / (spectrum + (floor + ridge) + smoothness * self.roughness)
        return lambda x: torch.fft.irfft2(torch.fft.rfft2(x) * gains, x.shape[2:])

    def transfer(self) -> Tensor:
        return torch.where(self.fits, self.spectrum, 1)


@dataclass(frozen=True)
class Mirrored(Preconditioner):
    """The diagonal of A^T A on the coarsest cosines, and one value for all finer ones."""

    cosines: Cosines
    coarse: Tensor
    roughness: Tensor
    fine: Tensor

    @property
    def tables(self) -> tuple[Any, ...]:
        return self.coarse, self.fine

    def inverse(self, tables: Any, ridge: Tensor | float, smoothness: Tensor | float) -> Function:
        fine = 1 / (tables[1] + ridge + 4 * smoothness)
        coarse = 1 / (tables[0] + ridge + smoothness * self.roughness) - fine
        return lambda x: self.cosines.filter(x, coarse).addcmul(x, fine)


@dataclass(frozen=True)
class Either(Preconditioner):
    """For a batch in which the first fits only some images' maps."""

    periodic: Periodic
    mirrored: Mirrored

    @property
    def tables(self) -> tuple[Any, ...]:
        return self.periodic.fits, self.periodic.tables, self.mirrored.tables

    def inverse(self, tables: Any, ridge: Tensor | float, smoothness: Tensor | float) -> Function:
        first = self.periodic.inverse(tables[1], ridge, smoothness)
        second = self.mirrored.inverse(tables[2], ridge, smoothness)
        return lambda x: torch.where(tables[0], first(x), second(x))

    def transfer(self) -> Tensor:
        return self.periodic.transfer()


def periodic(system: System, row_energy: Tensor) -> Periodic:
    """From the response to one point. A second probe shows how far off that is elsewhere."""
    (height, width), like = system.shape, system.pixels
    probes = like.new_zeros(2, system.planes, height, width)
    probes[0, 0, height // 2, width // 2].fill_(1)
    probes[1, 0].copy_(signs(system.shape, like))
    echoes = system.project_back(system.respond(probes) / row_energy)
    point, echo = echoes[:, :: system.planes].split(1, 1)
    transfer = torch.fft.rfft2(point.roll((-(height // 2), -(width // 2)), (2, 3)))
    error = echo - torch.fft.irfft2(transfer * torch.fft.rfft2(probes[1, 0]), system.shape)
    squares = torch.view_as_real(transfer).square().sum(-1), mean_square(error)
    spectrum, difference = ((x + FLOOR).sqrt() for x in squares)
    mean, rough = spectrum.mean((2, 3), True), roughness(system.shape, spectrum.shape[2:], like)
    floor = _WEAKEST * mean + _MARGIN * difference
    return Periodic(spectrum, rough, floor, difference < _NOT_PERIODIC * mean)


def mirrored(system: System, row_energy: Tensor, freedom: Tensor) -> Mirrored:
    """Back-projected noise has the energy of A^T A's diagonal, in any basis."""
    cosines = Cosines.coarsest(system.shape, _COSINES, freedom)
    noise = system.noise_rows(2, system.observed, 0) * freedom.sqrt() * row_energy.rsqrt()
    echo = system.project_back(noise)
    mean, energy = mean_square(echo) + FLOOR, cosines.analyse(echo).square().mean(1, True)
    pixels = math.prod(system.shape)
    finer = pixels - math.prod(energy.shape[2:])
    rest = (pixels * mean - total(energy)).clamp_min(0) / finer if finer else mean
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

"""How the noise varies from reading to reading."""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_turboamp._tensors import constant
from torch_turboamp.solvers._statistics import LEAST_SHARE, TINY
from torch_turboamp.solvers.problem import Weighting

# The floors that are tried for photon noise, over the variance that the mean signal adds.
_FLOORS = (0.03, 0.1, 0.3, 1.0, 3.0, 10.0)


class Likelihood(Protocol):
    """Readings that are not ``valid``, (B, 1, M), get no weight."""

    @property
    def even(self) -> bool:
        """Whether all readings have one variance, so that the rows may be rotated."""

    def weigh(self, y: Tensor, floor: float = 0.0) -> Weighting:
        """For readings (B, G, M). ``floor`` is a share of the mean variance that each has."""


class Gaussian(NamedTuple):
    """Noise of these ``variances``, (B, G, 1) or (B, G, M), whatever the signal; None to learn."""

    variances: Tensor | None
    valid: Tensor | None = None

    @property
    def even(self) -> bool:
        return self.valid is None and (self.variances is None or self.variances.shape[2] == 1)

    def weigh(self, y: Tensor, floor: float = 0.0) -> Weighting:
        if self.variances is None:
            return Weighting(None, self.valid)
        variances = self.variances.mean(1, keepdim=True)
        if variances.shape[2] == 1:
            return Weighting(variances, self.valid)
        valid = torch.ones_like(variances) if self.valid is None else self.valid
        peak = (y.abs().amax(1, keepdim=True) * valid).amax(2, keepdim=True)
        return _evened(variances, valid, valid * (variances.sqrt() < peak), floor)


class Poisson(NamedTuple):
    """variance = gain (signal + floor). The solve learns the gain.

    The ``signal`` (B, 1, M) is the predicted readings over their mean; ``floor`` is (B, 1, 1).
    """

    signal: Tensor
    floor: Tensor
    valid: Tensor

    @property
    def even(self) -> bool:
        return False

    def weigh(self, y: Tensor, floor: float = 0.0) -> Weighting:
        return _evened(self.signal + self.floor, self.valid, self.valid, 0.0)._replace(
            variance=None
        )


def fit_poisson(signal: Tensor, misfit: Tensor, valid: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest floor (B, 1, 1), and its log-likelihood ratio over even noise for one reading.

    The misfit is taken to be Laplacian, so that a few large ones do not rule.
    """
    count = valid.sum(2, keepdim=True).clamp_min(1)
    floors = constant(_FLOORS, signal)[:, None]
    deviations, size = (signal + floors).sqrt(), misfit.abs().mean(1, keepdim=True) * valid
    scales = (size / deviations).sum(2, keepdim=True) / (size.sum(2, keepdim=True) + TINY)
    cost = (deviations.log() * valid).sum(2, keepdim=True) / count + (scales + TINY).log()
    least, which = cost.min(1, keepdim=True)
    return floors[which, 0], -least


def _evened(variances: Tensor, valid: Tensor, used: Tensor, floor: float) -> Weighting:
    """weight = sqrt(variance / own), with the variance that leaves the rows their mean energy.

    That is the harmonic mean. No reading is trusted far beyond the geometric one, and each gets
    ``floor`` times the plain mean on top, of the ``used`` readings: those that are not all noise.
    """

    def mean(x: Tensor, over: Tensor) -> Tensor:
        return (x * over).sum(2, keepdim=True) / over.sum(2, keepdim=True).clamp_min(1)

    variances = variances + floor * mean(variances, used)
    noisy = valid * (variances > 0)
    typical, any_noise = (
        mean(torch.where(noisy > 0, variances, 1).log(), noisy).exp(),
        noisy.amax(2, keepdim=True),
    )
    weights = (
        torch.where(any_noise > 0, variances / typical, 1).clamp_min(LEAST_SHARE).rsqrt() * valid
    )
    energy = mean(weights.square(), valid)
    return Weighting(typical / energy * any_noise, weights * energy.rsqrt())

"""How the noise varies from reading to reading."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from torch_turboamp.solvers._statistics import LEAST_SHARE
from torch_turboamp.solvers.problem import Weighting


class Likelihood(Protocol):
    @property
    def even(self) -> bool:
        """Whether all readings have one variance, so that the rows may be rotated."""

    def weigh(self, predicted: Tensor) -> Weighting:
        """From predicted readings (B, G, M) to their weights."""


@dataclass(frozen=True)
class Gaussian:
    """Noise of these ``variances``, (B, G, 1) or (B, G, M), whatever the signal; None to learn."""

    variances: Tensor | None

    @property
    def even(self) -> bool:
        return self.variances is None or self.variances.shape[2] == 1

    def weigh(self, predicted: Tensor) -> Weighting:
        """weight = sqrt(variance / own), with the variance that leaves the rows their mean energy.

        That is the harmonic mean. No reading is trusted far beyond the geometric one.
        """
        if self.variances is None:
            return Weighting(None)
        variances = self.variances.mean(1, keepdim=True)
        if self.even:
            return Weighting(variances)
        count = (variances > 0).sum(2, keepdim=True)
        logs = torch.where(variances > 0, variances, 1).log().sum(2, keepdim=True)
        typical = (logs / count.clamp_min(1)).exp()
        weights = torch.where(count > 0, variances / typical, 1).clamp_min(LEAST_SHARE).rsqrt()
        mean = weights.square().mean(2, keepdim=True)
        return Weighting(typical / mean * (count > 0), weights * mean.rsqrt())

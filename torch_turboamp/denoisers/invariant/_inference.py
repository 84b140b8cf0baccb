"""Inference in the translation-invariant tree, one strip of trees at a time."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import (
    cholesky,
    constant,
    diagonal,
    identity,
    invert_lower,
    mix,
    summed,
    whitening,
)
from torch_turboamp.denoisers._base import Noise
from torch_turboamp.denoisers._forest import siblings, sum_product
from torch_turboamp.denoisers.invariant._shifts import ShiftedTiles
from torch_turboamp.denoisers.invariant._states import Model, sandwich, times

# Under structured aliasing, bands that were not measured look empty, and learning would leave them
# so. This variance is added in unit noise, times four a level; a higher one lets more aliasing by.
_FLOOR = 0.01


class Tier(NamedTuple):
    """The n nodes of one depth in one strip of trees, in unit noise."""

    detail: Tensor  # (B, C, bands, n)
    products: Tensor  # (B, bands C C, n): across channels, divided by the noise profile
    profile: Tensor | None  # (B, 1, n)


class Inference:
    """The prior of a batch in units of its noise, ready to be applied to strips of trees."""

    def __init__(self, tiles: ShiftedTiles, noisy: Tensor, noise: Noise) -> None:
        self.tiles, self.bands, self.white = tiles, tiles.bands, noise.white
        self.colouring = cholesky(noise.covariance)
        self.whitening = invert_lower(self.colouring)
        self.noisy, self.profile = noisy, noise.profile

    def strips(self) -> Iterator[tuple[Tensor, list[Tier]]]:
        source = mix(self.whitening, self.noisy)
        source -= source.mean((2, 3), keepdim=True)
        profiles = None if self.profile is None else self.tiles.leaf_means(self.profile)
        analysed = map(self.bands.analyse, self.tiles.cut(source))
        for number, (approximation, details) in enumerate(analysed):
            tiers: list[Tier] = []
            profile = None if profiles is None else profiles[number]
            for detail in reversed(details):
                bands = detail.transpose(1, 2)
                products = (bands[:, :, None] * bands[:, :, :, None]).flatten(1, 3)
                if profile is not None:
                    profile = siblings(profile).mean(2) if tiers else profile
                    products = products.div_(profile)
                tiers.insert(0, Tier(detail, products, profile))
            yield approximation, tiers

    def adopt(self, model: Model) -> None:
        """precision = factor^T factor = (covariance + I)^-1"""
        self.covariance = sandwich(self.whitening[:, None, None], model.covariance)
        unit = identity(self.covariance)
        if not self.white:
            floors = constant(tuple([1 + _FLOOR * 4**h for h in self.bands.heights]), unit)
            unit = floors.view(-1, 1, 1) if len(unit) == 1 else floors.view(-1, 1, 1) * unit
        self.factor = whitening(self.covariance + unit)
        self.precision, self.transitions = times(self.factor.mT, self.factor), model.transitions
        self.precisions = self.precision.split(self.bands.sizes, 2)
        log_scale = summed(diagonal(self.factor).log(), 3)[..., 0]
        self.log_scales = log_scale @ self.bands.tiers.T

    def infer(self, tiers: list[Tier]) -> tuple[list[Tensor], Tensor]:
        """State probabilities (B, K, n) per tier, and transition counts."""
        terms = zip(tiers, self.precisions, self.log_scales.split(1, 2), strict=True)
        evidence = [
            torch.baddbmm(bias, weight.flatten(2), tier.products, alpha=-1 / 2)
            for tier, weight, bias in terms
        ]
        return sum_product(evidence, self.transitions)

    def noise_part(self, j: int, tier: Tier, marginal: Tensor) -> Tensor:
        """The posterior mean (B, C, bands, n) of the noise in a tier."""
        table = self.precisions[j]
        precision = torch.bmm(table.flatten(2).mT, marginal).unflatten(1, table.shape[2:])
        terms = precision.mul_(tier.detail.transpose(1, 2)[:, :, None])
        return summed(terms, 3)[:, :, :, 0].transpose(1, 2)

    def derivatives(
        self, tiers: list[Tier], marginals: list[Tensor], removed: list[Tensor]
    ) -> list[Tensor]:
        """Per node (B, 1, n), its bands' derivatives over the pixels of a leaf; mean over channels.

        That of I - noise_part is I + the spread of precision d over the states - their precision.
        """
        channels = self.precision.shape[-1]
        squares = times(self.precision, self.precision).split(self.bands.sizes, 2)
        trace = summed(diagonal(self.precision), 3).flatten(0, 1)[..., 0]
        passed = torch.addmm(self.bands.outputs, trace, self.bands.tiers.T, beta=channels, alpha=-1)
        slopes, traces = [], passed.unflatten(0, self.precision.shape[:2]).split(1, 2)
        scale, terms = 1 / (channels * self.bands.leaf**2), zip(squares, traces, strict=True)
        for tier, marginal, part, (square, trace) in zip(
            tiers, marginals, removed, terms, strict=True
        ):
            each = torch.baddbmm(trace, square.flatten(2), tier.products, beta=scale, alpha=scale)
            mean, energy = each.mul_(marginal).sum(1, True), part.square().sum((1, 2))[:, None]
            profile = constant(1.0, mean) if tier.profile is None else tier.profile
            slopes.append(mean.addcdiv(energy, profile, value=-scale))
        return slopes

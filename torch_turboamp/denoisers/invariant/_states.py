"""The states of the translation-invariant tree: their covariances, and how they are learned.

A node's state sets, for each of its bands, the covariance of the coefficients across the C
channels. Covariances are (B, K, bands, C, C).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import cholesky, constant, diagonal, identity
from torch_turboamp.denoisers.invariant._bands import Bands

# Starting variances per orientation, relative to the band's mean: flat, three grades of texture,
# a horizontal edge, a vertical edge.
_SHAPES = (
    (0.01, 0.01, 0.005),
    (0.1, 0.1, 0.05),
    (0.6, 0.6, 0.3),
    (4.0, 4.0, 2.0),
    (4.0, 0.15, 0.1),
    (0.15, 4.0, 0.1),
)
# A band's least starting variance in unit noise, doubled at each level. Learning lifts a lower one
# only slowly, and a higher one lets more noise by at first.
_LEAST_START = 0.05
# A hue is this multiple of the first channel plus or minus one other, blurred by this variance.
# Less blur makes more use of a region's hue, and suits fewer regions.
_HUE_SLOPE, _HUE_BLUR = 0.7, 0.3
# The nodes that the last model counts for in learning: steadier against faster.
_PSEUDO_COUNT = 2.0
# Added to a covariance in unit noise before it is scaled, so that an empty one can grow again.
_SEED = 1e-3
# The extra power of a ratio in learning, for a state far below the noise; and the ratios that get
# it in full. More saves iterations, and leaves a sparse image fewer states for its edges.
_HASTE, _HASTY_RATIOS = 3.0, (0.85, 1.4)
# Smaller images have too few coefficients to learn hues from, or to learn in haste.
MANY_PIXELS = 3000


class Model(NamedTuple):
    """The learned prior of one image, in the units of the image."""

    covariance: Tensor
    transitions: Tensor  # (B, tiers - 1, K, K)
    prior_edges: Tensor  # the same shape; not learned


class Statistics(NamedTuple):
    """Expected sufficient statistics of coefficients in unit noise."""

    counts: Tensor  # (B, K, bands)
    scatter: Tensor  # like a covariance, summed over the nodes
    edges: Tensor  # like the transitions


def times(a: Tensor, b: Tensor) -> Tensor:
    """a @ b, for square matrices."""
    return a * b if a.shape[-1] == 1 else a @ b


def sandwich(outer: Tensor, inner: Tensor) -> Tensor:
    """outer @ inner @ outer^T."""
    return outer.square() * inner if inner.shape[-1] == 1 else outer @ inner @ outer.mT


def prior_edges(states: int, persistence: Tensor) -> Tensor:
    """(K, K), the transitions that are counted before any are seen."""
    stay = torch.eye(states, dtype=persistence.dtype, device=persistence.device)
    return _PSEUDO_COUNT * (1 + persistence * (states * stay - 1))


def initial_covariance(energy: Tensor, bands: Bands, pixels: int) -> Tensor:
    """States for coefficients of mean square ``energy`` (B, bands, C) in unit noise.

    With several channels, each shape comes in 2 (C - 1) hues: within a region, the detail of one
    channel is a multiple of another's, and so acts as further measurements of it.
    """
    channels = energy.shape[2]
    size = torch.maximum(energy - 1, _LEAST_START * 2 ** bands.height[:, None]).sqrt()[
        :, None, :, :, None
    ]
    shapes = (constant(_SHAPES, energy).log() @ bands.orientation).exp()
    axes = torch.eye(channels, dtype=energy.dtype, device=energy.device)
    hues = axes[None]
    if channels > 1 and pixels >= MANY_PIXELS:
        lines = _HUE_SLOPE * axes[0] + torch.cat([axes[1:], -axes[1:]])
        hues = lines[:, :, None] * lines[:, None] + _HUE_BLUR * axes
    states = (hues[:, None, None] * shapes[:, :, None, None]).flatten(0, 1)
    return states * size * size.mT


def surprise(factor: Tensor, precision: Tensor, seen: Statistics) -> Tensor:
    """factor scatter factor^T - counts I: zero where a state's covariance fits its nodes."""
    counts = seen.counts[..., None, None]
    if factor.shape[-1] == 1:
        return precision * seen.scatter - counts
    return torch.addcmul(sandwich(factor, seen.scatter), counts, identity(factor), value=-1)


def learn(covariance: Tensor, surprise: Tensor, counts: Tensor, precision: Tensor | None) -> Tensor:
    """The next covariances, in unit noise.

    covariance <- S ratio S^T,  where S S^T = covariance and ratio = I + surprise / counts

    It has EM's fixed points but scales each covariance by the ratio of observed to expected
    energy, which is much faster for states below the noise and keeps them positive definite.
    Their energy is mostly noise, so even that is slow. With their ``precision``, each column of S
    is also scaled by its ratio to the power haste precision / 2.
    """
    unit = identity(covariance)
    ratio = torch.addcdiv(unit, surprise, (counts + _PSEUDO_COUNT)[..., None, None])
    seeded = covariance.add(unit, alpha=_SEED)
    if precision is None:
        return seeded * ratio if len(unit) == 1 else sandwich(cholesky(seeded), ratio)
    haste = diagonal(ratio).clamp(*_HASTY_RATIOS).pow(_HASTE * diagonal(precision))[..., None, :]
    if len(unit) == 1:
        return seeded * ratio * haste
    return sandwich(cholesky(seeded) * haste.sqrt(), ratio)

"""Learning the measurement noise.

Where the operator's singular values differ, they tell noise from image error. Where they are all
equal nothing does but the image itself, whose spectrum falls with frequency while noise is flat.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import constant, signs
from torch_turboamp.solvers.linear.lmmse import Moments
from torch_turboamp.solvers.linear.smooth import gradient_energy, laplacian
from torch_turboamp.solvers.problem.system import (
    FLOOR,
    TINY,
    Data,
    System,
    inner,
    mean_square,
    total,
)

# How much more image energy the lower of two bands holds than the upper, as a share of the upper.
_FALL_FROM_CORNER, _FALL_FROM_CURVATURE = 2.5, 0.5
# A photograph's own grain, as a share of its variance.
_GRAIN = 1e-3
_SAMPLES_PER_TILE = 150
# A tile with less than this share of the mean evidence must not pass for a calm one.
_LEAST_EVIDENCE = 1e-3
# Below this spread of the singular values only rounding is left, which would pass for noise.
_ROUNDING = 1e-8
# It is probed with about this many rows in all, in this many probes at most.
_PROBED_ROWS, _MOST_PROBES = 4000, 16
# From this spread on, the singular values alone tell the noise.
IDENTIFYING_SPREAD = 0.1
# The inner taps of the binomial filters that split off the corner of an image's spectrum.
_TAP = 3
# From this size on their windows do not overlap, which leaves enough of them and saves time.
_AMPLE_PIXELS = 2**18
# From the energies of their four bands to the variance in the corner, and the image's part of it.
_GAIN = (2 * (1 + _TAP**2)) ** 2
_BESIDE = 0.0, 1 / (2 * _GAIN * _FALL_FROM_CORNER)
_CORNER_AND_TEXTURE = (0.0, 0.0), _BESIDE, _BESIDE, (1 / _GAIN, -2 * _BESIDE[1])
# Misfits are averaged at this power, so that a few large ones do not rule; and the same mean of
# a unit Gaussian.
_POWER = 0.25
_GAUSSIAN_MEAN = 2 ** (_POWER / 2) * math.gamma((_POWER + 1) / 2) / math.sqrt(math.pi)


class Evidence(NamedTuple):
    """Independent estimates of the noise variance, each (B, n)."""

    estimate: Tensor
    log_precision: Tensor


def from_spectrum(system: System, m: Moments) -> tuple[Evidence, Tensor]:
    """One Fisher scoring step for each region, and the spread of its spectrum.

    estimate = (dual - slope correction) / (noise_trace - slope cross_trace)
    with slope = cross_trace / signal_trace. The spread runs from 0 (flat) to 1.
    """
    slope = m.cross_trace / m.signal_trace
    spread = torch.addcmul(constant(1.0, slope), slope, m.cross_trace / m.noise_trace, value=-1)
    spread = spread.clamp_min(_ROUNDING)
    information = m.noise_trace * spread
    estimate = torch.addcmul(m.dual, slope, m.correction, value=-1) / information
    size = torch.add(constant(FLOOR, slope), m.misfit, alpha=math.sqrt(2) / system.rows)
    log_precision = torch.add(information.log(), size.log(), alpha=-2)
    return Evidence(estimate.flatten(1), log_precision.flatten(1)), spread


def from_aliased_image(
    system: System, data: Data, noisy: Tensor, extrinsic: Tensor, level: Tensor, m: Moments
) -> Evidence:
    """The noise that shows in the highest frequencies of ``noisy``, under a flat spectrum.

    ``level`` is the variance of ``noisy - extrinsic``. That mean, whose error is not that of
    ``noisy``, says where the image is smooth.
    """
    stride = 2 if math.prod(system.shape) < _AMPLE_PIXELS else 4

    def on_grid(x: Tensor, start: int) -> Tensor:
        """One pixel of each window of the filters."""
        return (
            x
            if x.shape[2:] == (1, 1)
            else x.unfold(2, 4, stride).unfold(3, 4, stride)[..., start, start]
        )

    energies, activity = (
        _band_energies(noisy, stride),
        on_grid(extrinsic, 2) - on_grid(extrinsic, 0),
    )
    aliasing = torch.addcdiv(level, m.correction, m.signal_trace, value=-1)
    level, aliasing = (
        on_grid(system.spread(system.per_plane(x)), 1) for x in (level + FLOOR, aliasing)
    )
    aliasing = aliasing.flatten(2)
    weight = (torch.addcmul(level, activity, activity).log() * -2).flatten(2).softmax(2)
    means = inner(energies.flatten(3), weight[:, :, None])[..., 0]
    corner, texture = (means @ constant(_CORNER_AND_TEXTURE, means)).unbind(2)
    texture, aliasing = (
        texture.clamp_min(0),
        inner(weight, aliasing) if system.regions > 1 else aliasing,
    )
    sampling = torch.linalg.vector_norm(weight * level.flatten(2), dim=2) * math.sqrt(2)
    log_precision = -2 * torch.hypot(sampling, texture).log()
    estimate, log_precision = _pooled(Evidence(corner - texture - aliasing[..., 0], log_precision))
    return Evidence(_beyond_grain(estimate, data.contrast[:, 0, 0]), log_precision)


def combine(evidence: Evidence) -> Tensor:
    """The weighted mean (B, 1, 1, 1), shrunk to zero where it is within its own standard error."""
    estimate, log_precision = _pooled(evidence)
    significant = torch.add(log_precision, estimate.log(), alpha=2).sigmoid()
    return (estimate * significant).view(-1, 1, 1, 1)


def _pooled(evidence: Evidence) -> Evidence:
    """One positive estimate from all."""
    estimate, log_precision = evidence
    if estimate.shape[1] > 1:
        estimate = inner(estimate, log_precision.softmax(1))
        log_precision = log_precision.logsumexp(1, keepdim=True)
    return Evidence(estimate.clamp_min(TINY), log_precision)


def spread(system: System) -> Tensor:
    """1 - mean(s)^2 / mean(s^2) over the eigenvalues s of A A^T: zero for orthonormal rows."""
    if system.gram is None:
        count = min(_MOST_PROBES, -(-_PROBED_ROWS // system.probe.numel()))
        probes = (
            signs((count, *system.probe.shape[1:]), system.probe, stream=2) * system.share.sqrt()
        )
        echo = system.measure(system.project_back(probes)) / system.row_energy
        first, second = (total(echo * x).mean(0, keepdim=True) for x in (probes, echo))
    else:
        # The strongest row may hold only the mean, as with 0/1 patterns, which tells nothing.
        gram = system.gram / system.row_energy
        gram = gram.minimum(gram.flatten().topk(min(2, gram.numel())).values[-1])
        first, second = total(system.share * gram), total(system.share * gram.square())
    return 1 - first.square() / (second * system.share.sum())


def from_held_out(misfit: Tensor, held: Tensor, kept: Tensor) -> Tensor:
    """The product of the typical misfits of the rows that were held out and of those kept.

    A fit shrinks a row's misfit by the factor by which its prediction adds to its variance.
    """
    size = (misfit.square() + FLOOR) ** (_POWER / 2) / _GAUSSIAN_MEAN
    rows = misfit.shape[1]
    inside = total(size * kept) / (rows * total(kept) + TINY)
    outside = (total(size * held) + inside) / (rows * total(held) + 1)
    return (inside * outside) ** (1 / _POWER)


def from_smooth_fit(fit: Tensor, reference: Tensor, samples: int) -> Tensor:
    """The noise variance (B, 1, 1, 1) that the roughness of ``fit`` shows in its calmest tiles.

    ``reference`` is the same fit to ``samples`` measurements of unit noise alone.
    """
    pixels = fit.shape[2] * fit.shape[3]
    side = math.ceil(math.sqrt(_SAMPLES_PER_TILE * pixels * reference.shape[1] / samples))
    tile = [length // max(1, length // side) for length in fit.shape[2:]]

    def roughness(x: Tensor) -> tuple[Tensor, Tensor]:
        curvature = laplacian(x)
        terms = curvature.square(), gradient_energy(x)
        top, wide = (F.avg_pool2d(term, tile) for term in terms)
        return top, wide

    def relative(ours: Tensor, unit: Tensor) -> Tensor:
        unit, mean = unit.mean(1, keepdim=True), unit.mean((1, 2, 3), keepdim=True)
        typical = ours.mean((2, 3), keepdim=True)
        return (ours + _LEAST_EVIDENCE * typical) / (unit + _LEAST_EVIDENCE * mean + FLOOR)

    top, wide = map(relative, roughness(fit), roughness(reference))
    level = wide + FLOOR
    weight = (level.amin((1, 2, 3), keepdim=True) / level).square()
    weight = weight / weight.sum((1, 2, 3), keepdim=True)
    top, wide = ((weight * term).sum((1, 2, 3), keepdim=True) for term in (top, wide))
    estimate = (top - (wide - top).clamp_min(0) / _FALL_FROM_CURVATURE).clamp_min(0)
    return _beyond_grain(estimate, contrast(fit) + FLOOR / _GRAIN)


def _beyond_grain(estimate: Tensor, contrast: Tensor) -> Tensor:
    """Photographs have a faint white grain of their own, so that much is left to the image."""
    return estimate * (estimate / torch.add(estimate, contrast, alpha=_GRAIN))


def contrast(image: Tensor) -> Tensor:
    """The variance (B, 1, 1, 1) of an image about the mean of each channel."""
    return mean_square(image - image.mean((2, 3), keepdim=True))


def _band_energies(x: Tensor, stride: int) -> Tensor:
    """(B, C, 4, h, w), the squares on a grid of ``stride`` under (1, 3, 3, 1) and (1, -3, 3, -1).

    The last band is the spectrum's corner, and the middle two lie beside it.
    """
    for dim in (-2, -1):
        taps = x[:, :, None].unfold(dim, 4, stride).unbind(-1)
        even, odd = torch.add(taps[0], taps[2], alpha=_TAP), torch.add(taps[3], taps[1], alpha=_TAP)
        x = torch.addcmul(even, constant((1.0, -1.0), x).view(2, *[1] * (x.ndim - 2)), odd)
    return x.flatten(2, 3).square()

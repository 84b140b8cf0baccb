"""Learning the measurement noise.

Where the operator's singular values differ, they tell noise from image error. Where they are all
equal nothing does but the image itself, whose spectrum falls with frequency while noise is flat.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp.solvers._linear import Moments
from torch_turboamp.solvers._system import FLOOR, System

# How much more image energy the lower of two bands holds than the upper, as a share of the upper.
_FALL_FROM_CORNER, _FALL_FROM_CURVATURE = 2.5, 0.5
# A photograph's own grain, as a share of its variance.
_GRAIN = 1e-3
_SAMPLES_PER_TILE = 150


def from_spectrum(system: System, moments: Moments) -> tuple[Tensor, Tensor, Tensor]:
    """One Fisher scoring step: precision times estimate, precision, and the spectrum's spread.

    All are (B, 1, 1, 1), in float64. The spread runs from 0 (flat) to 1.
    """
    m = Moments(*torch.stack(torch.broadcast_tensors(*moments)).double())
    slope = m.cross_trace / m.signal_trace
    information = (m.noise_trace - slope * m.cross_trace).clamp_min(0)
    weight = 0.5 / (m.misfit / system.rows + FLOOR).square()
    # A flat spectrum leaves only rounding in the score, which would pass for noise.
    weight = weight * information / (information + 1e-4 * m.noise_trace)
    terms = weight * (m.dual - slope * m.correction), weight * information
    score, precision = (term.sum((1, 2), keepdim=True) for term in terms)
    return score, precision, (information / m.noise_trace).mean((1, 2), keepdim=True)


def from_aliased_image(
    system: System, moments: Moments, noisy: Tensor, guess: Tensor
) -> tuple[Tensor, Tensor]:
    """The noise that shows in the highest frequencies of ``noisy``, beyond its aliasing.

    ``guess``, whose error is independent of that of ``noisy``, says where the image is smooth.
    Returns precision times estimate, and precision.
    """
    if min(system.shape) < 8:
        return noisy.new_zeros(()), noisy.new_zeros(())
    total = moments.correction * system.pixels / moments.gain.square()
    error = moments.correction / moments.signal_trace
    statistics = total - error, moments.cross_trace / moments.signal_trace, error
    aliasing, slope, error = (_on_grid(system, s) for s in statistics)

    corner, edge = _band_energies(noisy)
    level = aliasing + error + FLOOR
    activity = guess[..., 2::2, 2::2] - guess[..., :-2:2, :-2:2]
    activity = activity[..., : corner.shape[2], : corner.shape[3]]
    unit = level.mean((2, 3), keepdim=True)
    weight = slope * (unit / torch.addcmul(level, activity, activity)).square()
    weight = weight / _weighted_sum(weight, slope)
    in_corner = _weighted_sum(weight, corner)
    excess = in_corner - _weighted_sum(weight, aliasing)
    texture = (_weighted_sum(weight, edge) - in_corner).clamp_min(0) / _FALL_FROM_CORNER
    sampling = 2 * _weighted_sum(weight.square(), (level / unit).square())
    variance = sampling.double() * unit.double().square() + texture.double().square()
    precision = (1 / variance).sum(1, keepdim=True)
    estimate = ((excess - texture) / variance).sum(1, keepdim=True) / precision
    return _beyond_grain(estimate, guess) * precision, precision


def combine(score: Tensor, precision: Tensor) -> Tensor:
    """The estimate, shrunk to zero where it is within its own standard error."""
    precision = precision + 1e-12
    estimate = (score / precision).clamp_min(0)
    significance = estimate.square() * precision
    return estimate * significance / (significance + 1)


def from_smooth_fit(fit: Tensor, reference: Tensor, samples: int) -> Tensor:
    """The noise variance (B, 1, 1, 1) that the roughness of ``fit`` shows in its calmest tiles.

    ``reference`` is the same fit to ``samples`` measurements of unit noise alone.
    """
    pixels = fit.shape[2] * fit.shape[3]
    side = math.ceil(math.sqrt(_SAMPLES_PER_TILE * pixels * reference.shape[1] / samples))
    grid = max(1, fit.shape[2] // side), max(1, fit.shape[3] // side)

    def roughness(x: Tensor) -> tuple[Tensor, Tensor]:
        curvature = laplacian(x)
        terms = curvature.square(), gradient_energy(x)
        top, wide = (F.adaptive_avg_pool2d(term, grid) for term in terms)
        return top, wide

    def relative(ours: Tensor, unit: Tensor) -> Tensor:
        # A tile that holds no measurement has no evidence; it must not pass for a calm one.
        unit, mean = unit.mean(1, keepdim=True), unit.mean((1, 2, 3), keepdim=True)
        typical = ours.mean((2, 3), keepdim=True)
        return (ours + 1e-3 * typical) / (unit + 1e-3 * mean + FLOOR)

    top, wide = map(relative, roughness(fit), roughness(reference))
    level = wide + FLOOR
    weight = (level.amin((1, 2, 3), keepdim=True) / level).square()
    weight = weight / weight.sum((1, 2, 3), keepdim=True)
    top, wide = ((weight * term).sum((1, 2, 3), keepdim=True) for term in (top, wide))
    return _beyond_grain((top - (wide - top).clamp_min(0) / _FALL_FROM_CURVATURE).clamp_min(0), fit)


def _beyond_grain(estimate: Tensor, image: Tensor) -> Tensor:
    """Photographs have a faint white grain of their own, so that much is left to the image."""
    return estimate * estimate.abs() / (estimate.abs() + _GRAIN * contrast(image) + FLOOR)


def contrast(image: Tensor) -> Tensor:
    """The variance (B, 1, 1, 1) of an image about the mean of each channel."""
    return (image - image.mean((2, 3), keepdim=True)).square().mean((1, 2, 3), keepdim=True)


def laplacian(x: Tensor) -> Tensor:
    """The gradient of half the summed :func:`gradient_energy`."""
    down, across = F.pad(x.diff(dim=2), (0, 0, 1, 1)), F.pad(x.diff(dim=3), (1, 1))
    return -(down.diff(dim=2) + across.diff(dim=3))


def gradient_energy(x: Tensor) -> Tensor:
    return F.pad(x.diff(dim=2).square(), (0, 0, 0, 1)) + F.pad(x.diff(dim=3).square(), (0, 1))


def _band_energies(x: Tensor) -> tuple[Tensor, Tensor]:
    """On a grid of stride 2, the energy in the spectrum's corner and in the bands beside it."""

    def split(x: Tensor, dim: int) -> tuple[Tensor, Tensor]:
        """The filters (1, 3, 3, 1) and (1, -3, 3, -1)."""
        taps = x.unfold(dim, 4, 2).unbind(-1)
        even, odd = torch.add(taps[0], taps[2], alpha=3), torch.add(taps[3], taps[1], alpha=3)
        return even + odd, even.sub_(odd)

    low, high = split(x, 2)
    (_, across), (down, corner) = split(low, 3), split(high, 3)
    return corner.square().div_(400), across.square().addcmul_(down, down).div_(800)


def _weighted_sum(weight: Tensor, x: Tensor) -> Tensor:
    """Over the last two dimensions, where ``x`` may be one value."""
    if x.shape[2:] == (1, 1):
        return weight.sum((2, 3), keepdim=True) * x
    return (weight * x).sum((2, 3), keepdim=True)


def _on_grid(system: System, statistic: Tensor) -> Tensor:
    values = system.spread(system.per_plane(statistic))
    return values if system.regions == 1 else values[..., 1:-2:2, 1:-2:2]

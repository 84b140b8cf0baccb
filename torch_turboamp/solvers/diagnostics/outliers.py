"""Readings that stand alone against the rest: saturated, dropped, or hit by a spike."""

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp.solvers._statistics import EPSILON, FLOOR, TINY, robust_variance, total
from torch_turboamp.solvers.diagnostics.record import Fit, Verdict
from torch_turboamp.solvers.problem import Data, System, fit_flat

# A reading is an outlier at this multiple of the typical square: 5.5 deviations where the residual
# is Gaussian, which chance gives once in 25 million, and eight where it is uneven.
_GAUSSIAN_OUTLIER, _OUTLIER = 30.0, 64.0
# A reading of exactly zero counts this many times, unless more than this share of them are.
_ZERO, _FEW_ZEROS = 3.0, 0.2
# A fault matters once it holds this share of the energy.
MATTERS = 0.05
# Under a structured operator sound residuals are uneven too. Outliers must then hold this share and
# have the first standardised square; or the second, which no image gives.
_STRUCTURED_SHARE, _LEAST_SQUARE, _MOST_SQUARE = 0.25, 100.0, 500.0
# Readings on each side that set what is typical there.
_NEIGHBOURS = 16
# Readings are smooth if neighbours typically differ by less than this share of their energy.
_SMOOTH = 0.3
# A spike falls to its neighbours by the root of this share, which a blurred point does not.
_SHARP = 0.25
# More spikes than this are the trace of a small bright object.
_MOST_SPIKES = 6
# No pattern reads more than the uniform one; one that reads this many times as much is suspect.
_BEYOND_UNIFORM = 1.5
# A trigger is sought up to this many readings early or late.
MOST_SLIP = 3


def in_white_residual(fit: Fit) -> Verdict:
    """The outliers, given a Gaussian residual."""
    system, dual = fit.system, fit.linear.dual(fit.data, fit.unseen, fit.ridge)
    first, second = system.as_read(torch.cat([fit.unseen, dual], 1)).chunk(2, 1)
    size = (first * second).abs()  # the same at any scale of a row
    live = (fit.data.rows.weights > 0).expand_as(size).sum(3, keepdim=True).clamp_min(1)
    typical = robust_variance(size.sqrt().sum(3, keepdim=True) / live)
    ratio = size / (torch.maximum(typical, typical.mean(2, keepdim=True)) + TINY)
    ratio = ratio * _suspicion(system, fit.data)
    excess = total(size * (ratio > _GAUSSIAN_OUTLIER))
    matters = (excess > MATTERS * total(size)) & (excess > EPSILON * size[0].numel())
    return _by_reading(system, ratio * (matters & (ratio > _GAUSSIAN_OUTLIER)))


def in_misfit(fit: Fit, *, overlapping: bool = False) -> Verdict:
    """The same from the standardised residual of an annealed image.

    An operator with no rows to spare turns an outlier into a streak or a pattern, which leaves
    little residual. So the readings are searched too, unless a reading may be a pixel, which can
    be anything. Where rows are ``overlapping``, it is still not zero alone.
    """
    system, data, y, live = fit.system, fit.data, fit.y, fit.data.rows.freedom > 0
    rest = fit_flat(system, data.flat, y).rest
    force, rest, flat = (
        system.as_read(x * live, data.rows).flatten(2) for x in (fit.standardised, rest, y - rest)
    )
    suspicion, count = _suspicion(system, data).flatten(2), total(live)[:, 0]
    size, ratio = force.square(), _against_neighbours(force, count) * suspicion
    excess = size * (ratio > _OUTLIER)
    share, strongest = _sum(excess * suspicion) / (_sum(size) + TINY), excess.amax((1, 2), True)
    matters = (share > _STRUCTURED_SHARE) & (strongest > _LEAST_SQUARE)
    matters = matters | ((share > MATTERS) & (strongest > _MOST_SQUARE))
    telling = ((fit.trust[:, 0] >= 1) & (not system.is_stack)) | ((suspicion > 1) & overlapping)
    ratio = torch.maximum(ratio * (matters & (ratio > _OUTLIER)), _spikes(rest, count) * telling)
    if not system.complex_image:
        peak, alone = flat.square().amax((1, 2), keepdim=True), _against_neighbours(rest, count)
        beyond = (2 * peak > _sum(flat.square())) & (rest.square() > _BEYOND_UNIFORM**2 * peak)
        # Beside the uniform pattern, that is its own reading out of step.
        uniform = (flat.square().amax(1, keepdim=True) == peak).to(rest.dtype)
        near = sum(uniform.roll(k, 2) for k in range(-MOST_SLIP, MOST_SLIP + 1)) > 0
        alone = torch.where(near & (alone > _OUTLIER), torch.inf, alone)
        ratio = torch.where(beyond & (alone > _OUTLIER), ratio.maximum(alone), ratio)
    return _by_reading(system, ratio.masked_fill(data.rows.weights.flatten(2) == 0, 0))


def _suspicion(system: System, data: Data) -> Tensor:
    """A factor on each row's ratio: a dropped reading is often zero, and few others are."""
    zero = system.per_row(data.readings == 0) & (data.rows.freedom > 0)
    return 1 + (_ZERO - 1) * (zero & (total(zero) <= _FEW_ZEROS * data.rows.number))


def _spikes(rest: Tensor, count: Tensor) -> Tensor:
    """How far a reading juts out of smooth ones, if by as much as they vary overall; else zero."""
    steps = F.pad(rest.diff(dim=2), (1, 1))
    before, after = steps[..., :-1], steps[..., 1:]
    spike = torch.minimum(before.square(), after.square()) * (before * after < 0)
    typical = robust_variance(steps.abs().sum(2, keepdim=True) / count) + FLOOR
    energy = rest.square().sum(2, keepdim=True) / count
    found = (typical < _SMOOTH * energy) & (spike > _OUTLIER * typical) & (spike > energy)
    found = found & (spike > _SHARP * rest.square())
    return spike / typical * (found & (found.sum(2, keepdim=True) <= _MOST_SPIKES))


def _against_neighbours(x: Tensor, count: Tensor) -> Tensor:
    """The square of each of ``count`` live readings over what is typical near it, or overall."""
    size = x.abs()
    nearby = F.pad(size, (_NEIGHBOURS,) * 2).unfold(2, 2 * _NEIGHBOURS + 1, 1).mean(3)
    return x.square() / (robust_variance(nearby.maximum(size.sum(2, keepdim=True) / count)) + TINY)


def _sum(x: Tensor) -> Tensor:
    return x.sum((1, 2), keepdim=True)


def _by_reading(system: System, ratio: Tensor) -> Verdict:
    ratio = ratio.flatten(2).unflatten(2, (-1, system.parts))
    return Verdict(outliers=ratio.amax((1, 3))[:, None])

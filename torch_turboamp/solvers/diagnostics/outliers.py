"""Readings that stand alone against the rest: saturated, dropped, or hit by a spike."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp.solvers.problem.system import FLOOR, TINY, Data, System, total

# A reading is an outlier at this multiple of the typical square: 5.5 deviations where the residual
# is Gaussian, which chance gives once in 25 million, and eight where it is uneven.
_GAUSSIAN_OUTLIER, _OUTLIER = 30.0, 64.0
# A reading of exactly zero counts this many times, unless more than this share of them are.
_ZERO, _FEW_ZEROS = 3.0, 0.2
# Outliers matter once they hold this share of the residual's energy. Less is rounding below this
# share of the image's mean square.
_SHARE, _ROUNDING = 0.05, 1e-6
# Under a structured operator sound residuals are uneven too. Outliers must then hold this share and
# pull with the first multiple of the denoiser's variance; or with the second, which no image does.
_STRUCTURED_SHARE, _LEAST_SQUARE, _MOST_SQUARE = 0.25, 100.0, 500.0
# Readings on each side that set what is typical there.
_NEIGHBOURS = 16
# Readings are smooth if neighbours typically differ by less than this share of their energy.
_SMOOTH = 0.3
# More spikes than this are the trace of a small bright object.
_MOST_SPIKES = 6
# No pattern reads more than the uniform one; one that reads this many times as much is suspect.
_BEYOND_UNIFORM = 1.5


def in_white_residual(system: System, data: Data, residual: Tensor, dual: Tensor) -> Tensor:
    """(B,), the worst outlier or -1, given a Gaussian ``residual`` and (A A^T)^-1 of it."""
    first, second = system.as_read(torch.cat([residual, dual], 1)).chunk(2, 1)
    size = (first * second).abs()  # the same at any scale of a row
    typical = _typical(size.sqrt().mean(3, keepdim=True))
    ratio = size / (torch.maximum(typical, typical.mean(2, keepdim=True)) + TINY)
    ratio = ratio * _suspicion(system, data)
    excess = total(size * (ratio > _GAUSSIAN_OUTLIER))
    matters = (excess > _SHARE * total(size)) & (excess > _ROUNDING * size[0].numel())
    return _worst(system, ratio * matters)


def in_fit(
    system: System, data: Data, standardised: Tensor, rest: Tensor, flat: Tensor, pointwise: Tensor
) -> Tensor:
    """The same from the ``standardised`` residual of each row.

    An operator with no rows to spare turns an outlier into a streak or a pattern, which hardly
    pulls. So the readings are searched too: ``flat`` is what their mean explains, and ``rest`` the
    remainder. ``pointwise`` says that a reading may be a pixel, which can be anything. Where
    rows overlap, it is still not zero alone.
    """
    standardised, rest, flat = (system.as_read(x).flatten(2) for x in (standardised, rest, flat))
    size, ratio = standardised.square(), _against_neighbours(system, standardised)
    suspicion = _suspicion(system, data).flatten(2)
    ratio = ratio * suspicion
    excess = size * (ratio > _OUTLIER)
    share, strongest = (
        _sum(excess * suspicion) / (_sum(size) + TINY),
        excess.amax((1, 2), keepdim=True),
    )
    matters = (share > _STRUCTURED_SHARE) & (strongest > _LEAST_SQUARE)
    matters = matters | ((share > _SHARE) & (strongest > _MOST_SQUARE))
    telling = ~pointwise.flatten() | ((suspicion > 1) & (system.gram is None))
    ratio = torch.maximum(ratio * matters, _spikes(system, rest) * telling)
    if not system.operator.complex_image:
        peak = flat.square().amax((1, 2), keepdim=True)
        beyond = (2 * peak > _sum(flat.square())) & (rest.square() > _BEYOND_UNIFORM**2 * peak)
        alone = _against_neighbours(system, rest)
        ratio = torch.maximum(ratio, alone * (beyond & (alone > _OUTLIER)))
    return _worst(system, ratio)


def _suspicion(system: System, data: Data) -> Tensor:
    """A factor on each row's ratio: a dropped reading is often zero, and few others are."""
    zero = (data.readings == 0).repeat_interleave(system.parts, 2).view(-1, *system.share.shape[1:])
    zero = zero & (system.share > 0)
    return 1 + (_ZERO - 1) * (zero & (total(zero) <= _FEW_ZEROS * system.share.sum()))


def _spikes(system: System, rest: Tensor) -> Tensor:
    """How far a reading juts out of smooth ones, if by as much as they vary overall; else zero."""
    steps = F.pad(rest.diff(dim=2), (1, 1))
    before, after = steps[..., :-1], steps[..., 1:]
    spike = torch.minimum(before.square(), after.square()) * (before * after < 0)
    typical, energy = _typical(_mean(system, steps.abs())) + FLOOR, _mean(system, rest.square())
    found = (typical < _SMOOTH * energy) & (spike > _OUTLIER * typical) & (spike > energy)
    return spike / typical * (found & (found.sum(2, keepdim=True) <= _MOST_SPIKES))


def _against_neighbours(system: System, x: Tensor) -> Tensor:
    """The square of each reading over what is typical near it, or overall if that is more."""
    size = x.abs()
    nearby = F.pad(size, (_NEIGHBOURS,) * 2).unfold(2, 2 * _NEIGHBOURS + 1, 1).mean(3)
    return x.square() / (_typical(torch.maximum(nearby, _mean(system, size))) + TINY)


def _mean(system: System, x: Tensor) -> Tensor:
    """Over the rows that observe something."""
    return x.sum(2, keepdim=True) / (system.share > 0).sum()


def _sum(x: Tensor) -> Tensor:
    return x.sum((1, 2), keepdim=True)


def _typical(mean_magnitude: Tensor) -> Tensor:
    """The variance of a Gaussian, from a mean that outliers hardly move."""
    return mean_magnitude.square() * (math.pi / 2)


def _worst(system: System, ratio: Tensor) -> Tensor:
    """The reading of the highest ``ratio``, or -1 if all are zero."""
    most, row = ratio.amax(1).flatten(1).max(1)
    return torch.where(most > 0, row // system.parts, -1)

"""The noise variance, from what a linear step shows.

Where the operator's singular values differ, they tell noise from the image's error: by a step's
moments, or by rows that it held out. Where they are all equal, only the image does.
"""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_turboamp._tensors import constant
from torch_turboamp.solvers._statistics import (
    FLOOR,
    LEAST_RIDGE,
    TINY,
    inner,
    total,
)
from torch_turboamp.solvers.linear import Solved
from torch_turboamp.solvers.problem import Data, Rows, System

# Misfits are averaged at this power, so that a few large ones do not rule. The root has a cusp at
# zero that would amplify rounding, so this share of the typical square is added first.
_POWER, _CUSP = 0.25, 0.03
# That mean, for a unit Gaussian.
_GAUSSIAN_MEAN = 0.9058
# No row counts as noisier than the quietest by more than one over this.
_QUIETEST = 0.003


class Learned(NamedTuple):
    variance: Tensor  # (B, 1, 1, 1)
    spread: Tensor | None = None  # (B, G, R, 1), of the singular values, if it rests on them


class Estimator(Protocol):
    def __call__(self, system: System, data: Data, extrinsic: Tensor, solved: Solved) -> Learned:
        """From the step that has ``solved`` for the correction to ``extrinsic``."""


def from_spectrum(system: System, data: Data, extrinsic: Tensor, solved: Solved) -> Learned:
    """One Fisher scoring step for each region, on the :class:`Moments`.

    estimate = (dual - slope correction) / (noise_trace - slope cross_trace)
    with slope = cross_trace / signal_trace. The spread runs from 0 (flat) to 1.
    """
    m = solved.moments
    assert m is not None
    slope = m.cross_trace / m.signal_trace
    spread = constant(1.0, slope).addcmul(slope, m.cross_trace / m.noise_trace, value=-1)
    spread = spread.clamp_min(LEAST_RIDGE)
    information = m.noise_trace * spread
    estimate = m.dual.addcmul(slope, m.correction, value=-1) / information
    deviation = constant(FLOOR, slope).addcdiv(
        m.misfit, data.rows.filled, value=math.sqrt(2) / system.rows
    )
    log_precision = information.log().add(deviation.log(), alpha=-2)
    return Learned(combine(estimate, log_precision), spread)


def from_held_out(system: System, data: Data, extrinsic: Tensor, solved: Solved) -> Learned:
    """The geometric mean of the variances of the misfit on rows held out, and on those kept.

    A fit shrinks a row's misfit by the factor by which its prediction adds to its variance.
    """
    held = data.rows.held
    assert held is not None
    rows = torch.stack([data.rows.freedom - held, held])
    if data.rows.weights.shape[3] > 1:  # the variance of a quiet row is mostly a floor
        loudness = relative_noise(data.rows)
        rows = rows * (loudness * data.rows.number / total(loudness * data.rows.freedom))
    sums, counts = _root_sum(solved.misfit, rows, (-3, -2, -1))
    inside = sums[0] / counts[0]
    outside = (sums[1] + inside) / (counts[1] + 1)
    return Learned((inside * outside) ** (1 / _POWER))


def _root_sum(misfit: Tensor, rows: Tensor, dims: tuple[int, ...]) -> tuple[Tensor, Tensor]:
    """The sum of |misfit|^power over ``rows``, scaled for a Gaussian; and their number.

    Channels are averaged if they are among the ``dims``.
    """
    counts = rows.sum(dims, keepdim=True) + TINY
    channels = misfit.shape[1] if -3 in dims else 1
    typical = (misfit.abs() * rows).sum(dims, keepdim=True) / counts
    cusp = constant(FLOOR, misfit).addcmul(typical, typical, value=_CUSP / channels**2)
    roots = cusp.addcmul(misfit, misfit) ** (_POWER / 2)
    return (roots * rows).sum(dims, keepdim=True) / (channels * _GAUSSIAN_MEAN), counts


def relative_noise(rows: Rows) -> Tensor:
    """(B, 1, R, m), of each row's noise over that of the quietest, within a limit."""
    weights = rows.weights / rows.weights.amax((2, 3), keepdim=True)
    return 1 / (weights.square() + _QUIETEST)


def typical_square(misfit: Tensor, rows: Tensor) -> Tensor:
    """(B, G, 1, 1), the variance of a Gaussian ``misfit`` on these rows; a few do not rule it."""
    return torch.div(*_root_sum(misfit, rows, (-2, -1))) ** (2 / _POWER)


def combine(estimates: Tensor, log_precisions: Tensor) -> Tensor:
    """The weighted mean (B, 1, 1, 1), shrunk to zero where it is within its own standard error."""
    estimate, log_precision = estimates.flatten(1), log_precisions.flatten(1)
    if estimate.shape[1] > 1:
        estimate = inner(estimate, log_precision.softmax(1))
        log_precision = log_precision.logsumexp(1, keepdim=True)
    estimate = estimate.clamp_min(TINY)
    significant = log_precision.add(estimate.log(), alpha=2).sigmoid()
    return (estimate * significant).view(-1, 1, 1, 1)

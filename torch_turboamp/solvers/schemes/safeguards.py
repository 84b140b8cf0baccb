"""Changes to a finished image, where the data were too few or too even to check the prior."""

from collections.abc import Callable

import torch
from torch import Tensor

from torch_turboamp._tensors import choose
from torch_turboamp.solvers._statistics import FLOOR, ROUNDING, centred, mean_square, total
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.diagnostics.ambiguity import POOLED_REGIONS
from torch_turboamp.solvers.diagnostics.record import Fit
from torch_turboamp.solvers.problem import fit_flat

Safeguard = Callable[[Fit], Fit]

# From the first number of rows to the second, the prior takes over from the linear estimate.
_FEWEST_ROWS, _FEW_ROWS = 20.0, 100.0
# What is removed as noise does not matter below this share of the error that is left.
_NEGLIGIBLE = 0.1
# Grain below this share of the contrast is put back instead of being reported.
_SLIGHT = 0.005
# Fewer rows than these that are mostly noise may be so by chance.
_FEWEST_NOISY_ROWS = 10
# A matrix counts as square within this share of its columns.
_SQUARE = 0.02


def shrink_to_linear(fit: Fit, enough: float = _FEW_ROWS) -> Fit:
    """Moves the image towards the plainest linear estimate, with less than ``enough`` readings.

    A few readings cannot tell a prior anything, and what it adds to them is invention.
    """
    system, data = fit.system, fit.data
    if min(system.counts) >= enough * system.parts:
        return fit
    y = fit.y
    level, rest, _ = fit_flat(system, data.flat, y)
    if system.regions > 1 and system.rows < POOLED_REGIONS:  # too few for a level of their own
        flat = data.flat.response.sum(1, keepdim=True)
        level = (flat * y).sum((2, 3), keepdim=True) / (total(flat.square()) + FLOOR)
        level, rest = system.per_plane(level), y - level * flat
    power = rest.square().mean(3, keepdim=True) / data.rows.filled
    ridge = fit.noise / (power + FLOOR) + fit.linear.exact_ridge
    weight = ((data.rows.number - _FEWEST_ROWS) / (enough - _FEWEST_ROWS)).clamp(0, 1)
    return fit._replace(
        image=(level + fit.linear.invert(data, rest, ridge)).lerp(fit.image, weight)
    )


def _restore_grain(fit: Fit, doubtful: Tensor) -> Fit:
    """Allows for learned noise that may have been the image's own grain.

    Were the readings exact, removing noise would cost the energy removed. That only matters where
    it outweighs all that was recovered beyond the minimum-norm solution. A little is then put
    back, and more gives the status ``NOISE_ASSUMED``.
    """
    system, data, image = fit.system, fit.data, fit.image
    if system.can_skip(doubtful):
        return fit
    y, zero = fit.y, torch.zeros_like(fit.ridge)
    grain, visible = (
        fit.linear.invert(data, z, zero) for z in (y - system.forward(image, data), y)
    )
    removed, recovered = mean_square(grain), mean_square(image + grain - visible)
    unmeasured = (1 - data.rows.number / system.unknowns).clamp_min(0)
    error = fit.prior_error.mean((1, 2), keepdim=True) * unmeasured
    doubtful = (doubtful & (removed - recovered > _NEGLIGIBLE * error + ROUNDING)).flatten()
    slight = (removed < _SLIGHT * mean_square(centred(image))).flatten()
    assumed = doubtful & ~slight & (fit.status == int(Status.CONVERGED))
    return fit._replace(
        image=choose(doubtful & slight, image + grain, image),
        status=torch.where(assumed, int(Status.NOISE_ASSUMED), fit.status),
    )


def restore_grain(fit: Fit) -> Fit:
    """Under annealing: where the operator has not shown the noise, or only in a few weak rows."""
    rows = fit.data.rows
    count = total(rows.freedom * (fit.ridge / (rows.gram + fit.ridge)).square())
    return _restore_grain(fit, (fit.trust == 0) | (fit.noisy & (count < _FEWEST_NOISY_ROWS)))


def restore_white_grain(fit: Fit) -> Fit:
    """Under message passing, whose measured error may show that nothing is at stake."""
    removed = total(fit.ridge.square() * (fit.prior_error - fit.error))
    doubtful = (fit.trust == 0) & (removed >= _NEGLIGIBLE * total(fit.error))
    # The weakest rows of a square matrix hold so little that they can pass for noise.
    return _restore_grain(fit, doubtful | (abs(fit.system.ratio - 1) < _SQUARE))


def mark_unsuited(fit: Fit) -> Fit:
    """For AMP on an operator that it is not made for, where no check can be believed."""
    diverged = fit.status == int(Status.DIVERGED)
    return fit._replace(status=fit.status.where(diverged, int(Status.UNSUITED_OPERATOR)))

"""What an iteration ends with. Diagnostics are pure functions of it."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.linear import LinearStep
from torch_turboamp.solvers.problem import Data, System, less


class Fit(NamedTuple):
    """Rows are (B, G, R, m), and variances (B, G or 1, R or 1, 1)."""

    linear: LinearStep
    data: Data
    image: Tensor  # (B, C, H, W)
    correction: Tensor  # of the last linear step, with this ridge
    ridge: Tensor
    prior_error: Tensor  # the variance of what the prior could not predict
    error: Tensor  # that of the image's error, as far as the iteration measures it
    noise: Tensor  # (B, 1, 1, 1)
    trust: Tensor  # the same shape; from 0 to 1, how far the operator has shown the noise
    offset: Tensor  # (B, G, K)
    unseen: Tensor  # the residual of an image that was not fitted to the rows; or to those held out
    misfit: Tensor  # that of the image itself
    standardised: Tensor  # each row's force on the image, over the size that it should have
    status: Tensor  # (B,)

    @property
    def system(self) -> System:
        return self.linear.system

    @property
    def noisy(self) -> Tensor:
        """(B, 1, 1, 1), whether any channel of annealed data is too noisy to count as exact."""
        return (self.ridge >= self.linear.exact_ridge).any(1, keepdim=True)

    @property
    def y(self) -> Tensor:
        """The readings, less the offset."""
        return less(self.data.y, self.offset, self.data.flat.ones)


class Verdict(NamedTuple):
    """What a check has found, each (B,) or None unless marked."""

    noise_assumed: Tensor | None = None  # what was removed as noise may have been the image
    blank: Tensor | None = None  # the data show no image
    wrong: Tensor | None = None  # or do not fit in another way
    negative: Tensor | None = None  # or fit only the negative of an image
    # (B, 1, M): zero for a sound reading, and else how far it is off; infinite if it is a sign of
    # a fault that leaving it out would hide.
    outliers: Tensor | None = None


Check = Callable[[Fit], Verdict]


@torch.no_grad()
def conclude(fit: Fit, checks: Sequence[Check]) -> tuple[Tensor, Tensor]:
    """The status (B,) after these checks; and the :class:`Verdict` on outliers."""
    never, outlier = fit.status < 0, torch.zeros_like(fit.data.readings.real)
    flags = [never] * 4
    for *found, worst in (check(fit) for check in checks):
        flags = [old if new is None else old | new for old, new in zip(flags, found, strict=True)]
        outlier = outlier if worst is None else worst
    assumed, blank, wrong, negative = flags
    assumed = assumed & (fit.status == int(Status.CONVERGED))
    assumed = assumed | (fit.status == int(Status.NOISE_ASSUMED))
    status = fit.status
    for where, verdict in (
        (assumed, Status.NOISE_ASSUMED),
        (negative, Status.NEGATIVE),
        (blank | wrong, Status.MISMATCH),
        (blank & ~wrong & assumed, Status.NO_SIGNAL),
        (outlier.amax((1, 2)) > 0, Status.OUTLIERS),
        (fit.status == int(Status.DIVERGED), Status.DIVERGED),
    ):
        status = torch.where(where, int(verdict), status)
    return status, outlier

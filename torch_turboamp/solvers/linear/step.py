"""The linear step: the LMMSE correction to an image, given its residual.

correction = argmin |residual - A correction|^2 + ridge |correction|^2

Each row counts by its weight. The ridge is the noise variance over that of the image's error.
"""

from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torch_turboamp.solvers._statistics import FLOOR
from torch_turboamp.solvers.problem import Data, System


class Moments(NamedTuple):
    """Per region, with S = A A^T, K = S + ridge, and the dual u = K^-1 residual.

    If the residual comes from an image error of variance v and noise of variance n, then
    E correction = v signal_trace + n cross_trace and E dual = v cross_trace + n noise_trace.
    """

    correction: Tensor  # |A^T u|^2
    dual: Tensor  # |u|^2
    misfit: Tensor  # residual . u
    share: Tensor  # tr S K^-1 over the pixels: how much of an error the correction removes
    unbiased: Tensor  # the mean square of correction / share
    signal_trace: Tensor  # tr S^2 K^-2
    cross_trace: Tensor  # tr S K^-2
    noise_trace: Tensor  # tr K^-2

    @staticmethod
    def of(
        correction: Tensor, dual: Tensor, traces: Tensor, ridge: Tensor, pixels: Tensor
    ) -> "Moments":
        """From the two energies, and the traces (B, G, R, 3, 1) of S^k K^-2."""
        noise, cross, signal = (traces + FLOOR).unbind(3)  # a region may have no rows at all
        misfit, gain = torch.addcmul(correction, ridge, dual), torch.addcmul(signal, ridge, cross)
        share = gain / pixels
        return Moments(
            correction, dual, misfit, share, correction / (gain * share), signal, cross, noise
        )


class Solved(NamedTuple):
    correction: Tensor  # (B, C, H, W)
    misfit: Tensor  # what is left of the residual
    moments: Moments | None = None  # from a step that can give them
    response: Tensor | None = None  # A correction, from a step that starts warm
    drift: Tensor | None = None  # (B, G, K), what such a step has added to the offset


class Start(NamedTuple):
    """The last step and its image, and the image that is to be corrected now."""

    last: Solved
    image: Tensor
    extrinsic: Tensor
    offset: Tensor  # (B, G, K), which is out of the residual; where it is not zero, it may drift
    profile: Tensor | None = None  # (B, 1, H, W), a factor on the variance of the image's error
    wants_moments: bool = True


class LinearStep(Protocol):
    """The step for one operator.

    Attributes:
        exact_ridge: below it, the data count as exact.
        finished_ridge: below it, a step's misfit shows mostly that it was cut short.
    """

    @property
    def system(self) -> System: ...
    @property
    def exact_ridge(self) -> float: ...
    @property
    def finished_ridge(self) -> float: ...

    def solve(
        self,
        data: Data,
        residual: Tensor,
        weights: Tensor | None,
        ridge: Tensor,
        start: Start | None = None,
    ) -> Solved:
        """One step. ``weights`` (B, 1, R, m) are beyond the data's own, and None if all are one."""

    def invert(self, data: Data, residual: Tensor, ridge: Tensor) -> Tensor:
        """The correction alone, however long that takes. The ridge may be zero."""

    def dual(self, data: Data, residual: Tensor, ridge: Tensor | float) -> Tensor:
        """K^-1 residual, or the same with a diagonal stand-in for A A^T."""

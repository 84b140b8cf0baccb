"""What a solve returns."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from torch_turboamp.solvers import Status

__all__ = ["Result"]


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome for measurements (B, C, M). Other leading dimensions carry over in the same way.

    Attributes:
        image: (B, C, H, W), what ``forward`` returns.
        mse: (B, C), the mean squared error, predicted without the true image.
        variance: (B, C, H, W), the approximate posterior variance. Its mean is ``mse``.
        status: (B, C), values of :class:`Status`.
        iterations: (B, C).
        noise_variance: (B, C), as learned, or the mean of what was given.
        support: per wavelet level from coarse to fine, (B, C, 3, h_j, w_j), the probability that
            a coefficient is large. Empty if the denoiser has no tree.
        parameters: what the prior learned, by name.
        offset: (B, C), the constant that was fitted in the readings, or zero.
        outlier: (B, C), the index of the worst outlier among the readings, or -1.
        rejected: (B, C, M), true for an outlier that the solver has left out.
        noise_gain: (B, C), how much a reading's variance grows with its value under photon noise;
            zero if the noise was taken to be Gaussian.
    """

    image: Tensor
    mse: Tensor
    variance: Tensor
    status: Tensor
    iterations: Tensor
    noise_variance: Tensor
    support: tuple[Tensor, ...] = ()
    parameters: dict[str, Tensor] = field(default_factory=dict)
    offset: Tensor | None = None
    outlier: Tensor | None = None
    rejected: Tensor | None = None
    noise_gain: Tensor | None = None

    @property
    def converged(self) -> Tensor:
        """(B, C), whether the estimate settled on an image."""
        settled: tuple[Status, ...] = Status.CONVERGED, Status.NOISE_ASSUMED, Status.UNREFINED
        settled += (Status.OUTLIERS_REMOVED,)
        return torch.stack([self.status == int(code) for code in settled]).any(0)

    @property
    def message(self) -> str:
        """A line for each status that occurs, with its remedy."""
        codes, counts = self.status.unique(return_counts=True)
        return "\n".join(
            f"{Status(code).name} ({count} of {self.status.numel()}): {Status(code).message}"
            for code, count in zip(codes.tolist(), counts.tolist(), strict=True)
        )

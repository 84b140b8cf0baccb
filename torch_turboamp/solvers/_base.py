"""The contract between solvers and the layer."""

from typing import NamedTuple

from torch import Tensor, nn

from torch_turboamp._checks import check_count
from torch_turboamp.denoisers import Denoiser
from torch_turboamp.operators import Operator
from torch_turboamp.solvers._loop import Run
from torch_turboamp.solvers.noise import Gaussian, Likelihood
from torch_turboamp.solvers.problem import Bounds


class Known(NamedTuple):
    """What the user has said of the measurements; see :class:`torch_turboamp.TurboAMP`."""

    noise: Tensor | None  # variances (B, G, 1) or (B, G, M)
    bounds: Bounds | None
    offset: bool | None
    start: Tensor | None = None  # images (B, G, *image_shape)

    @property
    def likelihood(self) -> Likelihood:
        return Gaussian(self.noise)


class Recovery(NamedTuple):
    """What an iteration ends with, in the solver's units."""

    image: Tensor  # (B, C, H, W)
    error: Tensor  # (B, C, C), the covariance of its error
    noise: Tensor  # (B, 1, 1, 1)
    offset: Tensor  # (B, G, K)
    iterations: Tensor  # (B,)
    status: Tensor  # (B,)
    outlier: Tensor  # (B,), the reading that is furthest off, or -1


class Solution(NamedTuple):
    """A batch's result in the user's units. All but the first two are None without details."""

    image: Tensor  # (B, G, *image_shape)
    status: Tensor  # (B,)
    iterations: Tensor | None = None  # (B,)
    noise_variance: Tensor | None = None  # (B, 1)
    offset: Tensor | None = None  # (B, G)
    outlier: Tensor | None = None  # (B,)
    variance: Tensor | None = None  # like the image
    support: tuple[Tensor, ...] | None = None
    parameters: dict[str, Tensor] | None = None


class Solver(nn.Module):
    """Base class of the built-in solvers."""

    # Whether the channels of an image are recovered together.
    joint_channels = True

    def __init__(self, max_iterations: int, tolerance: float) -> None:
        super().__init__()
        self.max_iterations = check_count("max_iterations", max_iterations)
        if not tolerance >= 0:
            raise ValueError(f"tolerance must not be negative; got {tolerance!r}")
        self.tolerance = tolerance

    def extra_repr(self) -> str:
        return f"max_iterations={self.max_iterations}, tolerance={self.tolerance}"

    def prepare(self, operator: Operator, like: Tensor, *, even_noise: bool = True) -> None:
        """Do the one-off work for solves at the precision of ``like``."""
        raise NotImplementedError

    def solve(
        self, y: Tensor, operator: Operator, denoiser: Denoiser, known: Known, run: Run
    ) -> Solution:
        """Recover y (B, G, M). This is for the layer, which has checked the arguments."""
        raise NotImplementedError

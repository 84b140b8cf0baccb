"""The contract between solvers and the layer."""

from typing import NamedTuple

from torch import Tensor, nn

from torch_turboamp._checks import check_count
from torch_turboamp._tensors import map_tensors, select
from torch_turboamp.denoisers import Denoiser
from torch_turboamp.operators import Operator
from torch_turboamp.operators._batched import PerImage
from torch_turboamp.solvers._loop import Run
from torch_turboamp.solvers.noise import Gaussian, Likelihood, Poisson
from torch_turboamp.solvers.problem import Bounds


class Known(NamedTuple):
    """What the user has said of the measurements, and what an earlier attempt has shown."""

    noise: Tensor | None  # variances (B, G, 1) or (B, G, M)
    bounds: Bounds | None
    offset: bool | None
    start: Tensor | None = None  # images (B, G, *image_shape)
    valid: Tensor | None = None  # (B, 1, M), one for a reading that counts, and else zero
    noise_model: str | None = None
    photons: Poisson | None = None
    observed: Tensor | None = None  # like ``valid``; zero for padding and for a weight of zero
    places: Tensor | None = None  # (B,), in the caller's batch, unless this is all of it

    @property
    def likelihood(self) -> Likelihood:
        uneven = self.noise is not None and self.noise.shape[2] > 1
        return self.photons or Gaussian(self.noise, self.used if uneven else self.valid)

    @property
    def used(self) -> Tensor | None:
        """The readings that are both observed and valid, unless all are."""
        if self.valid is None or self.observed is None:
            return self.observed if self.valid is None else self.valid
        return self.valid * self.observed

    def of(self, numbers: Tensor) -> "Known":
        """For the images with these ``numbers``."""
        some = select(self._replace(bounds=None), numbers)._replace(bounds=self.bounds)
        return some._replace(places=numbers) if self.places is None else some

    def first(self, count: int) -> "Known":
        """For the first ``count`` readings, beyond which these images have only padding."""
        each = self.noise, self.valid, self.photons, self.observed
        noise, valid, photons, observed = map_tensors(lambda x: x[..., :count], each)
        return self._replace(noise=noise, valid=valid, photons=photons, observed=observed)


class Recovery(NamedTuple):
    """What an iteration ends with, in the solver's units."""

    image: Tensor  # (B, C, H, W)
    error: Tensor  # (B, C, C), the covariance of its error
    activity: Tensor | None  # (B, C, H, W), how the prior spreads that over the image
    noise: Tensor  # (B, 1, 1, 1)
    offset: Tensor  # (B, G, K)
    iterations: Tensor  # (B,)
    status: Tensor  # (B,)
    outliers: Tensor  # (B, 1, M); see :class:`Verdict`


class Solution(NamedTuple):
    """A batch's result in the user's units. Those with a default are None without details."""

    image: Tensor  # (B, G, *image_shape)
    status: Tensor  # (B,)
    offset: Tensor  # (B, G)
    outlier: Tensor  # (B,)
    rejected: Tensor  # (B, 1, M), one or zero; after a single attempt, the scores of its outliers
    iterations: Tensor | None = None  # (B,)
    noise_variance: Tensor | None = None  # (B, 1)
    noise_gain: Tensor | None = None  # (B, 1)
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

    def takes_together(self, operator: PerImage, like: Tensor, even_noise: bool) -> bool:
        """Whether images with maps of their own are solved in one pass."""
        return False

    def solve(
        self, y: Tensor, operator: Operator, denoiser: Denoiser, known: Known, run: Run
    ) -> Solution:
        """One attempt at y (B, G, M). This is for the layer, which has checked the arguments."""
        raise NotImplementedError

"""The contract between denoisers and solvers."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torch_turboamp._checks import can_read, working_dtype
from torch_turboamp._tensors import diagonal

# The least noise variance of a stand-alone call, over the squared peak: well above rounding.
_LEAST_VARIANCE = 1e-11


class Noise(NamedTuple):
    """The error in a denoiser's input (B, C, H, W).

    A solver works at unit scale, on principal channels, and with a complex plane as two real ones.

    Attributes:
        covariance: (B, C, C), across channels; c in the paper.
        profile: (B, 1, H, W) or (B, C, H, W), a factor on it that varies over the image.
        basis: (B, C, C), a scaled rotation from the solver's channels and units to the user's.
        white: False if the error is structured aliasing, and the covariance only sets a strength.
            The divergence goes unused then.
        estimate: (B, C, H, W), the current estimate of the image. Later stages always get one.
            Under message passing, its error is independent of the noise.
        stack: (G, T, P), if the C channels are G measured channels, each of T frames or bands in
            their own order, each of P parts: two if complex, and those for each set of coil maps.
        noise_share: (B, 1, 1, 1); for a stack under structured aliasing, the share of the
            covariance that stands for noise in the readings.
    """

    covariance: Tensor
    profile: Tensor | None = None
    basis: Tensor | None = None
    white: bool = True
    estimate: Tensor | None = None
    stack: tuple[int, int, int] | None = None
    noise_share: Tensor | None = None

    @property
    def variance(self) -> Tensor:
        """(B, C), the diagonal of the covariance."""
        return diagonal(self.covariance)


class Estimate(NamedTuple):
    """One pass of a denoiser. :meth:`from_slope` is the easy way to make one.

    Attributes:
        image: (B, C, H, W).
        divergence: (B, C, C), the mean derivative of an output pixel by its input pixel.
        local_divergence: (B, 1 or C, H, W), its diagonal at each pixel; only under a profile.
        state: what the next pass starts from: nested tuples of tensors, batch first.
    """

    image: Tensor
    divergence: Tensor
    local_divergence: Tensor | None = None
    state: Any = ()

    @staticmethod
    def from_slope(image: Tensor, slope: Tensor, noise: Noise, state: Any = ()) -> "Estimate":
        """From each output pixel's derivative by its own input, or any mean of that.

        ``slope`` has four dimensions and broadcasts to ``image``.
        """
        if slope.ndim != 4:
            raise ValueError(f"expected a slope of four dimensions; got {tuple(slope.shape)}")
        slope = slope.to(image.dtype)
        divergence = torch.diag_embed(slope.mean((2, 3)).expand(image.shape[:2]))
        local = None if noise.profile is None else slope.expand_as(image)
        return Estimate(image, divergence, local, state)


class Posterior(NamedTuple):
    """What a denoiser knows beside the mean; see :class:`torch_turboamp.Result`.

    Attributes:
        variance: (B, C, H, W). A solver keeps its pattern, and scales it to the predicted error.
        support: per wavelet level, the probability that each coefficient is large.
        parameters: (B, C, ...) by name. Names that end in "variance" go back to the user's units.
    """

    variance: Tensor
    support: tuple[Tensor, ...] = ()
    parameters: dict[str, Tensor] = {}  # noqa: RUF012 (never changed)


class Denoiser(nn.Module):
    """A prior on images, as solvers use it. A subclass gives :meth:`step`; the rest is optional.

    A solver calls ``plan`` and ``start``, and then ``step`` once an iteration. It may drop images
    from the batch, or replay a step. So all that depends on the images goes in the state, and no
    argument is changed in place. With no base class, any ``denoiser(x, sigma)`` works too.

    Attributes:
        passes: the steps of a stand-alone call.
        rounds: sets how long a later stage runs. A solver restarts it about this often, or more
            often for fewer steps each.
        keeps: the share of the earlier stage's image that stays in a later stage's result.
    """

    passes = 1
    rounds = 1
    keeps = 0.0

    def start(self, plan: Any, noisy: Tensor, noise: Noise) -> Any:
        """The state for the first step."""
        return ()

    def step(self, plan: Any, noisy: Tensor, noise: Noise, state: Any) -> Estimate:
        """Denoise ``noisy`` (B, C, H, W), and learn from it."""
        raise NotImplementedError(f"{type(self).__name__} must define step")

    def plan(self, like: Tensor) -> Any:
        """Tables that depend only on the image size, dtype and device of ``like``."""
        return None

    def rough_plan(self, like: Tensor) -> Any:
        """A cheaper plan for the same state, good enough while the noise is high; or None."""
        return None

    def round_plan(self, like: Tensor, index: int, count: int) -> Any:
        """The plan for one of ``count`` rounds of a later stage, counted from zero."""
        return self.plan(like)

    def restart(self, plan: Any, noisy: Tensor, noise: Noise, state: Any) -> Any:
        """The state for the first step of a round that follows another, which left ``state``."""
        return self.start(plan, noisy, noise)

    def posterior(self, plan: Any, noisy: Tensor, noise: Noise, state: Any) -> Posterior:
        """The details for a :class:`torch_turboamp.Result`, asked once after the last step."""
        profile = 1 if noise.profile is None else noise.profile
        return Posterior((noise.variance[..., None, None] * profile).expand_as(noisy))

    def stages(self) -> tuple["Denoiser", ...]:
        """The denoisers that run in turn. Each later one refines ``noise.estimate``."""
        return (self,)

    def under(self, white: bool, frames: int) -> "Denoiser":
        """What runs in its place, given whether the aliasing is white, and a stack's frames."""
        return self

    def rival(self) -> "Denoiser | None":
        """Another prior, which VAMP tries after this one and judges by held-out readings."""
        return None

    def suits(self, image: Tensor) -> Tensor:
        """(B,), whether as a rival it may improve on these estimates. A trial takes long."""
        return image.new_ones(len(image), dtype=torch.bool)

    def forward(self, x: Tensor, sigma: float | Tensor, **unused: Any) -> Tensor:
        """Remove white Gaussian noise from ``x`` (B, C, H, W).

        ``sigma`` is its standard deviation: a number, one per image, or a map (B, 1, H, W).
        """
        if x.ndim != 4 or not x.is_floating_point():
            raise ValueError(f"expected real images (B, C, H, W); got {x.dtype} {tuple(x.shape)}")
        if not len(x):
            return x
        with torch.autocast(x.device.type, enabled=False):
            noisy = x.to(working_dtype(x))
            scale = noisy.abs().amax((1, 2, 3), keepdim=True)
            scale = torch.where(scale > 0, scale, 1)
            noisy = noisy / scale
            variance = (_sigma_map(sigma, noisy) / scale).square() + _LEAST_VARIANCE
            level = variance.mean((2, 3), keepdim=True)
            noise = Noise(
                torch.diag_embed(level.flatten(1).expand(x.shape[:2])),
                variance / level if variance.shape[2:] != (1, 1) else None,
            )
            for stage in self.stages():
                plan = stage.plan(noisy)
                state = stage.start(plan, noisy, noise)
                for _ in range(stage.passes):
                    image, _, _, state = stage.step(plan, noisy, noise, state)
                noise = noise._replace(estimate=image)
            return (image * scale).to(x.dtype)


def _sigma_map(sigma: float | Tensor, like: Tensor) -> Tensor:
    if isinstance(sigma, int | float):
        sigma = like.new_full((), sigma)
    sigma = torch.as_tensor(sigma).to(like)
    if can_read(sigma) and not (sigma.isfinite() & (sigma >= 0)).all():
        raise ValueError("sigma must be finite and not negative")
    if sigma.numel() in (1, len(like)):
        return sigma.reshape(-1, 1, 1, 1)
    if sigma.shape[1:] != (1, *like.shape[2:]) or len(sigma) not in (1, len(like)):
        raise ValueError(
            f"expected sigma as a number, as {len(like)} values or as a map "
            f"{(len(like), 1, *like.shape[2:])}; got {tuple(sigma.shape)}"
        )
    return sigma


def make_constant(module: nn.Module, name: str, value: float, learnable: bool) -> None:
    """Give ``module`` a constant: a plain number, or a parameter that starts there."""
    setattr(module, name, nn.Parameter(torch.tensor(float(value))) if learnable else value)


def read_constant(value: float | Tensor, like: Tensor) -> Tensor:
    return value.to(like) if isinstance(value, Tensor) else like.new_full((), value)

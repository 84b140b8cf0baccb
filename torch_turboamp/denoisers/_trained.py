"""A trained network as the prior, beside the training-free ones."""

from typing import Any, NamedTuple

from torch import Tensor

from torch_turboamp.denoisers._base import Denoiser, Estimate, Noise, Posterior
from torch_turboamp.denoisers._network import Network, find_channels
from torch_turboamp.denoisers._plugged import Function, as_denoiser
from torch_turboamp.denoisers.non_local._prior import NonLocal


class Share(NamedTuple):
    """The network's part in a mean.

    Attributes:
        strength: a factor on the variance that it is given.
        least: below this deviation its own errors show, and its weight fades.
    """

    weight: float
    strength: float
    least: float


# Under white aliasing, where the network's errors and the non-local filter's partly cancel; and
# under structured aliasing, whose gaps it fills far better than the tree. These, and the next, were
# chosen with FFDNet on scikit-image's photographs.
_WHITE, _STRUCTURED = Share(0.5, 1.0, 4 / 255), Share(0.9, 1.7, 12 / 255)
# A network sees a stack frame by frame, and so knows less than a prior that spans the frames.
_STACK = Share(0.15, 1.5, 12 / 255)
# Under structured aliasing a network blurs in the later stage. So that runs without it, and this
# share of the network's image is kept; of a stack, which that stage gains far more on, none.
_KEPT = 0.55


class Trained(Denoiser):
    """A network that was trained on images in [0, 1], with nothing to tune.

    It is given that range and its own number of channels, whatever the user's units, and whether
    the images are grey, coloured, complex or stacks. Its result is averaged with those of the
    "best" preset's priors, which take over where the noise is below what networks resolve.

    Args:
        network: ``network(x, sigma)``, on images (B, 1, H, W) or (B, 3, H, W), with a standard
            deviation (B,). A module follows the layer's ``to`` and ``eval``, and can be trained.
        noise_map: it takes ``sigma`` as a map (B, 1, H, W). Where the noise varies over the image,
            as under ``Block``, that saves four calls in five.
    """

    def __init__(self, network: Function, noise_map: bool = False) -> None:
        super().__init__()
        as_denoiser(network)  # checks it
        self.network, self.noise_map, self.prior = network, noise_map, NonLocal()
        self._channels: tuple[int, ...] = ()

    def extra_repr(self) -> str:
        return f"noise_map={self.noise_map}"

    def stages(self) -> tuple[Denoiser, ...]:
        return self.under(True, 1).stages()

    def under(self, white: bool, frames: int) -> Denoiser:
        tree = self.prior.pilot
        if white:  # the tree alone gets as near, at a tenth of the cost
            return _Mean(self, self.prior, _WHITE, tree)
        share, keeps = (_STRUCTURED, _KEPT) if frames == 1 else (_STACK, 0.0)
        return _Refinement(_Mean(self, tree, share), keeps)

    def _network(self, like: Tensor) -> Network:
        self._channels = self._channels or find_channels(self.network, self.noise_map, like)
        return Network(self.network, self.noise_map, self._channels)


class _Refinement(NonLocal):
    """The non-local stage alone, after a ``first`` of any kind."""

    def __init__(self, first: Denoiser, keeps: float) -> None:
        super().__init__()
        self.first, self.keeps = first, keeps

    def stages(self) -> tuple[Denoiser, ...]:
        return self.first, self


class _Plan(NamedTuple):
    prior: Any
    network: Network
    views: tuple[int, ...]


class _Mean(Denoiser):
    """The weighted mean of a training-free ``prior`` and the network, after any ``pilot``."""

    def __init__(
        self, trained: Trained, prior: Denoiser, share: Share, pilot: Denoiser | None = None
    ) -> None:
        super().__init__()
        self.trained, self.prior, self.share, self.pilot = trained, prior, share, pilot
        self.rounds, self.passes = prior.rounds, prior.passes

    def stages(self) -> tuple[Denoiser, ...]:
        return (self,) if self.pilot is None else (self.pilot, self)

    def plan(self, like: Tensor) -> _Plan:
        """Rounds see the image in one way each. With no rounds, two opposite ways are averaged."""
        return _Plan(self.prior.plan(like), self.trained._network(like), (0, 7))

    def round_plan(self, like: Tensor, index: int, count: int) -> _Plan:
        network = self.trained._network(like)
        return _Plan(self.prior.round_plan(like, index, count), network, (3 * index % 8,))

    def start(self, plan: _Plan, noisy: Tensor, noise: Noise) -> Any:
        return self.prior.start(plan.prior, noisy, noise)

    def restart(self, plan: _Plan, noisy: Tensor, noise: Noise, state: Any) -> Any:
        return self.prior.restart(plan.prior, noisy, noise, state)

    def posterior(self, plan: _Plan, noisy: Tensor, noise: Noise, state: Any) -> Posterior:
        return self.prior.posterior(plan.prior, noisy, noise, state)

    def rival(self) -> Denoiser | None:
        return self.prior.rival()

    def step(self, plan: _Plan, noisy: Tensor, noise: Noise, state: Any) -> Estimate:
        ours = self.prior.step(plan.prior, noisy, noise, state)
        theirs, sigma = plan.network.step(noisy, noise, self.share.strength, plan.views)
        weight = self.share.weight * (sigma / self.share.least).clamp_max(1).square()
        local = ours.local_divergence
        if local is not None and theirs.local_divergence is not None:
            local = local.lerp(theirs.local_divergence, weight)
        divergence = ours.divergence.lerp(theirs.divergence, weight[:, 0])
        return Estimate(ours.image.lerp(theirs.image, weight), divergence, local, ours.state)

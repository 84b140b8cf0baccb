"""The translation-invariant tree denoiser of the default preset."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor

from torch_turboamp._checks import check_count
from torch_turboamp._tensors import diagonal, enlarge, identity, in_runs
from torch_turboamp.denoisers._base import (
    Denoiser,
    Estimate,
    Noise,
    Posterior,
    make_constant,
    read_constant,
)
from torch_turboamp.denoisers._channels import in_groups, join_estimates, join_posteriors
from torch_turboamp.denoisers._stacks import count_frames, from_tall, to_tall
from torch_turboamp.denoisers.invariant import _passes, _states
from torch_turboamp.denoisers.invariant._cubes import error_pattern, shrink_cubes
from torch_turboamp.denoisers.invariant._inference import Inference
from torch_turboamp.denoisers.invariant._shifts import OFFSETS, ShiftedTiles, shifted_tiles
from torch_turboamp.denoisers.invariant._states import Model, sandwich
from torch_turboamp.denoisers.sparse._prior import Sparse
from torch_turboamp.wavelet import WaveletTransform

T = TypeVar("T")

# Coefficients handled at once: what stays in a CPU's cache, and what fills a GPU.
_CPU_CHUNK, _GPU_CHUNK = 10 * 2**17, 2**25
# The log-odds that a child keeps its parent's state, before learning. Higher ones trust the
# coarse tiers more.
_PERSISTENCE_LOGIT = 1.4
# Degrees of freedom for each fitted variance, and the share of a border of ``_BORDER`` pixels that
# returns through its mirror image. Higher ones predict the error better, and recover a little less.
_PER_VARIANCE, _ECHO, _BORDER = 0.25, 0.5, 3
# The least posterior variance over the noise's.
_LEAST_SLOPE = 1e-6


class InvariantTree(Denoiser):
    """Hidden Markov trees on several shifts of the image, averaged.

    A node's state covers its three orientations and up to four channels, and tells flat areas,
    textures and edges apart. A leaf holds the two finest levels. States and transitions are
    learned from each image. A stack of frames, bands or depths under structured aliasing
    gets shifted 3-D cosines in the place of trees, whatever the options.

    Args:
        levels: depth of the trees. Small images use fewer.
        wavelet: the name of an orthogonal wavelet. With Haar, a leaf is the DCT of its 4x4 pixels.
        shifts: how many trees to average, from 1 to 8.
        sparse: where the image looks like points, flat parts or a few grey levels, also try a
            prior for those. That takes several times as long on such an image.
        learnable: make the constants of the prior parameters.
    """

    passes = 6
    sparse = True  # for trees that were pickled without it
    log_variance_scale: float | Tensor
    persistence_logit: float | Tensor

    def __init__(
        self,
        *,
        levels: int = 4,
        wavelet: str = "haar",
        shifts: int = 4,
        sparse: bool = True,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        WaveletTransform(levels, wavelet)  # checks both
        self.levels, self.wavelet, self.sparse = levels, wavelet, sparse
        self.shifts = check_count("shifts", shifts, most=len(OFFSETS))
        make_constant(self, "log_variance_scale", 0.0, learnable)
        make_constant(self, "persistence_logit", _PERSISTENCE_LOGIT, learnable)

    def extra_repr(self) -> str:
        return f"levels={self.levels}, wavelet={self.wavelet!r}, shifts={self.shifts}"

    def rival(self) -> Sparse | None:
        return Sparse(self) if self.sparse else None

    def plan(self, like: Tensor) -> ShiftedTiles:
        return self._tiles(like, self.shifts)

    def rough_plan(self, like: Tensor) -> ShiftedTiles:
        return self._tiles(like, 1)

    def _tiles(self, like: Tensor, shifts: int) -> ShiftedTiles:
        levels = max(1, min(self.levels, min(like.shape[-2:]).bit_length() - 2))
        return shifted_tiles(like, levels, self.wavelet, shifts, _chunk(like))

    def start(self, plan: ShiftedTiles, noisy: Tensor, noise: Noise) -> Any:
        if _takes_cubes(noise):
            return noisy.new_zeros(noisy.shape[0])
        return tuple(_in_chunks(self._initial_model, plan, noisy, noise, ((), ())))

    def step(self, plan: ShiftedTiles, noisy: Tensor, noise: Noise, state: Any) -> Estimate:
        if _takes_cubes(noise):
            return self._shrink_stack(noisy, noise, state)
        return join_estimates(_in_chunks(_shrink, plan, noisy, noise, state))

    def posterior(self, plan: ShiftedTiles, noisy: Tensor, noise: Noise, state: Any) -> Posterior:
        if _takes_cubes(noise):
            return Posterior(error_pattern(noisy - self._shrink_stack(noisy, noise, state).image))
        return join_posteriors(_in_chunks(_describe, plan, noisy, noise, state))

    def _shrink_stack(self, noisy: Tensor, noise: Noise, passes: Tensor) -> Estimate:
        tall, tall_noise = to_tall(noisy, noise)
        stacks = tall.flatten(0, 1).unflatten(1, (count_frames(noise.stack), -1))
        # All images that are still running have had the most passes.
        shrink = partial(shrink_cubes, count=passes.amax())
        variance = tall_noise.variance / self._variance_scale(noisy)
        share = variance.new_ones(1, 1, 1, 1) if noise.noise_share is None else noise.noise_share
        batch = stacks, variance.flatten(), share[..., 0, 0].expand_as(variance).flatten()
        image = in_runs(shrink, batch, _chunk(noisy) // math.prod(stacks.shape[1:]))
        image = from_tall(image.reshape(tall.shape), noise)
        return Estimate(image, torch.zeros_like(noise.covariance), None, passes + 1)

    def _initial_model(self, tiles: ShiftedTiles, noisy: Tensor, noise: Noise, _: Any) -> Model:
        run = Inference(tiles, noisy, noise)
        bands, energy = tiles.bands, diagonal(_passes.band_scatter(run))
        nodes = tiles.count * 4 ** (bands.upper - (bands.height - 1).clamp_min(0))
        covariance = _states.initial_covariance(
            energy / nodes[:, None], bands, math.prod(tiles.shape)
        )
        covariance = covariance * self._variance_scale(noisy)
        edges = _states.prior_edges(covariance.shape[1], self._persistence(noisy))
        edges = edges.expand(noisy.shape[0], bands.upper, -1, -1).contiguous()  # as after a step
        return Model(sandwich(run.colouring[:, None, None], covariance), _chain(edges), edges)

    def _persistence(self, like: Tensor) -> Tensor:
        return read_constant(self.persistence_logit, like).sigmoid()

    def _variance_scale(self, like: Tensor) -> Tensor:
        # Cubes and trees of one tier have no persistence, but DDP needs a gradient for it.
        return (read_constant(self.log_variance_scale, like) + 0 * self._persistence(like)).exp()


def _shrink(tiles: ShiftedTiles, noisy: Tensor, noise: Noise, model: Model) -> Estimate:
    """In unit noise, for the coefficients d of a band of a node, in state k:

    precision = (covariance[k] + I)^-1,  marginal[k] = P(k | all coefficients of the tree)
    removed = sum_k marginal[k] precision d,  image = noisy - synthesis of removed
    divergence = I - mean of (sum_k marginal[k] precision - the spread of precision d over k)
    """
    run = Inference(tiles, noisy, noise)
    run.adopt(model)
    image, seen, energy, trace = _passes.shrink(run)
    surprise = _states.surprise(run.factor, run.precision, seen)
    accelerated = noise.white and math.prod(tiles.shape) >= _states.MANY_PIXELS
    covariance = _states.learn(
        run.covariance, surprise, seen.counts, run.precision if accelerated else None
    )
    covariance = sandwich(run.colouring[:, None, None], covariance)
    model = Model(covariance, _chain(seen.edges + model.prior_edges), model.prior_edges)
    if not noise.white:
        return Estimate(image, torch.zeros_like(noise.covariance), None, model)
    if noise.profile is not None:
        return Estimate.from_slope(image, trace, noise, model)
    # Tweedie: the derivative of a posterior mean is its covariance over that of the noise.
    slack = trace - sandwich(run.factor.mT, surprise).sum((1, 2))
    slack = slack.addcdiv(identity(slack), energy, value=tiles.count)
    divergence = _with_unseen_terms(slack, model, tiles)
    if noisy.shape[1] > 1:
        divergence = run.colouring @ divergence @ run.whitening
    return Estimate(image, divergence, None, model)


def _chain(edges: Tensor) -> Tensor:
    return edges / edges.sum(-1, keepdim=True)


def _takes_cubes(noise: Noise) -> bool:
    return count_frames(noise.stack) > 1 and not noise.white


def _describe(tiles: ShiftedTiles, noisy: Tensor, noise: Noise, model: Model) -> Posterior:
    run = Inference(tiles, noisy, noise)
    run.adopt(model)
    bands = tiles.bands
    large = bands.per_subband((diagonal(run.covariance) > 1).to(noisy.dtype).mT)  # (B, K, C, j, 3)
    slope, states = _passes.describe(run)
    slope = slope.clamp_min(_LEAST_SLOPE)
    slope = slope if noise.profile is None else slope * noise.profile
    support = []
    for j in range(tiles.levels):
        depth = min(j, bands.upper)
        level = torch.einsum("bkco,bkhw->bcohw", large[:, :, :, j], states[depth])
        support.append(enlarge(level.clamp(0, 1), 2 ** (j - depth), 2 ** (j - depth)))
    variance = bands.per_subband(diagonal(model.covariance).mT).permute(0, 2, 3, 1, 4)
    return Posterior(
        slope * noise.variance[..., None, None], tuple(support), {"state_variance": variance}
    )


def _with_unseen_terms(slack: Tensor, model: Model, tiles: ShiftedTiles) -> Tensor:
    """The divergence D = I - mean of ``slack``, and with it (fitted + echo D) (I - D).

    Those are the ways in which an output depends on its input that the marginals do not show.
    The covariances were fitted to the same noise, and border pixels enter again as their mirror
    images. Without these terms message passing overfits, and underrates its own error.
    """
    pixels, terms = math.prod(tiles.shape), tiles.count * tiles.side**2
    variances = math.prod(model.covariance.shape[1:3]) * (slack.shape[1] + 1) / 2
    fitted = _PER_VARIANCE * variances / (pixels + variances)
    echo = _ECHO * min(1.0, _BORDER * sum(tiles.shape) / pixels)
    linear, square = (fitted + echo - 1) / terms, -echo / terms**2
    return identity(slack) + torch.baddbmm(slack, slack, slack, beta=linear, alpha=square)


def _chunk(like: Tensor) -> int:
    return _CPU_CHUNK if like.device.type == "cpu" else _GPU_CHUNK


def _in_chunks(
    function: Callable[..., T], tiles: ShiftedTiles, noisy: Tensor, noise: Noise, states: Any
) -> list[T]:
    planes = _chunk(noisy) // (tiles.strip * tiles.side**2)
    if _passes.compiled(tiles, noisy, noise.covariance):  # the kernel goes image by image
        planes = math.prod(noisy.shape[:2])
    return in_groups(partial(function, tiles), noisy, noise, states, planes)

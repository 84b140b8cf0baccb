"""The denoiser of the paper's presets."""

from typing import Literal, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._checks import check_count
from torch_turboamp._tensors import choose
from torch_turboamp.denoisers._base import Denoiser, Estimate, Noise, Posterior
from torch_turboamp.denoisers._forest import sum_product
from torch_turboamp.denoisers._fused_haar import haar, inverse_haar
from torch_turboamp.denoisers._tiles import Tiles
from torch_turboamp.denoisers.paper._learning import (
    TreeLearner,
    TreeParameters,
    count_edges,
    initial_parameters,
    state_variances,
    updated_parameters,
)
from torch_turboamp.denoisers.paper._quadtree import QuadTree, chain
from torch_turboamp.wavelet import WaveletTransform


class _State(NamedTuple):
    parameters: TreeParameters
    held: tuple[Tensor, ...]  # the tree's log-weights (B, C, ...), if they are held between updates
    passes: Tensor


class _Beliefs(NamedTuple):
    """Lists have the approximation and then each level, in nested order."""

    bands: list[Tensor]  # xi, (B, C, 1 or 3, n)
    squares: list[Tensor]  # of those
    evidence: list[Tensor]  # (B, C, 1 or 3, 2, n), the log-likelihood of each state
    marginals: list[Tensor]  # the same shape
    extrinsic: tuple[Tensor, ...]  # what the state would hold now
    counts: Tensor  # (B, C, J - 1, 2, 2), of the transitions
    variance: Tensor  # (B, C, 2, J + 1)
    precision: Tensor  # 1 / (variance + c)


class WaveletTree(Denoiser):
    """The prior of Turbo-GM and Turbo-BG. Each channel has its own tree and parameters.

    Args:
        prior: ``"gm"`` (Gaussian mixture) or ``"bg"`` (Bernoulli-Gaussian).
        levels, wavelet: the transform. Other sizes than multiples of ``2 ** levels`` are mirrored.
        update_every: solver iterations per tree pass and learning step. The paper has 10.
        learning: ``"soft"`` or the paper's ``"hard"``; see :class:`TreeLearner`.
        learnable: make the hyperpriors' constants parameters.
    """

    passes = 12

    def __init__(
        self,
        prior: Literal["gm", "bg"] = "gm",
        *,
        levels: int = 4,
        wavelet: str = "haar",
        update_every: int = 1,
        learning: Literal["soft", "hard"] = "soft",
        learnable: bool = False,
    ) -> None:
        super().__init__()
        self.update_every = check_count("update_every", update_every)
        self.transform = WaveletTransform(levels, wavelet)
        self.learner = TreeLearner(prior, learning=learning, learnable=learnable)
        self.tree = QuadTree()

    def plan(self, like: Tensor) -> Tiles:
        return Tiles(like, self.transform.levels, self.transform.wavelet)

    def start(self, plan: Tiles, noisy: Tensor, noise: Noise) -> _State:
        parameters = initial_parameters(
            self.learner, noisy.new_empty(*noisy.shape[:2], plan.count), plan.levels
        )
        held: tuple[Tensor, ...] = ()
        if self.update_every > 1:
            shapes = [(*noisy.shape[:2], 3, 2, plan.count * 4**j) for j in range(plan.levels)]
            held = tuple(_infer_tree([noisy.new_zeros(x) for x in shapes], parameters, True)[0])
        return _State(parameters, held, noisy.new_zeros(noisy.shape[0], dtype=torch.int64))

    def step(self, plan: Tiles, noisy: Tensor, noise: Noise, state: _State) -> Estimate:
        """With xi the coefficients of ``noisy``, c the noise variance, and k a node's state:

        precision[k] = 1 / (variance[k] + c),  marginal[k] = P(k | all coefficients of the tree)
        score = sum_k marginal[k] precision[k] xi
        image = synthesis of F = xi - c score
        G / c = 1 + c (sum_k marginal[k] precision[k] (precision[k] xi^2 - 1) - score^2)
        slope = mean of G / c
        """
        seen, c = _infer(plan, noisy, noise, state), noise.variance
        scores = _scores(seen)
        removed = plan.add_up([inverse_haar(scores[0][:, :, 0], scores[1:])])
        image = torch.addcmul(noisy, c[..., None, None], removed, value=-1)
        number, energy = _sums(seen.marginals, seen.squares)
        surprise = seen.precision * torch.addcmul(number, seen.precision, energy, value=-1)
        norms = torch.stack([torch.linalg.vector_norm(x, dim=(2, 3)) for x in scores], 2)
        slack = surprise.sum((2, 3)) + norms.square().sum(2)
        slope = 1 - c * slack / (plan.count * plan.side**2)

        counts = seen.counts
        if self.learner.learning == "hard":
            large = [(x.diff(dim=3) > 0).to(x.dtype) for x in seen.evidence]
            means = [
                x.addcmul(c[..., None, None], p, value=-1)
                for x, p in zip(seen.bands, scores, strict=True)
            ]
            decided = [torch.cat([1 - x, x], 3) for x in large]
            number, energy = _sums(decided, [x.square() for x in means])
            if plan.levels > 1:
                counts = count_edges([x[:, :, :, 0] for x in large[1:]]).sum(2)
        learned = updated_parameters(
            self.learner, number, energy, c, seen.variance, counts, plan.count
        )
        passes, held = state.passes + 1, state.held
        if held:
            due = passes % self.update_every == 0
            learned, held = choose(due, (learned, seen.extrinsic), (state.parameters, held))
        return Estimate.from_slope(
            image, slope[..., None, None], noise, _State(learned, held, passes)
        )

    def posterior(self, plan: Tiles, noisy: Tensor, noise: Noise, state: _State) -> Posterior:
        seen, c = _infer(plan, noisy, noise, state), noise.variance[..., None, None]
        gains, variances = (seen.variance * seen.precision).split(1, 3), []
        for marginal, square, gain in zip(seen.marginals, seen.squares, gains, strict=True):
            doubt = torch.mul(*marginal.unbind(3)) * gain.diff(dim=2).square() * square
            variances.append((c * (marginal * gain[:, :, None]).sum(3) + doubt).sum(2))
        variance = variances[0]
        for level in variances[1:]:
            variance = ((variance + level) / 4).repeat(1, 1, 4)
        support = [plan.unshifted(x[:, :, :, 1], j) for j, x in enumerate(seen.marginals[1:])]
        variance = plan.add_up([variance], transformed=False)
        return Posterior(
            variance, tuple(x.clamp_max(1) for x in support), state.parameters._asdict()
        )


def _infer(plan: Tiles, noisy: Tensor, noise: Noise, state: _State) -> _Beliefs:
    low, details = haar(next(plan.cut(noisy)), plan.levels)
    bands, variance = [low[:, :, None], *details], state_variances(state.parameters)
    squares = [band.square() for band in bands]
    precision = (variance + noise.variance[..., None, None]).reciprocal()
    biases, weights = (x[:, :, None].split(1, 4) for x in (precision.log() / 2, precision))
    evidence = [
        torch.addcmul(bias, weight, square[:, :, :, None], value=-1 / 2)
        for bias, weight, square in zip(biases, weights, squares, strict=True)
    ]
    marginals, counts = _infer_tree(evidence[1:], state.parameters, bool(state.held))
    extrinsic = tuple(marginals) if state.held else ()
    if state.held:
        marginals = [(x + y).softmax(3) for x, y in zip(evidence[1:], state.held, strict=True)]
    marginals.insert(0, (evidence[0] + _log_prior(state.parameters.approximation_rate)).softmax(3))
    return _Beliefs(bands, squares, evidence, marginals, extrinsic, counts, variance, precision)


def _infer_tree(
    evidence: list[Tensor], parameters: TreeParameters, extrinsic: bool
) -> tuple[list[Tensor], Tensor]:
    """:func:`sum_product` on the forests of all channels and orientations."""
    root, forests = _log_prior(parameters.root_rate), evidence[0].shape[:3]
    tables = chain(*parameters[4:])[:, :, None].expand(*forests, -1, -1, -1)
    tiers = [x.flatten(0, 2) for x in (evidence[0] + root, *evidence[1:])]
    flat, counts = sum_product(tiers, tables.flatten(0, 2), extrinsic=extrinsic)
    first, *rest = (x.unflatten(0, forests) for x in flat)
    return [first + root if extrinsic else first, *rest], counts.unflatten(0, forests).sum(2)


def _log_prior(rate: Tensor) -> Tensor:
    """Log-weights (B, C, 1, 2, 1) on the two states."""
    return F.pad(rate.logit()[..., None, None, None], (0, 0, 1, 0))


def _scores(seen: _Beliefs) -> list[Tensor]:
    tables = seen.precision[:, :, None].unbind(4)
    pairs = zip(seen.marginals, tables, seen.bands, strict=True)
    return [(marginal * table[..., None]).sum(3).mul_(band) for marginal, table, band in pairs]


def _sums(weights: list[Tensor], squares: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The number and the energy (B, C, 2, J + 1) of the coefficients in each state."""
    energies = [x * square[:, :, :, None] for x, square in zip(weights, squares, strict=True)]
    number, energy = ([x.sum((2, 4)) for x in terms] for terms in (weights, energies))
    return torch.stack(number, 3), torch.stack(energy, 3)

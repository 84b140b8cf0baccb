"""Hierarchical learning of the paper's parameters, one set per image."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

from torch_turboamp._checks import check_choice
from torch_turboamp._tensors import constant, diagonal
from torch_turboamp.denoisers._base import make_constant, read_constant
from torch_turboamp.denoisers._forest import nest, siblings
from torch_turboamp.denoisers.paper._scalar import ScalarPosterior
from torch_turboamp.wavelet import Pyramid

# The paper's Gamma rates b_j: for the approximation, the coarser levels and the two finest.
_APPROXIMATION_RATE, _COARSE_RATE, _FINE_RATE = 10.0, 1.0, 0.1
# The paper's ratio of the small state's Gamma rate to the large state's.
_SMALL_RATE = 1e-6
# The first small variance, over the approximation's large one. EM lifts a variance that is far
# below the noise only slowly, so it starts above it, and falls by four with each level.
_FIRST_SMALL = 3e-3
# How near a probability comes to 0 or 1, where its logit would not be finite.
_MARGIN = 1e-6


class TreeParameters(NamedTuple):
    """The parameters of the hidden Markov tree, for J levels.

    Attributes:
        large_variance, small_variance: (..., J + 1), the approximation first; 1 / rho_j.
        approximation_rate, root_rate: (...), pi_-1^1 and pi_0^1.
        stay_small, stay_large: (..., J - 1), pi_j^00 and pi_j^11.
    """

    large_variance: Tensor
    small_variance: Tensor
    approximation_rate: Tensor
    root_rate: Tensor
    stay_small: Tensor
    stay_large: Tensor


class TreeLearner(nn.Module):
    """Conjugate updates under the paper's Gamma and Beta hyperpriors, for pixels in [0, 1].

    Args:
        prior: ``"gm"``, or ``"bg"``, whose small variance stays zero.
        learning: ``"soft"`` uses posterior probabilities and second moments (EM). ``"hard"`` uses
            the signs of the log-likelihood ratios and squared posterior means, as printed.
        learnable: make the hyperpriors' constants parameters.
    """

    log_variance_scale: float | Tensor
    persistence_logit: float | Tensor

    def __init__(
        self,
        prior: Literal["gm", "bg"] = "gm",
        *,
        learning: Literal["soft", "hard"] = "soft",
        learnable: bool = False,
    ) -> None:
        super().__init__()
        check_choice("prior", prior, ("gm", "bg"))
        check_choice("learning", learning, ("soft", "hard"))
        self.prior, self.learning = prior, learning
        make_constant(self, "log_variance_scale", 0.0, learnable)
        make_constant(self, "persistence_logit", 0.0, learnable)

    def initial(self, noisy: Pyramid) -> TreeParameters:
        """The starting point for coefficients of this shape."""
        return initial_parameters(self, noisy.approximation.flatten(-2), len(noisy.details))

    def forward(
        self,
        noisy: Pyramid,
        noise_variance: Tensor,
        parameters: TreeParameters,
        posteriors: Sequence[ScalarPosterior],
        transition_counts: Tensor,
    ) -> TreeParameters:
        """One update.

        Args:
            noisy: the coefficients, in noise of variance ``noise_variance`` (...).
            parameters: those under which the rest was inferred.
            posteriors: of the approximation, then of each level.
            transition_counts: from :class:`QuadTree`.
        """
        lead, bands = noise_variance.ndim, (noisy.approximation, *noisy.details)
        active = [belief.probability for belief in posteriors]
        if self.learning == "hard":
            bands = tuple(belief.mean for belief in posteriors)
            active = [(x.log_likelihood_ratio > 0).to(x.mean.dtype) for x in posteriors]
            tiers = [nest(x, j) for j, x in enumerate(active[1:])]
            transition_counts = count_edges(tiers) if len(tiers) > 1 else transition_counts
        weights = [torch.stack([1 - x, x], lead).flatten(lead + 1) for x in active]
        squares = [band.square().flatten(lead)[..., None, :] for band in bands]
        number = torch.stack([x.sum(-1) for x in weights], -1)
        energy = torch.stack([(x * y).sum(-1) for x, y in zip(weights, squares, strict=True)], -1)
        roots = weights[0].shape[-1]
        return updated_parameters(
            self,
            number,
            energy,
            noise_variance,
            state_variances(parameters),
            transition_counts,
            roots,
        )


def initial_parameters(learner: TreeLearner, approximation: Tensor, levels: int) -> TreeParameters:
    like, batch, depth = approximation, approximation.shape[:-1], levels - 1
    large = _gamma_rates(learner, levels, like).expand(*batch, -1)
    if learner.learning == "soft":
        index = torch.arange(levels + 1, dtype=like.dtype, device=like.device)
        small = large[..., :1] * _FIRST_SMALL / 4**index
    else:
        small = _SMALL_RATE * large
    large_nodes, counts = like.new_zeros(*batch, 2), like.new_zeros(*batch, depth, 2, 2)
    rates = _rates(learner, like.shape[-1], large_nodes, counts, seen=0)
    return TreeParameters(large, small * (learner.prior == "gm"), *rates)


def updated_parameters(
    learner: TreeLearner,
    number: Tensor,
    energy: Tensor,
    noise_variance: Tensor,
    variance: Tensor,
    counts: Tensor,
    roots: int,
) -> TreeParameters:
    """From the ``number``, ``energy`` and ``variance`` (..., 2, J + 1) of each state.

    variance <- (2 rate + the posterior energy) / (2 + number)
    """
    if learner.learning == "soft":
        noise = noise_variance[..., None, None]
        gain = variance / (variance + noise)
        energy = gain * torch.addcmul(gain * energy, number, noise)
    rates = _gamma_rates(learner, counts.shape[-3] + 1, energy)
    energy = torch.addcmul(energy, constant(((2 * _SMALL_RATE,), (2.0,)), energy), rates)
    small, large = (energy / (2 + number)).unbind(-2)
    small = small if learner.prior == "gm" else torch.zeros_like(small)
    return TreeParameters(large, small, *_rates(learner, roots, number[..., 1, :2], counts, seen=1))


def _gamma_rates(learner: TreeLearner, levels: int, like: Tensor) -> Tensor:
    """b_j. Every shape a_j is 1."""
    details = (_COARSE_RATE if j > 2 else _FINE_RATE for j in range(levels, 0, -1))
    rates = (_APPROXIMATION_RATE, *details)
    return constant(rates, like) * read_constant(learner.log_variance_scale, like).exp()


def _rates(
    learner: TreeLearner, roots: int, large: Tensor, counts: Tensor, *, seen: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Posterior means under Beta priors that each weigh as much as their level has nodes.

    ``large`` (..., 2) counts the large ones in the approximation and among the 3 ``roots``.
    """
    depth = counts.shape[-3]
    rare = 1 / (roots * 4 ** (depth + 1))
    means = constant(((1 - _MARGIN) / (1 + seen), (1 - rare) / (1 + seen)), large)
    top = torch.addcdiv(means, large, constant((roots, 3 * roots), large), value=1 / (1 + seen))
    weight = constant(tuple([3 * roots * 4**j for j in range(depth)]), large)[:, None]
    persistence = read_constant(learner.persistence_logit, large).sigmoid()
    prior = torch.stack([constant(1 - rare, large), persistence])
    stay = torch.addcmul(diagonal(counts), weight, prior) / (weight + counts.sum(-1))
    a, b, c, d = (x for rate in (top, stay) for x in rate.clamp(_MARGIN, 1 - _MARGIN).unbind(-1))
    return a, b, c, d


def state_variances(parameters: TreeParameters) -> Tensor:
    """(..., 2, J + 1), the small state first."""
    return torch.stack([parameters.small_variance, parameters.large_variance], -2)


def count_edges(tiers: Sequence[Tensor]) -> Tensor:
    """The transitions (..., tiers - 1, 2, 2) between nested tiers (..., n) of zeros and ones."""
    counts = []
    for parents, children in pairwise(tiers):
        large = siblings(children).sum(-2)
        counts.append(torch.stack([1 - parents, parents], -2) @ torch.stack([4 - large, large], -1))
    return torch.stack(counts, -3)

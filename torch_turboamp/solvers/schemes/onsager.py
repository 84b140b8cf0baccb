"""The white noise that message passing hands to a denoiser, and the Onsager correction after it."""

import torch
from torch import Tensor

from torch_turboamp._tensors import add_mixed, constant, diagonal, identity, whitening
from torch_turboamp.denoisers import Estimate, Noise
from torch_turboamp.solvers._statistics import (
    EPSILON,
    FLOOR,
    LEAST_SHARE,
    TINY,
    with_faint_channels_raised,
)
from torch_turboamp.solvers.problem import Axes


def covariance(axes: Axes, variance: Tensor, sample: Tensor) -> Tensor:
    """(B, C, C) for regional variances (B, G, R, 1), with channels correlated as in ``sample``."""
    variance = axes.per_plane(axes.mean_of_regions(variance)[:, :, 0])
    if sample.shape[1] == 1:
        return variance
    flat = sample.flatten(2)
    gram = flat @ flat.mT / flat.shape[2]
    # Channels may be equal, or empty.
    raised = with_faint_channels_raised(diagonal(gram)) - (1 - LEAST_SHARE) * diagonal(gram)
    gram = gram + torch.diag_embed(raised + FLOOR)
    size = (variance + TINY).sqrt() * diagonal(gram).rsqrt()[..., None]
    return gram * size * size.mT


def message(axes: Axes, noisy: Tensor, noise: Noise, estimate: Estimate) -> Tensor:
    """noisy + (I - divergence)^-1 (image - noisy), whose error is new to the input.

    A denoiser that passes its input unchanged has no message, so the inverse is regularised.
    """
    removed, divergence = estimate.image - noisy, estimate.divergence
    if estimate.local_divergence is not None:
        slack = 1 - axes.sum_regions(estimate.local_divergence) / axes.pixels
        return noisy.addcmul(axes.per_pixel(_inverse(slack)), removed)
    if axes.planes > 1:  # the operator mixes the planes' errors, so they share one coefficient
        blocks = divergence.unflatten(2, (-1, axes.planes)).unflatten(1, (-1, axes.planes))
        divergence = axes.per_plane_matrix(blocks.diagonal(dim1=2, dim2=4).mean(3))
    unit = identity(divergence)
    slack = unit - divergence
    if len(unit) == 1:
        return add_mixed(noisy, _inverse(slack), removed)
    # The normal equations, in units of each channel's noise. An LU would synchronise a GPU.
    size = diagonal(noise.covariance).sqrt()[..., None]
    slack = slack * size.mT / size
    factor = whitening(slack.mT @ slack + EPSILON * unit)
    return add_mixed(noisy, factor.mT @ factor @ slack.mT * size / size.mT, removed)


def _inverse(slack: Tensor) -> Tensor:
    return slack / constant(EPSILON, slack).addcmul(slack, slack)

"""What a solve cannot know: whether its noise was texture, and what few readings have missed."""

import torch
from torch import Tensor

from torch_turboamp._tensors import diagonal
from torch_turboamp.solvers._statistics import LEAST_SHARE, centred, mean_square, robust_variance
from torch_turboamp.solvers.diagnostics.record import Fit, Verdict
from torch_turboamp.solvers.problem import fit_flat

# A prior can fit about this many readings by chance.
_FITTED_BY_CHANCE = 40.0
# From about so many readings on, that chance vanishes, unless the prior has left some of them over.
_BEYOND_CHANCE = 500.0
# The evidence of so many regions counts together.
POOLED_REGIONS = 8
# An image is mostly fine texture if its detail is this share of its contrast, and mostly noise
# if that is this share of what the readings vary.
_TEXTURED, DROWNED = 0.6, 0.14
# From this share of what the readings vary, half of the learned noise may be the image.
_MUCH = 0.45
# The share of an image's grain that may be noise, unless the operator has shown the noise.
_HIDDEN_NOISE = 0.25


def texture_or_noise(fit: Fit) -> Verdict:
    """Noisy images that are mostly texture or noise; for where a pseudo-inverse is too slow."""
    detail = fit.system.detail(fit.image).mean(1, keepdim=True)
    rest = fit_flat(fit.system, fit.data.flat, fit.y).rest
    drowned = fit.noise > DROWNED * fit.data.rows.mean_square(rest)
    textured = detail > _TEXTURED * mean_square(centred(fit.image))
    return Verdict((fit.noisy & (textured | drowned)).flatten())


def with_error_floor(fit: Fit, covariance: Tensor) -> Tensor:
    """The error's ``covariance`` (B, C, C), with no less than the blind spots leave.

    A few readings can be fitted by chance, which leaves a share of the contrast unknown. Learned
    noise may be much of the image; and where nearly all is measured, it hides in the grain.
    """
    system, data, image, rows = fit.system, fit.data, fit.image, fit.data.rows.number
    measured = (rows / system.unknowns).clamp_max(1)
    evidence = rows * min(1, POOLED_REGIONS / system.regions)
    rest = fit_flat(system, data.flat, fit.y, None).rest.square().mean((2, 3), keepdim=True)
    # A few readings may also be calm by chance.
    rest = rest / data.rows.filled * (1 + _FITTED_BY_CHANCE / 2 / rows)
    unknown = system.per_plane(rest).minimum(mean_square(image))
    least = unknown * (1 - measured) * (_FITTED_BY_CHANCE / (_FITTED_BY_CHANCE + evidence)).square()
    unpredicted = system.per_plane(system.mean_of_regions(fit.prior_error)) * measured
    least = least.minimum(unpredicted + least * (-(evidence / _BEYOND_CHANCE).square()).exp())
    if data.noise is None and min(system.shape) > 1:
        least = least.maximum((fit.noise > _MUCH * data.contrast) * fit.noise / 2)
        grain = robust_variance(image.diff(dim=2).diff(dim=3).abs().mean((2, 3), keepdim=True) / 2)
        hidden = (_HIDDEN_NOISE * (fit.trust == 0).to(rows)).clamp_min(LEAST_SHARE)
        least = least.maximum(hidden * measured**4 * grain)
    return covariance + torch.diag_embed((least.flatten(1) - diagonal(covariance)).clamp_min(0))

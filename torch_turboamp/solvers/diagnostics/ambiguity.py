"""What a solve cannot know: whether its noise was texture, and what few readings have missed."""

import math

import torch
from torch import Tensor

from torch_turboamp._tensors import choose, diagonal
from torch_turboamp.solvers._base import Recovery
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.linear.lmmse import correct, invert
from torch_turboamp.solvers.linear.smooth import mean_squared_gradient
from torch_turboamp.solvers.noise.estimators import contrast
from torch_turboamp.solvers.problem.flat import fit_flat
from torch_turboamp.solvers.problem.system import FLOOR, Data, System, mean_square, ramp

# Small enough to fit the data, and large enough to leave rounding alone.
_RIDGE = 1e-6
# Where the rows' energies are known, this keeps even the weakest of a square matrix.
_EXACT_RIDGE = 1e-12
# Large enough for conjugate gradients to finish, as their gradient assumes.
_ITERATED_RIDGE = 0.01
# Grain below this share of the unmeasured error, or of the rounding here, cannot matter.
_NEGLIGIBLE, _ROUNDING = 0.1, 100 * FLOOR
# Grain below this share of the contrast is put back instead of being reported.
_SLIGHT = 0.005
# An image is mostly fine texture if its detail is this share of its contrast, and mostly noise
# if that is this share of what the readings vary.
_TEXTURED, _DROWNED = 0.6, 0.15
# From this share of what the readings vary, half of the learned noise may be the image.
_MUCH = 0.45
# From the first number of rows to the second, the result takes over from the linear estimate. It
# needs the third under structured aliasing, where the residual cannot check the prior.
_FEWEST_ROWS, _FEW_ROWS, _FEW_STRUCTURED_ROWS = 20.0, 100.0, 200.0
# A prior can fit about this many readings by chance. A region counts this many times its rows.
_FITTED_BY_CHANCE, _POOLED_REGIONS = 40.0, 8
# No image is believed to have more contrast than this share of its mean square.
_MOST_CONTRAST = 0.25
# The share of an image's grain that may be noise, if the noise was not told, and if it was.
_HIDDEN_NOISE, _STILL_HIDDEN = 0.25, 1e-3


def settle_noise(
    system: System, data: Data, y: Tensor, found: Recovery, identified: Tensor, error: Tensor
) -> Recovery:
    """``found``, given that learned noise may have been the image's own grain.

    Were the readings ``y`` exact, removing noise would cost the energy removed. That only matters
    where it outweighs all that was recovered beyond the minimum-norm solution. A little is then
    put back, and more is reported. ``identified`` (B,) says where the singular values show it,
    and ``error`` is the variance of what the prior could not predict.
    """
    if data.noise is not None or system.can_skip(~identified):
        return found
    image = found.image
    grain = invert(system, data, y - system.forward(image, data))
    ridge = _RIDGE if system.gram is None else _EXACT_RIDGE
    visible, moments = correct(system, data, y, torch.full_like(error[:, :, :1], ridge))
    removed, recovered = mean_square(grain), mean_square(image + grain - visible)
    error = (error * (1 - (moments.gain + system.planes) / system.pixels).clamp_min(0)).mean(
        (1, 2, 3)
    )
    doubtful = ((removed - recovered).flatten() > _NEGLIGIBLE * error + _ROUNDING) & ~identified
    slight = (removed < _SLIGHT * contrast(image)).flatten()
    found = found._replace(image=choose(doubtful & slight, image + grain, image))
    return _noise_assumed(found, doubtful & ~slight)


def doubt_texture(system: System, data: Data, found: Recovery, noisy: Tensor) -> Recovery:
    """The same doubt with no solve: ``noisy`` (B,) images that are mostly texture or noise."""
    detail = mean_squared_gradient(system, found.image).mean(1, keepdim=True)
    drowned = found.noise > _DROWNED * mean_square(fit_flat(system, data, data.y).rest)
    textured = detail > _TEXTURED * contrast(found.image)
    return _noise_assumed(found, noisy & (textured | drowned).flatten())


def doubt_few(system: System, data: Data, found: Recovery) -> Recovery:
    """A few noisy readings have a smooth explanation too, which varies by more than its mean."""
    if data.noise is not None or system.rows * system.regions >= _FEW_ROWS * system.parts:
        return found
    return _noise_assumed(found, (2 * contrast(found.image) > mean_square(found.image)).flatten())


def shrink_to_linear(
    system: System, data: Data, y: Tensor, image: Tensor, noise: Tensor, *, white: bool
) -> Tensor:
    """``image``, moved towards the plainest linear estimate as the readings ``y`` become few.

    A few readings cannot tell a prior anything, and what it adds to them is invention.
    """
    enough = _FEW_ROWS if white else _FEW_STRUCTURED_ROWS
    if system.rows * system.regions >= enough * system.parts:
        return image
    level, rest, _ = fit_flat(system, data, y)
    if system.regions > 1 and system.rows < _POOLED_REGIONS:  # too few for a level of their own
        flat = system.forward(torch.ones_like(image), data)
        level = (flat * y).sum((2, 3), keepdim=True) / (flat.square().sum((2, 3), True) + FLOOR)
        rest = y - level * flat
    ridge = noise / (rest.square().mean(3, keepdim=True) + FLOOR)
    ridge = ridge + (_ITERATED_RIDGE if system.gram is None else _RIDGE)
    plain = level + correct(system, data, rest, ridge)[0]
    return plain.lerp(image, ramp(system.share.sum(), (_FEWEST_ROWS, enough)))


def _noise_assumed(found: Recovery, where: Tensor) -> Recovery:
    where = where & (found.status == int(Status.CONVERGED))
    return found._replace(status=torch.where(where, int(Status.NOISE_ASSUMED), found.status))


def with_error_floor(system: System, data: Data, found: Recovery, identified: Tensor) -> Recovery:
    """``found`` with no less error than its blind spots leave.

    A few readings can be fitted by chance, which leaves a share of the contrast unknown. Learned
    noise has a standard error; and where nearly all is measured, it hides in the image's grain.
    """
    rows, image = system.share.sum(), found.image
    measured = (rows / system.pixels.sum()).clamp_max(1)
    evidence = rows * min(1, _POOLED_REGIONS / system.regions)
    rest = fit_flat(system, data, data.y, None).rest.square().mean((2, 3), keepdim=True)
    rest = rest * (1 + _FITTED_BY_CHANCE / 2 / rows)  # a few readings may also be calm by chance
    unknown = system.per_plane(rest).minimum(_MOST_CONTRAST * mean_square(image))
    unknown = unknown.maximum(
        contrast(image) * (system.regions > 1) * (system.rows < _POOLED_REGIONS)
    )
    least = unknown * (1 - measured) * (_FITTED_BY_CHANCE / (_FITTED_BY_CHANCE + evidence)).square()
    if data.noise is None and min(system.shape) > 1:
        least = least.maximum(unknown.minimum(found.noise * 2 * rows.rsqrt()))
        drowned = found.noise > _MUCH * data.contrast
        least = least.maximum(drowned * found.noise / 2)
        corner = image.diff(dim=2).diff(dim=3).abs().mean((2, 3), keepdim=True) / 2
        hidden = _HIDDEN_NOISE + (_STILL_HIDDEN - _HIDDEN_NOISE) * identified.view(-1, 1, 1, 1).to(
            rows
        )
        least = least.maximum(hidden * measured.square().square() * corner.square() * (math.pi / 2))
    missing = (least.flatten(1) - diagonal(found.error)).clamp_min(0)
    return found._replace(error=found.error + torch.diag_embed(missing))

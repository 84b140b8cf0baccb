"""Whether the data belong to the operator.

Noise and a low ratio make sound data hard to predict too. So each test asks for evidence of a
fault, and keeps quiet where there are too few readings to tell.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import signs
from torch_turboamp.solvers._base import Recovery
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.diagnostics import outliers as _outliers
from torch_turboamp.solvers.linear.lmmse import weigh
from torch_turboamp.solvers.problem.flat import fit_flat, shows_offset
from torch_turboamp.solvers.problem.system import (
    FLOOR,
    TINY,
    Data,
    System,
    inner,
    mean_square,
    total,
)

# An image is there if it predicts this share of the data, and more than this many rows' worth.
_PREDICTED, _BY_CHANCE = 0.12, 10.0
# Or if means over tiles of some size hold this many deviations more energy than in white noise.
_STRUCTURE, _FEWEST_TILES, _PROBES = 4.0, 9, 4
# The mean is there if it holds this many rows' worth of energy.
_BRIGHTNESS = 16.0
# With fewer rows than these, a sound image may well show no mean, or no structure: this share
# of the pixels, within these limits.
_ROWS_FOR_MEAN, _ROWS_FOR_STRUCTURE, _RATIO_FOR_STRUCTURE = 40, (300, 3000), 0.1
# What is unexplained does not matter below this share of the brightness squared.
_FAINT = 0.01
# Nor is it taken for noise above this share of all the energy.
_DROWNED = 0.14
# Back-projections even out the rows down to this share of their mean energy.
_RIDGE = 0.01
# A misfit matters from this share of the data's energy on. It is then no noise if neighbouring
# readings share it by this many deviations, or if it is this many times the given noise.
_MISFIT, _SHARED, _BEYOND_NOISE = 0.05, 8.0, 10.0
# Regions repeat if they share this much of their energy beyond chance. A prior learns part of any
# pattern that repeats, so the image must then predict the second share.
_REPEATED, _PREDICTED_IF_REPEATED = 0.3, 0.6
# Readings follow a flat image if it explains this share of them, at one of these shifts.
_FOLLOWS, _SLIPS = 0.1, (-2, -1, 1, 2)


class Blank(NamedTuple):
    """(B,), where the data show no image."""

    surely: Tensor
    perhaps: Tensor


class Fitted(NamedTuple):
    """What the rows (B, G, R, m) of an annealed image show."""

    misfit: Tensor
    standardised: Tensor  # see :func:`_outliers.in_fit`
    held: Tensor  # one for each row that was held out
    held_misfit: Tensor  # of all rows, at that time


@torch.no_grad()
def of_residual(
    system: System,
    data: Data,
    found: Recovery,
    residual: Tensor,
    ridge: Tensor,
    identified: Tensor,
    offset: bool | None,
) -> Recovery:
    """``found`` with its verdict, from the white ``residual`` of an estimate that never saw it.

    ``identified`` says where the operator told the noise, and ``offset`` is the user's choice.
    """
    dual, rest = weigh(system, data, residual, ridge), fit_flat(system, data, data.y, None).rest
    predicted = 1 - total(dual * residual) / (total(weigh(system, data, rest, ridge) * rest) + TINY)
    suspect = _is_unpredicted(system, predicted, system.share.sum())
    blank = _shows_no_image(system, data, suspect, found.noise, identified, white=True)
    wrong = _mean_is_out_of_step(system, data)
    if system.regions > 1:
        wrong = wrong | (_repeats(system, rest) & (predicted.flatten() < _PREDICTED_IF_REPEATED))
    if offset is False:
        wrong = wrong | shows_offset(system, data, residual)
    return _conclude(found, blank, wrong, _outliers.in_white_residual(system, data, residual, dual))


@torch.no_grad()
def of_fit(
    system: System, data: Data, found: Recovery, fit: Fitted, identified: Tensor
) -> Recovery:
    """``found`` with its verdict, from its own misfit; ``identified`` if the noise is known."""
    live, rows = system.share > 0, fit.held * system.share
    rest = fit_flat(system, data, data.y).rest * live
    ours, flat = (total(rows * x.abs()) + TINY for x in (fit.held_misfit, rest))
    suspect = _is_unpredicted(system, 1 - (ours / flat).square(), rows.sum())
    blank = _shows_no_image(system, data, suspect, found.noise, identified, white=False)
    wrong = _is_no_noise(system, data, fit.misfit * live, rest)
    pointwise = ~identified | (system.stack(system.planes) is not None)
    outlier = _outliers.in_fit(
        system, data, fit.standardised * live, rest, data.y * live - rest, pointwise
    )
    return _conclude(found, blank, wrong, outlier)


def _conclude(found: Recovery, blank: Blank, wrong: Tensor, outlier: Tensor) -> Recovery:
    """The status, given data that are ``blank`` of any image, or ``wrong`` in another way."""
    status = found.status
    for where, verdict in (
        (blank.perhaps & (status == int(Status.CONVERGED)), Status.NOISE_ASSUMED),
        (blank.surely | wrong, Status.MISMATCH),
        (blank.surely & ~wrong & (status == int(Status.NOISE_ASSUMED)), Status.NO_SIGNAL),
        (outlier >= 0, Status.OUTLIERS),
        (status == int(Status.DIVERGED), Status.DIVERGED),
    ):
        status = torch.where(where, int(verdict), status)
    outlier = torch.where(status == int(Status.OUTLIERS), outlier, -1)
    return found._replace(status=status, outlier=outlier)


def _shows_no_image(
    system: System, data: Data, suspect: Tensor, noise: Tensor, identified: Tensor, *, white: bool
) -> Blank:
    """Whether ``suspect`` data that should show an image look like white noise.

    They should if they lack even a mean; or if they are many, and vary by more than their
    ``noise``, where that was ``identified``. Elsewhere a faint image in noise looks the same.
    """
    if system.can_skip(suspect):
        return Blank(suspect, suspect)
    level, rest, offset = fit_flat(system, data, data.y, None)
    # An offset that is there takes with it all that it could explain.
    y, ones = data.y.flatten(2), data.nuisances.ones.flatten(2)
    along = (offset != 0) * (y @ ones.mT) / (ones.square().sum(2)[:, None] + TINY)
    rows, unexplained = system.share.sum(), mean_square(rest)
    brightness = rows * (mean_square((y - along @ ones).view_as(rest)) / (unexplained + FLOOR) - 1)
    dark = brightness < system.regions + _BRIGHTNESS * math.sqrt(system.regions)
    identified = identified | (data.noise is not None)
    grain = (unexplained > 2 * noise * identified) & (unexplained > _FAINT * mean_square(level))
    drowned = unexplained > _DROWNED * mean_square(data.y)
    many = rows >= (_RATIO_FOR_STRUCTURE * system.pixels.sum()).clamp(*_ROWS_FOR_STRUCTURE)
    surely = (dark & (rows >= _ROWS_FOR_MEAN)) | (many & (drowned | (grain & identified)))
    blank = suspect & (unexplained > FLOOR).flatten()
    blank = blank & (_structure(system, data, rest, white) < _STRUCTURE)
    return Blank(blank & surely.flatten(), blank & (many & grain).flatten())


def _is_unpredicted(system: System, predicted: Tensor, rows: Tensor) -> Tensor:
    """(B,), whether the share of the data that was ``predicted`` on so many ``rows`` is chance."""
    return (predicted < _PREDICTED + _BY_CHANCE * system.regions / rows.clamp_min(1)).flatten()


def _structure(system: System, data: Data, rest: Tensor, white: bool) -> Tensor:
    """(B,), the most that the back-projection's means over tiles of any size exceed chance."""
    rows = rest[:, :1]
    rows = rows * (rows.square().mean(3, keepdim=True) + FLOOR).rsqrt()  # evens out the regions
    if not white:  # chance is then what noise gives under this operator
        noise = signs((1, _PROBES, *rest.shape[2:]), rest, stream=_PROBES) * system.share.sqrt()
        rows = torch.cat([rows, noise.expand(len(rest), -1, -1, -1)], 1)
    dual = weigh(system, data, rows, _RIDGE if white else 1.0)
    image = system.adjoint(dual, data)
    image = image - image.mean((2, 3), keepdim=True)

    def energy(x: Tensor) -> Tensor:
        return x.square().mean((2, 3)).unflatten(1, (rows.shape[1], -1)).mean(2) + TINY

    whole = energy(image) if white else rows.square().mean((2, 3)) + TINY
    most, side = image.new_zeros(len(image)), 1
    while (tiles := (image.shape[2] // 2) * (image.shape[3] // 2)) >= _FEWEST_TILES:
        image, side = F.avg_pool2d(image, 2), 2 * side
        shares = energy(image) / whole
        count = (1 / tiles + 1 / system.share.sum()).reciprocal()
        excess = shares[:, 0] * (side**2 if white else 1 / shares[:, 1:].mean(1))
        most = torch.maximum(most, (excess - 1) * (count / 2).sqrt())
    return most


def _is_no_noise(system: System, data: Data, misfit: Tensor, rest: Tensor) -> Tensor:
    """(B,), whether much of the data is left over, and that is not noise."""
    read = system.as_read(misfit).flatten(2)[..., None]
    shared = (read[:, :, system.parts :] * read[:, :, : -system.parts]).sum((1, 2, 3), keepdim=True)
    energy, least = total(read.square()), _MISFIT * total(rest.square()) + FLOOR * read.shape[2]
    wrong = (shared > least) & (shared > _SHARED * energy * system.share.sum().rsqrt())
    if data.noise is not None:
        wrong = wrong | ((energy > least) & (mean_square(read) > _BEYOND_NOISE * data.noise))
    return wrong.flatten()


def _repeats(system: System, rest: Tensor) -> Tensor:
    """(B,), whether the regions' readings are alike beyond their means.

    Other patterns turn each region's brightness into one and the same false texture.
    """
    rest = system.as_read(rest)[:, :1]
    common = (rest * (inner(rest, rest) + FLOOR * system.rows).rsqrt()).mean(2, keepdim=True)
    chance = 1 / system.regions + _BY_CHANCE / (system.rows * system.regions)
    return total(common.square()).flatten() > _REPEATED + chance


def _mean_is_out_of_step(system: System, data: Data) -> Tensor:
    """(B,), whether the readings follow those of a flat image far better when they are shifted."""
    flat = system.to_readings(system.as_read(system.flat_response[None, :1]))
    y, flat = (x - x.mean(2, keepdim=True) for x in (data.readings, flat))
    y, flat = (x / (x.norm(dim=2, keepdim=True) + TINY) for x in (y, flat))
    own, *shifted = ((y * flat.roll(k, 2).conj()).sum((1, 2)).abs().square() for k in (0, *_SLIPS))
    bar = _FOLLOWS + _BRIGHTNESS / y.shape[2]
    return torch.stack(shifted).amax(0) > bar + 2 * own

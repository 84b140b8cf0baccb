"""Whether the data belong to the operator.

Noise and a low ratio make sound data hard to predict too. So each test asks for evidence of a
fault, and keeps quiet where there are too few readings to tell.
"""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import mix
from torch_turboamp.solvers._statistics import (
    FLOOR,
    LEAST_SHARE,
    TINY,
    WEAK_ROW,
    centred,
    inner,
    mean_square,
    total,
)
from torch_turboamp.solvers.diagnostics.ambiguity import DROWNED
from torch_turboamp.solvers.diagnostics.outliers import MATTERS, MOST_SLIP
from torch_turboamp.solvers.diagnostics.record import Fit, Verdict
from torch_turboamp.solvers.problem import Data, System, fit_flat, offset_in

# An image is there if it predicts this share of the data, and more than this many rows' worth.
_PREDICTED, _BY_CHANCE = 0.1, 10.0
# Or if means over tiles of some size hold this many deviations more energy than in white noise.
_STRUCTURE, _FEWEST_TILES, _PROBES = 4.0, 9, 4
# Or if it has this many times the kurtosis that random signs give.
_POINTS = 5.0
# The mean is there if it holds this many rows' worth of energy.
_BRIGHTNESS = 16.0
# With fewer rows than these, a sound image may well show no mean, or no structure: this share
# of the pixels, within these limits.
_ROWS_FOR_MEAN, _ROWS_FOR_STRUCTURE, _RATIO_FOR_STRUCTURE = 40, (300, 3000), 0.1
# What is unexplained does not matter below this share of the brightness squared.
_FAINT = 0.01
# A misfit is no noise if neighbouring readings share it by this many deviations, or if it is this
# many times the given noise.
_SHARED, _BEYOND_NOISE = 8.0, 10.0
# Regions repeat if they share this much of their energy beyond chance. A prior learns part of any
# pattern that repeats, so the image must then predict the second share.
_REPEATED, _PREDICTED_IF_REPEATED = 0.3, 0.6


def of_residual(fit: Fit) -> Verdict:
    """From the white residual of an estimate that never saw it."""
    system, data = fit.system, fit.data
    rest = fit_flat(system, data.flat, data.y, None).rest
    ours, flat = (total(fit.linear.dual(data, z, fit.ridge) * z) for z in (fit.unseen, rest))
    predicted = 1 - ours / (flat + TINY)
    wrong = _mean_is_out_of_step(data)
    if system.regions > 1:
        wrong = wrong | (_repeats(system, rest) & (predicted < _PREDICTED_IF_REPEATED)).flatten()
    return _shows_no_image(fit, data.y, predicted, data.rows.number, white=True)._replace(
        wrong=wrong
    )


def of_misfit(fit: Fit, matters: float = MATTERS) -> Verdict:
    """From the misfit of an annealed image, and that of the rows that it held out, if any."""
    data, y, live = fit.data, fit.y, fit.data.rows.freedom > 0
    held = 0 * data.rows.freedom if data.rows.held is None else data.rows.held
    rest = fit_flat(fit.system, data.flat, y).rest * live
    ours, flat = (total(held * x.abs()) + TINY for x in (fit.unseen, rest))
    verdict = _shows_no_image(fit, y, 1 - (ours / flat).square(), total(held), white=False)
    return verdict._replace(wrong=_is_no_noise(fit.system, data, fit.misfit * live, rest, matters))


def forbidden_offset(fit: Fit) -> Verdict:
    """A white residual that holds an offset beyond doubt."""
    return Verdict(
        wrong=offset_in(fit.system, fit.data.flat, fit.unseen, False)[1].amax((1, 2)) >= 1
    )


def negative_image(fit: Fit) -> Verdict:
    """An offset so large that positive readings of positive patterns give a negative image."""
    data = fit.data
    if fit.system.parts == 2 or fit.system.can_skip(fit.offset):
        return Verdict()
    y, flat = data.readings, data.rows.flat_readings
    positive = (flat.amin((1, 2)) >= -LEAST_SHARE * flat.amax((1, 2))) & (y.mean((1, 2)) > 0)
    image = mix(data.rotation, fit.image)[:, 0]
    negative = image.mean((1, 2)) < -image.abs().mean((1, 2)) / 2
    return Verdict(negative=positive & negative & (fit.offset != 0).flatten(1).any(1))


def _shows_no_image(fit: Fit, y: Tensor, predicted: Tensor, tested: Tensor, white: bool) -> Verdict:
    """Whether data that should show an image look like white noise.

    They are suspect if the share ``predicted`` of the ``tested`` rows is chance. They should show
    an image if they lack even a mean; or if they are many, and vary by more than a noise that is
    known. Where it is not, a faint image in noise looks the same.
    """
    system, data, rows = fit.system, fit.data, fit.data.rows.number
    chance = _PREDICTED + _BY_CHANCE * system.regions / tested.clamp_min(1)
    suspect = (predicted < chance) & ((predicted < 1 - LEAST_SHARE) | (tested < _BY_CHANCE / 2))
    if system.can_skip(suspect):
        return Verdict()
    level, rest, offset = fit_flat(system, data.flat, y, None)
    # An offset that is there takes with it all that it could explain.
    power = data.rows.mean_square
    ones, unexplained = data.flat.ones.flatten(2), power(rest)
    along = (offset != 0) * (y.flatten(2) @ ones.mT) / (inner(ones, ones).mT + TINY)
    brightness = rows * (power(y - (along @ ones).view_as(y)) / (unexplained + FLOOR) - 1)
    dark = brightness < system.regions + _BRIGHTNESS * math.sqrt(system.regions)
    known = (fit.trust >= 1) | (data.noise is not None)
    grain = (unexplained > 2 * fit.noise * known) & (unexplained > _FAINT * mean_square(level))
    drowned = unexplained > DROWNED * power(y)
    least, most = _ROWS_FOR_STRUCTURE
    many = rows >= min(max(_RATIO_FOR_STRUCTURE * system.unknowns, least), most)
    surely = (dark & (rows >= _ROWS_FOR_MEAN)) | (many & (drowned | (grain & known)))
    blank = suspect & (unexplained > FLOOR) & (_structure(fit, rest, white) < _STRUCTURE)
    return Verdict((blank & many & grain & ~surely).flatten(), (blank & surely).flatten())


def _structure(fit: Fit, rest: Tensor, white: bool) -> Tensor:
    """The most that the back-projection's means over tiles of any size exceed chance.

    Points are as white as noise, and show by their kurtosis.
    """
    data, rows = fit.data, rest[:, :1]
    rows = rows * (rows.square().mean(3, keepdim=True) + FLOOR).rsqrt()  # evens out the regions
    if not white:  # chance is then what noise gives under this operator
        noise = fit.system.noise_rows(_PROBES, data.rows.observed, _PROBES)
        rows = torch.cat([rows, noise * data.rows.freedom.sqrt()], 1)
    dual = fit.linear.dual(data, rows, WEAK_ROW if white else 1.0)
    image = centred(fit.system.adjoint(dual, data))

    def energy(x: Tensor) -> Tensor:
        return x.square().mean((2, 3)).unflatten(1, (rows.shape[1], -1)).mean(2) + TINY

    whole = energy(image) if white else rows.square().mean((2, 3)) + TINY
    kurtosis = energy(image.square()) / energy(image).square()
    points = kurtosis[:, 0] > _POINTS * (3 if white else kurtosis[:, 1:].mean(1))
    most, side = _STRUCTURE * points.to(image.dtype), 1
    while (tiles := (image.shape[2] // 2) * (image.shape[3] // 2)) >= _FEWEST_TILES:
        image, side = F.avg_pool2d(image, 2), 2 * side
        shares = energy(image) / whole
        count = (1 / tiles + 1 / data.rows.number.flatten()).reciprocal()
        excess = shares[:, 0] * (side**2 if white else 1 / shares[:, 1:].mean(1))
        most = torch.maximum(most, (excess - 1) * (count / 2).sqrt())
    return most.view(-1, 1, 1, 1)


def _is_no_noise(
    system: System, data: Data, misfit: Tensor, rest: Tensor, matters: float
) -> Tensor:
    """(B,), whether much of the data is left over, and that is not noise."""
    read = system.as_read(misfit, data.rows).flatten(2)[..., None]
    shared = (read[:, :, system.parts :] * read[:, :, : -system.parts]).sum((1, 2, 3), keepdim=True)
    energy, least = total(read.square()), matters * total(rest.square()) + FLOOR * read.shape[2]
    wrong = (shared > least) & (shared > _SHARED * energy * data.rows.number.rsqrt())
    if data.noise is not None:
        wrong = wrong | (
            (energy > least) & (data.rows.mean_square(read) > _BEYOND_NOISE * data.noise)
        )
    return wrong.flatten()


def _repeats(system: System, rest: Tensor) -> Tensor:
    """Whether the regions' readings are alike beyond their means.

    Other patterns turn each region's brightness into one and the same false texture.
    """
    rest = system.as_read(rest)[:, :1]
    common = (rest * (inner(rest, rest) + FLOOR * system.rows).rsqrt()).mean(2, keepdim=True)
    chance = 1 / system.regions + _BY_CHANCE / (system.rows * system.regions)
    return total(common.square()) > _REPEATED + chance


def _mean_is_out_of_step(data: Data) -> Tensor:
    """(B,), whether the readings follow those of a flat image far better when they are shifted."""
    y, flat = (x - x.mean(2, keepdim=True) for x in (data.readings, data.rows.flat_readings))
    y, flat = (x / (x.norm(dim=2, keepdim=True) + TINY) for x in (y, flat))
    slips = range(-MOST_SLIP, MOST_SLIP + 1)
    shares = [(y * flat.roll(k, 2).conj()).sum((1, 2)).abs().square() for k in slips]
    return (
        torch.stack(shares).amax(0) > _PREDICTED + _BRIGHTNESS / y.shape[2] + 2 * shares[MOST_SLIP]
    )

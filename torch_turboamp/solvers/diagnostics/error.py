"""The error of an image, predicted without the true one: its size, and where it lies.

The residual cannot show what a structured operator does not measure, so that part is inferred from
the image's spectrum. A made-up image goes through a linear reconstruction. In each band,

    amplitude = energy of the image / energy that is kept of the made-up one
    error     = factor sum(amplitude lost (lost / whole)^gain) + share of the noise that passes

where ``lost`` is the made-up image's error and ``whole`` its energy. The amplitude is read in the
finest bands that are measured, and continued beyond them along half its slope.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import signs
from torch_turboamp.solvers._statistics import (
    FLOOR,
    TINY,
    centred,
    gradient_energy,
    inner,
    local_mean,
    mean_square,
)
from torch_turboamp.solvers.diagnostics.record import Fit
from torch_turboamp.solvers.linear import Smoother
from torch_turboamp.solvers.problem import Axes, System, roughness

# Half octaves, of which the last holds the corners of the spectrum.
_BANDS = 9
# The made-up image has the spectrum 1 / (knee + frequency^2).
_KNEE = 0.03
# Each band counts this many times the one below it towards the amplitude.
_FINER = 1.7
# The first shrinks a slope that rests on few bands. The amplitude of white noise rises by twice the
# second, in the logarithm for each band; more is not believed.
_SLOPE_DOUBT, _STEEPEST = 0.3, 0.35
# The prior beats a linear method by these powers of a band's lost share, of the gradient's
# sparsity, and of the last correction over the detail; it also removes noise. These, and the
# factors for a sparse image, were set on MSRC images, MR slices and drawn scenes, under fifteen
# operators.
_FACTOR, _GAIN, _SPARSITY, _UNEXPLAINED, _NOISE_SHARE = 7.8, 0.9, 1.4, 0.36, 0.3
_SPARSE_FACTOR, _SPARSE_POWER, _MOST_OF_GAP, _MOST_OF_MISFIT = 64.0, 0.4, 6.0, 1e5
# Sparsity says nothing of a pixel that was not sampled, so under a mask it is held at this.
_SAMPLED = 0.57
# An operator is blind to the finest band by this power of its lost share. Then, and under a mask,
# no reading can check what a prior adds, and this share of the linear method's error stays.
_BLIND_POWER, _UNCHECKED = 150, 0.5
# A stack's error over its last correction, as a factor and a power of the pixels to a reading;
# and the share of the noise that stays. The first two were set on simulated videos and spectra of
# 4 to 28 frames, and the third on the sweep.
_STACK_FACTOR, _STACK_POWER, _STACK_NOISE = 2.2, 1.55, 0.12
# Maps are averaged over squares of these sides: one of the operator, and one of the image's edges.
_OPERATOR_SIDE, _EDGE_SIDE = 7, 3
# The least activity of a pixel over the mean. Less narrows the intervals of flat parts.
_CALMEST = 0.003
# A pixel that is measured but for this share is so up to rounding.
_ROUNDED = 1e-5
# The variance deep in a hole, over that of the image.
_IN_HOLE = 1.3


class Error(NamedTuple):
    variance: Tensor  # (B, G, R or 1, 1)
    pattern: Tensor | None = None  # (B, 1, H, W), where the operator leaves it, at any scale
    holes: Tensor | None = None  # the same shape; the part that lies in holes, over the mean
    least: Tensor | None = None  # (B, G, 1, 1), what no prior is believed to remove


def measured_error(fit: Fit) -> Error:
    """Message passing knows its error."""
    return Error(fit.error)


def stack_error(fit: Fit) -> Error:
    """A stack's aliasing shows in what the prior leaves of its readings.

    So does what is still white in all three directions, as points are: only its measured share.
    """
    system, scarcity = fit.system, max(1, 1 / fit.system.ratio)
    left = system.energy(fit.correction) * (_STACK_FACTOR * scarcity**_STACK_POWER / system.area)
    white = system.by_frame(fit.image)
    for dim in 2, 4, 5:
        white = white.diff(dim=dim) / 2**0.5 if white.shape[dim] > 1 else white
    missed = (scarcity - 1) * white.square().mean((2, 3, 4, 5))[..., None, None]
    return Error(left + missed + _STACK_NOISE * fit.noise + FLOOR)


def spectral_error(smoother: Smoother, fit: Fit) -> Error:
    """By the equations above."""
    system, (made_up, estimate, noise) = fit.system, _linear_fits(fit, smoother)
    seen, kept, lost, whole = _band_energies(
        system, (fit.image, estimate, estimate - made_up, made_up)
    )
    band = torch.arange(_BANDS, dtype=seen.dtype, device=seen.device)
    own = seen.log() - kept.log()
    # A band that the image is too small to have is empty of everything.
    weight = (kept / whole).clamp_max(1) * (whole > FLOOR) + TINY

    def mean(x: Tensor, weight: Tensor) -> Tensor:
        return inner(x, weight) / weight.sum(-1, keepdim=True)

    finest, centre = weight * _FINER**band, band - mean(band, weight)
    slope = mean(centre * own, weight) / (mean(centre.square(), weight) + _SLOPE_DOUBT)
    beyond = (band - mean(band, finest)).clamp_min(0)
    continued = mean(own, finest) + slope.clamp_max(_STEEPEST) / 2 * beyond
    energy, share = continued.exp() * lost, (lost / whole).clamp_max(1)
    linear = inner(energy, share**_GAIN)[..., None]
    unexplained = _power(system, fit.correction) / system.detail(fit.image)
    missed = _FACTOR * unexplained**_UNEXPLAINED * linear
    stray = _NOISE_SHARE * fit.noise * _power(system, noise)
    agree, left, hole = _pixels_measured(fit)
    gain = (_SAMPLED + (1 - agree) * (_sparsity(system, fit.image) - _SAMPLED)) ** _SPARSITY
    wrong, noisy = (x.square().mean(1, True) for x in (estimate - made_up, noise))
    pattern = _unit(wrong) * missed.mean(1, True) + _unit(noisy) * stray.mean(1, True)
    # In a hole the image is as unknown as the made-up one.
    hole = hole * local_mean(wrong, _OPERATOR_SIDE) / (mean_square(centred(made_up)) + FLOOR)
    hole = hole * (_IN_HOLE * mean_square(centred(fit.image)))
    least = _UNCHECKED * linear * agree.maximum(share[..., -1:, None] ** _BLIND_POWER)
    variance = least.maximum(gain * (missed + stray)) + hole.mean((2, 3), keepdim=True) + FLOOR
    pattern = _unit(local_mean(pattern, _OPERATOR_SIDE)) * left
    return Error(variance, pattern, hole / variance.mean(1, keepdim=True), least)


def sparse_error(first: Fit, error: Error, image: Tensor, held: Tensor, misfit: Tensor) -> Tensor:
    """(B, G, 1, 1), for an ``image`` by a sparse prior, which has beaten the ``first`` fit.

    Its error is a share of the gap between the two. That share grows with its move from the image
    that was made while rows were ``held`` out, as in a jackknife. A small gap also leaves much of
    the first ``error``. But where the mean squared ``misfit`` of those rows has all but vanished,
    only what the operator is blind to stays in doubt.
    """
    axes = first.system
    gap, move = (_power(axes, image - x) for x in (first.image, held))
    sparsity = _sparsity(axes, image) ** _SPARSE_POWER
    share = (_SPARSE_FACTOR * (move / axes.detail(image)).sqrt() * sparsity).clamp_max(_MOST_OF_GAP)
    left = (axes.mean_of_regions(error.variance).sqrt() / 2 - gap.sqrt()).clamp_min(0).square()
    variance = 1 / (1 / (gap * share + left) + 1 / (_MOST_OF_MISFIT * misfit))
    return variance if error.least is None else variance.maximum(error.least)


def edge_activity(image: Tensor) -> Tensor:
    """(B, C, H, W), the shape of the error under a prior whose flat parts are exact."""
    return _unit(local_mean(gradient_energy(image), _EDGE_SIDE)) + _CALMEST


def error_map(error: Error, activity: Tensor) -> Tensor:
    """The operator's pattern times the image's ``activity``, and any holes; of unit mean."""
    if error.pattern is None or error.holes is None:
        return _unit(activity)
    return (
        _unit(error.pattern * activity) * (1 - error.holes.mean((2, 3), keepdim=True)) + error.holes
    )


def _power(axes: Axes, image: Tensor) -> Tensor:
    """(B, G, 1, 1), the mean square of each measured channel."""
    return axes.energy(image).sum(2, keepdim=True) / axes.unknowns + FLOOR


def _unit(x: Tensor) -> Tensor:
    x = x + TINY
    return x / x.mean((2, 3), keepdim=True)


def _sparsity(axes: Axes, image: Tensor) -> Tensor:
    """(B, G, 1, 1), the mean gradient squared over the mean squared gradient."""
    edges = gradient_energy(image).unflatten(1, (-1, axes.planes)).mean(2) + FLOOR
    return edges.sqrt().mean((2, 3), keepdim=True).square() / edges.mean((2, 3), keepdim=True)


def _linear_fits(fit: Fit, smoother: Smoother) -> tuple[Tensor, Tensor, Tensor]:
    """The made-up image, its reconstruction, and the correction that unit noise gives."""
    system, data, (batch, groups) = fit.system, fit.data, fit.data.y.shape[:2]
    white = torch.fft.rfft2(system.noise_images(1))
    rough = roughness(system.shape, white.shape[2:], fit.noise)
    made_up = torch.fft.irfft2(white * (rough + _KNEE).rsqrt(), system.shape)
    made_up = made_up.repeat(1, groups, 1, 1).expand(batch, -1, -1, -1)
    smooth = smoother.fit_all(data, system.forward(made_up, data), fit.noise / fit.prior_error)
    correction, noise = (
        fit.linear.solve(data, z, None, fit.ridge).correction
        for z in (smooth.misfit, data.rows.probe.expand_as(smooth.misfit))
    )
    return made_up, smooth.image + correction, noise


def _pixels_measured(fit: Fit) -> tuple[Tensor, Tensor, Tensor]:
    """How far each reading is a pixel; a factor on each pixel's error; and the depth of holes.

    Two probes show the diagonal of the projection onto what is measured, and agree only as far as
    the first holds. The factor is against a pixel's neighbours, and the depth runs from 0 to 1.
    """
    system, data, ridge = fit.system, fit.data, fit.ridge.mean(1, keepdim=True)
    probes = signs((1, 2 * system.planes, *system.shape), ridge).expand(len(ridge), -1, -1, -1)
    dual = fit.linear.dual(data, system.forward(probes, data), ridge)
    first, second = (system.adjoint(dual, data) * probes).unflatten(1, (2, -1)).mean(2).split(1, 1)
    spread = mean_square(centred(first)) + mean_square(centred(second)) + FLOOR
    agree = (1 - mean_square(first - second) / spread).clamp_min(0).square()
    seen = ((first + second) / 2).clamp(0, 1)
    around = local_mean(seen, _OPERATOR_SIDE)
    left = (1 - seen + _ROUNDED) / ((1 - around).clamp_min(0) + _ROUNDED)
    return agree, 1 + agree * (left - 1), agree * (1 - 2 * _unit(around)).clamp_min(0)


def _band_energies(system: System, images: tuple[Tensor, ...]) -> list[Tensor]:
    """The mean square (B, G, bands) in each band, of each image mirrored at its border."""
    (height, width), x = system.shape, images[0]
    down, across = (
        torch.arange(count, dtype=x.dtype, device=x.device) / side
        for count, side in ((2 * height, height), (width + 1, width))
    )
    radius = torch.minimum(down, 2 - down).square()[:, None] + across.square()
    band = (radius.log2() + (_BANDS - 1)).floor().clamp(0, _BANDS - 1).flatten()
    members = (band[:, None] == torch.arange(_BANDS, device=x.device)).to(x.dtype)

    def energies(x: Tensor) -> Tensor:
        planes = x.unflatten(1, (-1, system.planes))
        planes = planes - planes.mean((3, 4), keepdim=True)
        planes = torch.cat([planes, planes.flip(3)], 3)
        spectrum = torch.fft.rfft2(torch.cat([planes, planes.flip(4)], 4), norm="ortho")
        power = spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag).mean(2)
        return power.flatten(2) @ members / len(members) + TINY

    return [energies(x) for x in images]

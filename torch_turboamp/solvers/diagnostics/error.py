"""The error of an annealed image, predicted without the true one.

The residual cannot show what a structured operator does not measure, so that part is inferred from
the image's spectrum. Three things go through the same linear reconstruction: the data, noise alone,
and a made-up image. In each band of frequencies,

    amplitude = (energy from the data - energy from noise) / energy from the made-up image
    error     = sparsity sum(amplitude lost (lost / whole)^gain) + share of the noise

where ``lost`` is the made-up image's error and ``whole`` its energy. The amplitude is read in the
finest bands that are measured, and continued beyond them along its slope.
"""

import torch
from torch import Tensor

from torch_turboamp.solvers._statistics import (
    FLOOR,
    LEAST_DIFFERENCE,
    LEAST_SHARE,
    TINY,
    gradient_energy,
    inner,
)
from torch_turboamp.solvers.diagnostics.record import Fit
from torch_turboamp.solvers.linear import LeastSquares
from torch_turboamp.solvers.problem import Preconditioner, System, fit_flat, roughness

# Half octaves, of which the last holds the corners of the spectrum.
_BANDS = 9
# Steps of each linear reconstruction: fewer leave the fine bands unfinished.
_STEPS = 10
# The made-up image has the spectrum 1 / (knee + frequency^2). Photographs fall faster, by this
# much in the logarithm for each band.
_KNEE, _STEEPER = 0.03, 0.14
# Each band counts this many times the one below it towards the amplitude.
_FINER = 16.0
# Shrinks a slope that rests on few bands.
_SLOPE_DOUBT = 0.3
# The prior beats a linear method most in bands that are mostly measured, and on sparse gradients;
# it also removes noise. These were set on MSRC images and MR slices under eleven operators.
_GAIN, _SPARSITY, _NOISE_SHARE, _FACTOR = 0.75, 0.66, 0.45, 1.95
# A stack's error over its last correction, as a factor and a power of the pixels to a reading.
# These were set on simulated videos and spectra of 4 to 28 frames.
_STACK_FACTOR, _STACK_POWER = 1.2, 1.55


def measured_error(fit: Fit) -> Tensor:
    """Message passing knows its error."""
    return fit.error


def stack_error(fit: Fit) -> Tensor:
    """(B, G, 1, 1). A stack's aliasing shows in what the prior leaves of its readings."""
    system = fit.system
    factor = _STACK_FACTOR / system.ratio**_STACK_POWER / system.area
    return system.energy(fit.correction) * factor + FLOOR


def spectral_error(preconditioner: Preconditioner, fit: Fit) -> Tensor:
    """(B, G, 1, 1), by the equations above."""
    system, image, noise = fit.system, fit.image, fit.noise
    made_up, from_data, from_made_up, from_noise = _linear_fits(fit, preconditioner)
    images = from_data, from_noise, from_made_up, from_made_up - made_up, made_up
    seen, stray, kept, lost, whole = _band_energies(system, images)
    stray = stray * noise[..., 0]
    signal = torch.maximum(seen - stray, LEAST_DIFFERENCE * seen)
    band = torch.arange(_BANDS, dtype=image.dtype, device=image.device)
    amplitude = signal.log() - kept.log() + _STEEPER * band
    # A band that the image is too small to have is empty of everything.
    weight = (signal / seen).square() * (kept / whole).clamp_max(1) * (whole > FLOOR) + TINY

    def mean(x: Tensor, weight: Tensor) -> Tensor:
        return inner(x, weight) / (weight.sum(-1, keepdim=True) + TINY)

    finest = weight * _FINER**band
    centred = band - mean(band, weight)
    slope = mean(centred * amplitude, weight) / (mean(centred.square(), weight) + _SLOPE_DOUBT)
    beyond = (band - mean(band, finest)).clamp_min(0)
    continued = mean(amplitude, finest) + slope.clamp_max(_STEEPER) * beyond
    amplitude = (continued - _STEEPER * band).exp()
    missed = inner(amplitude, lost * (lost / whole).clamp_max(1) ** _GAIN)
    edges = gradient_energy(image).unflatten(1, (-1, system.planes)).mean(2).flatten(2) + FLOOR
    sparsity = edges.sqrt().mean(2, keepdim=True).square() / edges.mean(2, keepdim=True)
    error = missed + _NOISE_SHARE * stray.sum(-1, keepdim=True)
    return (_FACTOR * sparsity**_SPARSITY * error + FLOOR)[..., None]


def _linear_fits(fit: Fit, preconditioner: Preconditioner) -> list[Tensor]:
    """The made-up image; then the smooth fits to the data, to that image, and to unit noise."""
    system, data, (batch, groups) = fit.system, fit.data, fit.data.y.shape[:2]
    white = torch.fft.rfft2(system.noise_images(1))
    rough = roughness(system.shape, white.shape[2:], fit.noise)
    made_up = torch.fft.irfft2(white * (rough + _KNEE).rsqrt(), system.shape)
    made_up = made_up.repeat(1, groups, 1, 1).expand(batch, -1, -1, -1)
    # The ratio of noise to detail, within limits: more would hide the fine bands.
    smoothness = (fit.noise / fit.prior_error).clamp(LEAST_SHARE, 1)
    # This evens out the rows, so that few steps are enough.
    trust = data.rows.freedom * (2 + smoothness) / (2 * data.rows.gram + smoothness)
    weight = system.per_plane(smoothness)
    problem = LeastSquares(system, data, trust.mul, preconditioner, weight, smooth=True)
    rest = fit_flat(system, data.flat, fit.y).rest
    readings = rest, system.forward(made_up, data), data.rows.probe.expand_as(rest)
    return [made_up, *(problem.reference(y, _STEPS, 0.0).image for y in readings)]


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

"""Any ``denoiser(x, sigma)`` in a solver."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import diagonal, mix, signs
from torch_turboamp.denoisers._base import Denoiser, Estimate, Noise

Function = Callable[[Tensor, Tensor], Tensor]

# The probe's size over the noise's. A large one reads through hard thresholds, whose derivative
# hides their jumps; a small one is less biased.
_PROBE = 0.2
# Where the noise varies over the image, a denoiser that takes one deviation is called with this
# many, spread over this many standard deviations of its logarithm to each side. Fewer save calls,
# and three lose up to 1 dB.
_LEVELS, _REACH = 5, 2.0
# Keeps the levels apart where the noise is even.
_LEAST_SPREAD = 0.01


class Plugged(Denoiser):
    """Calls ``function`` in the user's channels and units, and finds its divergence by a probe."""

    def __init__(self, function: Function) -> None:
        super().__init__()
        self.function = function

    def step(self, plan: Any, noisy: Tensor, noise: Noise, state: Any) -> Estimate:
        assert noise.basis is not None
        sigma = diagonal(noise.basis @ noise.covariance @ noise.basis.mT).mean(1).sqrt()
        sigma = sigma.view(-1, 1, 1, 1)
        if noise.profile is not None:
            sigma = sigma * noise.profile.mean(1, keepdim=True).sqrt()
        image, slope = denoise(self.function, mix(noise.basis, noisy), sigma, noise.white)
        return Estimate.from_slope(mix(inverse(noise.basis), image), slope.mean(1, True), noise)


def denoise(
    function: Function, x: Tensor, sigma: Tensor, probed: bool, takes_maps: bool = False
) -> tuple[Tensor, Tensor]:
    """The image, and if ``probed``, a sample of each pixel's derivative by itself; else zeros.

    ``sigma`` is (B, 1, 1, 1) or a map (B, 1, H, W).
    """

    def call(x: Tensor) -> Tensor:
        if takes_maps:
            return _checked(function, x, sigma.expand(-1, -1, *x.shape[2:]))
        if sigma.shape[2:] == (1, 1):
            return _checked(function, x, sigma.flatten())
        return _at_levels(function, x, sigma)

    if not probed:
        return call(x), torch.zeros_like(x)
    # A denoiser that draws random numbers gets the same ones twice.
    with torch.random.fork_rng([x.device] * x.is_cuda) if can_read(x) else nullcontext():
        image = call(x)
    probe, step = signs(x.shape[1:], x), _PROBE * sigma
    return image, (call(x + step * probe) - image) * probe / step


def inverse(basis: Tensor) -> Tensor:
    """Of a matrix (B, C, C) with orthogonal columns: its transpose, scaled."""
    peak = basis.abs().amax(1, keepdim=True)
    axes = basis / peak
    return (axes / axes.square().sum(1, keepdim=True) / peak).mT


def _at_levels(function: Function, x: Tensor, sigma: Tensor) -> Tensor:
    """Each pixel lies between the results for the two levels nearest to its own deviation."""
    logs, middle = sigma.log(), (_LEVELS - 1) / 2
    # The noisiest parts hold most of the error, so they count for more.
    weights = logs.flatten(1).softmax(1).view_as(logs)
    centre = (weights * logs).sum((2, 3), keepdim=True)
    spread = (
        (weights * (logs - centre).square()).sum((2, 3), keepdim=True) + _LEAST_SPREAD**2
    ).sqrt()
    spacing = spread * (_REACH / middle)
    place = ((logs - centre) / spacing).clamp(-middle, middle)
    image = torch.zeros_like(x)
    for level in (number - middle for number in range(_LEVELS)):
        result = _checked(function, x, (centre + level * spacing).exp().flatten())
        image = image + (1 - (place - level).abs()).clamp_min(0) * result
    return image


def _checked(function: Function, x: Tensor, sigma: Tensor) -> Tensor:
    image = function(x, sigma)
    if not isinstance(image, Tensor) or image.shape != x.shape:
        got = tuple(image.shape) if isinstance(image, Tensor) else type(image).__name__
        raise ValueError(f"the denoiser must return a tensor of shape {tuple(x.shape)}; got {got}")
    return image.to(x.dtype)


def as_denoiser(denoiser: Any) -> Denoiser:
    if isinstance(denoiser, Denoiser):
        return denoiser
    if not callable(denoiser):
        raise TypeError(f"denoiser must be callable as denoiser(x, sigma); got {denoiser!r}")
    return Plugged(denoiser)

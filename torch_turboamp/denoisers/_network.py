"""A trained network, called on what it was trained on: its range, its channels and its sizes."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torch_turboamp._tensors import diagonal, identity, mix, pad_mirrored
from torch_turboamp.denoisers._base import Estimate, Noise
from torch_turboamp.denoisers._plugged import Function, denoise, inverse

# Sides are padded to a multiple of this, which suits networks that halve them up to three times.
_MULTIPLE = 8
# The greatest deviation that a network is given. Most are trained up to 50 or 75 grey levels.
_MOST_SIGMA = 0.3


class Network(NamedTuple):
    """``function`` with what it takes: noise maps, and images of one or three channels."""

    function: Function
    takes_maps: bool
    channels: tuple[int, ...]

    def step(
        self, noisy: Tensor, noise: Noise, strength: float, views: tuple[int, ...]
    ) -> tuple[Estimate, Tensor]:
        """The mean over these ``views``, and the typical deviation (B, 1, 1, 1) that it got."""
        sigma = (strength * diagonal(noise.covariance))[..., None, None]
        sigma = (sigma if noise.profile is None else sigma * noise.profile).sqrt()
        guide = noisy if noise.estimate is None else noise.estimate
        colours = noisy.shape[1] == 3 and 3 in self.channels and noise.stack is None
        if colours:
            there, back = _to_even_colours(noise)
            noisy, guide = mix(there, noisy), mix(there, guide)
            sigma = sigma.square().mean(1, keepdim=True).sqrt()
        dims = (1, 2, 3) if colours else (2, 3)
        low, high = guide.amin(dims, keepdim=True), guide.amax(dims, keepdim=True)
        span = (high - low).amax(1, keepdim=True)
        span = span.maximum(sigma.amax((1, 2, 3), keepdim=True) / _MOST_SIGMA)
        zero = (low + high - span) / 2
        x, sigma = (noisy - zero) / span, sigma / span
        typical = sigma[:, :1].mean((2, 3), keepdim=True)
        if not colours:
            x, sigma = x.flatten(0, 1)[:, None], sigma.flatten(0, 1)[:, None]

        def averaged(x: Tensor, sigma: Tensor) -> Tensor:
            return torch.stack([_in_view(self._call, x, sigma, view) for view in views]).mean(0)

        image, slope = denoise(averaged, x, sigma, noise.white, self.takes_maps)
        image, slope = (
            torch.addcmul(zero, image.reshape(noisy.shape), span),
            slope.reshape(noisy.shape),
        )
        if colours:
            image, slope = mix(back, image), slope.mean(1, keepdim=True)
        return Estimate.from_slope(image, slope, noise), typical

    def _call(self, x: Tensor, sigma: Tensor) -> Tensor:
        if x.shape[1] in self.channels:
            return self.function(x, sigma)
        # Three equal channels have all their noise in the brightness.
        return self.function(x.expand(-1, 3, -1, -1), sigma * 3**0.5).mean(1, keepdim=True)


def find_channels(function: Function, takes_maps: bool, like: Tensor) -> tuple[int, ...]:
    """Those of one and three that ``function`` takes, by trying them on a small grey image."""
    modules = list(function.modules()) if isinstance(function, nn.Module) else []
    modes, found, errors = [module.training for module in modules], [], []
    sigma = like.new_full((1, 1, 64, 64) if takes_maps else (1,), 0.1)
    try:
        for module in modules:  # so that it learns no statistics from them
            module.training = False
        for count in (1, 3):
            x = like.new_full((1, count, 64, 64), 0.5)
            try:
                with torch.no_grad():
                    shape = getattr(function(x, sigma), "shape", None)
            except (RuntimeError, ValueError, AssertionError, IndexError) as error:
                errors.append(error)
            else:
                found += [count] * (shape == x.shape)
    finally:
        for module, mode in zip(modules, modes, strict=True):
            module.training = mode
    if not found:
        raise ValueError(
            "the network must take images (B, 1 or 3, H, W) and "
            f"{'a noise map (B, 1, H, W)' if takes_maps else 'one deviation for each'}, as "
            f"{like.dtype} on {like.device}, and return images of that shape. "
            + (f"It raised: {errors[0]}" if errors else "It returned another shape.")
        ) from next(iter(errors), None)
    return tuple(found)


def _to_even_colours(noise: Noise) -> tuple[Tensor, Tensor]:
    """To the user's colours, with each principal one scaled to the mean noise; and back."""
    basis = identity(noise.covariance)[None] if noise.basis is None else noise.basis
    axes = basis / basis.abs().amax(1, keepdim=True)
    axes = axes / axes.norm(dim=1, keepdim=True)
    variance = diagonal(noise.covariance)[:, None]
    there = axes * (variance.mean(2, keepdim=True) / variance).sqrt()
    return there, inverse(there)


def _in_view(function: Callable[..., Tensor], x: Tensor, sigma: Tensor, view: int) -> Tensor:
    """On the image padded, and turned in one of eight ways. Each way has errors of its own."""
    (height, width), flips = x.shape[2:], [dim for dim in (2, 3) if view >> (dim - 2) & 1]

    def turned(image: Tensor) -> Tensor:
        sides = (side + -side % _MULTIPLE for side in (height, width))
        image = pad_mirrored(image, 0, 0, *sides).flip(flips)
        return image.mT.contiguous() if view & 4 else image

    image = function(turned(x), turned(sigma) if sigma.ndim == 4 else sigma)
    return (image.mT if view & 4 else image).flip(flips)[..., :height, :width]

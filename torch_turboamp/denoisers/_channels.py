"""Which channels are denoised jointly, and which alone.

A joint model costs the square of its channel count. Solvers hand over principal components, so
the first three hold nearly all of a multispectral image. Channels whose noise varies over the
image each in its own way have no common model, and all go alone.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import concatenate, in_runs, map_tensors
from torch_turboamp.denoisers._base import Estimate, Noise, Posterior

T = TypeVar("T")

# The most channels that are all joint, and how many are past that: quality against time.
_MOST_JOINT, _LEADING = 4, 3


def channel_groups(noise: Noise) -> list[tuple[slice, int]]:
    """Each group's channels, and the number of separate images that they make."""
    channels = noise.covariance.shape[1]
    if noise.profile is not None and noise.profile.shape[1] > 1:
        return [(slice(0, channels), channels)]
    if channels <= _MOST_JOINT:
        return [(slice(0, channels), 1)]
    return [(slice(0, _LEADING), 1), (slice(_LEADING, channels), channels - _LEADING)]


def in_groups(
    function: Callable[[Tensor, Noise, Any], T],
    noisy: Tensor,
    noise: Noise,
    states: Sequence[Any],
    planes: int,
) -> list[T]:
    """``function`` on each group, about ``planes`` at a time.

    The tensors of a group's state and of its result start with (B, images of the group).
    """
    results = []
    for (channels, images), state in zip(channel_groups(noise), states, strict=False):
        whole = (*_take(noisy, noise, channels, images), map_tensors(_merge_batch, state))
        result = in_runs(function, whole, planes // whole[0].shape[1])
        results.append(map_tensors(lambda t: t.unflatten(0, (noisy.shape[0], -1)), result))
    return results


def _merge_batch(x: Tensor) -> Tensor:
    return x.flatten(0, 1)


def _take(noisy: Tensor, noise: Noise, channels: slice, images: int) -> tuple[Tensor, Noise]:
    def fold(x: Any) -> Any:
        return None if x is None else x[:, channels].reshape(x.shape[0] * images, -1, *x.shape[2:])

    covariance, profile = noise.covariance[:, channels, channels], noise.profile
    if images > 1:
        covariance = fold(noise.variance)[..., None]
        if profile is not None:
            profile = fold(profile.expand_as(noisy))
    return fold(noisy), Noise(covariance, profile, None, noise.white, fold(noise.estimate))


def _join(*parts: Tensor) -> Tensor:
    return concatenate([part.flatten(1, 2).transpose(0, 1) for part in parts]).transpose(0, 1)


def join_estimates(parts: list[Estimate]) -> Estimate:
    image = _join(*(part.image for part in parts))
    blocks, start = [], 0
    for part in parts:
        block = part.divergence
        block = block[:, 0] if block.shape[1] == 1 else torch.diag_embed(block.flatten(1))
        margins = start, image.shape[1] - start - block.shape[1]
        blocks.append(F.pad(block, margins) if any(margins) else block)
        start += block.shape[1]
    local = [
        part.local_divergence.expand_as(part.image)
        for part in parts
        if part.local_divergence is not None
    ]
    states = tuple(part.state for part in parts)
    return Estimate(
        image,
        _join(*(block[:, None] for block in blocks)),
        _join(*local) if local else None,
        states,
    )


def join_posteriors(parts: list[Posterior]) -> Posterior:
    """The parameters are those of the first group."""
    variance, support = map_tensors(_join, *(part[:2] for part in parts))
    return Posterior(variance, support, map_tensors(_join, parts[0].parameters))

"""The constants of the non-local filter, for each kind of error and each round.

Those for images were chosen on scikit-image's photographs and MSRC, plain and as objects on a dark
ground. Those for stacks were chosen on crops of public videos.
"""

import math
from typing import Any, NamedTuple

from torch import Tensor

from torch_turboamp._tensors import constant
from torch_turboamp.denoisers._base import Noise
from torch_turboamp.denoisers._stacks import count_frames


class Round(NamedTuple):
    """A plan: which of the rounds this is."""

    number: int
    rounds: int


class Tuning(NamedTuple):
    """Each is a number, or one for each image (B, 1, 1, 1).

    Attributes:
        feedback: how far the guide moves towards the noisy image, so that lost detail can return.
        strength, mean_strength: factors on the noise variance, for patches and for their mean.
        boost: this share of the estimate is added before filtering, and taken off after it. That
            clears away what the estimate holds and its groups do not bear out.
        slope: the divergence, over the filter's rank for each patch.
        flatness: the weight of total variation, over the noise's deviation.
    """

    feedback: Any
    strength: Any
    mean_strength: Any
    boost: Any = 0.0
    slope: Any = 0.0
    flatness: Any = 0.0


_WHITE = Tuning(0.28, 1.5, 0.2, boost=0.19, slope=0.65, flatness=0.025)
_ALIASING = Tuning(0.55, 1.0, 1.2)
_ALONE = Tuning(0.15, 1.0, 1.2, boost=0.1, slope=0.65, flatness=0.025)
_STACK = Tuning(0.1, 0.7, 0.6)
# In white noise, the signal is the estimate's error over the noise's: the range heeded, and its
# usual value. The constants follow these powers of it, as a weak signal needs a firmer prior.
_SIGNAL, _USUAL_SIGNAL = (0.1, 3.0), 0.3
_POWERS = Tuning(0.1, 0.23, -0.9)
# Their logarithms rise by this much over the rounds, as the estimate comes to hold its own errors.
_TRENDS = Tuning(0.0, 0.5, 0.6, boost=1.4)
# In white noise, each round past the fourth adds this much momentum, up to the second number. Many
# rounds are asked where progress is slow; elsewhere momentum overshoots.
_MOMENTUM, _MOST_MOMENTUM = 0.3, 0.6
# The patches' side in the last round over the given one, in white noise and in aliasing, and its
# growth with each earlier round. Large patches find their matches in a rough estimate, and small
# ones follow fine detail.
_LAST_SIDE, _LAST_SIDE_IN_ALIASING, _GROWTH, _MOST_SIDE = 0.85, 0.75, 0.085, 1.5
# Joint channels make a patch longer, so its side follows this power of their number.
_NARROWING = -0.2


def tuning(plan: Round, frames: int, noisy: Tensor, noise: Noise) -> Tuning:
    """In white noise, noisy - estimate holds two independent errors, and so tells their ratio."""
    if not noise.white:
        return _ALIASING if frames == 1 else _STACK
    if plan.rounds == 1:  # a stand-alone call, whose estimate was made from the same noise
        return _ALONE
    assert noise.estimate is not None
    gap = (noisy - noise.estimate).square() / (1 if noise.profile is None else noise.profile)
    signal = (gap.mean((2, 3)) / noise.variance).mean(1).view(-1, 1, 1, 1) - 1
    signal = signal.clamp(*_SIGNAL) / _USUAL_SIGNAL
    late = math.exp((plan.number + 0.5) / plan.rounds - 0.5)
    usual = constant(tuple([a * late**c for a, c in zip(_WHITE, _TRENDS, strict=True)]), signal)
    return Tuning(*(usual * signal[..., None] ** constant(tuple(_POWERS), signal)).unbind(-1))


def momentum(plan: Round) -> float:
    return min(_MOST_MOMENTUM, _MOMENTUM * max(0, plan.rounds - 4))


def patch_scale(plan: Round, channels: int, noise: Noise) -> float:
    """The factor on the patches' side and stride."""
    if count_frames(noise.stack) > 1:
        return 1.0
    last = _LAST_SIDE if noise.white else _LAST_SIDE_IN_ALIASING
    scale = last + _GROWTH * (plan.rounds - 1 - plan.number) if plan.rounds > 1 else 1
    return min(scale, _MOST_SIDE) * channels**_NARROWING

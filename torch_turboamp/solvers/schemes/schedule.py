"""How the denoiser's strength falls under annealing, for an image and for a stack of frames."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import constant
from torch_turboamp.solvers._statistics import TINY, phase_in
from torch_turboamp.solvers.problem import Axes

# This multiple of the measurement noise is added to the variance: less noise against sharpness.
_MARGIN = 0.6
# Data count as noisy from this share of the detail.
_NOISY = 0.015
# Steps of this share of the variance gain about as little as the tolerance asks.
_SETTLED = 0.012


class Schedule(NamedTuple):
    """The denoiser's variance falls from ``first`` to ``last`` times the image's detail.

    Attributes:
        first, last: a high start fills wide gaps, and a low end keeps texture.
        steps: of the fall; for a later stage, of each round. Quality against time.
        least_noise: of learned noise, over the detail. More is cleaner, and fits the data less.
        exact: a factor on ``last`` for data with no noise, which a strong prior cannot blur.
        grain: this multiple of what the prior fails to explain is added, so that the patterns of
            a grainy image are not taken for structure.
    """

    first: float
    last: float
    steps: int
    settled: float = _SETTLED
    least_noise: float = 0.0
    exact: float = 1.0
    grain: float = 0.0

    def variance(self, age: Tensor, detail: Tensor, noise: Tensor) -> Tensor:
        """first (last / first)^progress detail + margin noise, with a higher ``last`` if exact."""
        steps, fall = max(1, self.steps), math.log(self.last / self.first)
        exponent = age.clamp_max(steps)
        if self.exact == 1:
            exponent = exponent * (fall / steps)
        else:
            clean, noisy = constant((fall + math.log(self.exact), fall), age).unbind()
            exponent = exponent * clean.lerp(noisy, phase_in(noise / detail, _NOISY)) / steps
        return torch.addcmul(_MARGIN * noise, exponent.exp(), detail, value=self.first)

    def age_at(self, share: Tensor) -> Tensor:
        """The whole steps in which the variance falls to this ``share`` of the detail."""
        progress = (share.detach() / self.first + TINY).log() / math.log(self.last / self.first)
        return (max(1, self.steps) * progress).round()

    def profile(self, variance: Tensor, noise: Tensor, noise_map: Tensor | None) -> Tensor | None:
        """(B, 1, H, W), a factor on the ``variance`` that gives each pixel its own noise margin."""
        if noise_map is None:
            return None
        return 1 + self.noise_share(variance, noise) * (noise_map - 1)

    def noise_share(self, variance: Tensor, noise: Tensor) -> Tensor:
        """(B, 1, 1, 1), the share of the ``variance`` that is the noise margin."""
        return (_MARGIN * noise / variance.mean(1, keepdim=True)).clamp_max(1)


_IMAGE, _LATER = Schedule(1.5, 0.12, 12, exact=2.5), Schedule(0.4, 0.01, 3, grain=1.4)
# A stack's prior moves its cubes at every step, so the image never quite comes to rest. And a stack
# with few readings can fit any, so its learned noise would fall to zero.
_STACK = Schedule(0.24, 0.014, 17, settled=12.0, least_noise=0.007)
_LATER_STACK = Schedule(10.0, 0.1, 10)
# The first and last variance of a stack follow these powers of its unknowns to a reading. With
# few readings, only a far firmer prior finds which frame the light belongs to.
_FIRST_POWER, _LAST_POWER = 2, 0.3


def schedules(axes: Axes) -> tuple[Schedule, Schedule]:
    """For the first stage and for later ones."""
    if not axes.is_stack:
        return _IMAGE, _LATER
    scarcity = max(1, 1 / axes.ratio)
    stack = _STACK._replace(
        first=_STACK.first * scarcity**_FIRST_POWER,
        last=_STACK.last * scarcity**_LAST_POWER,
        steps=_STACK.steps + round(scarcity),
        least_noise=_STACK.least_noise * (1 - 1 / scarcity),
    )
    return stack, _LATER_STACK

"""How the denoiser's strength falls under annealing, for an image and for a stack of frames."""

from typing import NamedTuple

from torch import Tensor

from torch_turboamp.denoisers._stacks import MANY_FRAMES, count_frames
from torch_turboamp.solvers.problem.system import System, ramp


class Schedule(NamedTuple):
    """The denoiser's variance falls from ``first`` to ``last`` times the image's detail.

    Attributes:
        first, last: a high start fills wide gaps, and a low end keeps texture.
        margin: this multiple of the measurement noise is added: less noise against sharpness.
        steps: of the fall; for a later stage, of each round. Quality against time.
        settled: steps of this share of the variance gain about as little as the tolerance asks.
        least_noise: of learned noise, over the detail. More is cleaner, and fits the data less.
        exact: a factor on ``last`` for data with no noise, which a strong prior cannot blur.
        grain: this multiple of what the prior fails to explain is added, so that the patterns of
            a grainy image are not taken for structure.
    """

    first: float
    last: float
    margin: float
    steps: int
    settled: float = 0.012
    least_noise: float = 0.0
    exact: float = 1.0
    grain: float = 0.0

    def variance(self, age: Tensor, detail: Tensor, noise: Tensor) -> Tensor:
        """first (last / first)^progress detail + margin noise, with a higher ``last`` if exact."""
        progress = (age.to(noise.dtype) / max(1, self.steps)).clamp_max(1)
        last = self.last * self.exact ** (1 - ramp(noise / detail, _NOISY))
        return self.first * (last / self.first) ** progress * detail + self.margin * noise


# Data count as noisy as the noise, over the detail, goes through this range.
_NOISY = (0.0, 0.02)
_OPENING = Schedule(1.5, 0.12, 0.6, 12, exact=2.5)
_REFINING = Schedule(0.4, 0.01, 0.45, 3, grain=1.4)
# A stack's prior moves its cubes at every step, so the image never quite comes to rest. And a stack
# can fit any readings, so its learned noise would fall to zero.
_OPENING_STACK = Schedule(0.2, 0.1, 0.6, 14, settled=12.0, least_noise=0.03)
# With many frames, only a far firmer prior finds which of them the light belongs to.
_OPENING_MANY = _OPENING_STACK._replace(first=8.0, last=0.4, least_noise=0.06)
_REFINING_STACK = Schedule(3.0, 0.07, 0.2, 10)
# A stack's first variance grows as this power of its frames, and each frame adds a step.
_GROWTH = 2.2


def stacked_frames(system: System) -> int:
    """The frames of a stack, or zero for an image."""
    frames = count_frames(system.stack(system.planes))
    return frames if frames > 1 else 0


def opening(system: System) -> Schedule:
    frames = stacked_frames(system)
    if not frames:
        return _OPENING
    stack = _OPENING_STACK if frames < MANY_FRAMES else _OPENING_MANY
    return stack._replace(first=stack.first * frames**_GROWTH, steps=stack.steps + frames)


def refining(system: System) -> Schedule:
    return _REFINING_STACK if stacked_frames(system) else _REFINING

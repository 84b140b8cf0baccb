"""What a solve asks of an iteration, and the settings that all of them share."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, Protocol

from torch import Tensor

from torch_turboamp.denoisers import Noise
from torch_turboamp.solvers._loop import Run, State, V
from torch_turboamp.solvers.diagnostics.record import Fit
from torch_turboamp.solvers.linear import LinearStep
from torch_turboamp.solvers.problem import Data, Prior, System

# Steps that oscillate are shortened by this factor. Message passing keeps at least this length.
SLOWING, SHORTEST_STEP = 0.7, 0.2
# An image has run away when its residual's energy has grown by this factor.
RUNAWAY = 4.0


class Scheme(Protocol[V]):
    def start(self, data: Data) -> V:
        """From ``data.start``, if there is one."""

    def denoiser_input(self, state: State[V]) -> tuple[Tensor, Noise]: ...

    def step(self, prior: Prior, state: State[V]) -> State[V]:
        """One pass of the denoiser and one linear step. It may be traced, or replayed."""

    def finish(self, state: State[V]) -> Fit: ...


@dataclass(frozen=True)
class Stage(Generic[V]):
    """A later stage of a denoiser: ``rounds`` of ``steps``, by a scheme with other settings.

    Attributes:
        resume: its first variables, from the last of the stage before.
        result: its image, and the share that it leaves of the error; from its denoiser, and the
            states before and after it.
    """

    scheme: Scheme[V]
    rounds: int
    steps: int
    resume: Callable[[State[V]], V]
    result: Callable[[Prior, State[V], State[V], Run], tuple[Tensor, Tensor | float]]

    def round_steps(self, run: Run) -> int:
        return min(self.steps, run.iterations or self.steps)


@dataclass(frozen=True)
class Settings:
    """What every scheme is built with.

    Attributes:
        strength: a factor on the variance that the denoiser is given.
        tolerance: an image stops when a step's squared size falls below this share of its error.
        offset: whether to fit one; None for as far as the data show it.
    """

    linear: LinearStep
    strength: Tensor
    tolerance: float
    offset: bool | None
    learns_noise: bool

    @property
    def system(self) -> System:
        return self.linear.system

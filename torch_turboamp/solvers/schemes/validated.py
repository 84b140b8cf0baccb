"""Annealing in a closed loop: rows that are held out set the denoiser's strength.

Their misfit is the error of a prediction, as the residual is under message passing. It falls to
zero if the prior explains the image and the data are exact, and to the noise if they are not.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import choose
from torch_turboamp.solvers._loop import Run, State, first_state, iterate
from torch_turboamp.solvers._statistics import (
    FLOOR,
    LEAST_SHARE,
    ROUNDING,
    TINY,
    gradient_energy,
    total,
)
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.linear import Point
from torch_turboamp.solvers.noise import typical_square
from torch_turboamp.solvers.problem import Data, Prior
from torch_turboamp.solvers.schemes.douglas_rachford import Annealed, DouglasRachford
from torch_turboamp.solvers.schemes.schedule import Schedule

# The variance starts at this share of the mean squared gradient; or if that is more, at the second
# share of the squared gradient at a typical edge. Then it falls by the factor a step at the most.
# A higher start and a slower fall leave fewer local minima, and take longer.
_OF_DETAIL, _OF_EDGES, _FALL = 0.3, 0.03, 0.88
# Nor does it start above this multiple of an error that is known.
_OF_ERROR = 3.0
# It stops at this multiple of the held-out misfit. Less fits more of the noise.
_OF_MISFIT = 0.1
# Learned noise starts at this share of the detail. More can settle with the image taken for noise.
_FIRST_NOISE = 0.03
# The held-out misfit has stalled if it has not fallen by this factor in so many steps.
_PROGRESS, _PATIENCE = 0.95, 8
# A stack that ends with this many times its least misfit took its points for noise, and goes back.
_LOST = 2.0
# The fewest and the most steps after the rows have returned.
_LAST_STEPS = 5, 30
# A prior with sharp levels oscillates under the full acceleration.
_ACCELERATION = 0.7


class Watched(NamedTuple):
    annealed: Annealed  # its ``detail`` is the variance that the loop has set
    target: Tensor  # the held-out misfit of the start
    least: Tensor  # the held-out misfit when it last made progress
    idle: Tensor  # steps since then
    best: Annealed | None  # of a stack, the variables that have predicted the held rows best
    best_misfit: Tensor

    @property
    def image(self) -> Tensor:
        return self.annealed.image


def anneal(
    scheme: DouglasRachford,
    prior: Prior,
    data: Data,
    start: Point,
    offset: Tensor,
    error: Tensor | None,
    steps: int,
    run: Run,
) -> State[Annealed]:
    """At most so many ``steps``, from a ``start`` that was not fitted to the held rows.

    ``error`` is that of the start, (B, G, 1, 1), if it has been measured.
    """
    scheme = replace(scheme, schedule=Schedule(1, 1, 2 * steps), holds=0, blind=True)
    detail, edges = scheme.system.detail(start.image), gradient_energy(start.image)
    peak = total(edges.square()) / (total(edges) * edges.mean((1, 2, 3), keepdim=True) + TINY)
    noise = _FIRST_NOISE * detail.mean(1, keepdim=True) if data.noise is None else data.noise
    variance = detail * (_OF_EDGES * peak).clamp_min(_OF_DETAIL)
    if scheme.system.is_stack:  # whose prior takes points for noise, and leaves them in the misfit
        ratio = scheme.system.ratio * data.rows.filled
        variance = variance.maximum(_held_misfit(data, start.misfit) / ratio)
    if error is not None:
        variance = variance.minimum(_OF_ERROR * error)
        noise = noise.minimum(error.mean(1, keepdim=True)) if data.noise is None else noise
    v = scheme.begin(data, start, offset, variance, noise, noise)
    v = v._replace(acceleration=_ACCELERATION * v.acceleration)
    state = first_state(data, v)
    state = state.resumed(prior.start(*scheme.denoiser_input(state)))
    target = _held_misfit(data, start.misfit).mean(1, keepdim=True)
    best = v if scheme.system.is_stack else None
    watched = state.with_variables(Watched(v, target, v.least_move, v.age, best, v.least_move))
    watched = iterate(partial(_step, scheme, prior, error is not None), watched, steps, run)
    last, _, _, _, best, least = watched.variables
    if best is None:
        return watched.with_variables(last)
    misfit = _held_misfit(data, last.solved.misfit).mean(1, keepdim=True)
    lost = misfit > _LOST * least + LEAST_SHARE * target
    return watched.with_variables(choose(lost.flatten(), best, last))


def release(
    scheme: DouglasRachford, prior: Prior, state: State[Annealed], noise: Tensor, run: Run
) -> State[Annealed]:
    """The last steps, on all rows with this ``noise``, at the strength that has been reached."""
    fewest, most = _LAST_STEPS
    scheme = replace(scheme, schedule=Schedule(1, 1, fewest), holds=0, learns_noise=False)
    v = state.variables._replace(age=torch.ones_like(noise), noise=noise)
    state = state._replace(variables=v).resumed(state.prior)
    return iterate(partial(scheme.step, prior), state, most, run)


def _step(
    scheme: DouglasRachford, prior: Prior, measured: bool, state: State[Watched]
) -> State[Watched]:
    """variance <- sqrt(variance * share * held-out misfit), but it falls slowly and never rises."""
    before, target, least, idle, best, best_misfit = state.variables
    after = scheme.step(prior, state.with_variables(before))
    v = after.variables
    misfit = _held_misfit(state.data, v.solved.misfit)
    wanted = (v.detail * _OF_MISFIT * misfit).sqrt()
    detail = wanted.clamp(_FALL * v.detail, v.detail) + FLOOR
    whole = misfit.mean(1, keepdim=True)
    progress, behind = whole < _PROGRESS * least, whole > target
    # The first steps are strong, and undo some of the start. Any fall from there is progress.
    least = torch.where(progress | (behind & (whole > least)), whole, least)
    idle = torch.where(progress, 0, idle + 1)
    # Noise hides a gain from the misfit, so the loop goes on while the strength falls; unless it
    # began at a measured error, and is still behind.
    falling = (wanted < _FALL * v.detail).any(1, keepdim=True) & ~(behind & measured)
    done = ((idle >= _PATIENCE) & ~falling) | (detail.amax(1, keepdim=True) < ROUNDING)
    status = torch.where(done.flatten() & after.kept, int(Status.CONVERGED), after.status)
    v = v._replace(detail=detail)
    if best is not None:
        best = choose((whole < best_misfit).flatten(), v, best)
        best_misfit = best_misfit.minimum(whole)
    new = Watched(v, target, least, idle, best, best_misfit)
    return after.with_variables(new)._replace(status=status)


def _held_misfit(data: Data, misfit: Tensor) -> Tensor:
    assert data.rows.held is not None
    return typical_square(misfit, data.rows.held)

"""Grain, the fine detail that no prior explains, put back where the image has it.

A linear step spreads what the prior leaves of the data evenly over the image, calm parts and all.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._conjugate_gradients import ConjugateGradients
from torch_turboamp._tensors import signs
from torch_turboamp.denoisers import Noise
from torch_turboamp.solvers._loop import Run, State, first_state, iterate
from torch_turboamp.solvers._statistics import FLOOR, LEAST_SHARE, local_mean, mean_square
from torch_turboamp.solvers.linear import TOLERANCE, LinearStep
from torch_turboamp.solvers.problem import Data, Prior
from torch_turboamp.solvers.schemes.douglas_rachford import RELAXATION, Annealed
from torch_turboamp.solvers.schemes.vamp import ROUND_STEPS

# The grain's energy is averaged over squares of this side, twice: local against steady.
_SIDE = 7
# No pixel's variance is below this share of the mean, so that this many steps are enough.
_LEAST, _STEPS = 0.03, 5
# The grain is split from the image at this multiple of the denoiser's last variance. A higher one
# places more of it, and blurs what is not measured.
_STRENGTH = 1.5
# These rounds also blur, so they count half where placing moves this share of the grain's energy.
_HALF_MOVED = 0.05


class Grainy(NamedTuple):
    image: Tensor
    previous: Tensor
    noise: Noise
    parts: tuple[Tensor, Tensor]  # of the grain: measured, and not


def settle_grain(
    linear: LinearStep, prior: Prior, state: State[Annealed], noise: Noise, done: int, run: Run
) -> Tensor:
    """The image of ``state`` after more rounds than the ``done`` ones, with the same readings."""
    data, image = state.data, state.variables.image
    # Where whole pixels are measured, no weight on them moves anything to the others.
    probe = _project(linear, data, signs(image.shape[1:], image).expand_as(image))
    probe = probe * signs(image.shape[1:], image, stream=1)
    moves = mean_square(probe - _project(linear, data, probe)) > LEAST_SHARE * mean_square(probe)
    if linear.system.can_skip(moves):
        return image
    noise = noise._replace(covariance=_STRENGTH * noise.covariance, estimate=None)
    steps = min(ROUND_STEPS, run.iterations or ROUND_STEPS)
    # These steps do not see the readings, so a backward pass must not end among them.
    run = Run(run.iterations and steps, checkpoint=run.checkpoint)
    grainy = first_state(data, Grainy(image, image, noise, (image, image))).resumed(state.prior)
    for index in range(done, done + prior.denoiser.rounds):
        prior = replace(prior, plan=prior.denoiser.round_plan(image, index, index + 1))
        latest = grainy.variables.image
        grainy = grainy.resumed(
            prior.restart(latest, noise._replace(estimate=latest), grainy.prior)
        )
        grainy = iterate(partial(_step, linear, prior), grainy, steps, run)
    measured, moved = map(mean_square, grainy.variables.parts)
    weight = moves * moved / (moved + _HALF_MOVED * (measured + FLOOR))
    return image.lerp(grainy.variables.image, weight)


def _step(linear: LinearStep, prior: Prior, state: State[Grainy]) -> State[Grainy]:
    """smooth = clip(denoiser(image + relaxation (image - previous)))
    image  = smooth + placed(image - smooth)
    """
    v = state.variables
    ahead = v.image.lerp(v.previous, -RELAXATION)
    estimate = prior.step(ahead, v.noise._replace(estimate=ahead), state.prior)
    smooth = prior.clip(estimate.image, state.data)
    parts = placed(linear, state.data, v.image - smooth)
    new = Grainy(smooth + torch.add(*parts), v.image, v.noise, parts)
    return state._replace(variables=new, prior=estimate.state)


def placed(linear: LinearStep, data: Data, grain: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest image with the readings of ``grain``, as its measured part and the rest.

    placed = V P u, where P V P u = P grain; V is its local variance, and P the projection onto
    what is measured. The measured part is taken as it was, so that the readings do not change.
    """
    variance = local_mean(grain.square().mean(1, keepdim=True), _SIDE)
    variance = variance / (variance.mean((2, 3), keepdim=True) + FLOOR) + _LEAST
    project = partial(_project, linear, data)
    solver = ConjugateGradients(_STEPS, TOLERANCE, rank=3, stop_early=False)
    measured = project(grain)
    image = variance * solver.approach(lambda u: project(variance * u), measured)
    return measured, image - project(image)


def _project(linear: LinearStep, data: Data, x: Tensor) -> Tensor:
    """Onto what is measured. Rows far weaker than the rest are not held to their values."""
    system = linear.system
    dual = linear.dual(data, system.forward(x, data), LEAST_SHARE)
    return system.adjoint((1 + LEAST_SHARE) * dual, data)  # exact for rows of the mean energy

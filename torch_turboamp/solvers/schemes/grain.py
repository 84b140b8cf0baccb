"""Grain, the fine detail that no prior explains, put back where the image has it.

A linear step spreads what the prior leaves of the data evenly over the image, calm parts and all.
"""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp.denoisers import Noise
from torch_turboamp.operators._cg import conjugate_gradients
from torch_turboamp.solvers._loop import Run, iterate, resumed
from torch_turboamp.solvers.linear.lmmse import weigh
from torch_turboamp.solvers.problem.prior import Prior
from torch_turboamp.solvers.problem.system import FLOOR, Data, System, mean_square

# The grain's energy is averaged over squares of this side, twice: local against steady.
_SIDE = 7
# No pixel's variance is below this share of the mean, which keeps the steps few.
_LEAST, _STEPS, _TOLERANCE = 0.03, 5, 1e-3
# Rows far weaker than this are not held to their values.
_RIDGE = 1e-4
# The grain is split from the image at this multiple of the denoiser's last variance. A higher one
# places more of it, and blurs what is not measured.
_STRENGTH = 1.5
# The steps of a round, and their momentum: more of either gains less each time.
_ROUND_STEPS, _MOMENTUM = 2, 0.6
# Those rounds also blur, so they count only as far as placing moves the grain: by this share at
# most, and half of that where this much of the grain's energy is moved.
_MOST_WEIGHT, _HALF_MOVED = 0.85, 0.03


class Grainy(NamedTuple):
    data: Data
    noise: Noise
    image: Tensor
    previous: Tensor
    moved: Tensor
    status: Tensor
    prior: Any


def settle_grain(prior: Prior, state: Any, noise: Noise, done: int, run: Run) -> Tensor:
    """The image of ``state`` after more rounds than the ``done`` ones, with the same readings."""
    noise = noise._replace(covariance=_STRENGTH * noise.covariance, estimate=None)
    steps = min(_ROUND_STEPS, run.iterations or _ROUND_STEPS)
    run = replace(run, iterations=run.iterations and steps, callback=None, compile=False)
    images = state.image, state.image, torch.zeros_like(state.noise)
    grainy = Grainy(state.data, noise, *images, state.status, state.prior)
    for index in range(done, done + prior.denoiser.rounds):
        prior = replace(prior, plan=prior.denoiser.round_plan(state.image, index, index + 1))
        fresh = prior.restart(grainy.image, noise._replace(estimate=grainy.image), grainy.prior)
        grainy = iterate(partial(_step, prior), resumed(grainy._replace(prior=fresh)), steps, run)
    return state.image.lerp(
        grainy.image, _MOST_WEIGHT * grainy.moved / (grainy.moved + _HALF_MOVED)
    )


def _step(prior: Prior, state: Grainy) -> Grainy:
    """smooth = clip(denoiser(image + momentum (image - previous)))
    image  = smooth + placed(image - smooth)
    """
    ahead = state.image.lerp(state.previous, -_MOMENTUM)
    estimate = prior.step(ahead, state.noise._replace(estimate=ahead), state.prior)
    smooth = prior.clip(estimate.image, state.data)
    grain, moved = placed(prior.system, state.data, state.image - smooth)
    return state._replace(
        image=smooth + grain, previous=state.image, moved=moved, prior=estimate.state
    )


def placed(system: System, data: Data, grain: Tensor) -> tuple[Tensor, Tensor]:
    """The likeliest image with the readings of ``grain``, given its local variance V.

    placed = V P u, where P V P u = P grain, and P projects onto what is measured.
    What is left of that equation is added as it is, so that the readings do not change.
    The second result is the energy that goes to what is not measured, over that of the rest.
    """
    variance = grain.square().mean(1, keepdim=True)
    for _ in range(2):
        variance = F.avg_pool2d(variance, _SIDE, 1, _SIDE // 2, count_include_pad=False)
    variance = variance / (variance.mean((2, 3), keepdim=True) + FLOOR) + _LEAST

    def project(x: Tensor) -> Tensor:
        return system.adjoint(weigh(system, data, system.forward(x, data), _RIDGE), data)

    def apply(u: Tensor) -> Tensor:
        return project(variance * u.view_as(grain)).flatten(1)

    measured = project(grain).flatten(1)
    dual = conjugate_gradients(
        apply, measured, steps=_STEPS, tolerance=_TOLERANCE, stop_early=False
    )
    image = variance * dual.view_as(grain)
    unmeasured, measured = image - project(image), measured.view_as(grain)
    return measured + unmeasured, mean_square(unmeasured) / (mean_square(measured) + FLOOR)

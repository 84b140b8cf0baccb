"""The later stages of a denoiser, which refine the estimate of its first."""

from dataclasses import replace
from functools import partial

import torch

from torch_turboamp._tensors import choose
from torch_turboamp.solvers._base import Recovery
from torch_turboamp.solvers._loop import RUNNING, Run, State, V, iterate
from torch_turboamp.solvers._statistics import FLOOR, centred, mean_square
from torch_turboamp.solvers._status import Status, failed
from torch_turboamp.solvers.problem import Prior
from torch_turboamp.solvers.schemes.scheme import Stage

# The noise, over the image's variance, at which a refined image and its pilot count equally.
_EVEN_NOISE = 0.3


def refine(
    stage: Stage[V], prior: Prior, before: State[V], pilot: Recovery, run: Run
) -> tuple[State[V], Recovery]:
    """Rounds of a later stage, each started from the estimate of the last.

    The result is blended with the pilot as the noise grows, where patches come to match in their
    noise. An image on which the stage diverges keeps the pilot, and its status says so.
    """
    scheme, steps = stage.scheme, stage.round_steps(run)
    run, before = replace(run, iterations=run.iterations and steps), before._replace(prior=())
    state = before._replace(variables=stage.resume(before))
    for index in range(stage.rounds):
        prior = replace(prior, plan=prior.denoiser.round_plan(pilot.image, index, stage.rounds))
        noisy, noise = scheme.denoiser_input(state)
        fresh = prior.restart(noisy, noise, state.prior) if index else prior.start(noisy, noise)
        part = run.after(index * steps, stage.rounds * steps)
        part = part.before((stage.rounds - index - 1) * steps)
        state = iterate(partial(scheme.step, prior), state.resumed(fresh), steps, part)
        if not index:  # only rounding is left of such an image, and following it ruins gradients
            exact = state.status == int(Status.CONVERGED)
            if prior.system.can_skip(~exact):
                return before, pilot
    image, left = stage.result(prior, before, state, run)
    weight = pilot.noise / (pilot.noise + _EVEN_NOISE * mean_square(centred(pilot.image)) + FLOOR)
    weight = weight + prior.denoiser.keeps * (1 - weight)
    found = pilot._replace(
        image=image.lerp(pilot.image, weight),
        error=pilot.error * (left * (1 - weight) + weight)[:, 0],
        iterations=state.iterations,
    )
    plain = (pilot.status != RUNNING) & ~failed(pilot.status) & ~exact
    kept = pilot._replace(status=torch.where(plain, int(Status.UNREFINED), pilot.status))
    lost = (state.status == int(Status.DIVERGED)) | (pilot.status == int(Status.DIVERGED))
    return choose(lost | exact, (before, kept), (state._replace(prior=()), found))

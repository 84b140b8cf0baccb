"""The later stages of a denoiser, which refine the estimate of its first."""

from dataclasses import replace
from typing import Any

import torch

from torch_turboamp._tensors import choose
from torch_turboamp.solvers._base import Recovery
from torch_turboamp.solvers._loop import RUNNING, Run, iterate, resumed
from torch_turboamp.solvers._status import Status, failed
from torch_turboamp.solvers.noise.estimators import contrast
from torch_turboamp.solvers.problem.prior import Prior
from torch_turboamp.solvers.problem.system import FLOOR

# The noise, over the image's variance, at which a refined image and its pilot count equally.
_EVEN_NOISE = 0.3


def refine(
    scheme: Any, before: Any, pilot: Recovery, prior: Prior, run: Run
) -> tuple[Any, Recovery]:
    """Rounds of a later stage, each started from the estimate of the last.

    The result leans back to the pilot as the noise grows, where patches come to match in their
    noise. An image on which the stage diverges keeps the pilot, and its status says so.
    """
    count, steps = scheme.rounds(prior.denoiser.rounds)
    if run.iterations is not None:
        steps = min(steps, run.iterations)
        run = replace(run, iterations=steps)
    total = steps * count
    scheme, state = scheme.refine(before, prior, total)
    for index in range(count):
        prior = replace(prior, plan=prior.denoiser.round_plan(pilot.image, index, count))
        scheme, (noisy, noise) = replace(scheme, prior=prior), scheme.denoiser_input(state)
        fresh = prior.restart(noisy, noise, state.prior) if index else prior.start(noisy, noise)
        state = resumed(state._replace(prior=fresh))
        state = iterate(scheme.step, state, steps, run.after(index * steps, total))
        if not index:  # only rounding is left of such an image, and following it ruins gradients
            exact = state.status == int(Status.CONVERGED)
    image = scheme.refined(state, count, run)
    weight = pilot.noise / (pilot.noise + _EVEN_NOISE * contrast(pilot.image) + FLOOR)
    found = pilot._replace(
        image=image.lerp(pilot.image, weight),
        error=pilot.error * (scheme.error_ratio(before, state) * (1 - weight) + weight)[:, 0],
        iterations=state.iterations,
    )
    plain = (pilot.status != RUNNING) & ~failed(pilot.status)
    kept = pilot._replace(status=torch.where(plain, int(Status.UNREFINED), pilot.status))
    lost = (state.status == int(Status.DIVERGED)) | (pilot.status == int(Status.DIVERGED))
    kept = choose(exact, pilot, kept)
    return choose(lost | exact, (before, kept), (state._replace(prior=()), found))

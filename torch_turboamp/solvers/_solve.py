"""One solve, from the user's readings to the result."""

from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_turboamp._tensors import diagonal, mix
from torch_turboamp.denoisers import Denoiser, Posterior
from torch_turboamp.operators._probing import watch
from torch_turboamp.solvers._base import Known, Recovery, Solution
from torch_turboamp.solvers._contest import challenge, settle
from torch_turboamp.solvers._loop import Run, State, V, first_state, iterate
from torch_turboamp.solvers._parts import Options, Parts, pick_parts
from torch_turboamp.solvers._screen import invited
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.diagnostics.ambiguity import with_error_floor
from torch_turboamp.solvers.diagnostics.error import Error, error_map, measured_error
from torch_turboamp.solvers.diagnostics.record import conclude
from torch_turboamp.solvers.problem import Data, Prior, Route, System, normalise
from torch_turboamp.solvers.schemes.onsager import covariance
from torch_turboamp.solvers.schemes.refinement import refine


def solve(
    y: Tensor,
    system: System,
    route: Route,
    denoiser: Denoiser,
    options: Options,
    known: Known,
    run: Run,
) -> Solution:
    parts: Parts[Any] = pick_parts(system, route, options, known, run)
    weighting = known.likelihood.weigh(y, parts.variance_floor)
    data = normalise(system, route, y, weighting, known.start, parts.brightness)
    like = data.y.new_empty(0, data.rotation.shape[1], *system.shape)
    frames = system.frames if system.is_stack else 1
    denoiser = denoiser.under(route.white or not route.request.may_anneal, frames)
    first, *later = (Prior(system, d, d.plan(like), known.bounds) for d in denoiser.stages())
    stages = [parts.later(prior.denoiser.rounds) for prior in later if parts.later]
    lengths = [stage.rounds * stage.round_steps(run) for stage in stages]
    run = run.seen_as(partial(_users_image, system, route, data))
    state = _converge(parts, first, data, like, options.limit, run.before(sum(lengths)))

    fit = parts.scheme.finish(state)
    for safeguard in parts.safeguards:
        fit = safeguard(fit)
    error, posterior = measured_error(fit), None
    if run.details:
        error = parts.predict_error(fit)
        posterior = first.posterior(*parts.scheme.denoiser_input(state), state.prior)
    matrix = covariance(system, error.variance, fit.correction)
    found = Recovery(
        fit.image,
        with_error_floor(fit, matrix) if run.details else matrix,
        posterior.variance if posterior else None,
        fit.noise,
        fit.offset,
        state.iterations,
        *conclude(fit, parts.checks if run.checks else ()),
    )
    limited = parts.limit(found)
    rival = (
        challenge(parts.contest, first, fit, error, invited(parts, first, state, limited), run)
        if parts.contest
        else None
    )
    del fit  # a later stage needs the room
    for index, (stage, prior) in enumerate(zip(stages, later, strict=True), 1):
        state, found = refine(stage, prior, state, found, run.before(sum(lengths[index:])))
        limited = parts.limit(found)
    found = settle(limited, found.image, rival) if rival else limited
    return _report(system, route, data, found, error, posterior)


def _converge(
    parts: Parts[V], prior: Prior, data: Data, like: Tensor, limit: int, run: Run
) -> State[V]:
    """The first stage, whose first steps may use the denoiser's rough plan."""
    scheme, count = parts.scheme, parts.rough_steps
    rough = prior.denoiser.rough_plan(like) if count else None
    opening = prior if rough is None else replace(prior, plan=rough)
    state = first_state(data, scheme.start(data))
    state = state.resumed(opening.start(*scheme.denoiser_input(state)))
    if rough is not None:
        eager = replace(run, iterations=run.iterations and 1, compile=False)
        for index in range(count):  # no image stops on these
            part = eager.after(index, limit).before(
                run.iterations - index - 1 if run.iterations else 0
            )
            state = iterate(partial(scheme.step, opening), state, 1, part)
            state = state.resumed(state.prior)
        run, limit = run.after(count, limit), limit - count
        run = replace(run, iterations=run.iterations and limit)
    return iterate(partial(scheme.step, prior), state, limit, run)


def _users_image(system: System, route: Route, data: Data, image: Tensor) -> Tensor:
    image = image if route.field is None else image * route.field
    return system.to_operator(mix(data.rotation * data.scale, image))


def _report(
    system: System,
    route: Route,
    data: Data,
    found: Recovery,
    error: Error,
    posterior: Posterior | None,
) -> Solution:
    """A recovery in the user's channels and units; with a ``posterior``, in detail.

    The recovery's error is the mean of the variance map.
    """
    back = data.rotation * data.scale
    field = 1 if route.field is None else route.field
    image = _users_image(system, route, data, found.image)
    offset = back[:, :: system.planes, :: system.planes] @ found.offset
    worst = torch.where(found.status == int(Status.OUTLIERS), found.outliers.argmax(2)[:, 0], -1)
    plain = Solution(image, found.status, system.to_readings(offset)[..., 0], worst, found.outliers)
    if posterior is None or found.activity is None:
        watch(system.operator, system.maps, [image])
        return plain
    shape = error_map(error, mix(data.rotation.square(), found.activity)) * field
    variance = shape * diagonal(back @ found.error @ back.mT)[..., None, None]
    variance = variance.unflatten(1, (-1, 2)).sum(2) if system.complex_image else variance
    watch(system.operator, system.maps, [image, variance])

    def in_units(name: str, value: Tensor) -> Tensor:
        unit = data.scale.square().view(-1, *[1] * (value.ndim - 1))
        return value * unit if name.endswith("variance") else value

    noise = ((found.noise * route.row_energy)[:, 0] * data.scale.square())[:, 0] * system.parts
    return plain._replace(
        iterations=found.iterations,
        noise_variance=noise,
        noise_gain=torch.zeros_like(noise),
        variance=variance.reshape(image.shape),
        support=posterior.support,
        parameters={name: in_units(name, value) for name, value in posterior.parameters.items()},
    )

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
from torch_turboamp.solvers._loop import Run, State, V, first_state, iterate
from torch_turboamp.solvers._parts import Options, Parts, pick_parts
from torch_turboamp.solvers.diagnostics.ambiguity import with_error_floor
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
    data = normalise(system, route, y, known.likelihood.weigh(y), known.start, parts.brightness)
    like = data.y.new_empty(0, data.rotation.shape[1], *system.shape)
    first, *later = (Prior(system, d, d.plan(like), known.bounds) for d in denoiser.stages())
    state = _converge(parts, first, data, like, options.limit, run)

    fit = parts.scheme.finish(state)
    for safeguard in parts.safeguards:
        fit = safeguard(fit)
    variance = parts.predict_error(fit) if run.details else fit.error
    error = covariance(system, variance, fit.correction)
    posterior, verdict = None, conclude(fit, parts.checks if run.checks else ())
    if run.details:
        error = with_error_floor(fit, error)
        posterior = first.posterior(*parts.scheme.denoiser_input(state), state.prior)
    found = Recovery(fit.image, error, fit.noise, fit.offset, state.iterations, *verdict)
    del fit  # a later stage needs the room
    for prior in later:
        assert parts.later is not None
        state, found = refine(parts.later(prior.denoiser.rounds), prior, state, found, run)
    return _report(system, route, data, found, posterior)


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
            state = iterate(partial(scheme.step, opening), state, 1, eager.after(index, limit))
            state = state.resumed(state.prior)
        run, limit = run.after(count, limit), limit - count
        run = replace(run, iterations=run.iterations and limit)
    return iterate(partial(scheme.step, prior), state, limit, run)


def _report(
    system: System, route: Route, data: Data, found: Recovery, posterior: Posterior | None
) -> Solution:
    """A recovery in the user's channels and units; with a ``posterior``, in detail.

    The posterior gives the shape of the variance map, and the recovery's error its mean.
    """
    back = data.rotation * data.scale
    image = system.to_operator(mix(back, found.image))
    if posterior is None:
        watch(system.operator, system.maps, [image])
        return Solution(image, found.status)
    shape = mix(data.rotation.square(), posterior.variance)
    shape = shape / shape.mean((2, 3), keepdim=True).clamp_min(torch.finfo(shape.dtype).tiny)
    variance = shape * diagonal(back @ found.error @ back.mT)[..., None, None]
    variance = system.by_frame(variance).sum(3) if system.complex_image else variance
    watch(system.operator, system.maps, [image, variance])

    def in_units(name: str, value: Tensor) -> Tensor:
        unit = data.scale.square().view(-1, *[1] * (value.ndim - 1))
        return value * unit if name.endswith("variance") else value

    offset = back[:, :: system.planes, :: system.planes] @ found.offset
    return Solution(
        image,
        found.status,
        found.iterations,
        (found.noise[:, 0] * data.scale.square())[:, 0] * route.row_energy * system.parts,
        system.to_readings(offset)[..., 0],
        found.outlier,
        variance.reshape(image.shape),
        posterior.support,
        {name: in_units(name, value) for name, value in posterior.parameters.items()},
    )

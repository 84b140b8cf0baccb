"""Vector AMP, for any linear operator."""

from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import map_tensors, select
from torch_turboamp.denoisers import Denoiser
from torch_turboamp.denoisers._base import make_constant, read_constant
from torch_turboamp.operators import Operator
from torch_turboamp.solvers._base import Known, Solution, Solver, report
from torch_turboamp.solvers._loop import Run, iterate, resumed
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.problem.data import normalise
from torch_turboamp.solvers.problem.prior import Prior
from torch_turboamp.solvers.problem.probes import acts_as_iid, has_white_aliasing, hides_noise
from torch_turboamp.solvers.problem.system import Data, System
from torch_turboamp.solvers.schemes.douglas_rachford import Annealing
from torch_turboamp.solvers.schemes.refinement import refine
from torch_turboamp.solvers.schemes.unfactorised import Unfactorised
from torch_turboamp.solvers.schemes.vamp import MessagePassing

# Steps that message passing opens with on the denoiser's rough plan.
_ROUGH_STEPS = 2


class VAMP(Solver):
    """Alternates a denoiser with the best linear estimate, with adaptive damping.

    Operators whose aliasing is not white get an annealed form of the iteration, as does any image
    on which message passing diverges.

    Args:
        max_iterations: the most that an image gets.
        tolerance: an image stops when a step's squared size falls below this share of its error.
        factorise: factorise even a large matrix of i.i.d. entries, which needs none. That takes
            long, once, and then saves each image a few iterations.
        learnable: make the factor on the denoiser's noise level a parameter.
    """

    log_strength: float | Tensor
    factorise = False  # for solvers that were pickled without it

    def __init__(
        self,
        *,
        max_iterations: int = 60,
        tolerance: float = 0.035,
        factorise: bool = False,
        learnable: bool = False,
    ) -> None:
        super().__init__(max_iterations, tolerance)
        self.factorise = factorise
        make_constant(self, "log_strength", 0.0, learnable)

    def prepare(self, operator: Operator, like: Tensor) -> None:
        system, white = self._set_up(operator, like, uneven_noise=False, fixed_length=False)
        if white and not system.iid:
            hides_noise(system)

    def solve(
        self, y: Tensor, operator: Operator, denoiser: Denoiser, known: Known, run: Run
    ) -> Solution:
        uneven = known.noise is not None and known.noise.shape[2] > 1
        system, white = self._set_up(operator, y.real, uneven, run.iterations is not None)
        data = normalise(system, y, known.noise, decorrelate=True)
        solution = self._run(system, data, denoiser, known, run, white)
        if white and run.iterations is None and can_read(y):
            lost = (solution.status == Status.DIVERGED).nonzero()[:, 0]
            if len(lost):
                again = self._run(system, select(data, lost), denoiser, known, run, white=False)
                solution = map_tensors(lambda a, b: a.index_copy(0, lost, b), solution, again)
        return solution

    def _set_up(
        self, operator: Operator, like: Tensor, uneven_noise: bool, fixed_length: bool
    ) -> tuple[System, bool]:
        """The system, and whether its aliasing is white."""
        build = partial(
            System, operator, like, uneven_noise=uneven_noise, fixed_length=fixed_length
        )
        spare = not (self.factorise or uneven_noise or operator.white_aliasing is False)
        if spare and (energy := operator.centred_row_energy(like.dtype)) is not None:
            system = build(orthogonal=False, iid_energy=energy)
            if acts_as_iid(system):
                return system, True
        system = build(orthogonal=True)
        return system, has_white_aliasing(system)

    def _run(
        self, system: System, data: Data, denoiser: Denoiser, known: Known, run: Run, white: bool
    ) -> Solution:
        like = data.y.new_empty(0, data.rotation.shape[1], *system.shape)
        first, *later = (Prior(system, d, d.plan(like), known.bounds) for d in denoiser.stages())
        settings = read_constant(self.log_strength, like).exp(), self.tolerance, known.offset
        limit = run.iterations or self.max_iterations
        scheme: Any
        if not white:
            scheme = Annealing.make(system, first, settings, limit)
        elif system.iid:
            scheme = Unfactorised(system, first, *settings)
        else:
            scheme = MessagePassing(system, first, *settings, hides_noise(system))
        rough = first.denoiser.rough_plan(like) if white and limit > 2 * _ROUGH_STEPS else None
        state = _converge(scheme, scheme.start(data), rough, limit, run)
        found = scheme.finish(state, run)
        posterior = None
        if run.details:
            noisy, noise = scheme.denoiser_input(state)
            posterior = first.posterior(noisy, noise, state.prior)
        for prior in later:
            state, found = refine(scheme, state._replace(prior=()), found, prior, run)
        return report(system, data, found, posterior)


def _converge(scheme: Any, state: Any, rough_plan: Any, limit: int, run: Run) -> Any:
    if rough_plan is None:
        state = state._replace(prior=scheme.prior.start(*scheme.denoiser_input(state)))
        return iterate(scheme.step, state, limit, run)
    opening = replace(scheme, prior=replace(scheme.prior, plan=rough_plan), tolerance=0.0)
    eager = replace(run, iterations=run.iterations and _ROUGH_STEPS, compile=False).after(0, limit)
    state = _converge(opening, state, None, _ROUGH_STEPS, eager)
    run, limit = run.after(_ROUGH_STEPS, limit), limit - _ROUGH_STEPS
    run = replace(run, iterations=run.iterations and limit)
    return iterate(scheme.step, resumed(state), limit, run)

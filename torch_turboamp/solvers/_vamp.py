"""Vector AMP, for any linear operator."""

from functools import partial

from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp.denoisers._base import Denoiser, make_constant, read_constant
from torch_turboamp.operators import Operator
from torch_turboamp.operators._batched import PerImage
from torch_turboamp.solvers._base import Known, Solution, Solver
from torch_turboamp.solvers._loop import Run
from torch_turboamp.solvers._parts import Options, multiplies
from torch_turboamp.solvers._revisions import with_rows
from torch_turboamp.solvers._solve import solve
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.problem import Request, Route, System, find_route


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

    def prepare(self, operator: Operator, like: Tensor, *, even_noise: bool = True) -> None:
        self._route(operator, like, even_noise, fixed_length=False)

    def takes_together(self, operator: PerImage, like: Tensor, even_noise: bool) -> bool:
        """Annealing does. Where only probes can tell, the first image's stand for all."""
        if operator.white_aliasing is not None:
            return not operator.white_aliasing
        return not self._route(operator.alone(0), like, even_noise, False)[1].white

    def solve(
        self, y: Tensor, operator: Operator, denoiser: Denoiser, known: Known, run: Run
    ) -> Solution:
        fixed_length = run.iterations is not None
        rotated = known.likelihood.even and not multiplies(operator, known)
        system, route = self._route(operator, y.real, rotated, fixed_length)
        strength = read_constant(self.log_strength, y.real).exp()
        options = Options(strength, self.tolerance, run.iterations or self.max_iterations)
        solution = solve(y, system, route, denoiser, options, known, run)
        if not route.white or fixed_length or not can_read(y):
            return solution
        lost = (solution.status == Status.DIVERGED).nonzero()[:, 0]
        if not len(lost):
            return solution
        system, route = find_route(operator, y.real, route.request._replace(test="nothing"))
        run = run.seen_as(partial(solution.image.index_copy, 0, lost))
        again = solve(y[lost], system, route, denoiser, options, known.of(lost), run)
        return with_rows(solution, lost, again)

    def _route(
        self, operator: Operator, like: Tensor, even_noise: bool, fixed_length: bool
    ) -> tuple[System, Route]:
        """A rotation of the rows would correlate uneven noise."""
        if isinstance(operator, PerImage):
            return find_route(operator, like, Request("nothing", even_noise), fixed_length)
        spare = even_noise and not self.factorise and operator.white_aliasing is not False
        if spare and operator.centred_row_energy(like.dtype) is not None:
            system, route = find_route(operator, like, Request("iid"), fixed_length)
            if route.white:
                return system, route
        return find_route(operator, like, Request("aliasing", rotated=even_noise), fixed_length)

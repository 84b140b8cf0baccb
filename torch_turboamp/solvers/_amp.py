"""The paper's approximate message passing."""

import warnings
from typing import Literal

from torch import Tensor

from torch_turboamp._checks import can_read, check_choice
from torch_turboamp.denoisers._base import Denoiser, make_constant, read_constant
from torch_turboamp.operators import Operator
from torch_turboamp.solvers._base import Known, Solution, Solver
from torch_turboamp.solvers._loop import Run
from torch_turboamp.solvers._parts import Options
from torch_turboamp.solvers._solve import solve
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.problem import Request, find_route


class AMP(Solver):
    """AMP for a wide matrix of zero-mean i.i.d. entries. It warns on any other operator.

    Each iteration starts warm from the last; the denoiser says how often its tree is updated.

    Args:
        max_iterations: the most that an image gets.
        tolerance: an image stops when a step's squared size falls below this share of its error.
        variance: ``"residual"`` measures c as |z|^2 / M. ``"predicted"`` takes it from the
            posterior variances, as printed.
        damping: shorten the steps whenever the residual grows. The paper does not.
        learnable: make the factor on the denoiser's noise level a parameter.
    """

    joint_channels = False
    log_strength: float | Tensor

    def __init__(
        self,
        *,
        max_iterations: int = 100,
        tolerance: float = 0.03,
        variance: Literal["residual", "predicted"] = "residual",
        damping: bool = True,
        learnable: bool = False,
    ) -> None:
        super().__init__(max_iterations, tolerance)
        check_choice("variance", variance, ("residual", "predicted"))
        self.variance, self.damping = variance, damping
        make_constant(self, "log_strength", 0.0, learnable)

    def prepare(self, operator: Operator, like: Tensor, *, even_noise: bool = True) -> None:
        find_route(operator, like, Request("amp"))

    def solve(
        self, y: Tensor, operator: Operator, denoiser: Denoiser, known: Known, run: Run
    ) -> Solution:
        if len(denoiser.stages()) > 1:
            raise ValueError(f"{type(denoiser).__name__} has stages: use solvers.VAMP()")
        system, route = find_route(operator, y.real, Request("amp"), run.iterations is not None)
        if not route.white and can_read(y):
            warnings.warn(Status.UNSUITED_OPERATOR.message, RuntimeWarning, stacklevel=2)
        strength = read_constant(self.log_strength, y.real).exp()
        printed = self.variance == "predicted", self.damping
        options = Options(strength, self.tolerance, self.max_iterations, *printed)
        return solve(y, system, route, denoiser, options, known, run)

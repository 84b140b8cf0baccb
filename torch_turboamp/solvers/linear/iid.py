"""The linear step for a large matrix of i.i.d. entries."""

from dataclasses import dataclass

from torch import Tensor

from torch_turboamp.solvers.linear.iterative import ColdStart
from torch_turboamp.solvers.linear.step import Solved, Start
from torch_turboamp.solvers.problem import Data


@dataclass(frozen=True)
class IID(ColdStart):
    """correction = A^T (weights residual) / ratio

    The residual must carry its Onsager term, which does the work of the inverse over the
    iterations. The correction is then unbiased, whatever the ridge.
    """

    def solve(
        self,
        data: Data,
        residual: Tensor,
        weights: Tensor | None,
        ridge: Tensor,
        start: Start | None = None,
    ) -> Solved:
        weighted = residual / self.system.ratio
        weighted = weighted if weights is None else weighted * weights
        return Solved(self.system.adjoint(weighted, data), residual)

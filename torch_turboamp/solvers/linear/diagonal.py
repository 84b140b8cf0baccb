"""The linear step where A A^T is diagonal, or nearly: dual = residual / (gram + ridge)."""

from dataclasses import dataclass

from torch import Tensor

from torch_turboamp.solvers._statistics import EPSILON, FLOOR, inner
from torch_turboamp.solvers.linear.step import Moments, Solved, Start
from torch_turboamp.solvers.problem import Data, System


@dataclass(frozen=True)
class Diagonal:
    """Exact for orthogonal rows. With ``learned``, they are orthogonal at this point only.

    The other steps keep its ``dual``, as an approximation.
    """

    system: System
    learned: bool = False
    exact_ridge: float = EPSILON
    finished_ridge: float = 0.0

    def dual(self, data: Data, residual: Tensor, ridge: Tensor | float) -> Tensor:
        system, diagonal = self.system, data.rows.gram + ridge
        dual = residual / diagonal
        if self.learned:
            # This step adds zero, and carries the gradient of the off-diagonal part of K.
            left = residual - system.forward(system.adjoint(dual, data), data) - ridge * dual
            dual = dual + (left - left.detach()) / diagonal
        return dual

    def solve(
        self,
        data: Data,
        residual: Tensor,
        weights: Tensor | None,
        ridge: Tensor,
        start: Start | None = None,
    ) -> Solved:
        system, gram = self.system, data.rows.gram
        ridges = ridge if weights is None else ridge / (weights + FLOOR**2)
        dual = self.dual(data, residual, ridges)
        correction = system.adjoint(dual, data)
        if weights is not None or (start is not None and not start.wants_moments):
            return Solved(correction, ridges * dual)
        squares = dual.square()
        size = squares.sum(3, keepdim=True)
        if self.learned or system.maps.freedom is not None:
            energy = system.energy(correction)
        else:  # the same, without a pass over the image
            energy = inner(gram, squares) if gram.shape[3] > 1 else gram * size
        traces = inner(data.rows.powers, (gram + ridge).pow(-2)[:, :, :, None])
        moments = Moments.of(energy, size, traces, ridge, system.pixels)
        return Solved(correction, ridge * dual, moments)

    def invert(self, data: Data, residual: Tensor, ridge: Tensor) -> Tensor:
        gram = data.rows.gram
        kept = gram > FLOOR * gram.amax((2, 3), keepdim=True)  # weaker rows hold only rounding
        return self.system.adjoint(kept * self.dual(data, kept * residual, ridge + ~kept), data)

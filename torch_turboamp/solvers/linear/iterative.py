"""The linear step by conjugate gradients."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_turboamp._conjugate_gradients import ConjugateGradients
from torch_turboamp.solvers._statistics import LEAST_RIDGE, TINY, inner, total
from torch_turboamp.solvers.linear.diagonal import Diagonal
from torch_turboamp.solvers.linear.least_squares import TOLERANCE, LeastSquares, Point
from torch_turboamp.solvers.linear.step import Moments, Solved, Start
from torch_turboamp.solvers.problem import SPARE_ROWS, Data, Preconditioner, less

# Message passing serves only operators on which a solve takes fewer steps than this.
_COLD_STEPS = 40
# A warm step takes at most so many. It stops when its gradient is this share of the ridge's, or
# the next share of its first. A looser step lets noise into a lensless image.
WARM_STEPS, _LOOSE, _WARM_TOLERANCE = 8, 0.7, 0.01
# Below this ridge, the misfit of a warm step shows mostly that it is unfinished, which would pass
# for noise. So it may take this many times as long, unless spare rows show the noise.
_UNFINISHED, LONGER = 0.03, 4
# Data count as exact below this ridge, and are then fitted in at most so many steps.
NO_NOISE, _FULL_STEPS = 1e-3, 200


@dataclass(frozen=True)
class ColdStart(Diagonal):
    """Solves K dual = residual to its tolerance, and a probe beside it for the traces."""

    exact_ridge: float = NO_NOISE

    def solve(
        self,
        data: Data,
        residual: Tensor,
        weights: Tensor | None,
        ridge: Tensor,
        start: Start | None = None,
    ) -> Solved:
        system, rows, ridge = self.system, data.rows, _resolved(ridge)
        root = 1 if weights is None else weights.sqrt()
        weighted = data._replace(rows=rows._replace(weights=rows.weights * root))
        pair = torch.cat([residual * rows.freedom * root, rows.probe.expand_as(residual)], 1)
        dual, probe = self._solve(weighted, pair, torch.cat([ridge, ridge], 1)).chunk(2, 1)
        echo = self._gram(weighted, probe)
        traces = torch.stack([inner(probe, probe), inner(probe, echo), inner(echo, echo)], 3)
        correction = system.adjoint(dual, weighted)
        moments = Moments.of(
            system.energy(correction), inner(dual, dual), traces, ridge, system.pixels
        )
        misfit = ridge * dual if weights is None else residual - system.forward(correction, data)
        return Solved(correction, misfit, moments)

    def invert(self, data: Data, residual: Tensor, ridge: Tensor) -> Tensor:
        dual = self._solve(data, residual * data.rows.freedom, _resolved(ridge))
        return self.system.adjoint(dual, data)

    def _gram(self, data: Data, u: Tensor) -> Tensor:
        return self.system.forward(self.system.adjoint(u, data), data)

    def _solve(self, data: Data, b: Tensor, ridge: Tensor) -> Tensor:
        solver = ConjugateGradients(
            _COLD_STEPS, TOLERANCE, rank=2, stop_early=self.system.stop_early
        )
        return solver.solve(lambda u: self._gram(data, u).addcmul(ridge, u), b)


@dataclass(frozen=True, kw_only=True)
class WarmStart(Diagonal):
    """Takes a few steps for the correction, from the last. An offset in the data is refitted.

    Attributes:
        steps: a fixed number of them, for an operator that is known to need no more.
    """

    preconditioner: Preconditioner
    steps: int | None = None
    exact_ridge: float = NO_NOISE
    finished_ridge: float = _UNFINISHED

    def solve(
        self,
        data: Data,
        residual: Tensor,
        weights: Tensor | None,
        ridge: Tensor,
        start: Start | None = None,
    ) -> Solved:
        system, ones, ridge = self.system, data.flat.ones, self.system.per_plane(ridge)
        keep = data.rows.freedom if weights is None else data.rows.freedom * weights
        if start is None:
            zero = residual.new_zeros(len(residual), ridge.shape[1], *system.shape)
            start = Start(Solved(zero, residual), zero, zero, 0 * residual[:, :, 0, : system.parts])
        last = start.last
        refits = (
            not system.can_skip(start.offset) if last.response is None else last.drift is not None
        )
        if refits:
            found = start.offset != 0
            kept_ones = (keep * ones).flatten(2)
            size = inner(kept_ones, ones.flatten(2)).mT + TINY

        def drift(misfit: Tensor) -> Tensor:
            return found * (misfit.flatten(2) @ kept_ones.mT) / size

        def trust(misfit: Tensor) -> Tensor:
            return keep * (less(misfit, drift(misfit), ones) if refits else misfit)

        problem = LeastSquares(
            system, data, trust, self.preconditioner, ridge, profile=start.profile
        )
        # So small a ridge no longer clears the correction of what is unmeasured, so that fades.
        unfinished = (1 - ridge / _UNFINISHED).clamp_min(0)
        kept, response = 1 - unfinished / 2, 0 if last.response is None else last.response
        aim = Point(kept * last.correction, residual - kept[:, :: system.planes] * response)
        old = Point(start.image - start.extrinsic, last.misfit)
        point = problem.towards(old, aim, unfinished.amax(1, keepdim=True))
        steps, limit = self.steps or WARM_STEPS, None
        few = min(system.counts) < (1 + SPARE_ROWS / 2) * system.regions * system.area
        few = few and not self.steps
        if few and system.may_look(ridge) and (longer := self._is_longer(data, unfinished)).any():
            steps, limit = LONGER * steps, (steps, longer)
        small = _LOOSE * ridge * (aim.image - old.image)
        small = small if start.profile is None else small / start.profile
        correction, misfit = problem.descend(point, steps, _WARM_TOLERANCE, small, limit)
        if not refits:
            return Solved(correction, misfit, None, residual - misfit)
        more = drift(misfit)
        return Solved(correction, less(misfit, more, ones), None, residual - misfit, more)

    def invert(self, data: Data, residual: Tensor, ridge: Tensor) -> Tensor:
        system, freedom = self.system, data.rows.freedom
        ridge = system.per_plane(ridge.mean(2, keepdim=True)).clamp_min(LEAST_RIDGE)
        problem = LeastSquares(system, data, freedom.mul, self.preconditioner, ridge)
        correction = problem.minimise(residual, _FULL_STEPS)
        # On a residual that is mostly rounding, so many steps can do harm.
        left = residual - system.forward(correction, data)
        return correction.where(total(freedom * (left.square() - residual.square())) <= 0, 0)

    def _is_longer(self, data: Data, unfinished: Tensor) -> Tensor:
        """Long steps pay if a small ridge can be believed; unless spare rows show the noise."""
        longer = (unfinished > 0).any(1, keepdim=True)
        longer = longer & (data.rows.filled < (1 + SPARE_ROWS / 2) / self.system.ratio)
        return longer & (data.rows.trust >= 1) if data.noise is None else longer


def _resolved(ridge: Tensor) -> Tensor:
    """Where rows repeat, the dual is as large as 1 / ridge, and must not drown in its rounding."""
    return ridge.clamp_min(torch.finfo(ridge.dtype).eps ** 0.5)

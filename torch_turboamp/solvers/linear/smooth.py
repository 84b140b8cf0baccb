"""The smoothest image that nearly fits the data, and the offset that it cannot explain.

    J(x, offset) = sum trust (y - offset - A x)^2 + smoothness |grad x|^2

This is the posterior of a Gaussian image whose spectrum falls as 1 / frequency^2.
"""

from dataclasses import dataclass, replace

import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import diagonal, enlarge, map_tensors, select
from torch_turboamp.solvers._statistics import FLOOR, LEAST_DIFFERENCE, TINY, phase_in, total
from torch_turboamp.solvers.linear.iterative import LONGER, WARM_STEPS
from torch_turboamp.solvers.linear.least_squares import LeastSquares, Point
from torch_turboamp.solvers.linear.step import LinearStep
from torch_turboamp.solvers.problem import (
    EVIDENCE,
    Data,
    Route,
    Still,
    first_fit,
    fit_offset,
    is_plausible,
    less,
)

# More gives a start with less noise, and less detail.
_SMOOTHNESS = 0.02
# Below this share of the mean coverage, an area starts from the values around it.
_UNSEEN = 0.1
# The noise is read from what is finest in the fit, which fewer steps leave rough.
_STEPS = 12
# Noise rules a fit from this share of its detail.
_NOISY = 0.9


@dataclass(frozen=True)
class Smoother:
    """Smooth fits to the rows that are not held out."""

    linear: LinearStep
    route: Route

    def start(self, data: Data, offset: bool | None) -> tuple[Point, Tensor]:
        """The fit, and the offset (B, G, K) that it has left out."""
        system = self.linear.system
        level, rest, amount = first_fit(system, data, False)
        first = (self._still if system.is_stack else self._across_gaps)(data, rest)
        fit = self._problem(data).descend(first, _STEPS)
        if offset is not False:
            fit, amount = self._without_offset(data, fit, bool(offset))
            lifted = (amount @ data.flat.lift_level.flatten(2)).view(
                rest.shape[0], -1, system.regions
            )
            level = level - system.per_pixel(lifted[..., None])
        return Point(level + fit.image, fit.misfit), amount

    def fit_alike(self, data: Data, y: Tensor, steps: int = _STEPS) -> Point:
        """The fit to readings that all images share; made once, unless their rows differ.

        It is kept for later solves, under the number of its ``steps``.
        """
        weighted = data.rows.weights[0].numel() > 1
        common = data if weighted or data.rows.maps else select(data, slice(1))

        def make() -> Point:
            problem, readings = self._problem(common), y[: common.y.shape[0]]
            if self.linear.system.is_stack:
                return problem.descend(self._still(common, readings), steps)
            return problem.reference(readings, steps)

        fit = make() if weighted else self.route.remembered(("fit", steps), make)
        return map_tensors(lambda x: x.expand(data.y.shape[0], -1, -1, -1), fit)

    def fit_all(self, data: Data, y: Tensor, smoothness: Tensor) -> Point:
        """A fit to all rows, for comparison; ``smoothness`` (B, G, 1, 1) is held within limits."""
        data = data._replace(rows=data.rows._replace(held=None))
        weight = self.linear.system.per_plane(smoothness.clamp(_SMOOTHNESS, 1))
        return self._problem(data, weight).reference(y, _STEPS)

    def calm_down(self, data: Data, fit: Point, noise: Tensor, reference: Tensor) -> Point:
        """A smoother fit where noise rules this one; ``reference`` is the fit to unit noise."""
        system = self.linear.system
        detail = system.detail(fit.image)
        share = noise * system.detail(reference) / detail
        weight = phase_in(share, _NOISY)
        if system.can_skip(weight, before_loop=True):
            return fit
        wanted = noise / (detail * (1 - share).clamp_min(LEAST_DIFFERENCE))
        smoothness = system.per_plane(_SMOOTHNESS + weight * wanted)
        image, misfit = self._problem(data, smoothness).descend(fit, _STEPS)
        return Point(
            fit.image.lerp(image, system.per_plane(weight)), fit.misfit.lerp(misfit, weight)
        )

    def _without_offset(self, data: Data, fit: Point, certain: bool) -> tuple[Point, Tensor]:
        """``fit`` less the offset that minimises J, and that offset."""
        problem, rows = self._problem(data), total(_kept(data))[:, 0]
        # Images are not Gaussian, so an offset needs twice as many standard errors as in noise.
        evidence = None if certain else 2**2 * EVIDENCE

        def best(fit: Point, lift: Point) -> tuple[Tensor, Tensor]:
            size, whole = (diagonal(problem.cost(x, x))[:, None] for x in (lift, fit))
            amount, belief = fit_offset(
                problem.cost(fit, lift), size + TINY, whole.mT, rows, evidence
            )
            return amount, belief if certain else belief * is_plausible(data, amount)

        lift = self.fit_alike(data, data.flat.lift, WARM_STEPS)
        amount, belief = best(fit, lift)
        if self.linear.system.can_skip(belief, before_loop=True):
            return fit, belief * amount
        # An unfinished fit can mimic an offset, and misjudges a real one. So both fits go on.
        again, lift = (
            problem.descend(x, LONGER * _STEPS) for x in (_less(fit, amount, lift), lift)
        )
        again = _less(again, -amount, lift)
        amount, confirmed = best(again, lift)
        amount, used = belief * confirmed * amount, belief.amax((1, 2)).view(-1, 1, 1, 1)
        fit = map_tensors(lambda a, b: a.lerp(b, used), fit, _less(again, amount, lift))
        return fit, used[:, 0] * amount

    def _still(self, data: Data, y: Tensor) -> Point:
        """A stack's frames together may measure all, where each leaves wide gaps."""
        problem = replace(self._problem(data), preconditioner=Still(self.linear.system))
        return problem.reference(y, _STEPS // 2)

    def _across_gaps(self, data: Data, y: Tensor) -> Point:
        """A first fit that reaches what is not measured, as conjugate gradients would only slowly.

        It is the back-projection of ``y`` over that of a flat image, both blurred.
        """
        problem, flat = self._problem(data), data.flat.response.sum(1, keepdim=True)
        image, coverage = (problem.system.adjoint(problem.trust(x), data) for x in (y, flat))
        coverage = coverage.abs().mean(1, keepdim=True)
        coverage = coverage / (coverage.mean((2, 3), keepdim=True) + FLOOR)
        return problem.best_multiple(_interpolated(image, coverage), y)

    def _problem(self, data: Data, smoothness: Tensor | float = _SMOOTHNESS) -> LeastSquares:
        """Strong rows are evened out, which saves steps. Weak ones would bring noise."""
        linear, twice = self.linear, 2 * _kept(data)

        def trust(misfit: Tensor) -> Tensor:
            return twice * linear.dual(data, misfit, 1.0)

        return LeastSquares(linear.system, data, trust, self.route.preconditioner, smoothness, True)


def _kept(data: Data) -> Tensor:
    return data.rows.freedom if data.rows.held is None else data.rows.freedom - data.rows.held


def _interpolated(x: Tensor, weight: Tensor) -> Tensor:
    """Local means of x / weight, from as far around as it takes to find some weight."""
    height, width = x.shape[2:]
    window = min(2, height), min(2, width)
    x, weight = (F.avg_pool2d(t, window, ceil_mode=True) for t in (x, weight))
    if max(x.shape[2:]) > 1:
        x = x.add(_interpolated(x, weight), alpha=_UNSEEN)
    means = enlarge(x / (weight + _UNSEEN), 2, 2)[..., :height, :width]
    return F.avg_pool2d(F.pad(means, (1, 1, 1, 1), "replicate"), 3, 1)


def _less(fit: Point, amount: Tensor, lift: Point) -> Point:
    """The fit to readings less ``amount`` (B, G, K) of the lift."""
    groups, parts = amount.shape[1:]
    image = less(fit.image.unflatten(1, (groups, -1)), amount, lift.image.unflatten(1, (parts, -1)))
    return Point(image.flatten(1, 2), less(fit.misfit, amount, lift.misfit))

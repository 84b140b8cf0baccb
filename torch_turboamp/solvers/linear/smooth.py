"""The smoothest image that nearly fits the data, and the offset that it cannot explain.

    J(x, c) = sum trust (y - c - A x)^2 + smoothness |grad x|^2

This is the posterior of a Gaussian image whose spectrum falls as 1 / frequency^2.
"""

import math
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import diagonal, enlarge, map_tensors, select
from torch_turboamp.solvers.linear.least_squares import Effort, LeastSquares, Point
from torch_turboamp.solvers.linear.lmmse import weigh
from torch_turboamp.solvers.linear.preconditioner import Preconditioner
from torch_turboamp.solvers.problem.flat import combined, fit_flat
from torch_turboamp.solvers.problem.system import FLOOR, TINY, Data, System, ramp

# More gives a start with less noise, and less detail.
_SMOOTHNESS = 0.02
# Neighbouring planes are alike too. This weighs their difference beside that of two pixels.
_ACROSS_PLANES = 0.3
# Below this share of the mean coverage, an area starts from the values around it.
_UNSEEN = 0.1
# The noise is read from what is finest in the fit, which a looser one leaves rough.
_EFFORT = Effort(least=4, most=12, enough=1e-3)
# The fit to a unit offset starts with less, and goes on with more if there seems to be one.
_LIFT_EFFORT, _FULL_EFFORT = Effort(4, 8, enough=1e-3), Effort(4, 36, enough=1e-3)
# Fits that serve only as references get less on a stack, where they would outlast the iteration.
_STACK_EFFORT = Effort(least=4, most=4)
# Noise rules a fit as its share of the detail goes through this range. The image is taken to have
# at least this share.
_NOISY, _LEAST_DETAIL = (0.5, 0.8), 0.03
# With fewer rows than these, noise cannot be told well enough for that.
_ROWS_TO_TELL = (50.0, 150.0)
# Images are not Gaussian, so an offset needs more squared standard errors here than in noise.
_EVIDENCE = (80.0, 160.0)


class Start(NamedTuple):
    data: Data  # with the offset taken out
    image: Tensor
    misfit: Tensor
    offset: Tensor  # (B, G, K)


class Smoother:
    """Smooth fits to the rows where ``keep`` is one."""

    def __init__(self, system: System, preconditioner: Preconditioner, keep: Tensor) -> None:
        self.system, self.keep = system, keep * system.share
        self.frames = math.prod(system.operator.image_shape[:-2])
        self.preconditioner = preconditioner

    def start(self, data: Data, offset: bool | None) -> Start:
        level, rest, amount = fit_flat(self.system, data, data.y)
        fit = self._problem(data).descend(self._across_gaps(data, rest), _EFFORT)
        if offset is not False:
            _, ones, lift, lift_level, _ = data.nuisances
            fit, amount = self._without_offset(
                data, fit, self.fit_alike(data, lift, _LIFT_EFFORT), bool(offset)
            )
            level = level - self.system.spread(combined(amount, lift_level).flatten(1, 2))
            data = data._replace(y=data.y - combined(amount, ones))
        return Start(data, level + fit.image, fit.misfit, amount)

    def fit_alike(self, data: Data, y: Tensor, effort: Effort = _EFFORT) -> Point:
        """The fit to readings that all images share; made once, unless their weights differ."""
        count = len(data.y)
        common = data if data.weights[0].numel() > 1 else select(data, slice(1))
        effort = _STACK_EFFORT if self.system.stack(self.system.planes) else effort
        y = y.expand(count, -1, -1, -1)[: len(common.y)]
        zero = y.new_zeros(len(y), y.shape[1] * self.system.planes, *self.system.shape)
        fit = self._problem(common).descend(Point(zero, y), effort)
        return map_tensors(lambda x: x.expand(count, -1, -1, -1), fit)

    def calm_down(self, data: Data, fit: Point, noise: Tensor, reference: Tensor) -> Point:
        """A smoother fit where noise rules this one; ``reference`` is the fit to unit noise."""
        detail = mean_squared_gradient(self.system, fit.image)
        share = noise * mean_squared_gradient(self.system, reference) / detail
        weight = ramp(share, _NOISY) * ramp(self.keep.sum(), _ROWS_TO_TELL)
        if self.system.can_skip(weight):
            return fit
        wanted = noise / (detail * (1 - share).clamp_min(_LEAST_DETAIL))
        smoothness = self.system.per_plane(_SMOOTHNESS + weight * wanted)
        calmer = self._problem(data, smoothness).descend(fit, _EFFORT)
        return Point(
            fit.image.lerp(calmer.image, self.system.per_plane(weight)),
            fit.misfit.lerp(calmer.misfit, weight),
        )

    def _without_offset(
        self, data: Data, fit: Point, lift: Point, certain: bool
    ) -> tuple[Point, Tensor]:
        """``fit`` less the offset that minimises J, and that offset; ``lift`` fits a unit one."""
        amount, gate = self._offset(data, fit, lift, certain)
        if self.system.can_skip(gate):
            return fit, gate * amount
        # An unfinished fit can mimic an offset, and misjudges a real one. So both fits go on.
        used, problem = gate.amax((1, 2)).view(-1, 1, 1, 1), self._problem(data)
        again, lift = (problem.descend(x, _FULL_EFFORT) for x in (_less(fit, amount, lift), lift))
        again = _less(again, -amount, lift)
        amount, confirmed = self._offset(data, again, lift, certain)
        amount = gate * confirmed * amount
        fit = map_tensors(lambda a, b: a.lerp(b, used), fit, _less(again, amount, lift))
        return fit, used[:, 0] * amount

    def _offset(self, data: Data, fit: Point, lift: Point, certain: bool) -> tuple[Tensor, Tensor]:
        """The best offset, and the belief in it from 0 to 1, by its square over its variance."""
        problem, rows = self._problem(data), self.keep.sum()
        size = diagonal(problem.cost(lift, lift))[:, None] + TINY
        amount = problem.cost(fit, lift) / size
        explained, whole = amount.square() * size, diagonal(problem.cost(fit, fit))[..., None]
        evidence = rows * explained / ((whole - explained).clamp_min(0) + FLOOR * rows)
        return amount, torch.ones_like(amount) if certain else ramp(evidence, _EVIDENCE)

    def _across_gaps(self, data: Data, y: Tensor) -> Point:
        """A first fit that reaches what is not measured, as conjugate gradients would only slowly.

        It is the back-projection of ``y`` over that of a flat image, both blurred.
        """
        problem, flat = self._problem(data), data.response.sum(1, keepdim=True)
        image, coverage = (self.system.adjoint(problem.trust(x), data) for x in (y, flat))
        coverage = coverage.abs().mean(1, keepdim=True)
        coverage = coverage / (coverage.mean((2, 3), keepdim=True) + FLOOR)
        return problem.best_multiple(_interpolated(image, coverage), y)

    def _problem(self, data: Data, smoothness: Tensor | float = _SMOOTHNESS) -> LeastSquares:
        # Strong orthogonal rows are evened out, which saves steps. Weak ones would bring noise.
        gain = 1 if self.system.gram is None else 2

        def trust(misfit: Tensor) -> Tensor:
            return self.keep * gain * weigh(self.system, data, misfit, 1.0)

        across = 2 * _ACROSS_PLANES * (self.frames > 1)
        inverse = self.preconditioner.inverse(smoothness * across, smoothness)
        return LeastSquares(
            self.system, data, trust, lambda x: smoothness * self._rough(x), inverse
        )

    def _rough(self, x: Tensor) -> Tensor:
        rough = laplacian(x)
        if self.frames > 1:
            shape = -1, self.frames, self.system.planes // self.frames
            _add_curvature(rough.unflatten(1, shape), x.unflatten(1, shape), 2, _ACROSS_PLANES)
        return rough


def _interpolated(x: Tensor, weight: Tensor) -> Tensor:
    """Local means of x / weight, from as far around as it takes to find some weight."""
    height, width = x.shape[2:]
    x, weight = (
        F.avg_pool2d(t, (min(2, height), min(2, width)), ceil_mode=True) for t in (x, weight)
    )
    if max(x.shape[2:]) > 1:
        x = x.add(_interpolated(x, weight), alpha=_UNSEEN)
    means = enlarge(x / (weight + _UNSEEN), 2, 2)[..., :height, :width]
    return F.avg_pool2d(F.pad(means, (1, 1, 1, 1), "replicate"), 3, 1)


def _less(fit: Point, amount: Tensor, lift: Point) -> Point:
    """The fit to readings less ``amount`` (B, G, K) of the lift."""

    def subtract(a: Tensor, b: Tensor) -> Tensor:
        return a - combined(amount, b.unflatten(1, (amount.shape[2], -1))).flatten(1, 2)

    return map_tensors(subtract, fit, lift)


def mean_squared_gradient(system: System, image: Tensor) -> Tensor:
    """The detail (B, G, 1, 1) of each measured channel."""
    energy = gradient_energy(image).unflatten(1, (-1, system.planes)).mean(2)
    return energy.mean((2, 3), keepdim=True) + FLOOR


def laplacian(x: Tensor) -> Tensor:
    """The gradient of half the summed :func:`gradient_energy`."""
    total = torch.zeros_like(x)
    for dim in 2, 3:
        _add_curvature(total, x, dim)
    return total


def _add_curvature(total: Tensor, x: Tensor, dim: int, weight: float = 1.0) -> None:
    steps, count = x.diff(dim=dim), x.shape[dim] - 1
    total.narrow(dim, 1, count).add_(steps, alpha=weight)
    total.narrow(dim, 0, count).sub_(steps, alpha=weight)


def gradient_energy(x: Tensor) -> Tensor:
    return F.pad(x.diff(dim=2).square(), (0, 0, 0, 1)) + F.pad(x.diff(dim=3).square(), (0, 1))

"""Least squares with a quadratic penalty, solved for the image."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._conjugate_gradients import ConjugateGradients, Product
from torch_turboamp._tensors import dot
from torch_turboamp.solvers._statistics import TINY, laplacian, total
from torch_turboamp.solvers.problem import Data, Preconditioner, System

# A solve is finished at this share of its first residual: closer against slower.
TOLERANCE = 1e-3
# Warm starts of fewer steps than this zigzag, and the outer iteration then amplifies rounding.
_LEAST_STEPS = 3
# The residuals that conjugate gradients keep, at two images each: steadier against slower.
_MEMORY = 8
# A stack of more unknowns has no room for them.
_LARGE_STACK = 2**18
# Up to this many unknowns, a solve in double precision keeps them all, and so finishes exactly.
_FINISHED_SIZE = 2048
# The share of the steps that an operator with a left preconditioner needs.
_PRECONDITIONED = 0.65


class Point(NamedTuple):
    """An image x, and its misfit y - A x."""

    image: Tensor
    misfit: Tensor


@dataclass(frozen=True)
class LeastSquares:
    """J(x) = (y - A x) . trust(y - A x) + weight |x|^2, or if ``smooth``, weight |grad x|^2.

    The weight is a number or (B, C, 1, 1), and is divided by any ``profile`` (B, 1, H, W). The
    gradient runs across frames too.
    """

    system: System
    data: Data
    trust: Callable[[Tensor], Tensor]
    preconditioner: Preconditioner
    weight: Tensor | float
    smooth: bool = False
    memory: int = _MEMORY
    profile: Tensor | None = None

    def cost(self, a: Point, b: Point) -> Tensor:
        """J as a bilinear form between measured channels, (B, those of a, those of b)."""
        pairs = (a.misfit, self.trust(b.misfit)), (a.image, self._penalty(b.image))
        shapes = [(*point.misfit.shape[:2], -1) for point in (a, b)]
        first, second = (u.reshape(shapes[0]) @ v.reshape(shapes[1]).mT for u, v in pairs)
        return first + second

    def towards(self, point: Point, aim: Point, caution: Tensor) -> Point:
        """A move to ``aim``, which ``caution`` from 0 to 1 cuts short if the data are stiff."""
        size, response = total((aim.image - point.image).square()), aim.misfit - point.misfit
        length = (size + TINY) / (size + TINY + caution * total(response * self.trust(response)))
        return Point(point.image.lerp(aim.image, length), point.misfit.addcmul(length, response))

    def best_multiple(self, image: Tensor, y: Tensor) -> Point:
        """The multiple of ``image`` with the least J."""
        product = self._multiply(image)
        assert product.response is not None
        length = total(self.trust(product.response) * y) / product.curvature.clamp_min(TINY**0.5)
        return Point(length * image, y - length * product.response)

    def descend(
        self,
        point: Point,
        steps: int,
        tolerance: float = TOLERANCE,
        small: Tensor | None = None,
        limit: tuple[int, Tensor] | None = None,
    ) -> Point:
        """A few steps from ``point``; see :meth:`ConjugateGradients.run`."""
        gradient = self.system.adjoint(self.trust(point.misfit), self.data)
        solver = self._solver(steps, tolerance)
        limit = None if limit is None else (limit[0] * solver.steps // steps, limit[1])
        move, response = solver.run(
            self._multiply, gradient - self._penalty(point.image), small, limit
        )
        return Point(point.image + move, point.misfit - response)

    def reference(self, y: Tensor, steps: int, tolerance: float = TOLERANCE) -> Point:
        """A fit from zero that only serves for comparison, so that rounding in it does no harm."""
        zero = y.new_zeros(len(y), y.shape[1] * self.system.planes, *self.system.shape)
        return replace(self, memory=0).descend(Point(zero, y), steps, tolerance)

    def minimise(self, y: Tensor, steps: int) -> Tensor:
        """The image with the least J, and an implicit backward pass."""
        b, solver = self.system.adjoint(self.trust(y), self.data), self._solver(steps, TOLERANCE)
        if b.dtype == torch.float64 and (size := b[0].numel()) <= _FINISHED_SIZE:
            solver = replace(solver, steps=size, memory=size)
        return solver.solve(self._hessian, b)

    def _solver(self, steps: int, tolerance: float) -> ConjugateGradients:
        system, weight = self.system, self.weight
        across = 2 * weight * (system.frames > 1)  # the mean curvature across frames
        inverse = self.preconditioner.inverse(
            self.data.rows.preconditioner, *((across, weight) if self.smooth else (weight, 0))
        )
        if self.profile is not None:
            even, root = inverse, self.profile.sqrt()
            inverse = lambda x: root * even(root * x)  # noqa: E731
        steps = round(steps * _PRECONDITIONED) if system.maps.temper else steps
        memory = 0 if system.is_stack and system.unknowns > _LARGE_STACK else self.memory
        return ConjugateGradients(
            steps, tolerance, inverse, 3, TINY, memory, system.stop_early, _LEAST_STEPS
        )

    def _penalty(self, x: Tensor) -> Tensor:
        if self.smooth:
            dims = (-2, -1, 2) if self.system.frames > 1 else (-2, -1)
            x = laplacian(self.system.by_frame(x), dims).flatten(1, 3)
        return self.weight * (x if self.profile is None else x / self.profile)

    def _hessian(self, x: Tensor) -> Tensor:
        weighted = self.trust(self.system.forward(x, self.data))
        return self.system.adjoint(weighted, self.data) + self._penalty(x)

    def _multiply(self, x: Tensor) -> Product:
        response, penalty = self.system.forward(x, self.data), self._penalty(x)
        weighted = self.trust(response)
        curvature = dot(weighted, response, plus=dot(penalty, x))
        return Product(
            curvature, lambda: self.system.adjoint(weighted, self.data) + penalty, response
        )

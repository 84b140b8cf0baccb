"""Batched conjugate gradients, for the solvers, the pseudo-inverse and the baselines."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import Function, constant, dot, is_free_to_read

# On a GPU, the host asks after so many steps whether all systems are done. It must wait to know.
_STEPS_BETWEEN_WAITS = 16
# Rounding has taken over a long run whose squared residual has grown by this factor. It stops
# there, before it overflows.
_RUNAWAY = 1e6


class Product(NamedTuple):
    """What a matrix H makes of a direction d."""

    curvature: Tensor  # d . H d
    value: Callable[[], Tensor]  # H d, which the last step does not need
    response: Tensor | None = None  # any linear function of d that is wanted of the solution too


@dataclass(frozen=True)
class ConjugateGradients:
    """Solves H x = b for a positive definite H. Each system stops on its own residual.

    A warm start is a solve for the change: pass b - H start, and add the result to the start.

    Attributes:
        steps, tolerance: it stops after so many, or at this share of the first residual.
        precondition: a symmetric approximation to the inverse of H.
        rank: the last dimensions, which hold one system.
        floor: a squared residual or a curvature that counts as zero.
        memory: each new residual is made orthogonal to this many of the first. Without that,
            rounding grows tenfold a step along any eigenvector that the preconditioner misses.
        stop_early: False gives the same result with no host synchronisation.
        least: the steps before a small residual stops it, or rounding is cleared.
    """

    steps: int
    tolerance: float
    precondition: Function | None = None
    rank: int = 1
    floor: float = 0.0
    memory: int = 0
    stop_early: bool = True
    least: int = 1

    def solve(self, apply: Function, b: Tensor) -> Tensor:
        """x, for a run that reaches its tolerance; in double precision, the fourth power of that.

        The backward pass is implicit: it is one more solve, and no step is stored.
        """
        tolerance = self.tolerance**4 if b.dtype == torch.float64 else self.tolerance
        solver = replace(self, tolerance=tolerance, floor=0.0)

        def inverse(b: Tensor) -> Tensor:
            size = b.abs().amax(tuple(range(-self.rank, 0)), True)
            size = size.clamp_min(torch.finfo(b.dtype).tiny)
            return solver.approach(apply, b / size) * size

        with torch.no_grad():
            x = inverse(b)
        return x + _Implicit.apply(b - apply(x), inverse) if torch.is_grad_enabled() else x

    def approach(self, apply: Function, b: Tensor) -> Tensor:
        """x, for a run that may be cut short. Autograd follows its steps."""

        def multiply(direction: Tensor) -> Product:
            value = apply(direction)
            return Product(self._dot(direction, value), lambda: value)

        return self.run(multiply, b)[0]

    def run(
        self,
        multiply: Callable[[Tensor], Product],
        b: Tensor,
        small: Tensor | None = None,
        limit: tuple[int, Tensor] | None = None,
    ) -> tuple[Tensor, Tensor]:
        """x and its response. A system also stops at a residual as ``small``.

        A ``limit`` is a number of steps, and whether each system may go on beyond it.

        length    = (residual . filtered) / (direction . H direction)
        x         = x + length direction
        residual  = residual - length H direction,  filtered = precondition(residual)
        direction = filtered + direction (residual . filtered) / (the last of that)
        """
        precondition = self.precondition or (lambda x: x)
        residual, filtered = b, precondition(b)
        direction, energy = filtered, self._dot(b, filtered)
        target = self.tolerance**2 * energy + self.floor
        if small is not None:
            target = target + self._dot(small, precondition(small))
        x, response, never = torch.zeros_like(b), constant(0.0, energy), constant(math.inf, energy)
        active, first = energy > self.floor, energy
        history = _History(b, self.rank, min(self.memory, self.steps - 1))
        for step in range(1, self.steps + 1):
            product = multiply(direction)
            length = energy / product.curvature.where(
                active & (product.curvature > self.floor), never
            )
            x = torch.addcmul(x, length, direction)
            if product.response is not None:
                response = torch.addcmul(response, length, product.response)
            if step == self.steps:
                break
            previous = energy.where(active, never)
            history.add(residual, filtered, previous)
            residual = torch.addcmul(residual, length, product.value(), value=-1)
            residual = history.cleared(residual) if step > self.least else residual
            filtered = precondition(residual)
            energy = self._dot(residual, filtered)
            if limit is not None and step == limit[0]:
                target = target.where(limit[1], never)
            active = active & (energy > (target if step >= self.least else self.floor))
            if step >= _STEPS_BETWEEN_WAITS:
                active = active & (energy < _RUNAWAY * first)
            if self._may_look(step, energy) and not active.any():
                break
            direction = torch.addcmul(filtered, energy / previous, direction)
        return x, response

    def _may_look(self, step: int, x: Tensor) -> bool:
        due = step % _STEPS_BETWEEN_WAITS == 0 and can_read(x)
        return self.stop_early and (due or is_free_to_read(x))

    def _dot(self, a: Tensor, b: Tensor) -> Tensor:
        if a.is_complex():
            return (a.conj() * b).real.sum(tuple(range(-self.rank, 0)), keepdim=True)
        return dot(a, b, self.rank)


class _History:
    """The first residuals of real systems. In exact arithmetic it changes nothing."""

    def __init__(self, like: Tensor, rank: int, size: int) -> None:
        self.size, self.copied, self.dims = size, 0, tuple(range(-rank, 0))
        self.shape = math.prod(like.shape[:-rank]), math.prod(like.shape[-rank:])
        self.steps: list[tuple[Tensor, Tensor, Tensor]] = []
        self.residuals, self.filtered = like.new_empty(2, self.shape[0], size, self.shape[1])

    def add(self, residual: Tensor, filtered: Tensor, energy: Tensor) -> None:
        if len(self.steps) < self.size:
            self.steps.append((residual, filtered, energy))

    def cleared(self, residual: Tensor) -> Tensor:
        """residual - sum(earlier (residual . its filtered) / its energy)."""
        if residual.requires_grad or not self.steps:
            # Rounding grows in the backward pass too, unless that sees this. It stores no copies.
            overlaps = [(residual * z).sum(self.dims, True) / e for _, z, e in self.steps]
            for (earlier, _, _), overlap in zip(self.steps, overlaps, strict=True):
                residual = torch.addcmul(residual, overlap, earlier, value=-1)
            return residual
        for earlier, filtered, energy in self.steps[self.copied :]:
            self.residuals[:, self.copied] = earlier.reshape(self.shape)
            torch.div(
                filtered.reshape(self.shape), energy.view(-1, 1), out=self.filtered[:, self.copied]
            )
            self.copied += 1
        flat, used = residual.reshape(self.shape)[:, None], slice(self.copied)
        shares = flat @ self.filtered[:, used].mT
        return flat.baddbmm(shares, self.residuals[:, used], alpha=-1).view(residual.shape)


class _Implicit(torch.autograd.Function):
    """Zero, with the gradient of a symmetric solve."""

    @staticmethod
    def forward(ctx: Any, defect: Tensor, inverse: Function) -> Tensor:
        ctx.inverse = inverse
        return torch.zeros_like(defect)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.inverse(gradient), None

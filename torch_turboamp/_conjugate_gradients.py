"""Batched conjugate gradients, for the solvers, the pseudo-inverse and the baselines."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import Function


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
        limit: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """x and its response. A system also stops at a residual as ``small``, or at its ``limit``.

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
        x, response, active = torch.zeros_like(b), energy.new_zeros(()), energy > self.floor
        history = _History(b, self.rank, min(self.memory, self.steps - 1))
        for step in range(1, self.steps + 1):
            product = multiply(direction)
            active = active & (product.curvature > self.floor)
            length = _quotient(energy, product.curvature, active)
            x = torch.addcmul(x, length, direction)
            if product.response is not None:
                response = torch.addcmul(response, length, product.response)
            if step == self.steps:
                break
            history.add(residual, filtered, energy, active)
            residual = torch.addcmul(residual, length, product.value(), value=-1)
            residual = history.cleared(residual) if step > self.least else residual
            filtered = precondition(residual)
            previous, energy = energy, self._dot(residual, filtered)
            active = active & (energy > (target if step >= self.least else self.floor))
            active = active if limit is None else active & (limit > step)
            if self.stop_early and can_read(b) and not active.any():
                break
            direction = torch.addcmul(filtered, _quotient(energy, previous, active), direction)
        return x, response

    def _dot(self, a: Tensor, b: Tensor) -> Tensor:
        terms = (a.conj() * b).real if a.is_complex() else a * b
        return terms.sum(tuple(range(-self.rank, 0)), keepdim=True)


def _quotient(a: Tensor, b: Tensor, where: Tensor) -> Tensor:
    return a / torch.where(where, b, torch.inf)


class _History:
    """The first residuals of real systems. In exact arithmetic it changes nothing."""

    def __init__(self, like: Tensor, rank: int, size: int) -> None:
        self.size, self.copied, self.dims = size, 0, tuple(range(-rank, 0))
        self.shape = like.shape[:-rank].numel(), like.shape[-rank:].numel()
        self.steps: list[tuple[Tensor, Tensor, Tensor]] = []
        self.residuals, self.filtered = like.new_empty(2, self.shape[0], size, self.shape[1])

    def add(self, residual: Tensor, filtered: Tensor, energy: Tensor, active: Tensor) -> None:
        if len(self.steps) < self.size:
            self.steps.append((residual, filtered, torch.where(active, energy, torch.inf)))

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
            self.filtered[:, self.copied] = (filtered / energy).reshape(self.shape)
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

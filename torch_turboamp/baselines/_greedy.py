"""CoSaMP (Needell and Tropp, 2009) and its tree version (Baraniuk et al., 2010)."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torch_turboamp._checks import check_count
from torch_turboamp.baselines._base import energy, ratio
from torch_turboamp.baselines._dictionary import (
    Dictionary,
    WaveletBaseline,
    canvas_of,
    unit_scale,
)
from torch_turboamp.baselines._tree_approximation import tree_priority

# Least squares ends when its gradient has shrunk by this factor.
_GRADIENT_REDUCTION = 0.03
# The pursuit ends when the residual's energy falls by less than this fraction.
_LEAST_PROGRESS = 0.01


class CoSaMP(WaveletBaseline):
    """Compressive sampling matching pursuit on wavelet coefficients.

    Args:
        op: the operator.
        sparsity: K, the number of non-zero coefficients: one for all images, or one for each.
            The default is M / 8.
        iterations: the most pursuit steps. An image stops once its residual no longer falls.
        cg_steps: the most conjugate-gradient steps in each least-squares fit.
        levels, wavelet: the sparsifying transform.
    """

    def __init__(
        self,
        op: Any,
        sparsity: int | Sequence[int] | Tensor | None = None,
        *,
        iterations: int = 50,
        cg_steps: int = 10,
        levels: int = 4,
        wavelet: str = "haar",
    ) -> None:
        super().__init__(op, levels, wavelet)
        size = math.prod(canvas_of(self.op.image_shape, self.transform))
        if sparsity is None:
            sparsity = min(max(1, self.op.num_measurements // 8), size)
        self.sparsity = torch.as_tensor(sparsity).cpu()
        for value in self.sparsity.flatten().tolist():
            check_count("sparsity", value, most=size)
        self.iterations = check_count("iterations", iterations)
        self.cg_steps = check_count("cg_steps", cg_steps)

    def _priority(self, dictionary: Dictionary, coefficients: Tensor) -> Tensor:
        """Scores (B, N) whose K highest are the support of the best K-term approximation."""
        return coefficients.abs()

    def _support(self, dictionary: Dictionary, coefficients: Tensor, count: Tensor) -> Tensor:
        order = self._priority(dictionary, coefficients).argsort(descending=True, stable=True)
        kept = torch.arange(dictionary.size, device=count.device) < count
        return torch.empty_like(kept).scatter_(-1, order, kept)

    def _coefficients(self, dictionary: Dictionary, y: Tensor, leading: torch.Size) -> Tensor:
        sparsity, scale = self._sparsity_per_row(leading).to(y.device), unit_scale(y)
        y = y / scale
        estimate, residual = y.new_zeros(len(y), dictionary.size), y.clone()
        exact = (10 * torch.finfo(y.dtype).eps) ** 2 * energy(y)
        live = torch.arange(len(y), device=y.device)
        for iteration in range(self.iterations):
            current, count, before = estimate[live], sparsity[live], residual[live]
            proxy = dictionary.adjoint(before)
            merged = self._support(dictionary, proxy, 2 * count) | (current != 0)
            fit = current + _least_squares(dictionary, merged, before, proxy, self.cg_steps)
            pruned = fit * self._support(dictionary, fit, count)
            after = y[live] - dictionary.forward(pruned)
            better = (energy(after) < energy(before))[:, 0] | (iteration == 0)
            estimate[live[better]], residual[live[better]] = pruned[better], after[better]
            falling = energy(after) < (1 - _LEAST_PROGRESS) * energy(before)
            live = live[(falling & (energy(after) > exact[live]))[:, 0]]
            if not len(live):
                break
        return estimate * scale

    def _sparsity_per_row(self, leading: torch.Size) -> Tensor:
        given = self.sparsity.shape
        if given != leading[: len(given)]:
            raise ValueError(
                f"sparsity has shape {tuple(given)}, but the measurements' leading dimensions are "
                f"{tuple(leading)}. Give one number, or one for each image."
            )
        aligned = self.sparsity.reshape(*given, *[1] * (len(leading) - len(given)), 1)
        return aligned.expand(*leading, 1).reshape(-1, 1)


class ModelCS(CoSaMP):
    """Model-based CoSaMP, whose supports are connected subtrees of the wavelet quad-trees.

    The arguments are those of :class:`CoSaMP`. ``sparsity`` includes the approximation
    coefficients, which are taken first.
    """

    def _priority(self, dictionary: Dictionary, coefficients: Tensor) -> Tensor:
        return tree_priority(dictionary.pyramid(coefficients.square())).flatten()


def _least_squares(
    dictionary: Dictionary, support: Tensor, residual: Tensor, gradient: Tensor, steps: int
) -> Tensor:
    """The change on ``support`` that best explains ``residual``, by conjugate gradients.

    ``gradient`` is A^T residual. Rows leave the batch as they finish, since products are the cost.
    """
    change = torch.zeros_like(gradient)
    live = torch.arange(len(change), device=change.device)
    direction = gradient * support
    slope = energy(direction)
    target = _GRADIENT_REDUCTION**2 * slope
    for step in range(steps):
        measured = dictionary.forward(direction)
        length = ratio(slope, energy(measured))
        change[live] += length * direction
        if step == steps - 1:
            break
        residual = residual - length * measured
        gradient = dictionary.adjoint(residual) * support[live]
        previous, slope = slope, energy(gradient)
        direction = gradient + ratio(slope, previous) * direction
        going = (slope > target[live])[:, 0]
        live, direction, residual, slope = (t[going] for t in (live, direction, residual, slope))
        if not len(live):
            break
    return change

"""The linear step of message passing: the LMMSE correction A^T (A A^T + ridge)^-1 residual."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp.operators._cg import conjugate_gradients
from torch_turboamp.operators._maps import Function
from torch_turboamp.solvers.problem.system import Data, System, inner

# Keeps rows that measure next to nothing from amplifying rounding.
LEAST_RIDGE = 1e-8
# Conjugate gradients serve only operators on which they converge in fewer steps than this.
_CG_STEPS, _CG_TOLERANCE = 40, 1e-3
# A pseudo-inverse drops rows of less than this share of the greatest energy. An iterated one has
# this ridge instead.
_WEAKEST_ROW, _LOOSE_RIDGE = 1e-11, 1e-6
# Keeps the moments of a region that nothing measures finite.
_LEAST_TRACE = 1e-12


class Moments(NamedTuple):
    """Per region, with S = A A^T, K = S + ridge, and u = K^-1 residual.

    If the residual comes from an image error of variance v and noise of variance n, then
    E correction = v signal_trace + n cross_trace and E dual = v cross_trace + n noise_trace.
    """

    correction: Tensor  # |A^T u|^2
    dual: Tensor  # |u|^2
    misfit: Tensor  # residual . u
    gain: Tensor  # tr S K^-1
    signal_trace: Tensor  # tr S^2 K^-2
    cross_trace: Tensor  # tr S K^-2
    noise_trace: Tensor  # tr K^-2


def weigh(system: System, data: Data, residual: Tensor, ridge: Tensor | float) -> Tensor:
    """K^-1 residual where that is cheap, and otherwise the residual itself."""
    if data.spectrum is None:
        return residual
    diagonal = data.spectrum.gram + ridge
    dual = residual / diagonal
    if system.learned:
        # This step adds zero, and carries the gradient of the off-diagonal part of K.
        left = residual - system.forward(system.adjoint(dual, data), data) - ridge * dual
        dual = dual + (left - left.detach()) / diagonal
    return dual


def invert(system: System, data: Data, residual: Tensor, ridge: Tensor | float = 0.0) -> Tensor:
    """The least image that explains ``residual``, as far as rounding and a ``ridge`` allow."""
    if system.gram is None:
        ridge = torch.full_like(residual[:, :, :1, :1], _LOOSE_RIDGE) + ridge
        return correct(system, data, residual, ridge)[0]
    kept = system.gram > _WEAKEST_ROW * system.gram.max()
    dropped = (~kept).to(residual.dtype)
    return system.adjoint(kept * weigh(system, data, kept * residual, ridge + dropped), data)


def correct(system: System, data: Data, residual: Tensor, ridge: Tensor) -> tuple[Tensor, Moments]:
    """The correction (B, C, H, W) that ``residual`` calls for, and its moments."""
    if data.spectrum is None:
        dual, traces = _by_conjugate_gradients(system, data, residual, ridge)
    else:
        dual = weigh(system, data, residual, ridge)
        inverse_square = (data.spectrum.gram + ridge).pow(-2)
        traces = inner(data.spectrum.powers, inverse_square[:, :, :, None])
    noise, cross, signal = (traces + _LEAST_TRACE).unbind(3)
    correction = system.adjoint(dual, data)
    squares = dual.square()
    size = squares.sum(3, keepdim=True)
    if data.spectrum is None or system.learned or system.maps.freedom is not None:
        energy = system.energy(correction)
    else:
        gram = data.spectrum.gram
        energy = inner(gram, squares) if gram.shape[3] > 1 else gram * size
    misfit, gain = torch.addcmul(energy, ridge, size), torch.addcmul(signal, ridge, cross)
    return correction, Moments(energy, size, misfit, gain, signal, cross, noise)


def _by_conjugate_gradients(
    system: System, data: Data, residual: Tensor, ridge: Tensor
) -> tuple[Tensor, Tensor]:
    """Solves for a fixed probe beside each residual, to estimate the traces."""
    shape = (len(residual), 2 * residual.shape[1], *residual.shape[2:])
    ridge = torch.cat([ridge, ridge], 1)

    def gram(u: Tensor) -> Tensor:
        return system.forward(system.adjoint(u, data), data)

    def apply(u: Tensor) -> Tensor:
        u = u.view(shape)
        return torch.addcmul(gram(u), ridge, u).flatten(2)

    def solve(rhs: Tensor) -> Tensor:
        early = rhs.device.type == "cpu" or not system.fixed_length
        return conjugate_gradients(
            apply, rhs, steps=_CG_STEPS, tolerance=_tolerance(rhs), stop_early=early
        )

    rhs = torch.cat([residual * system.share, system.probe.expand_as(residual)], 1).flatten(2)
    with torch.no_grad():
        solution = solve(rhs)
    if torch.is_grad_enabled():
        solution = solution + _ImplicitGradient.apply(rhs - apply(solution), solve)
    dual, probe = solution.view(shape).chunk(2, 1)
    image = gram(probe)
    return dual, torch.stack([inner(probe, probe), inner(probe, image), inner(image, image)], 3)


def _tolerance(like: Tensor) -> float:
    return _CG_TOLERANCE if like.dtype == torch.float32 else _CG_TOLERANCE**4


class _ImplicitGradient(torch.autograd.Function):
    """Zero, with the gradient of a symmetric solve: no memory is spent on the CG steps."""

    @staticmethod
    def forward(ctx: Any, defect: Tensor, solve: Function) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(defect)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        size = gradient.abs().amax(-1, keepdim=True).clamp_min(torch.finfo(gradient.dtype).tiny)
        return ctx.solve(gradient / size) * size, None

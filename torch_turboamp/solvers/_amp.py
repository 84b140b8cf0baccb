"""The paper's approximate message passing."""

import warnings
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import can_read, check_choice
from torch_turboamp._tensors import diagonal
from torch_turboamp.denoisers._base import Denoiser, Noise, make_constant, read_constant
from torch_turboamp.operators import Operator
from torch_turboamp.solvers._base import Known, Recovery, Solution, Solver, report
from torch_turboamp.solvers._loop import RUNNING, Run, iterate, outcome
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.diagnostics.mismatch import of_residual
from torch_turboamp.solvers.problem.data import normalise
from torch_turboamp.solvers.problem.flat import fit_flat, without_offset
from torch_turboamp.solvers.problem.prior import Prior
from torch_turboamp.solvers.problem.probes import suits_amp
from torch_turboamp.solvers.problem.system import FLOOR, Data, System, mean_square

# The hyperpriors expect pixels in [0, 1], whose root mean square is about this.
_BRIGHTNESS = 0.5
# The residual's energy over its lowest so far, beyond which an image has diverged.
_WORST_SETBACK = 4.0
# A few coefficients can flip back and forth for ever while the error stands still. An image stops
# after this many steps of that.
_PATIENCE = 12
# Each growth of the residual shortens the steps by this factor, down to this length.
_SLOWING, _SLOWEST = 0.7, 0.2
# The rate of the paper's Gamma prior on the noise precision, whose shape is 1.
_NOISE_RATE = 1e-6
# A residual of less energy than this is rounding.
_ROUNDING = 100 * FLOOR


class _State(NamedTuple):
    data: Data
    image: Tensor  # mu, (B, C, H, W)
    noisy: Tensor  # xi, the denoiser's next input
    residual: Tensor  # z, with its Onsager term; damped
    offset: Tensor  # (B, 1, K)
    damped: Tensor  # mu, damped
    variance: Tensor  # c, (B,)
    error: Tensor  # the mean of v
    noise: Tensor  # sigma^2
    damping: Tensor  # the weight of a new iterate
    lowest: Tensor  # the least mean square of z so far
    idle: Tensor  # iterations since that fell
    iterations: Tensor
    status: Tensor
    kept: Tensor  # whether the last step was sound
    prior: Any


class AMP(Solver):
    """AMP for a wide matrix of zero-mean i.i.d. entries. It warns on any other operator.

    Each iteration starts warm from the last; the denoiser says how often its tree is updated.

    Args:
        max_iterations: the most that an image gets.
        tolerance: an image stops when a step's squared size falls below this share of its error.
        variance: ``"residual"`` measures c as |z|^2 / M. ``"predicted"`` takes it from the
            posterior variances, as printed.
        damping: shorten the steps whenever the residual grows. The paper does not.
        learnable: make the factor on the denoiser's noise level a parameter.
    """

    joint_channels = False
    log_strength: float | Tensor

    def __init__(
        self,
        *,
        max_iterations: int = 100,
        tolerance: float = 0.03,
        variance: Literal["residual", "predicted"] = "residual",
        damping: bool = True,
        learnable: bool = False,
    ) -> None:
        super().__init__(max_iterations, tolerance)
        check_choice("variance", variance, ("residual", "predicted"))
        self.variance, self.damping = variance, damping
        make_constant(self, "log_strength", 0.0, learnable)

    def prepare(self, operator: Operator, like: Tensor) -> None:
        suits_amp(System(operator, like, orthogonal=False))

    def solve(
        self, y: Tensor, operator: Operator, denoiser: Denoiser, known: Known, run: Run
    ) -> Solution:
        if len(denoiser.stages()) > 1:
            raise ValueError(f"{type(denoiser).__name__} has stages: use solvers.VAMP()")
        system = System(operator, y.real, orthogonal=False, fixed_length=run.iterations is not None)
        suited = suits_amp(system)
        if not suited and can_read(y):
            warnings.warn(Status.UNSUITED_OPERATOR.message, RuntimeWarning, stacklevel=2)
        noise = None if known.noise is None else known.noise.mean(2, keepdim=True)
        data = _dim(normalise(system, y, noise, decorrelate=False))
        plan = denoiser.plan(data.y.new_empty(0, system.planes, *system.shape))
        scheme = _Iteration(
            self, system, Prior(system, denoiser, plan, known.bounds), known.offset, data
        )
        state = iterate(scheme.step, scheme.start(data), self.max_iterations, run)

        found = scheme.finish(state)
        if not suited:
            diverged = found.status == Status.DIVERGED
            found = found._replace(
                status=torch.where(diverged, found.status, int(Status.UNSUITED_OPERATOR))
            )
        elif run.checks:
            # With its Onsager term z samples the error fairly, but of what is left unmeasured only.
            residual = state.residual * (1 - scheme.ratio) ** -0.5
            identified = torch.zeros_like(found.noise, dtype=torch.bool)
            found = of_residual(
                system, data, found, residual, found.noise, identified, known.offset
            )
        posterior = None
        if run.details:
            posterior = scheme.prior.posterior(state.noisy, scheme.noise(state), state.prior)
        return report(system, data, found, posterior)


class _Iteration:
    """The rows have unit norm here, where the paper's columns do: hence each ``ratio``."""

    def __init__(
        self, solver: AMP, system: System, prior: Prior, offset: bool | None, data: Data
    ) -> None:
        self.solver, self.system, self.prior, self.offset = solver, system, prior, offset
        self.strength = read_constant(solver.log_strength, data.y).exp()
        self.ratio = system.ratio

    def noise(self, state: _State) -> Noise:
        variance = (state.variance * self.strength)[:, None].expand(-1, self.system.planes)
        return Noise(torch.diag_embed(variance), None, state.data.basis)

    def start(self, data: Data) -> _State:
        level, residual, offset = fit_flat(self.system, data, data.y, self.offset)
        image = level.expand(-1, -1, *self.system.shape).contiguous()
        power = residual.square().mean((1, 2, 3))
        count = torch.zeros_like(power, dtype=torch.int64)
        state = _State(
            data=data,
            image=image,
            noisy=image + self.system.adjoint(residual / self.ratio, data),
            residual=residual,
            offset=offset,
            damped=image,
            variance=power / self.ratio + FLOOR,
            error=power,
            noise=torch.zeros_like(power) if data.noise is None else data.noise.flatten(),
            damping=torch.ones_like(power),
            lowest=power,
            idle=count,
            iterations=count,
            status=count + RUNNING,
            kept=count == 0,
            prior=(),
        )
        return state._replace(prior=self.prior.start(state.noisy, self.noise(state)))

    def step(self, state: _State) -> _State:
        """image    = denoiser(noisy, variance)
        residual = y - offset - A image + residual mean(divergence) / ratio
        noisy    = image + A^T residual / ratio
        variance = max(mean(residual^2), mean(divergence) variance) / ratio

        The residual and the image move towards these values by ``damping``.
        """
        system, solver, data, ratio = self.system, self.solver, state.data, self.ratio
        estimate = self.prior.step(state.noisy, self.noise(state), state.prior)
        image, slope = self.prior.clip(estimate.image, data), diagonal(estimate.divergence).mean(1)
        residual = system.residual(image, data).addcmul(
            slope.view(-1, 1, 1, 1), state.residual, value=1 / ratio
        )
        residual, offset = without_offset(system, data, residual, self.offset)

        damping = state.damping
        if solver.damping:
            grew = (mean_square(residual) > mean_square(state.residual)).flatten()
            damping = torch.where(grew, (_SLOWING * damping).clamp_min(_SLOWEST), damping)
        residual = torch.lerp(state.residual, residual, damping.view(-1, 1, 1, 1))
        damped = torch.lerp(state.damped, image, damping.view(-1, 1, 1, 1))

        power, error = mean_square(residual).flatten(), slope * state.variance
        noise = state.noise
        if data.noise is None:
            half = system.rows / 2
            noise = (_NOISE_RATE * ratio + half * (power - error).clamp_min(0)) / (1 + half)
        # Under orthonormal rows the residual can fall below the error, which overfits the image.
        variance = power.maximum(error) if solver.variance == "residual" else noise + error
        advanced = state._replace(
            image=image,
            noisy=damped.add(system.adjoint(residual, data), alpha=1 / ratio),
            residual=residual,
            offset=offset,
            damped=damped,
            variance=variance / ratio + FLOOR,
            error=error,
            noise=noise,
            damping=damping,
            iterations=state.iterations + 1,
            prior=estimate.state,
        )
        return self._with_status(state, advanced, power)

    def finish(self, state: _State) -> Recovery:
        # The residual is a better measure of the error than a prior that fits only roughly.
        given = 0 if state.data.noise is None else state.noise
        error = torch.maximum(state.variance * self.ratio - given, state.error)
        covariance = torch.diag_embed(error[:, None].expand(-1, self.system.planes))
        return Recovery.of(state, state.image, covariance, state.noise.view(-1, 1, 1, 1))

    def _with_status(self, state: _State, advanced: _State, power: Tensor) -> _State:
        """An image has settled when its move is small beside ``power``, the residual's."""
        tolerance = self.solver.tolerance
        moved = mean_square(advanced.image - state.image).flatten()
        settled = (moved < tolerance * (power + _ROUNDING)) & (state.iterations > 1)
        idle = torch.where(power < (1 - tolerance) * state.lowest, 0, state.idle + 1)
        settled = settled | ((idle >= _PATIENCE) & (tolerance > 0))
        kept = power < _WORST_SETBACK * (state.lowest + _ROUNDING)
        lowest, status = torch.minimum(state.lowest, power), outcome(state, settled, kept)
        return advanced._replace(lowest=lowest, idle=idle, status=status, kept=kept)


def _dim(data: Data) -> Data:
    return data._replace(
        y=data.y * _BRIGHTNESS,
        noise=None if data.noise is None else data.noise * _BRIGHTNESS**2,
        scale=data.scale / _BRIGHTNESS,
        basis=data.basis / _BRIGHTNESS,
    )

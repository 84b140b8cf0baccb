"""Message passing proper, for operators whose aliasing is white."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import (
    add_mixed,
    constant,
    diagonal,
    identity,
    summed,
    whitening,
)
from torch_turboamp.denoisers import Estimate, Noise
from torch_turboamp.solvers._base import Recovery, covariance
from torch_turboamp.solvers._loop import RUNNING, Run, outcome
from torch_turboamp.solvers.diagnostics import mismatch as _verdict
from torch_turboamp.solvers.diagnostics.ambiguity import (
    doubt_few,
    settle_noise,
    shrink_to_linear,
    with_error_floor,
)
from torch_turboamp.solvers.linear.lmmse import LEAST_RIDGE, correct, weigh
from torch_turboamp.solvers.noise import estimators as _noise
from torch_turboamp.solvers.problem.flat import combined, fit_flat
from torch_turboamp.solvers.problem.prior import Prior
from torch_turboamp.solvers.problem.system import FLOOR, TINY, Data, System, inner, total

# The residual undervalues the non-local stage's steps, so those are not damped.
_SHORTEST_STEP, _SHORTEST_REFINING_STEP, _LONGEST_STEP = 0.2, 1.05, 1.2
# Below this ratio they would overshoot, and slow down as its square root.
_UNDAMPED_RATIO = 0.125
# The residual's energy over its lowest so far, beyond which an image has diverged. For that stage,
# it is over the energy at the stage's start.
_WORST_SETBACK, _WORST_REFINING_SETBACK = 1.3, 3.0
# That stage takes short rounds, and this many for each that is asked: the second number below this
# ratio, where more of them pay.
_ROUND_STEPS, _MORE_ROUNDS, _LOW_RATIO = 2, (5 / 3, 2), 0.17
# It fits part of the residual, so half its apparent gain in dB is believed, up to this.
_MOST_REFINED = 0.3
# Below the first error, relative to the image's mean square, setbacks come from rounding. So do
# moves below the second.
_EXACT, _ROUNDING = 1e-7, 1e-9
# A matrix counts as square within this share of its columns.
_SQUARE = 0.02
# Learned noise starts at this share of the contrast: high enough for a stable first step.
_FIRST_NOISE = 1e-2
# Beyond this ratio of noise to error the correction would vanish into rounding.
_MOST_RIDGE = 1e4
# What is removed as noise does not matter below this share of the error that is left.
_FAINT_NOISE = 0.03
# Differences of two measured variances are kept above these shares of the larger one.
LEAST_ERROR, _LEAST_INPUT_VARIANCE, _LEAST_PROFILE = 0.03, 1e-3, 1e-4
# A denoiser that passes its input unchanged has no message; this keeps the inverse finite.
_LEAST_SLACK = 1e-6
# Late steps gain less for their size, so the tolerance grows by itself in this many.
_PATIENCE = 5
# An image whose error is below this share of its contrast is a sparse one, which gains for longer.
# Its tolerance falls with its error, to the second share at the least.
_ACCURATE, _MOST_TIGHTENED = 7e-3, 0.1
# Hues are learned in many small steps, so joint channels get a tolerance this much tighter.
_HUE_PATIENCE = 4


class Messages(NamedTuple):
    """The state after a linear step. The estimate is ``extrinsic + correction``."""

    data: Data
    extrinsic: Tensor  # (B, C, H, W), the denoiser's message to the linear step
    correction: Tensor  # (B, C, H, W)
    residual: Tensor  # y - offset - A extrinsic
    offset: Tensor  # (B, G, K)
    share: Tensor  # (B, G, R, 1), the fraction of the extrinsic's error that the correction removes
    error: Tensor  # (B, G, R, 1), the variance of that error
    input_variance: Tensor  # (B, G, R, 1), of the error in the denoiser's next input
    noise: Tensor  # (B, 1, 1, 1), the variance of the measurement noise
    spread: Tensor  # (B, G, R, 1), of the singular values: 0 if noise cannot be told by them
    setback: Tensor  # (B,), the residual's energy over its lowest so far
    iterations: Tensor  # (B,)
    status: Tensor  # (B,)
    kept: Tensor  # (B,), whether the last step was sound
    prior: Any  # the denoiser's state

    @property
    def image(self) -> Tensor:
        return self.extrinsic + self.correction

    @property
    def ridge(self) -> Tensor:
        return (self.noise / self.error).clamp(LEAST_RIDGE, _MOST_RIDGE)


class Move(NamedTuple):
    """What a step has done to the residual, (B,)."""

    size: Tensor  # the energy of its change
    growth: Tensor  # the factor on its energy


@dataclass(frozen=True)
class MessagePassing:
    """VAMP with a variance, an Onsager coefficient and a step length for each region."""

    system: System
    prior: Prior
    strength: Tensor
    tolerance: float
    offset: bool | None
    hidden_noise: bool = False  # whether only the image can tell the noise
    refining: bool = False
    damping: float = 1.0  # a factor on the step length

    def start(self, data: Data) -> Messages:
        level, residual, offset = fit_flat(self.system, data, data.y, self.offset)
        extrinsic = level.expand(-1, -1, *self.system.shape).contiguous()
        error = residual.square().mean(3, keepdim=True) + FLOOR
        noise = _FIRST_NOISE * error.mean((1, 2), True) if data.noise is None else data.noise
        count = torch.zeros(len(extrinsic), dtype=torch.int64, device=extrinsic.device)
        one = extrinsic.new_ones(len(extrinsic))
        variances = error, error, error, noise, torch.zeros_like(error)
        tracking = one, count, count + RUNNING, count == 0
        state = Messages(data, extrinsic, extrinsic, residual, offset, *variances, *tracking, ())
        return self._first_step(state)

    def refine(
        self, state: Messages, prior: Prior, steps: int
    ) -> tuple["MessagePassing", Messages]:
        """Go on with another denoiser, and with the noise that has been learned."""
        damping = min(1, self.system.ratio / _UNDAMPED_RATIO) ** 0.5
        scheme = replace(self, prior=prior, tolerance=0.0, refining=True, damping=damping)
        return scheme, state._replace(setback=torch.ones_like(state.setback))

    def rounds(self, asked: int) -> tuple[int, int]:
        """The rounds of a later stage, and the steps of each."""
        return round(asked * _MORE_ROUNDS[self.system.ratio < _LOW_RATIO]), _ROUND_STEPS

    def refined(self, state: Messages, rounds: int, run: Run) -> Tensor:
        """The image that a later stage ends with."""
        return state.image

    def denoiser_input(self, state: Messages) -> tuple[Tensor, Noise]:
        """noisy = extrinsic + correction / share, which is the image plus white noise."""
        system, profile = self.system, None
        noisy = self._unbiased(state.extrinsic, state.correction, state.share)
        variance = state.input_variance
        if system.regions > 1:
            variance = (variance * system.portions).sum(2, keepdim=True)
            least = constant(_LEAST_PROFILE, variance)
            profile = system.spread(torch.addcdiv(least, state.input_variance, variance))
        sample = noisy - state.extrinsic if noisy.shape[1] > 1 else noisy
        scaled = covariance(system, variance, sample) * self.strength
        estimate = state.extrinsic if self.refining else None
        return noisy, Noise(scaled, profile, state.data.basis, True, estimate)

    def step(self, state: Messages) -> Messages:
        """message = (I - divergence)^-1 (denoiser(noisy) - divergence noisy) + level
        extrinsic   = extrinsic + length (message - extrinsic)

        The level, and the offset, are refitted to the message's residual. That flat prior keeps
        operators that measure the mean outright from ringing.
        """
        system, data = self.system, state.data
        _, message, learned = self._denoise(state)
        fit = fit_flat(system, data, system.residual(message, data), self.offset)
        change = fit.rest - state.residual
        ridge = state.ridge
        length, move = self._line_search(state, change, ridge)
        moved = state._replace(
            extrinsic=torch.lerp(state.extrinsic, message + fit.level, system.spread(length)),
            residual=torch.addcmul(state.residual, length, change),
            offset=torch.lerp(
                state.offset, fit.offset, length.mean(2) if system.regions > 1 else length[:, :, 0]
            ),
            prior=learned,
        )
        return self._with_status(state, self._linear_step(moved, ridge), move)

    def finish(self, state: Messages, run: Run) -> Recovery:
        system, data, left = self.system, state.data, self._error_left(state)
        y = data.y - combined(state.offset, data.nuisances.ones)
        image = shrink_to_linear(system, data, y, state.image, state.noise, white=True)
        found = Recovery.of(state, image, covariance(system, left, state.correction), state.noise)
        identified = state.spread.mean((1, 2), keepdim=True) >= _noise.IDENTIFYING_SPREAD
        if not system.iid:  # whose noise estimate has no part in the image
            removed = total(state.ridge.square() * state.share * state.error)
            sure = identified | (removed < _FAINT_NOISE * total(left))
            # The weakest rows of a square matrix hold so little that they can pass for noise.
            sure = sure.flatten() & (abs(system.ratio - 1) >= _SQUARE)
            found = settle_noise(system, data, y, found, sure, state.error)
        found = doubt_few(system, data, found)
        if run.details:
            found = with_error_floor(system, data, found, identified)
        if not run.checks:
            return found
        residual = self._fair_residual(state)
        return _verdict.of_residual(
            system, data, found, residual, state.ridge, identified, self.offset
        )

    def error_ratio(self, before: Messages, after: Messages) -> Tensor:
        """What a later stage leaves of the error."""
        first, second = (total(self._error_left(state)) + FLOOR for state in (before, after))
        return (second / first).clamp(_MOST_REFINED, 1).sqrt()

    def _error_left(self, state: Messages) -> Tensor:
        return state.error * (1 - state.share).clamp_min(0)

    def _fair_residual(self, state: Messages) -> Tensor:
        """One whose variance is that of the extrinsic's error and the noise."""
        return state.residual

    def _denoise(self, state: Messages) -> tuple[Tensor, Tensor, Any]:
        """The denoiser's input, its message, and its next state."""
        noisy, noise = self.denoiser_input(state)
        estimate = self.prior.step(noisy, noise, state.prior)
        estimate = estimate._replace(image=self.prior.clip(estimate.image, state.data))
        return noisy, self._extrinsic(noisy, noise, estimate), estimate.state

    def _with_status(self, state: Messages, advanced: Messages, move: Move) -> Messages:
        """An image has settled when its move is small beside its error, and fails on a setback."""
        system, tolerance = self.system, self.tolerance
        if state.extrinsic.shape[1] > 1 and system.regions == 1:
            tolerance = tolerance / _HUE_PATIENCE
        explained = total(state.error * state.share * system.pixels).flatten()
        slope = tolerance / (_ACCURATE * system.rows * system.regions)
        least = constant(_MOST_TIGHTENED * tolerance, explained)
        first = torch.addcdiv(least, explained, state.data.contrast.flatten(), value=slope)
        first = first.clamp_max(tolerance)
        bar = torch.addcmul(first, first, state.iterations, value=1 / _PATIENCE)
        rounding = _ROUNDING * system.rows * system.regions * bool(tolerance or self.refining)
        settled = move.size < torch.addcmul(constant(rounding, bar), bar, explained)
        setback, worst = state.setback * move.growth, _WORST_REFINING_SETBACK
        if not self.refining:
            setback, worst = setback.clamp_min(1), _WORST_SETBACK
        kept, exact = setback < worst, _largest(state.error) < _EXACT
        return advanced._replace(
            setback=setback,
            iterations=state.iterations + 1,
            status=outcome(state, settled, kept, exact),
            kept=kept,
        )

    def _line_search(self, state: Messages, change: Tensor, ridge: Tensor) -> tuple[Tensor, Move]:
        """length = -(change . K^-1 residual) / (change . K^-1 change), with K = A A^T + ridge.

        The residual measures the error of a message, and is linear in it. So the search has this
        closed form, and costs no product with the operator. The length is (B, 1, R, 1).
        """
        system, channels = self.system, change.shape[1]
        pair = torch.cat([state.residual, change], 1)
        weighted = weigh(
            system, state.data, pair, ridge.repeat(1, 2, 1, 1) if channels > 1 else ridge
        )
        pair, weighted = (x.unflatten(1, (2, channels)) for x in (pair, weighted))
        energy, slope, _, curvature = (
            inner(pair[:, :, None], weighted[:, None]).flatten(1, 2).unbind(1)
        )
        energy = energy + FLOOR * system.rows
        descent, stiffness = slope, curvature
        if energy.shape[1] > 1:  # each channel counts by its own error
            descent, stiffness = summed(slope / energy, 1), summed(curvature / energy, 1)
        shortest = _SHORTEST_REFINING_STEP if self.refining else _SHORTEST_STEP
        length = (descent / (-TINY - stiffness)).clamp(shortest, _LONGEST_STEP)
        length = length if self.damping == 1 else length * self.damping
        size = total(length.square() * curvature)
        gain = torch.add(size, total(length * slope), alpha=2)
        growth = torch.addcdiv(constant(1.0, gain), gain, total(energy))
        return length, Move(size.flatten(), growth.flatten())

    def _unbiased(self, extrinsic: Tensor, correction: Tensor, share: Tensor) -> Tensor:
        return torch.addcdiv(
            extrinsic, correction, self.system.spread(self.system.per_plane(share))
        )

    def _first_step(self, state: Messages) -> Messages:
        return self._linear_step(state, state.ridge)

    def _linear_step(self, state: Messages, ridge: Tensor) -> Messages:
        """correction     = A^T (A A^T + noise / error)^-1 residual
        error          = (|correction|^2 - noise cross_trace) / signal_trace
        input_variance = |correction|^2 / (gain share) - error

        The traces are those of :class:`Moments`.
        """
        system = self.system
        correction, moments = correct(system, state.data, state.residual, ridge)
        share = moments.gain / system.pixels
        whole = moments.correction / (moments.gain * share)
        noise, spread = state.noise, state.spread
        if state.data.noise is None and not self.refining:
            if self.hidden_noise:
                noisy = self._unbiased(state.extrinsic, correction, share)
                seen = _noise.from_aliased_image(
                    system, state.data, noisy, state.extrinsic, whole, moments
                )
            else:
                seen, spread = _noise.from_spectrum(system, moments)
            noise = _noise.combine(seen)
        energy = torch.addcmul(moments.correction, noise, moments.cross_trace, value=-1)
        energy = energy.maximum(LEAST_ERROR * moments.correction)
        error = torch.addcdiv(constant(FLOOR, energy), energy, moments.signal_trace)
        return state._replace(
            correction=correction,
            share=share,
            error=error,
            input_variance=(whole - error).maximum(
                torch.add(constant(FLOOR, whole), whole, alpha=_LEAST_INPUT_VARIANCE)
            ),
            noise=noise,
            spread=spread,
        )

    def _extrinsic(self, noisy: Tensor, noise: Noise, estimate: Estimate) -> Tensor:
        """noisy + (I - divergence)^-1 (image - noisy), whose error is new to the input."""
        system, removed = self.system, estimate.image - noisy
        if estimate.local_divergence is not None:
            sums = system.sum_regions(estimate.local_divergence)
            slack = torch.addcdiv(constant(1.0, sums), sums, system.pixels, value=-1)
            return torch.addcmul(noisy, system.spread(_inverse(slack)), removed)
        divergence, planes = estimate.divergence, system.planes
        if planes > 1:  # the operator mixes the planes' errors, so they share one coefficient
            blocks = divergence.unflatten(2, (-1, planes)).unflatten(1, (-1, planes))
            divergence = system.per_plane_matrix(blocks.diagonal(dim1=2, dim2=4).mean(3))
        unit = identity(divergence)
        slack = unit - divergence
        if len(unit) == 1:
            return add_mixed(noisy, _inverse(slack), removed)
        # The normal equations, in units of each channel's noise. An LU would synchronise a GPU.
        size = diagonal(noise.covariance).sqrt()[..., None]
        slack = slack * size.mT / size
        factor = whitening(slack.mT @ slack + _LEAST_SLACK * unit)
        return add_mixed(noisy, factor.mT @ factor @ slack.mT * size / size.mT, removed)


def _inverse(slack: Tensor) -> Tensor:
    return slack / torch.addcmul(constant(_LEAST_SLACK, slack), slack, slack)


def _largest(statistic: Tensor) -> Tensor:
    """(B,), over channels and regions."""
    return statistic.amax((1, 2, 3)) if statistic[0].numel() > 1 else statistic.flatten()

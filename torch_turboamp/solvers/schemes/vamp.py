"""Vector approximate message passing, for operators whose aliasing is white."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import choose, constant, summed
from torch_turboamp.denoisers import Noise
from torch_turboamp.solvers._loop import Run, State
from torch_turboamp.solvers._statistics import (
    FLOOR,
    LEAST_DIFFERENCE,
    LEAST_RIDGE,
    LEAST_SHARE,
    MOST_NOISE,
    ROUNDING,
    TINY,
    inner,
    total,
    with_faint_channels_raised,
)
from torch_turboamp.solvers.diagnostics.record import Fit
from torch_turboamp.solvers.noise import Estimator, from_spectrum
from torch_turboamp.solvers.problem import Data, Prior, fit_flat
from torch_turboamp.solvers.schemes import onsager
from torch_turboamp.solvers.schemes.scheme import RUNAWAY, SHORTEST_STEP, Settings, Stage
from torch_turboamp.solvers.schemes.warm import first_message

# The longest step. The residual undervalues a later stage's steps, so those have the second length
# at the least.
_LONGEST_STEP, _SHORTEST_LATER_STEP = 1.2, 1.05
# Below this ratio they would overshoot, and shorten as its square root.
_UNDAMPED_RATIO = 0.125
# A later stage takes rounds of this many steps, and this many for each round that is asked. Below
# this ratio, two pay.
ROUND_STEPS, _ROUNDS, _LOW_RATIO = 2, 1.7, 0.17
# It fits part of the residual, so half its apparent gain in dB is believed, up to this.
_MOST_REFINED = 0.3
# The residual's energy over its lowest so far, beyond which an image has diverged.
_WORST_SETBACK = 1.3
# Below this error, setbacks come from rounding.
_EXACT = 1e-7
# Learned noise starts at this share of the contrast: high enough for a stable first step.
_FIRST_NOISE = 1e-2
# No region is taken to be calmer than this share of the mean: steadier against exact on flat ones.
_LEAST_PROFILE = 1e-4
# From this spread on, the singular values alone show the noise.
_TELLING_SPREAD = 0.1
# Late steps gain less for their size, so the tolerance grows by itself in this many.
_PATIENCE = 5
# An image whose error is below this share of its contrast is a sparse one, which gains for longer.
# Its tolerance falls with its error, to the second share at the least.
_ACCURATE, _MOST_TIGHTENED = 7e-3, 0.1
# Hues are learned in many small steps, so joint channels get a tolerance this much tighter.
_HUE_PATIENCE = 4
# Below this damping the prior stops learning, since its states would drift on for no gain.
_LEARNING_DAMPING = 0.5


class Messages(NamedTuple):
    """The variables after a linear step. Statistics are (B, G, R, 1)."""

    extrinsic: Tensor  # (B, C, H, W), the denoiser's extrinsic mean, damped
    correction: Tensor  # the linear step's, to that
    residual: Tensor  # y - offset - A extrinsic
    offset: Tensor  # (B, G, K)
    share: Tensor  # the fraction of the extrinsic mean's error that the correction removes
    error: Tensor  # the variance of that error
    input_variance: Tensor  # of the error in the denoiser's next input
    noise: Tensor  # (B, 1, 1, 1), the variance of the measurement noise
    spread: Tensor  # of the singular values, or zero if the noise does not rest on them
    setback: Tensor  # (B,), the residual's energy over its lowest so far

    @property
    def image(self) -> Tensor:
        return self.extrinsic + self.correction

    @property
    def ridge(self) -> Tensor:
        return (self.noise / self.error).clamp(LEAST_RIDGE, MOST_NOISE)

    @property
    def error_left(self) -> Tensor:
        return self.error * (1 - self.share).clamp_min(0)


@dataclass(frozen=True)
class MessagePassing(Settings):
    """VAMP with a variance, an Onsager coefficient and a step length for each region.

    Attributes:
        rounding: a move of less energy in each row has settled, whatever the error.
        shortest, damping: the least step length, and a factor on it.
        setbacks: the least that is remembered, and the one at which an image has diverged.
        guides: whether the denoiser gets the extrinsic mean as its estimate of the image.
    """

    rounding: float = ROUNDING
    estimator: Estimator = from_spectrum
    shortest: float = SHORTEST_STEP
    damping: float = 1.0
    setbacks: tuple[float, float] = 1.0, _WORST_SETBACK
    guides: bool = False

    def start(self, data: Data) -> Messages:
        image, residual, offset = first_message(self.system, data, self.offset)
        error = with_faint_channels_raised(residual.square().mean(3, keepdim=True)) + FLOOR
        noise = _FIRST_NOISE * error.mean((1, 2), True) if data.noise is None else data.noise
        zero, one = torch.zeros_like(error), error.new_ones(error.shape[0])
        first = Messages(image, image, residual, offset, zero, error, error, noise, zero, one)
        return self._linear_step(data, first, first.ridge)

    def later(self, asked: int) -> Stage[Messages]:
        """With the noise as it has been learned, and setbacks counted from the stage's start."""
        ratio = self.system.ratio
        scheme = replace(
            self,
            tolerance=0.0,
            rounding=ROUNDING,
            learns_noise=False,
            shortest=_SHORTEST_LATER_STEP,
            damping=min(1, ratio / _UNDAMPED_RATIO) ** 0.5,
            setbacks=(0.0, RUNAWAY),
            guides=True,
        )
        rounds = 2 * asked if ratio < _LOW_RATIO else round(_ROUNDS * asked)
        return Stage(scheme, rounds, ROUND_STEPS, _without_setback, _refined)

    def denoiser_input(self, state: State[Messages]) -> tuple[Tensor, Noise]:
        """noisy = extrinsic + correction / share, which is the image plus white noise."""
        system, v, profile = self.system, state.variables, None
        noisy = v.extrinsic.addcdiv(v.correction, system.per_pixel(system.per_plane(v.share)))
        variance = system.mean_of_regions(v.input_variance)
        if system.regions > 1:
            profile = system.per_pixel(v.input_variance / variance + _LEAST_PROFILE)
        sample = noisy - v.extrinsic if noisy.shape[1] > 1 else noisy
        covariance = onsager.covariance(system, variance, sample) * self.strength
        guide = v.extrinsic if self.guides else None
        return noisy, Noise(covariance, profile, state.data.basis, True, guide)

    def step(self, prior: Prior, state: State[Messages]) -> State[Messages]:
        """message   = (I - divergence)^-1 (denoiser(noisy) - divergence noisy) + level
        extrinsic = extrinsic + length (message - extrinsic)

        The level, and the offset, are refitted to the message's residual. That flat prior keeps
        operators that measure the mean outright from ringing.
        """
        system, data, v = self.system, state.data, state.variables
        _, message, learned = self._denoise(prior, state)
        fit = fit_flat(system, data.flat, system.residual(message, data), self.offset)
        change, ridge = fit.rest - v.residual, v.ridge
        length, move, growth = self._line_search(data, v.residual, change, ridge)
        moved = v._replace(
            extrinsic=v.extrinsic.lerp(message + fit.level, system.per_pixel(length)),
            residual=v.residual.addcmul(length, change),
            offset=v.offset.lerp(
                fit.offset, length.mean(2) if system.regions > 1 else length[:, :, 0]
            ),
        )
        return self._judged(state, self._linear_step(data, moved, ridge), learned, move, growth)

    def finish(self, state: State[Messages]) -> Fit:
        v = state.variables
        trust = (v.spread.mean((1, 2), keepdim=True) >= _TELLING_SPREAD).to(v.noise.dtype)
        variances = v.ridge, v.error, v.error_left, v.noise, trust
        rows = (self._unseen(v),) * 3
        return Fit(
            self.linear,
            state.data,
            v.image,
            v.correction,
            *variances,
            v.offset,
            *rows,
            state.status,
        )

    def _unseen(self, v: Messages) -> Tensor:
        """A residual whose variance is that of the extrinsic mean's error and the noise."""
        return v.residual

    def _denoise(self, prior: Prior, state: State[Messages]) -> tuple[Tensor, Tensor, object]:
        """The denoiser's input, its message, and its next state."""
        noisy, noise = self.denoiser_input(state)
        estimate = prior.step(noisy, noise, state.prior)
        estimate = estimate._replace(image=prior.clip(estimate.image, state.data))
        return noisy, onsager.message(self.system, noisy, noise, estimate), estimate.state

    def _line_search(
        self, data: Data, residual: Tensor, change: Tensor, ridge: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """length = -(change . K^-1 residual) / (change . K^-1 change), with K = A A^T + ridge.

        The residual measures the error of a message, and is linear in it, so the search costs no
        product with the operator. Beside the length (B, 1, R, 1) come the energy (B,) of the move,
        and the factor on that of the residual.
        """
        pair = torch.stack([residual, change], 1)
        ridges = ridge.repeat(1, 2, 1, 1) if ridge.shape[1] > 1 else ridge
        duals = self.linear.dual(data, pair.flatten(1, 2), ridges).view_as(pair)
        energy, slope, _, curvature = (
            inner(pair[:, :, None], duals[:, None]).flatten(1, 2).unbind(1)
        )
        energy = with_faint_channels_raised(energy) + FLOOR * self.system.rows
        top, bottom = slope, curvature
        if energy.shape[1] > 1:  # each channel counts by its own error
            top, bottom = summed(slope / energy, 1), summed(curvature / energy, 1)
        length = (top / (-TINY - bottom)).clamp(self.shortest, _LONGEST_STEP)
        length = length if self.damping == 1 else length * self.damping
        move = total(length.square() * curvature)
        growth = 1 + move.add(total(length * slope), alpha=2) / total(energy)
        return length, move.flatten(), growth.flatten()

    def _linear_step(self, data: Data, v: Messages, ridge: Tensor) -> Messages:
        """correction     = A^T (A A^T + ridge)^-1 residual
        error          = (|correction|^2 - noise cross_trace) / signal_trace
        input_variance = unbiased - error

        The traces and the rest are those of :class:`Moments`.
        """
        solved, noise, spread = self.linear.solve(data, v.residual, None, ridge), v.noise, None
        if self.learns_noise:
            noise, spread = self.estimator(self.system, data, v.extrinsic, solved)
        m = solved.moments
        assert m is not None
        signal = m.correction.addcmul(noise, m.cross_trace, value=-1)
        floor = constant(FLOOR, signal)
        error = floor.addcdiv(signal.maximum(LEAST_DIFFERENCE * m.correction), m.signal_trace)
        variance = (m.unbiased - error).maximum(floor.add(m.unbiased, alpha=LEAST_SHARE))
        return v._replace(
            correction=solved.correction,
            share=m.share,
            error=with_faint_channels_raised(error),
            input_variance=with_faint_channels_raised(variance),
            noise=noise,
            spread=v.spread if spread is None else spread,
        )

    def _judged(
        self, state: State[Messages], new: Messages, learned: object, move: Tensor, growth: Tensor
    ) -> State[Messages]:
        """An image has settled when its move is small beside its error, and fails on a setback."""
        system, v, tolerance = self.system, state.variables, self.tolerance
        if v.extrinsic.shape[1] > 1 and system.regions == 1:
            tolerance = tolerance / _HUE_PATIENCE
        rows, explained = system.rows * system.regions, total(v.error * v.share * system.pixels)
        floor = constant(_MOST_TIGHTENED, explained)
        tight = floor.addcdiv(explained, state.data.contrast, value=1 / (_ACCURATE * rows))
        bar = (tight.clamp_max(1) * explained).flatten() * (state.iterations + _PATIENCE)
        settled = move.sub(bar, alpha=tolerance / _PATIENCE) < self.rounding * rows
        setback = (v.setback * growth).clamp_min(self.setbacks[0])
        kept, exact = setback < self.setbacks[1], v.error.amax((1, 2, 3)) < _EXACT
        if system.fixed_length:
            learned = choose(state.damping[:, 0] < _LEARNING_DAMPING, state.prior, learned)
        return state.advanced(new._replace(setback=setback), learned, settled, kept, exact)


def _without_setback(state: State[Messages]) -> Messages:
    return state.variables._replace(setback=torch.ones_like(state.variables.setback))


def _refined(
    prior: Prior, before: State[Messages], after: State[Messages], run: Run
) -> tuple[Tensor, Tensor]:
    first, second = (total(state.variables.error_left) + FLOOR for state in (before, after))
    return after.variables.image, (second / first).clamp(_MOST_REFINED, 1).sqrt()

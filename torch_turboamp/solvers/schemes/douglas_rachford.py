"""The iteration for operators whose aliasing is structured.

Variable-density Fourier sampling, ordered Hadamard patterns, masks and blurs leave an error that
is not noise, and that the residual does not show. Their iteration is Douglas-Rachford splitting,
which is VAMP with both Onsager coefficients held at one half and is stable on any operator. The
denoiser's strength follows a schedule instead of being measured. While it falls, the noise is
learned.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import choose
from torch_turboamp.denoisers import Noise
from torch_turboamp.solvers._base import Recovery, covariance
from torch_turboamp.solvers._loop import RUNNING, Run
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.diagnostics import mismatch as _verdict
from torch_turboamp.solvers.diagnostics.ambiguity import (
    doubt_few,
    doubt_texture,
    settle_noise,
    shrink_to_linear,
    with_error_floor,
)
from torch_turboamp.solvers.diagnostics.error import predict_error, predict_stack_error
from torch_turboamp.solvers.linear.iterative import NO_NOISE, Fit, Fitter, ridge_of
from torch_turboamp.solvers.linear.least_squares import Point
from torch_turboamp.solvers.linear.smooth import Smoother, mean_squared_gradient
from torch_turboamp.solvers.noise import estimators as _noise
from torch_turboamp.solvers.problem.flat import combined
from torch_turboamp.solvers.problem.prior import Prior
from torch_turboamp.solvers.problem.system import FLOOR, Data, System, mean_square, ramp
from torch_turboamp.solvers.schemes import schedule as _schedule
from torch_turboamp.solvers.schemes.grain import settle_grain

# Both speed up the filling of gaps. They can make the image oscillate, so they fall by this
# factor as the cosine between two steps falls through this range.
_RELAXATION, _MOMENTUM = 0.6, 0.5
_SLOWING, _ALIGNED = 0.7, (0.2, 0.6)
# Rows stay out while the noise falls by this factor a step, and still matters.
_STILL_FALLING = 0.98
# Learned noise starts at this multiple of the detail, since too little is unstable.
_FIRST_NOISE = 0.3
# No sound denoiser removes this many times the variance that it was told, and the image's detail.
_MOST_REMOVED = 10.0
# What a later stage commonly leaves of the error, which nothing here can measure.
_REFINED_ERROR = 0.85


class Annealed(NamedTuple):
    """The state after a linear step. Statistics are (B, 1, 1, 1) unless marked."""

    data: Data  # less the first offset
    first_offset: Tensor  # (B, G, K)
    fit: Fit
    stride: Tensor  # (B, C, H, W), the image less that of one step before
    change: Tensor  # the mean square of the stride
    sound: Tensor  # (B, C, H, W), the image that the denoiser has moved least so far
    least_move: Tensor  # the mean square of that move
    held_misfit: Tensor  # that of the fit when rows were last held out
    detail: Tensor  # (B, G, 1, 1), the start's mean squared gradient
    variance: Tensor  # (B, G, 1, 1), that the denoiser is told
    noise: Tensor  # the variance of the measurement noise
    calm_noise: Tensor  # the same, as the image's calmest parts show it
    acceleration: Tensor  # the share of relaxation and momentum that is used
    learning: Tensor  # (B,), whether the noise is still falling
    age: Tensor  # (B,), steps of the schedule
    iterations: Tensor  # (B,)
    status: Tensor  # (B,)
    beyond: Tensor  # (B, C, H, W), what the bounds cut off, which the denoiser is spared
    prior: Any = ()  # the denoiser's state

    @property
    def image(self) -> Tensor:
        return self.fit.image

    @property
    def offset(self) -> Tensor:
        return self.fit.offset


@dataclass(frozen=True)
class Annealing:
    system: System
    prior: Prior
    strength: Tensor
    tolerance: float
    offset: bool | None
    schedule: _schedule.Schedule
    longest: int  # the most steps for which rows are held out
    fitter: Fitter
    refining: bool = False

    @staticmethod
    def make(
        system: System, prior: Prior, settings: tuple[Tensor, float, bool | None], limit: int
    ) -> "Annealing":
        """The scheme for ``limit`` steps at most, a third of which are left for settling."""
        schedule, longest = _schedule.opening(system), limit * 2 // 3
        schedule = schedule._replace(steps=min(schedule.steps, longest))
        return Annealing(system, prior, *settings, schedule, longest, Fitter(system, longest > 0))

    def start(self, data: Data) -> Annealed:
        system = self.system
        smoother = Smoother(system, self.fitter.preconditioner, 1 - self.fitter.held)
        data, image, misfit, offset = smoother.start(data, self.offset)
        reference, calm = smoother.fit_alike(data, system.probe).image, data.noise
        if calm is None:
            calm = _noise.from_smooth_fit(image, reference, system.rows * system.regions)
        image, misfit = smoother.calm_down(data, Point(image, misfit), calm, reference)
        detail, noise = mean_squared_gradient(system, image), calm
        if data.noise is None:
            noise = calm.lerp(calm + _FIRST_NOISE * detail.mean(1, keepdim=True), self.fitter.trust)
        count = torch.zeros(len(image), dtype=torch.int64, device=image.device)
        zero = torch.zeros_like(image)
        images = Fit(image, zero, misfit, offset), zero, 0 * noise, image
        least_move = torch.full_like(noise, torch.inf)
        sizes = detail, detail, noise, calm, torch.ones_like(noise)
        tracking = count > 0, count, count, count + RUNNING
        state = Annealed(data, offset, *images, least_move, misfit, *sizes, *tracking, zero)
        return self._linear_step(state, image)

    def refine(self, state: Annealed, prior: Prior, steps: int) -> tuple["Annealing", Annealed]:
        """Go on with another denoiser, and with the noise that has been learned."""
        schedule = _schedule.refining(self.system)._replace(steps=steps - 1)
        scheme = replace(self, prior=prior, tolerance=0.0, schedule=schedule, refining=True)
        zero, age, acceleration = (
            0 * state.image,
            0 * state.age,
            torch.ones_like(state.acceleration),
        )
        state = state._replace(
            fit=state.fit._replace(correction=zero),
            stride=zero,
            beyond=zero,
            age=age,
            acceleration=acceleration,
        )
        return scheme, scheme._linear_step(state, state.image)

    def rounds(self, asked: int) -> tuple[int, int]:
        """The rounds of a later stage, and the steps of each. A stack's matches cost more."""
        count = asked if _schedule.stacked_frames(self.system) else 2 * asked
        return count, _schedule.refining(self.system).steps

    def refined(self, state: Annealed, rounds: int, run: Run) -> Tensor:
        """The image that a later stage ends with."""
        if self.system.gram is None or _schedule.stacked_frames(self.system):
            return state.image
        return settle_grain(self.prior, state, self.denoiser_input(state)[1], rounds, run)

    def denoiser_input(self, state: Annealed) -> tuple[Tensor, Noise]:
        diagonal = torch.diag_embed(self.system.per_plane(state.variance).flatten(1))
        image = state.image
        noisy = image + state.fit.correction
        noisy = noisy - state.beyond if self.prior.bounds else noisy
        return noisy, Noise(diagonal, None, state.data.basis, False, image)

    def step(self, state: Annealed) -> Annealed:
        """free  = denoiser(image + correction - beyond, variance) + beyond
        move  = clip(free) - image,  beyond = free - clip(free)
        extrinsic = extrinsic + move + acceleration (relaxation move + momentum stride)
        """
        noisy, noise = self.denoiser_input(state)
        estimate, image = self.prior.step(noisy, noise, state.prior), state.image
        target, beyond = estimate.image, state.beyond
        if self.prior.bounds:
            target = self.prior.clip(free := target + beyond, state.data)
            beyond = free - target
        move = target - image
        size, steps = mean_square(move), self.schedule.steps
        # The jump when the held-out rows return is not one to go on with.
        momentum = _MOMENTUM * state.acceleration * (state.age != steps).view_as(size)
        extrinsic = torch.addcmul(
            image - state.fit.correction, 1 + _RELAXATION * state.acceleration, move
        )
        extrinsic = torch.addcmul(extrinsic, momentum, state.stride)
        waiting = state.learning & (state.age == steps - 1) & (state.iterations + 1 < self.longest)
        advanced = state._replace(
            sound=choose((size < state.least_move).flatten(), image, state.sound),
            least_move=torch.minimum(state.least_move, size),
            beyond=beyond,
            age=state.age + ~waiting,
            iterations=state.iterations + 1,
            prior=estimate.state,
        )
        return self._with_status(
            state, self._linear_step(advanced, extrinsic), noisy - estimate.image
        )

    def finish(self, state: Annealed, run: Run) -> Recovery:
        system, fitter, fit, noise = self.system, self.fitter, state.fit, state.noise
        data, ridge = state.data, ridge_of(noise, state.variance)
        data = data._replace(
            y=data.y - combined(fit.offset - state.first_offset, data.nuisances.ones)
        )
        image, error = fit.image + fitter.polish(data, fit, noise, state.variance), state.detail
        if stack := _schedule.stacked_frames(system):  # two positions of its prior's cubes beat one
            image = image.add(state.stride, alpha=-1 / 2)
            error = predict_stack_error(system, fit.correction)
        image = shrink_to_linear(system, data, data.y, image, noise, white=False)
        if run.details and not stack:
            error = predict_error(system, data, image, noise, state.detail, fitter.preconditioner)
        found = Recovery.of(state, image, covariance(system, error, fit.correction), noise)
        identified = fitter.identifies_noise(data, ridge)
        if system.gram is not None:
            found = settle_noise(system, data, data.y, found, identified, state.detail)
        elif data.noise is None:
            found = doubt_texture(system, data, found, ~fitter.is_exact(ridge))
        found = doubt_few(system, data, found)
        if run.details:
            found = with_error_floor(system, data, found, identified)
        if not run.checks:
            return found
        standardised = fitter.standardised(
            data, fit, ridge, state.variance, self.prior.bounds and state.beyond
        )
        rows = _verdict.Fitted(fit.misfit, standardised, fitter.held, state.held_misfit)
        return _verdict.of_fit(system, data, found, rows, fitter.trust >= 1)

    def error_ratio(self, before: Annealed, after: Annealed) -> Tensor:
        """What a later stage leaves of the error."""
        return torch.full_like(after.noise, _REFINED_ERROR)

    def _with_status(self, state: Annealed, advanced: Annealed, removed: Tensor) -> Annealed:
        """An image has settled when it changes little; the bar for another step rises with age."""
        variance, steps = state.variance.mean(1, keepdim=True), self.schedule.steps
        age = state.age.view_as(variance).to(variance.dtype) / max(1, steps)
        change, overlap = advanced.change, (state.stride * advanced.stride).mean((1, 2, 3), True)
        cosine = overlap * (change + FLOOR).rsqrt() * (state.change + FLOOR).rsqrt()
        slowed = state.acceleration * (_SLOWING + (1 - _SLOWING) * ramp(cosine, _ALIGNED))
        acceleration = torch.where(age > 1, slowed, state.acceleration)
        settled = (change < self.tolerance * self.schedule.settled * age.square() * variance) & (
            age > 1
        )
        status = torch.where(settled.flatten(), int(Status.CONVERGED), RUNNING)
        # Comparisons with NaN are false, so that counts as a failure too.
        bound = _MOST_REMOVED * (variance + state.detail.mean(1, keepdim=True))
        sound = (mean_square(removed) < bound) & (change < torch.inf)
        zero = removed.new_zeros(()).expand_as(removed)
        failed = state._replace(
            fit=state.fit._replace(image=state.sound, correction=zero),
            stride=zero,
            status=torch.full_like(status, int(Status.DIVERGED)),
        )
        return choose(
            sound.flatten(), advanced._replace(acceleration=acceleration, status=status), failed
        )

    def _linear_step(self, state: Annealed, extrinsic: Tensor) -> Annealed:
        """variance   = strength (the schedule's) + grain (mean(correction^2) / ratio - noise)
        fit        = the fitter's step from the extrinsic, with the ridge noise / variance
        noise      = sqrt(noise * the noise that this step tells)
        """
        age = state.age.view(-1, 1, 1, 1)
        variance = self.schedule.variance(age, state.detail, state.noise) * self.strength
        if self.schedule.grain:
            measured = min(1, self.system.ratio)
            unexplained = (mean_square(state.fit.correction) / measured - state.noise).clamp_min(0)
            variance = variance + self.schedule.grain * unexplained
        holding = (age < self.schedule.steps) & (not self.refining)
        fit, estimate = self.fitter.step(
            state.data, state.fit, extrinsic, ridge_of(state.noise, variance), holding
        )
        noise = state.noise
        if state.data.noise is None and not self.refining:
            estimate = estimate.maximum(
                self.schedule.least_noise * state.detail.mean(1, keepdim=True)
            )
            estimate = state.calm_noise.lerp(estimate, self.fitter.trust)
            halfway = (noise + FLOOR).sqrt() * (estimate + FLOOR).sqrt()
            noise = torch.where(holding | (self.system.gram is not None), halfway, noise)
        matters = noise > NO_NOISE * variance.mean(1, keepdim=True)
        stride = fit.image - state.image
        return state._replace(
            fit=fit,
            stride=stride,
            change=mean_square(stride),
            held_misfit=torch.where(holding, fit.misfit, state.held_misfit),
            variance=variance,
            noise=noise,
            learning=((noise < _STILL_FALLING * state.noise) & matters).flatten(),
        )

"""Plug-and-play Douglas-Rachford splitting with annealing, for structured aliasing.

Variable-density Fourier sampling, ordered Hadamard patterns, masks and blurs leave an error that
is not noise, and that the residual does not show. This iteration is VAMP with both Onsager
coefficients held at one half, and is stable on any operator. The denoiser's strength follows a
schedule instead of being measured. While it falls, the noise is learned.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import choose, constant, dot
from torch_turboamp.denoisers import Noise
from torch_turboamp.solvers._loop import Run, State
from torch_turboamp.solvers._statistics import (
    FLOOR,
    LEAST_RIDGE,
    LEAST_SHARE,
    TINY,
    mean_square,
    phase_in,
)
from torch_turboamp.solvers._status import Status
from torch_turboamp.solvers.diagnostics.record import Fit
from torch_turboamp.solvers.linear import NO_NOISE, Point, Smoother, Solved, Start
from torch_turboamp.solvers.noise import Estimator, from_smooth_fit
from torch_turboamp.solvers.problem import Data, Prior, less
from torch_turboamp.solvers.schemes.schedule import Schedule
from torch_turboamp.solvers.schemes.scheme import SLOWING, Settings, Stage
from torch_turboamp.solvers.schemes.warm import beside_smooth_fit

# Both speed up the filling of gaps. They can make the image oscillate, so their acceleration is
# cut unless the cosine between two steps is above the last number.
RELAXATION, _MOMENTUM, _ALIGNED = 0.6, 0.5, 0.6
# Rows stay out while the noise falls by this factor a step, and still matters.
_STILL_FALLING = 0.98
# Learned noise starts at this multiple of the detail, since too little is unstable.
_FIRST_NOISE = 0.3
# From a given image it starts lower: at its misfit, plus this share of the detail.
_LEAST_FIRST_NOISE = 3e-4
# No sound denoiser removes this many times the variance that it was given, and the image's detail.
_MOST_REMOVED = 10.0
# What a later stage commonly leaves of the error, which nothing here can measure.
_REFINED_ERROR = 0.85
# In a run of fixed length, an image's first prior learns for so many steps of the schedule. More
# gain up to 0.3 dB, and let the gradient of some images grow tenfold.
_LEARNING_STEPS = 12

# The last rounds of a later stage: from its denoiser, its state, its noise and its count of rounds.
Finish = Callable[[Prior, "State[Annealed]", Noise, int, Run], Tensor]


class Annealed(NamedTuple):
    """The variables after a linear step. Statistics are (B, 1, 1, 1) unless marked."""

    image: Tensor  # (B, C, H, W), the extrinsic mean plus the correction
    solved: Solved
    offset: Tensor  # (B, G, K)
    stride: Tensor  # the image less that of one step before
    clipped: Tensor | None  # what the bounds cut off, which the denoiser is spared
    calmest: Tensor  # the image that the denoiser has moved least so far
    least_move: Tensor  # the mean square of that move
    change: Tensor  # the mean square of the stride
    held_misfit: Tensor  # the misfit when rows were last held out
    detail: Tensor  # (B, G, 1, 1), the start's mean squared gradient
    variance: Tensor  # (B, G, 1, 1), that the denoiser is given
    noise: Tensor  # the variance of the measurement noise
    image_noise: Tensor  # the same, as the start's calmest parts show it
    acceleration: Tensor  # the share of relaxation and momentum that is used
    learning: Tensor  # whether the noise is still falling
    age: Tensor  # steps of the schedule


@dataclass(frozen=True)
class DouglasRachford(Settings):
    """The splitting, from the ``smoother``'s fit.

    Attributes:
        estimator: counts by the rows' trust, against the noise that the start shows. None
            where there is no trust.
        holds: the most steps for which rows are held out.
        averages: whether the result is the mean of the last two images.
        bounded: whether the pixels have bounds.
        blind: whether the held rows stay out to the end.
    """

    smoother: Smoother
    estimator: Estimator | None
    schedule: Schedule
    holds: int
    averages: bool
    bounded: bool
    blind: bool = False

    def start(self, data: Data) -> Annealed:
        system, smoother, noise = self.system, self.smoother, data.noise
        fit, offset = smoother.start(data._replace(start=None), self.offset)
        reference = smoother.fit_alike(data, data.rows.probe).image
        if noise is None:
            noise = from_smooth_fit(system, data, fit.image, reference)
        image, misfit = smoother.calm_down(data, fit, noise, reference)
        fit, detail, seen = Point(image, misfit), system.detail(image), noise
        whole, age = detail.mean(1, keepdim=True), torch.zeros_like(noise)
        extra = _FIRST_NOISE * whole
        if data.start is not None:
            given, error = beside_smooth_fit(system, _less_offset(data, offset), image, noise)
            near = (error < self.schedule.first * whole).flatten()
            # A step of the fall remains, at which the image waits until its noise is learned.
            age = self.schedule.age_at(error / whole).clamp(0, max(1, self.schedule.steps - 1))
            extra = extra.minimum(data.rows.mean_square(given.misfit) + _LEAST_FIRST_NOISE * whole)
            fit, extra = choose(near, (given, extra), (fit, _FIRST_NOISE * whole))
        if self.learns_noise:
            noise = noise + data.rows.trust * extra
            if data.noise_map is not None:
                noise = noise / data.noise_map.amax((2, 3), keepdim=True)
        return self.begin(data, fit, offset, detail, noise, seen, age)

    def begin(
        self,
        data: Data,
        fit: Point,
        offset: Tensor,
        detail: Tensor,
        noise: Tensor,
        seen: Tensor,
        age: Tensor | float = 0.0,
    ) -> Annealed:
        """The variables after a first linear step from ``fit``; ``seen`` is the image's noise."""
        image, zero, none = fit.image, torch.zeros_like(fit.image), torch.zeros_like(noise)
        v = Annealed(
            image=image,
            solved=Solved(zero, fit.misfit),
            offset=offset,
            stride=zero,
            clipped=zero if self.bounded else None,
            calmest=image,
            least_move=none + 1 / TINY,
            change=none,
            held_misfit=fit.misfit,
            detail=detail,
            variance=detail,
            noise=noise,
            image_noise=seen,
            acceleration=none + 1,
            learning=none > 0,
            age=none + age,
        )
        return self._linear_step(data, v, image)

    def later(
        self, schedule: Schedule, finish: Finish | None, rounds: int, run: Run
    ) -> Stage[Annealed]:
        """With the noise as it has been learned, and one fall over all ``rounds``."""
        steps = min(schedule.steps, run.iterations or schedule.steps)
        schedule = schedule._replace(steps=rounds * steps - 1)
        scheme = replace(self, tolerance=0.0, learns_noise=False, schedule=schedule, holds=0)

        def resume(state: "State[Annealed]") -> Annealed:
            v = state.variables
            zero, none = torch.zeros_like(v.image), torch.zeros_like(v.age)
            solved, clipped = Solved(zero, v.solved.misfit), zero if self.bounded else None
            v = v._replace(solved=solved, clipped=clipped, age=none, acceleration=none + 1)
            return scheme._linear_step(state.data, v, v.image)

        def result(
            prior: Prior, before: "State[Annealed]", after: "State[Annealed]", run: Run
        ) -> tuple[Tensor, float]:
            noise, image = scheme.denoiser_input(after)[1], after.variables.image
            image = finish(prior, after, noise, rounds, run) if finish else image
            return self._fitted_if_exact(image, before), _REFINED_ERROR

        return Stage(scheme, rounds, steps, resume, result)

    def denoiser_input(self, state: State[Annealed]) -> tuple[Tensor, Noise]:
        v = state.variables
        covariance = torch.diag_embed(self.system.per_plane(v.variance).flatten(1))
        noisy = v.image + v.solved.correction
        noisy = noisy if v.clipped is None else noisy - v.clipped
        profile = self.schedule.profile(v.variance, v.noise, state.data.noise_map)
        share = self.schedule.noise_share(v.variance, v.noise) if self.system.is_stack else None
        return noisy, Noise(covariance, profile, state.data.basis, False, v.image, None, share)

    def step(self, prior: Prior, state: State[Annealed]) -> State[Annealed]:
        """free      = denoiser(image + correction - clipped, variance) + clipped
        move      = clip(free) - image,  clipped = free - clip(free)
        extrinsic = extrinsic + move + acceleration (relaxation move + momentum stride)
        """
        data, v, steps = state.data, state.variables, self.schedule.steps
        noisy, noise = self.denoiser_input(state)
        estimate = prior.step(noisy, noise, state.prior)
        target, clipped = estimate.image, v.clipped
        if clipped is not None:
            target = prior.clip(free := target + clipped, data)
            clipped = free - target
        move = target - v.image
        size = mean_square(move)
        length = constant(1.0, move).add(v.acceleration, alpha=RELAXATION)
        extrinsic = (v.image - v.solved.correction).addcmul(length, move)
        # The jump when the held-out rows return is not one to go on with.
        extrinsic = extrinsic.addcmul(v.acceleration * (v.age != steps), v.stride, value=_MOMENTUM)
        may_wait = (state.iterations < self.holds - 1).view_as(size)
        waits = v.learning & (v.age == steps - 1) & may_wait
        new = v._replace(
            calmest=choose((size < v.least_move).flatten(), v.image, v.calmest),
            least_move=v.least_move.minimum(size),
            clipped=clipped,
            age=v.age + ~waits,
        )
        new = self._linear_step(data, new, extrinsic)

        # After the fall, the bar for another step rises with age.
        bar, variance = (
            self.tolerance * self.schedule.settled / max(1, steps) ** 2,
            _over_channels(v.variance),
        )
        settled = new.change.addcmul(v.age.square(), variance, value=-bar) < 0
        overlap = dot(v.stride, new.stride, factor=1 / math.prod(move.shape[1:]))
        cosine = overlap * (new.change + FLOOR).rsqrt() * (v.change + FLOOR).rsqrt()
        slowed = (SLOWING * v.acceleration).lerp(v.acceleration, phase_in(cosine, _ALIGNED))
        fallen = v.age > max(1, steps)
        new = new._replace(acceleration=torch.where(fallen, slowed, v.acceleration))
        # Comparisons with NaN are false, so that counts as a failure too.
        if noise.profile is not None:
            variance = variance * noise.profile.mean((2, 3), keepdim=True)
        bound = _MOST_REMOVED * (variance + _over_channels(v.detail))
        kept = (mean_square(noisy - estimate.image) < bound) & (new.change < torch.inf)
        learned = estimate.state
        # A stack's prior learns nothing, and its state must go on counting.
        if self.system.fixed_length and self.holds and not self.averages:
            learned = choose(v.age.flatten() > _LEARNING_STEPS, state.prior, learned)
        return state.advanced(new, learned, (settled & fallen).flatten(), kept.flatten())

    def finish(self, state: State[Annealed]) -> Fit:
        linear, v, solved = self.linear, state.variables, state.variables.solved
        data, ridge = _less_offset(state.data, v.offset), _ridge(v.noise, v.variance)
        image = v.image.add(v.stride, alpha=-1 / 2) if self.averages else v.image
        image = choose(state.status == int(Status.DIVERGED), v.calmest, image)
        image = self._fitted_if_exact(image, state)

        finished = ridge.clamp_min(linear.finished_ridge)
        force = solved.misfit / finished
        if v.clipped is not None:  # that of the bounds would gather in a few strong rows
            force = force - linear.dual(data, self.system.forward(v.clipped, data), finished)
        standardised = force * ((finished + data.rows.gram) / v.variance).sqrt()
        variances = ridge, v.detail, v.detail, v.noise, data.rows.trust
        rows = v.held_misfit, solved.misfit, standardised
        images = image, solved.correction
        return Fit(linear, state.data, *images, *variances, v.offset, *rows, state.status)

    def _fitted_if_exact(self, image: Tensor, state: State[Annealed]) -> Tensor:
        """Data that ``state`` knows to be exact are fitted as fully as their noise allows."""
        v = state.variables
        exact = (_ridge(v.noise, v.variance) < self.linear.exact_ridge).all(1, keepdim=True)
        exact = exact & (state.data.rows.trust >= 1) if self.learns_noise else exact
        if not (self.system.may_look(exact) and exact.any()):
            return image
        data = _less_offset(state.data, v.offset)
        least = (v.noise - 2 * FLOOR).clamp_min(0) / v.variance  # less what learning has added
        return image + self.linear.invert(data, exact * self.system.residual(image, data), least)

    def _linear_step(self, data: Data, v: Annealed, extrinsic: Tensor) -> Annealed:
        """variance = strength (the schedule's) + grain (mean(correction^2) / ratio - noise)
        image    = extrinsic + the correction under the ridge noise / variance
        noise    = sqrt(noise * the noise that this step shows)
        """
        system, schedule, noise, held = self.system, self.schedule, v.noise, data.rows.held
        variance = schedule.variance(v.age, v.detail, noise) * self.strength
        if schedule.grain:
            ratio = (system.ratio * data.rows.filled).clamp_max(1)
            unexplained = mean_square(v.solved.correction) / ratio - noise
            variance = variance + schedule.grain * unexplained.clamp_min(0)
        if v.clipped is not None:  # the bounds keep their force, clipped / variance, as that falls
            fade = 1 - (_over_channels(variance) / _over_channels(v.variance)).clamp_max(1)
            extrinsic = extrinsic.addcmul(fade, v.clipped)
            v = v._replace(clipped=(1 - fade) * v.clipped)
        holding = weights = None
        if held is not None:
            holding = v.age < (torch.inf if self.blind else min(schedule.steps, self.holds))
            weights = 1 - held.sign() * holding
        data = _less_offset(data, v.offset)
        start = Start(
            v.solved,
            v.image,
            extrinsic,
            v.offset,
            schedule.profile(variance, noise, data.noise_map),
            self.learns_noise and self.estimator is not None,
        )
        solved = self.linear.solve(
            data, system.residual(extrinsic, data), weights, _ridge(noise, variance), start
        )
        if self.learns_noise:
            shown = v.image_noise
            if self.estimator:
                learned = self.estimator(system, data, extrinsic, solved).variance
                shown = shown.lerp(learned, data.rows.trust)
            if schedule.least_noise:
                shown = shown.maximum(schedule.least_noise * _over_channels(v.detail))
            # One step can show none by chance, and the next would then blow the noise up.
            shown = shown.maximum(LEAST_SHARE * noise)
            halfway = (noise + FLOOR).sqrt() * (shown + FLOOR).sqrt()
            noise = halfway if holding is None else torch.where(holding, halfway, noise)
        matters = noise > NO_NOISE * _over_channels(variance)
        image = extrinsic + solved.correction
        stride = image - v.image
        return v._replace(
            image=image,
            solved=solved._replace(moments=None),
            offset=v.offset if solved.drift is None else v.offset + solved.drift,
            stride=stride,
            change=mean_square(stride),
            held_misfit=v.held_misfit
            if holding is None
            else solved.misfit.where(holding, v.held_misfit),
            variance=variance,
            noise=noise,
            learning=(noise < _STILL_FALLING * v.noise) & matters,
        )


def _over_channels(x: Tensor) -> Tensor:
    return x if x.shape[1] == 1 else x.mean(1, keepdim=True)


def _ridge(noise: Tensor, variance: Tensor) -> Tensor:
    return (noise / variance).clamp_min(LEAST_RIDGE)


def _less_offset(data: Data, offset: Tensor) -> Data:
    return data._replace(y=less(data.y, offset, data.flat.ones))

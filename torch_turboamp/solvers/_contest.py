"""A second prior against the first, judged by readings that neither has seen.

image = first + share (second - first), with the share that predicts those readings best.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

from torch import Tensor

from torch_turboamp._tensors import choose, map_tensors, select, take
from torch_turboamp.solvers._base import Recovery
from torch_turboamp.solvers._loop import Run, first_state, iterate
from torch_turboamp.solvers._parts import Contest
from torch_turboamp.solvers._statistics import FLOOR, TINY, mean_square, phase_in, total
from torch_turboamp.solvers._status import Status, failed
from torch_turboamp.solvers.diagnostics.ambiguity import with_error_floor
from torch_turboamp.solvers.diagnostics.error import Error, edge_activity, sparse_error
from torch_turboamp.solvers.diagnostics.record import Fit, conclude
from torch_turboamp.solvers.linear import Point
from torch_turboamp.solvers.noise import relative_noise
from torch_turboamp.solvers.problem import Data, Prior, fit_flat, less, validation_rows
from torch_turboamp.solvers.schemes import validated
from torch_turboamp.solvers.schemes.onsager import covariance

# The second prior counts in full from this log-likelihood ratio. Less believes more by chance.
_EVIDENCE = 3.0
# Shares in this range go to all of 0 to 1: an exact image is spoiled by a trace of the other.
_NONE, _WHOLE = 0.3, 0.95
# A prior that leaves this share of the misfit has explained what the first could not: what that
# took for outliers, and more than a later stage would.
_EXPLAINED = 0.1
# A later stage agrees if the second prior goes this share of its way. Below half, not at all.
_AGREEMENT = 0.7
# This share of the noise stays in a sparse image, at the least.
_STAYS = 0.08
# Exact data are fitted with this ridge over the held-out misfit, so that the rounding of weak rows
# stays out of an image that has been recovered exactly.
_ROUNDING_RIDGE = 1e-19


class Judged(NamedTuple):
    """What the held rows say of two images, each (B, 1, 1, 1)."""

    share: Tensor  # of the second, by least squares
    belief: Tensor  # from 0 to 1, that this is no chance
    before: Tensor  # the mean squared misfit of the first
    after: Tensor  # and of the second


class Challenge(NamedTuple):
    """Of the images on which the second prior has a share."""

    numbers: Tensor  # their places in the batch
    first: Tensor  # the first prior's image
    second: Recovery
    judged: Judged


def challenge(
    contest: Contest, first: Prior, fit: Fit, error: Error, numbers: Tensor, run: Run
) -> Challenge | None:
    """Try the rival of the ``first`` prior, on the images with these ``numbers``."""
    system, rival, scheme = first.system, first.denoiser.rival(), contest.scheme
    if rival is None or not len(numbers):
        return None
    (fit, error), run = take((fit, error), numbers), replace(run, compile=False, callback=None)
    held, rows = validation_rows(system, contest.route), fit.data.rows
    held = (held[numbers] if len(held) > 1 else held) * rows.freedom
    # Held-out rows show the noise under any operator.
    data = fit.data._replace(rows=rows._replace(held=held, trust=rows.trust * 0 + 1), start=None)
    # Under message passing, the extrinsic mean is as if it had seen no row.
    white = contest.route.white
    image = fit.image - fit.correction if white else _blind(contest, first, data, fit.noise, run)
    start = Point(image, less(system.residual(image, data), fit.offset, data.flat.ones))

    prior = replace(first, denoiser=rival, plan=rival.plan(image))
    measured = system.mean_of_regions(fit.prior_error) if white else None
    state = validated.anneal(scheme, prior, data, start, fit.offset, measured, contest.steps, run)
    misfits = start.misfit, state.variables.held_misfit, fit_flat(system, data.flat, fit.y).rest
    judged = _judge(*(x * relative_noise(data.rows).sqrt() for x in misfits), held=held)
    won = judged.belief.flatten().nonzero()[:, 0]
    if not len(won):
        return None
    state, fit, error, judged, measured = select((state, fit, error, judged, measured), won)

    # What neither prior predicts may be texture. It is noise as far as the first has found so; or,
    # where the operator cannot show the noise, as far as the second has explained the rest.
    v, explained = state.variables, 1 - judged.after / judged.before
    noise = v.noise.minimum(fit.noise.maximum((fit.trust < 1) * explained * v.noise))
    state = validated.release(scheme, prior, state, noise, run)
    second = _as_exact_as(fit, scheme.finish(state), judged.after)
    variance = sparse_error(fit, error, second.image, v.image, judged.after)
    # What is neither predicted nor removed is error under white aliasing. Elsewhere it may be
    # noise, of which the image has the measured part. Some noise stays in any image.
    seen = 1 if white else (system.ratio * fit.data.rows.filled).clamp_max(1).square()
    variance = variance.maximum((judged.after - noise).clamp_min(0) * seen / 2 + _STAYS * noise)
    if measured is not None:  # the misfit is then the error plus the noise, for both images
        variance = variance.maximum((measured - (judged.before - judged.after)) / 2)
    found = Recovery(
        second.image,
        with_error_floor(second, covariance(system, variance, second.correction)),
        edge_activity(second.image) if run.details else None,
        second.noise,
        second.offset,
        state.iterations,
        *conclude(second, contest.checks),
    )
    return Challenge(numbers[won], fit.image, found, judged)


def settle(every: Recovery, refined: Tensor, challenge: Challenge) -> Recovery:
    """``every`` image, with the second prior's share in those that it has won.

    A later stage has made the first prior's image into the ``refined`` one. That step and the
    second prior's are each taken to be as long as they should be, so the truth lies at

    share = (share step - made) . step / |step - made|^2

    Where the later stage has gone another way than the one that was validated, it is not believed.
    """
    numbers, origin, second, (share, belief, before, after) = challenge
    first = select(every, numbers)
    step, made = second.image - origin, refined[numbers] - origin
    both = total((share * step - made) * step) / (total((step - made).square()) + TINY)
    agrees = phase_in(total(made * step) / (total(made.square()) + TINY), _AGREEMENT)
    explains = 1 - after / (_EXPLAINED * before)
    share = both.maximum(share * (1 - agrees)).maximum(explains)
    share = ((share - _NONE) / (_WHOLE - _NONE)).clamp(0, 1) * belief
    leads = share.flatten() > 1 / 2
    # A prior that predicts better can clear the data of a suspicion, but raises none of its own.
    suspect = failed(first.status) | (first.status == int(Status.NOISE_ASSUMED))
    # Outliers spoil both priors alike, unless they were the first one's error.
    explained = (after < _EXPLAINED * before).flatten() | (first.status != int(Status.OUTLIERS))
    verdict = choose(leads & suspect & explained & ~failed(second.status), second, first)
    found = choose(leads, second, first)._replace(
        image=first.image.lerp(second.image, share),
        error=first.error.lerp(second.error, share[:, 0]),
        iterations=first.iterations + second.iterations,
        status=verdict.status,
        outliers=verdict.outliers,
    )
    return map_tensors(lambda a, b: a.index_copy(0, numbers, b), every, found)


def _blind(contest: Contest, prior: Prior, data: Data, noise: Tensor, run: Run) -> Tensor:
    """The first prior's image, annealed again without the held rows."""
    scheme, data = (
        replace(contest.scheme, learns_noise=False, blind=True),
        data._replace(noise=noise),
    )
    state = first_state(data, scheme.start(data))
    state = state.resumed(prior.start(*scheme.denoiser_input(state)))
    return iterate(partial(scheme.step, prior), state, contest.steps, run).variables.image


def _judge(first: Tensor, second: Tensor, flat: Tensor, *, held: Tensor) -> Judged:
    """From the misfits of both images. To predict no better than a ``flat`` one is no evidence."""
    gap, count = first - second, total(held)
    share = (total(held * first * gap) / (total(held * gap.square()) + TINY)).clamp(0, 1)
    before, after, mixed, plain = (
        total(held * x.square()) / (first.shape[1] * count + TINY) + FLOOR
        for x in (first, second, first - share * gap, flat)
    )
    belief = phase_in(count / 2 * (before.minimum(plain) / mixed).log(), _EVIDENCE) * (
        share > _NONE
    )
    return Judged(share, belief, before, after)


def _as_exact_as(first: Fit, second: Fit, misfit: Tensor) -> Fit:
    """Data that the ``first`` fit has found to be exact are fitted as fully by the ``second``."""
    system = first.system
    restored = mean_square(first.y - system.forward(first.image, first.data)) < FLOOR
    exact = (~first.noisy | restored) & ((first.trust >= 1) | (first.data.noise is not None))
    if not exact.any():
        return second
    least = (first.noise - 2 * FLOOR).clamp_min(0) * first.ridge / (first.noise + TINY)
    least = least * ~first.noisy
    residual = exact * (second.y - system.forward(second.image, second.data))
    correction = second.linear.invert(second.data, residual, least + _ROUNDING_RIDGE / misfit)
    return second._replace(image=second.image + correction)

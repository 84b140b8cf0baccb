"""Solves an image again where its result shows that the readings should count differently.

Photon noise gives each reading a weight of its own, and an outlier gets none.
"""

from collections.abc import Callable
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import map_tensors, select
from torch_turboamp.operators import Operator
from torch_turboamp.operators._batched import for_images
from torch_turboamp.solvers._base import Known, Solution
from torch_turboamp.solvers._loop import Run
from torch_turboamp.solvers._statistics import TINY, robust_variance
from torch_turboamp.solvers._status import Status, failed
from torch_turboamp.solvers.noise import Poisson, fit_poisson

Attempt = Callable[[Tensor, Known], Solution]

# Photon noise is believed from this log-likelihood ratio for each reading, and the second for all.
# Below the first, its weights gain too little for another solve.
_UNEVEN, _SURE = 0.03, 30.0
# A misfit below this share of the readings' variance is left by the iteration, and is no noise.
_EXACT = 1e-5
# Counts are not negative, but for noise: by less than this share of their mean size.
_NEGATIVE = 0.2
# The weights are dropped if they raise the misfit by this factor, to this share of that variance.
_MUCH_MORE, _DROWNED = 10.0, 0.05
# Outliers are sought this many times, and up to this share of the readings. More are a pattern.
_ROUNDS, _MOST_OUTLIERS = 4, 0.05
# Large outliers disturb sound readings, so a round takes only those with this share of its worst.
_OF_WORST = 0.1
# A reading stays out if the image that was made without it misses it by this many typical squares.
_CONFIRMED = 25.0


def revised(
    solve: Callable[..., Solution], y: Tensor, operator: Operator, known: Known, run: Run
) -> Solution:
    """A solver's ``solve``, again with what it shows. For fixed iterations or a stack, if told."""
    # A stack's misfit grows with its signal whatever the noise, and a lone reading may be a point.
    may_look = run.iterations is None and can_read(y) and len(operator.image_shape) == 2
    seeks_photons = may_look and known.noise is None and not y.is_complex()
    attempt = _Attempts(solve, operator, run)

    def with_noise_model(y: Tensor, known: Known) -> Solution:
        solution = attempt(y, known)
        if known.noise_model == "poisson" or (seeks_photons and known.noise_model is None):
            return _with_photon_noise(attempt, y, operator, known, solution)
        return solution

    solution = with_noise_model(y, known)
    if not may_look:
        return solution._replace(rejected=_none(solution))
    return _without_outliers(with_noise_model, y, operator, known, solution)


class _Attempts:
    """Solves the batch, and then any of its images, whose maps may be their own."""

    def __init__(self, solve: Callable[..., Solution], operator: Operator, run: Run) -> None:
        self.solve, self.operator, self.run = solve, operator, run
        self.latest: Tensor | None = None  # the batch's images, for a callback

    def __call__(self, y: Tensor, known: Known) -> Solution:
        places, latest = known.places, self.latest
        if places is None or latest is None:
            solution = self.solve(y, self.operator, known=known, run=self.run)
            self.latest = solution.image
            return solution
        operator, among = for_images(self.operator, places), partial(latest.index_copy, 0, places)
        count, run = operator.num_measurements, self.run.seen_as(among)
        solution = self.solve(y[..., :count], operator, known=known.first(count), run=run)
        if self.run.callback:
            self.latest = among(solution.image)
        return solution._replace(rejected=F.pad(solution.rejected, (0, y.shape[2] - count)))


def _predicted(operator: Operator, places: Tensor | None, image: Tensor, like: Tensor) -> Tensor:
    """The readings of the images at these ``places``, padded ``like`` the batch's."""
    readings = for_images(operator, places)(image)
    return F.pad(readings, (0, like.shape[2] - readings.shape[2]))


def _with_photon_noise(
    attempt: Attempt, y: Tensor, operator: Operator, known: Known, first: Solution
) -> Solution:
    valid = _used(y, known)

    def mean(x: Tensor) -> Tensor:
        return (x * valid).mean((1, 2), keepdim=True) / (valid.mean(2, keepdim=True) + TINY)

    told = known.noise_model == "poisson"
    plausible = mean(y) > (1 - _NEGATIVE) * mean(y.abs())
    if not told and not plausible.any():
        return first
    peak = y.abs().amax((1, 2), keepdim=True).clamp_min(torch.finfo(y.dtype).tiny)
    clean = _predicted(operator, known.places, first.image, y) / peak
    misfit = (y / peak - clean - first.offset[..., None] / peak) * valid
    signal = clean.clamp_min(0).mean(1, keepdim=True)
    level = mean(signal) + TINY
    floor, evidence = fit_poisson(signal / level, misfit, valid)
    known = known._replace(photons=Poisson(signal / level, floor, valid))

    def again(y: Tensor, known: Known, level: Tensor) -> Solution:
        second, model = attempt(y, known), known.photons
        if second.noise_variance is None or model is None:
            return second
        # The solve has learned the harmonic mean of the variances.
        precision = (model.valid / (model.signal + model.floor)).sum(2) / model.valid.sum(2)
        gain = second.noise_variance * precision
        return second._replace(
            noise_variance=gain * (1 + model.floor[:, 0]),
            noise_gain=gain / level[:, 0].clamp_min(torch.finfo(y.dtype).tiny),
        )

    if told:
        return again(y, known, level * peak)
    noisy = mean(misfit.square()) > _EXACT * mean((y / peak - mean(y / peak)).square())
    sure = (evidence > _UNEVEN) & (evidence * valid.sum(2, keepdim=True) > _SURE)
    numbers = (plausible & noisy & sure).flatten().nonzero()[:, 0]
    if not len(numbers):
        return first
    known = known.of(numbers)
    second = again(y[numbers], known, (level * peak)[numbers])
    # The weights may instead have made a bright image pass for noise.
    readings = y[numbers] / peak[numbers]
    left = (
        readings
        - (_predicted(operator, known.places, second.image, y) + second.offset[..., None])
        / peak[numbers]
    )
    before, after = (
        misfit[numbers].square().mean((1, 2)),
        (left * valid[numbers]).square().mean((1, 2)),
    )
    lost = (after > _MUCH_MORE * before) & (after > _DROWNED * readings.var((1, 2)))
    sound = (~lost).nonzero()[:, 0]
    return with_rows(first, numbers[sound], select(second, sound))


def _without_outliers(
    attempt: Attempt, y: Tensor, operator: Operator, known: Known, first: Solution
) -> Solution:
    """Leaves out what is suspect until nothing is. If that fails, the first result stands."""
    result = first._replace(rejected=_none(first))
    numbers = (first.status == int(Status.OUTLIERS)).nonzero()[:, 0]
    valid = _used(y, known)
    latest, kept = select((first, valid), numbers)
    for _ in range(_ROUNDS):
        scores = latest.rejected
        kept = kept * (scores <= _OF_WORST * scores.amax(2, keepdim=True))
        given, readings = valid[numbers].sum((1, 2)), y[numbers, :1]
        # Saturated readings are all equal, and so are dropped ones.
        alike = kept * (readings == readings.gather(2, scores.argmax(2, keepdim=True)))
        kept = kept - alike * (alike.sum(2, keepdim=True) <= _MOST_OUTLIERS / 2 * y.shape[2])
        few = (given - kept.sum((1, 2)) <= _MOST_OUTLIERS * given) & scores.isfinite().all((1, 2))
        numbers, kept = numbers[few], kept[few]
        if not len(numbers):
            break
        latest = attempt(y[numbers], known.of(numbers)._replace(valid=kept))
        sound = (~failed(latest.status)).nonzero()[:, 0]
        if len(sound):
            parts = select((y[numbers], latest, valid[numbers] - kept, kept), sound)
            confirmed = _confirmed(_predicted(operator, numbers[sound], parts[1].image, y), *parts)
            result = with_rows(result, numbers[sound], confirmed)
        numbers, kept, latest = select(
            (numbers, kept, latest), latest.status == int(Status.OUTLIERS)
        )
        if not len(numbers):
            break
    return result


def _confirmed(
    predicted: Tensor, y: Tensor, found: Solution, out: Tensor, kept: Tensor
) -> Solution:
    """Reports those of the readings that were left ``out`` which the image does not predict."""
    size = (y - predicted - found.offset[..., None]).detach().abs().amax(1, keepdim=True)
    typical = (size * kept).sum(2, keepdim=True) / kept.sum(2, keepdim=True)
    rejected = out * (size > (_CONFIRMED * robust_variance(typical.new_ones(()))).sqrt() * typical)
    any_ = rejected.any(2)[:, 0] > 0
    status = torch.where(any_, int(Status.OUTLIERS_REMOVED), found.status)
    worst = torch.where(any_, (size * rejected).argmax(2)[:, 0], -1)
    return found._replace(status=status, outlier=worst, rejected=rejected)


def _used(y: Tensor, known: Known) -> Tensor:
    return torch.ones_like(y.real[:, :1]) if known.used is None else known.used


def _none(solution: Solution) -> Tensor:
    return torch.zeros_like(solution.rejected)


def with_rows(every: Solution, numbers: Tensor, some: Solution) -> Solution:
    """``every`` with ``some`` in the places of these ``numbers``."""
    return map_tensors(lambda a, b: a.index_copy(0, numbers, b), every, some)

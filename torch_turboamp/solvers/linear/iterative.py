"""The linear step of annealing, and what its misfit tells of the noise.

correction = argmin |y - A (extrinsic + correction)|^2 + ridge |correction|^2

It is exact where the rows are orthogonal, and the singular values then tell the noise. Otherwise it
is iterated, and a few rows that are held out tell the noise by how well they are predicted.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp.solvers.linear.least_squares import Effort, LeastSquares, Point
from torch_turboamp.solvers.linear.lmmse import LEAST_RIDGE, correct, invert, weigh
from torch_turboamp.solvers.linear.preconditioner import Preconditioner
from torch_turboamp.solvers.noise import estimators as _noise
from torch_turboamp.solvers.problem.flat import combined
from torch_turboamp.solvers.problem.system import (
    FLOOR,
    TINY,
    Data,
    System,
    noise_images,
    ramp,
    total,
)
from torch_turboamp.solvers.schemes import schedule as _schedule

# Below this ridge, the misfit of an iterated step shows mostly that it is unfinished, which would
# pass for noise. So the step may take longer, unless spare rows show the noise.
_UNFINISHED = 0.03
# A looser step lets noise into a lensless image. Without noise, the last one takes the second.
_EFFORT, _POLISH = Effort(least=2, most=8, by=0.7), Effort(least=2, most=200, enough=1e-3)
# Data count as exact below this ridge under an iterated step, and the second under an exact one.
NO_NOISE, _ROUNDING = 1e-3, 1e-6
# A row is held out if its responses to two noise images stand in less than this ratio: one in 20.
_HELD_OUT = 0.08
# A step tells the noise only once the singular values have this spread, or once there are this
# many rows to a pixel.
_SPREAD, _SPARE_ROWS = (0.33, 0.5), (1.05, 1.2)
# Fewer rows than these that are mostly noise may be so by chance.
_FEWEST_NOISY_ROWS = 10


class Fit(NamedTuple):
    image: Tensor  # (B, C, H, W), extrinsic + correction
    correction: Tensor
    misfit: Tensor  # y - offset - A image
    offset: Tensor  # (B, G, K)


def ridge_of(noise: Tensor, variance: Tensor) -> Tensor:
    return (noise / variance).clamp_min(LEAST_RIDGE)


class Fitter:
    """The step for one operator. Its ``data`` have the first offset taken out.

    Attributes:
        held: one for the rows that may be held out.
        trust: from 0 to 1, in the noise that a step tells, against that which the image shows.
    """

    def __init__(self, system: System, hold_out: bool) -> None:
        self.system, self.preconditioner = system, Preconditioner(system)
        self.held = torch.zeros_like(system.share)
        if system.gram is None and hold_out:
            # A choice by response keeps rows together that repeat each other.
            probes = noise_images(2, system.planes, system.shape, system.probe)
            a, b = system.measure(probes).abs().split(1)
            self.held = (a < _HELD_OUT * b).to(a.dtype)
        spare = ramp(system.share.sum() / system.pixels.sum(), _SPARE_ROWS)
        self.trust = ramp(_noise.spread(system), _SPREAD).maximum(spare)
        if _schedule.stacked_frames(system):  # its smooth fit is rough even without noise
            self.trust = torch.ones_like(self.trust)

    def step(
        self, data: Data, last: Fit, extrinsic: Tensor, ridge: Tensor, holding: Tensor
    ) -> tuple[Fit, Tensor]:
        """The next fit, and the noise that it tells."""
        if self.system.gram is None:
            return self._iterated(data, last, extrinsic, ridge, holding)
        residual = self.system.residual(extrinsic, data)
        correction, moments = correct(self.system, data, residual, ridge)
        misfit = ridge * weigh(self.system, data, residual, ridge)
        estimate = _noise.combine(_noise.from_spectrum(self.system, moments)[0])
        return Fit(extrinsic + correction, correction, misfit, last.offset), estimate

    def _iterated(
        self, data: Data, last: Fit, extrinsic: Tensor, ridge: Tensor, holding: Tensor
    ) -> tuple[Fit, Tensor]:
        """From the last image, which first follows the extrinsic as far as is safe.

        An offset that has been found is refitted along with the image.
        """
        system, ones = self.system, data.nuisances.ones
        keep, ridge = system.share * (1 - self.held * holding), system.per_plane(ridge)
        kept_ones, fixed = (keep * ones).flatten(2), system.can_skip(last.offset)
        scale = (last.offset != 0) / ((kept_ones * ones.flatten(2)).sum(2)[:, None] + TINY)

        def drift(misfit: Tensor) -> Tensor:
            return scale * (misfit.flatten(2) @ kept_ones.mT)

        def weighted(misfit: Tensor) -> Tensor:
            return keep * (misfit if fixed else misfit - combined(drift(misfit), ones))

        problem = LeastSquares(
            system, data, weighted, ridge.mul, self.preconditioner.inverse(ridge)
        )
        # So small a ridge no longer clears the correction of what is unmeasured, so that fades.
        fading, behind = 1 - ramp(ridge, (0.0, _UNFINISHED)), last.image - extrinsic
        shift = torch.addcmul(-behind, 1 - fading / 2, last.correction)
        start = problem.along(Point(behind, last.misfit), shift, fading)
        correction, misfit = problem.descend(start, self._effort(data, fading), ridge * shift)
        more = drift(misfit)
        fit = Fit(
            extrinsic + correction, correction, misfit - combined(more, ones), last.offset + more
        )
        return fit, _noise.from_held_out(fit.misfit, self.held * system.share, keep)

    def _effort(self, data: Data, unfinished: Tensor) -> Effort:
        longer = (unfinished > 0).any(1, keepdim=True) & self._knows_noise(data)
        if self.system.ratio < _SPARE_ROWS[0] and self._may_take_longer(longer):
            return _EFFORT._replace(longer=longer)
        return _EFFORT

    def _knows_noise(self, data: Data) -> Tensor:
        """Whether a small noise can be believed so far as to fit the weakest rows."""
        return (self.trust >= 1) | (data.noise is not None)

    def _may_take_longer(self, where: Tensor) -> bool:
        return not self.system.fixed_length and can_read(where) and bool(where.any())

    def is_exact(self, ridge: Tensor) -> Tensor:
        """(B,), whether the noise is as good as none."""
        return (ridge < (NO_NOISE if self.system.gram is None else _ROUNDING)).flatten(1).all(1)

    def identifies_noise(self, data: Data, ridge: Tensor) -> Tensor:
        """(B,), whether the noise is the operator's word, and not the image's or chance's."""
        system, identified = self.system, (self.trust > 0).flatten().expand(len(ridge))
        if system.gram is None:
            return identified
        noisy = total(system.share * (ridge * weigh(system, data, system.share, ridge)).square())
        return identified & (self.is_exact(ridge) | (noisy.flatten() >= _FEWEST_NOISY_ROWS))

    @torch.no_grad()
    def polish(self, data: Data, fit: Fit, noise: Tensor, variance: Tensor) -> Tensor | float:
        """What a step adds that goes all the way, as pays where there is no noise."""
        system, ridge = self.system, ridge_of(noise, variance)
        sure = self.is_exact(ridge).view(-1, 1, 1, 1) & self._knows_noise(data)
        if not self._may_take_longer(sure):
            return 0.0
        if system.gram is not None:
            least = (noise - 2 * FLOOR).clamp_min(0) / variance  # less what learning has added
            return invert(system, data, sure * system.residual(fit.image, data), least)
        ridge = system.per_plane(ridge)
        inverse = self.preconditioner.inverse(ridge)
        problem = LeastSquares(system, data, system.share.mul, ridge.mul, inverse)
        return problem.descend(Point(torch.zeros_like(fit.image), sure * fit.misfit), _POLISH).image

    def standardised(
        self, data: Data, fit: Fit, ridge: Tensor, variance: Tensor, bounds: Tensor | None
    ) -> Tensor:
        """Each row's pull on the image, over the size that it should have.

        That of the ``bounds`` would gather in a few strong rows, and is left out.
        """
        system = self.system
        if data.spectrum is None:
            ridge = ridge.clamp_min(_UNFINISHED)
            return fit.misfit / ridge * ((ridge + 1) / variance).sqrt()
        dual = fit.misfit / ridge
        if bounds is not None:
            dual = dual - weigh(system, data, system.forward(bounds, data), ridge)
        return dual * ((ridge + data.spectrum.gram) / variance).sqrt()

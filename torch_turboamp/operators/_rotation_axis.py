"""Finding the axis of rotation: the shift at which a smooth image fits the sinogram best.

That uses all that ties the views together: rays measured from both ends, and the moments of an
object that stays on the detector. So it needs no opposite views, and suits any angles and beam.
"""

import math
from functools import partial
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._conjugate_gradients import ConjugateGradients
from torch_turboamp.operators._projector import Beam, keep, project, project_back

# The sinogram is resampled to so many bins in turn, with at most so many views. More of either
# are slower, and a little more precise.
_LEVELS = (32, 48), (64, 64), (144, 64)
# The axis is sought this share of the detector to either side of its centre. At the second share,
# it has to fit twice as well as one at the centre.
_REACH, _FAR = 0.46, 0.35
# The blur before resampling, in new bins. Less leaves aliasing, which favours some shifts.
_BLUR = 0.8
# The weight of the image's squared gradient, for each view. More bears noise, and less is sharper.
_SMOOTHNESS = 0.02
# Of conjugate gradients. Views that leave a gap of so many degrees in the half turn need more.
_STEPS, _GAP, _STEPS_WITH_GAP = 30, 25, 120
# The most slices that are averaged: less noise against less detail.
_SLICES = 4
_FEWEST_VIEWS = 3
# An axis is vague if the misfit doubles only this share of the detector away, and so many bins.
# Less warns more often.
_VAGUE, _VAGUE_BINS = 0.017, 1.8
# The other sense of rotation is pointed out if it leaves this share of the misfit.
_FAR_BETTER = 0.8
# An end of the detector sees air if it reads less than this share of the peak in every view.
_AIR = 0.08
# Readings above this multiple of the peak are ignored. Less also drops a plate seen edge on.
_SPIKE = 2.0
# An object that leaves the detector is given an image this many times as wide as it.
WIDER = 1.5


class Found(NamedTuple):
    axis: float
    vague: bool  # shifts well away from it fit nearly as well
    turns_back: bool = False  # a fan beam fits far better with the angles negated


def open_ends(sinogram: Tensor) -> tuple[bool, bool]:
    """Whether the object's shadow leaves the detector, at its start and at its end."""
    noise = sinogram.diff(2).abs().nanmedian().nan_to_num(0)  # about 1.7 deviations
    most = _AIR * _peak(sinogram) + noise
    first, last = (_ends(sinogram).nan_to_num(0).abs().amax(0) > most).tolist()
    return first, last


def find_axis(sinograms: Tensor, angles: Tensor, beam: Beam) -> Found:
    """The one axis of ``sinograms`` (slices, views, bins), which are NaN where left out."""
    order = angles.argsort()
    sinogram, angles = richest(sinograms)[order], angles[order]
    sinogram = sinogram.where(sinogram.abs() <= _SPIKE * _peak(sinogram), math.nan)
    known = sinogram[sinogram.isfinite()]
    if len(angles) < _FEWEST_VIEWS or not len(known) or known.min() == known.max():
        return Found(0.0, vague=True)
    ends = open_ends(sinogram)
    air = _ends(sinogram)[:, [not end for end in ends]].nanmedian().nan_to_num(0)
    sinogram = (sinogram - air) / known.abs().max()
    axis, reach = 0.0, _REACH * beam.bins
    for bins, views in _LEVELS:
        chosen = torch.linspace(0, len(angles) - 1, min(views, len(angles))).round().long()
        step = max(1, beam.bins / bins)
        level = partial(_Fit, sinogram[chosen], beam, step, abs(axis) + reach, ends)
        fit = level(angles[chosen])
        axis, reach = fit.best(axis, reach, step / 2).axis, 0.75 * step
    axis, misfit, width = fit.best(axis, step / 4, step / 4)
    turns_back = bool(beam.source_distance) and (
        level(-angles[chosen]).misfits([axis]).item() < _FAR_BETTER * misfit
    )
    # Rounded, so that the number that is reported gives the same operator.
    return Found(round(axis, 2) + 0.0, width > max(_VAGUE * beam.bins, _VAGUE_BINS), turns_back)


def richest(sinograms: Tensor) -> Tensor:
    """The mean of the few slices that vary most, which is a sinogram too."""
    spread = (sinograms - sinograms.nanmean((1, 2), keepdim=True)).square().nansum((1, 2))
    numbers = spread.topk(min(_SLICES, len(spread))).indices
    return sinograms[numbers[spread[numbers] >= spread.max() / 2]].mean(0)


def _peak(sinogram: Tensor) -> Tensor:
    """That of a typical view."""
    return sinogram.nan_to_num(0).abs().amax(1).median()


def _ends(sinogram: Tensor) -> Tensor:
    """(views, 2), the typical reading among the outermost bins that have any."""
    live = sinogram[:, sinogram.isfinite().any(0)]
    count = max(3, live.shape[1] // 100)
    return torch.stack([x.nanquantile(0.5, 1) for x in (live[:, :count], live[:, -count:])], 1)


class _Valley(NamedTuple):
    axis: float
    misfit: float
    width: float  # the distance at which the misfit doubles


class _Fit:
    """Least squares on a coarse detector, whose bins are ``step`` apart about the axis."""

    def __init__(
        self,
        sinogram: Tensor,
        beam: Beam,
        step: float,
        farthest: float,
        ends: tuple[bool, bool],
        angles: Tensor,
    ) -> None:
        bins = math.ceil((beam.bins + 2 * farthest) / step)
        side = max(bins, math.ceil(WIDER * beam.bins / step)) if any(ends) else bins
        size = step * beam.bin_size
        coarse = beam._replace(bins=bins, bin_size=size, pixel_size=size / beam.magnification)
        side = coarse.clear_of_source(side)
        unit = 1 / coarse.pixel_size  # so that the smoothness does not depend on the user's
        source = beam.source_distance and unit * beam.source_distance
        coarse = Beam((side, side), bins, source, 0, 1, 1)
        self.runs = keep(coarse, angles, angles.new_zeros(()))
        self.side, self.step, self.far = side, step, _FAR * beam.bins
        lines = (angles % 180).sort().values
        self.steps = _STEPS_WITH_GAP if lines.diff(append=lines[:1] + 180).max() > _GAP else _STEPS
        centres = torch.arange(bins, device=angles.device) - (bins - 1) / 2
        self.filled = sinogram.isfinite().float().mean()
        # Beyond an end that sees air, there is more of it.
        margin = math.ceil(2 * farthest + 4 * step)
        self.places = step * centres + margin + (beam.bins - 1) / 2
        for pad, end in zip(((margin, 0), (0, margin)), ends, strict=True):
            sinogram = F.pad(sinogram, pad, value=math.nan if end else 0)
        self.sinogram = sinogram

    def best(self, centre: float, reach: float, spacing: float) -> _Valley:
        """The deepest valley among shifts so far apart, by a parabola.

        The misfit also falls towards an open end of the detector, where fewer rays are measured
        twice. So valleys far out count for less, and an end of the range only if there is none.
        """
        count = max(1, round(reach / spacing))
        shifts = [centre + spacing * n for n in range(-count, count + 1)]
        misfits = self.misfits(shifts).tolist()
        inner = range(1, len(shifts) - 1)
        valleys = [n for n in inner if misfits[n] < min(misfits[n - 1], misfits[n + 1])]
        index = min(valleys or inner, key=lambda n: misfits[n] * (1 + (shifts[n] / self.far) ** 4))
        before, least, after = misfits[index - 1 : index + 2]
        if (curvature := before + after - 2 * least) <= 0:
            return _Valley(shifts[index], least, math.inf)
        move = min(max((before - after) / (2 * curvature), -2), 2)
        width = spacing * math.sqrt(2 * least / curvature)
        return _Valley(shifts[index] + spacing * move, least, width)

    def misfits(self, shifts: list[float]) -> Tensor:
        """min |root (y - A x)|^2 + smoothness |grad x|^2, at each shift."""
        y, root = (torch.stack(x) for x in zip(*map(self._resampled, shifts), strict=True))
        side, views = self.side, len(self.sinogram)
        smoothness = _SMOOTHNESS * views
        down = torch.fft.fftfreq(side, device=y.device)[:, None]
        across = torch.fft.rfftfreq(side, device=y.device)
        rough = 4 * ((math.pi * down).sin().square() + (math.pi * across).sin().square())
        gains = 1 / (views / (math.pi * down.hypot(across) + 1 / side) + smoothness * rough)

        def filtered(x: Tensor, gains: Tensor) -> Tensor:
            spectrum = torch.fft.rfft2(x.unflatten(1, (side, side))) * gains
            return torch.fft.irfft2(spectrum, (side, side)).flatten(1)

        def normal(x: Tensor) -> Tensor:
            data = project_back(self.runs, root.square() * project(self.runs, x))
            return data + filtered(x, smoothness * rough)

        solver = ConjugateGradients(self.steps, 0, lambda x: filtered(x, gains))
        x = solver.approach(normal, project_back(self.runs, root.square() * y))
        residual = root * (y - project(self.runs, x))
        return residual.square().sum(1) + (x * filtered(x, smoothness * rough)).sum(1)

    def _resampled(self, shift: float) -> tuple[Tensor, Tensor]:
        """The coarse readings, and the roots of their weights, which fall fast beside a gap."""
        fine = torch.arange(self.sinogram.shape[1], device=self.places.device)[:, None]
        blur = (-(((fine - self.places - shift) / (_BLUR * self.step)) ** 2) / 2).softmax(0)
        blur = blur * (blur > 1e-8)
        share = self.sinogram.isfinite().to(blur.dtype) @ blur
        readings = self.sinogram.nan_to_num(0) @ blur / (share + 1e-6)
        return readings.flatten(), (share / self.filled).clamp_max(1).flatten() ** 4

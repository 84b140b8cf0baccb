"""From what a CT detector records to line integrals, with NaN for the readings that are no use."""

import math
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._checks import working_dtype
from torch_turboamp.operators._arrays import as_tensor

# A bin is dead if the open beam gives it this share of the typical counts. More also drops the
# beam's dim edges.
_DEAD = 0.02
# With fewer views than this, a bin may read the same in all of them by chance.
_FEWEST_VIEWS = 4
# A wider bin needs this share of its readings. With less, their mean belongs to another place.
_ENOUGH = 0.75


def line_integrals(
    sinogram: Tensor, views: int, white: Any = None, dark: Any = None, valid: Any = None
) -> Tensor:
    """(slices, views, bins), from a ``sinogram`` whose dimension ``views`` counts those.

    With a white field, that is -log((counts - dark) / (white - dark)).
    """
    if sinogram.is_complex():
        raise ValueError("the sinogram is complex, and a detector's readings are real")
    sinogram = sinogram.to(working_dtype(sinogram))
    good = sinogram.isfinite()
    if valid is not None:
        valid = as_tensor(valid).to(good.device)
        if valid.dtype != torch.bool or not _broadcasts(valid.shape, good.shape):
            raise ValueError(
                f"expected valid as booleans like the sinogram, {tuple(good.shape)}; "
                f"got {valid.dtype} {tuple(valid.shape)}"
            )
        good = good & valid
    y, good = sinogram.movedim(views, -2), good.movedim(views, -2)
    good = good & ~_stuck(y.detach(), good)
    if white is not None:
        black = _field("dark", 0 if dark is None else dark, sinogram, views)
        gain = _field("white", white, sinogram, views) - black
        if not (typical := gain.nanmedian()) > 0:
            raise ValueError("the white field is no brighter than the dark one: are they swapped?")
        lit = (gain > _DEAD * typical) & gain.isfinite()
        good = good & lit & (y > black)
        y = gain.where(lit, 1).log() - (y - black).where(good, 1).log()
    elif dark is not None:
        raise ValueError("a dark field needs a white one: give the counts with no object too")
    if not good.any():
        raise ValueError("no reading is valid: check the sinogram, and its white and dark fields")
    return y.where(good, math.nan).reshape(-1, *y.shape[-2:])


def binned(y: Tensor, factor: int) -> Tensor:
    """(slices, views, bins // factor), without the last few bins.

    The mean is weighted by a triangle. A plain one keeps more detail than square pixels can show,
    which comes out as ripples.
    """
    if factor == 1:
        return y
    bins = y.shape[2] // factor
    pair = torch.stack([y.nan_to_num(0), y.isfinite().to(y.dtype)])[..., : bins * factor]
    sums, shares = F.interpolate(pair, (y.shape[1], bins), mode="bilinear", antialias=True)
    return (sums / shares).where(shares >= _ENOUGH, math.nan)


def looks_like_radians(angles: Tensor) -> bool:
    """Several views within a full turn in radians, which is too few degrees for a scan."""
    return len(angles) > 2 and bool(0 < angles.max() - angles.min() < 2 * math.pi * 1.05)


def _field(name: str, field: Any, sinogram: Tensor, views: int) -> Tensor:
    """The mean of its frames, as (..., 1, bins)."""
    field = as_tensor(field)
    stored, view = tuple(field.shape), sinogram.select(views, 0).shape
    if not field.is_complex():
        field = field.to(sinogram)
        if field.ndim == sinogram.ndim:
            field = field.where(field.isfinite(), math.nan).nanmean(views)
    if field.is_complex() or not _broadcasts(field.shape, view):
        raise ValueError(
            f"expected the {name} field as real counts of shape {tuple(view)}, or with frames in "
            f"the place of the sinogram's views; got {stored}"
        )
    return field.expand(view).unsqueeze(-2)


def _broadcasts(shape: tuple[int, ...], to: tuple[int, ...]) -> bool:
    sides = zip(shape[::-1], to[::-1], strict=False)
    return len(shape) <= len(to) and all(ours in (1, theirs) for ours, theirs in sides)


def _stuck(y: Tensor, good: Tensor) -> Tensor:
    """(..., 1, bins): those that hold one value, which the nearest live bin on neither side reads.

    Air and the gaps between objects are constant too in a simulation, but their neighbours also
    read that value in some view, or there are none on one side.
    """
    bins, value = y.shape[-1], y.where(good, -math.inf).amax(-2, keepdim=True)
    constant = ((y == value) | ~good).all(-2, keepdim=True)
    constant = constant & (good.sum(-2, keepdim=True) >= _FEWEST_VIEWS)
    if not constant.any():
        return constant
    places, stuck = torch.arange(bins, device=y.device), constant
    before = places.where(~constant, -1).cummax(-1).values
    after = places.where(~constant, bins).flip(-1).cummin(-1).values.flip(-1)
    for live in before, after:
        inside = live.clamp(0, bins - 1)
        beside = y.gather(-1, inside.expand(y.shape))
        stuck = stuck & (live == inside) & (beside != value).all(-2, keepdim=True)
    return stuck

"""The unknowns that have no prior: the mean of each plane, and an offset in the readings."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import diagonal, identity, whitening
from torch_turboamp.solvers._statistics import FLOOR, LEAST_SHARE, ROUNDING, TINY, inner, phase_in
from torch_turboamp.solvers.problem.route import Route
from torch_turboamp.solvers.problem.system import Data, Flat, System

# An offset that nobody announced is believed from this squared number of standard errors.
EVIDENCE = 40.0
# Nor is one believed beyond this multiple of the readings. Inverted patterns give two.
_MOST_OFFSET = 4.0
# The means of a stack's frames are held together this many times as firmly as they are measured.
_ALIKE = 10.0


class FlatFit(NamedTuple):
    level: Tensor  # broadcasts to (B, C, H, W)
    rest: Tensor  # what is left of the residual
    offset: Tensor  # (B, G, K)


def flat_tables(system: System, route: Route, weights: Tensor) -> Flat:
    """The least-squares tables for rows of these weights, (B, 1, ...)."""
    whole = route.flat_response * weights
    response = whole.transpose(1, 2)  # (B, R, planes, m)
    measured = inner(response, response) > LEAST_SHARE * system.rows / system.planes * route.filled
    response = response * measured
    gram = response @ response.mT
    unit, size = identity(gram), diagonal(gram).mean(-1)[..., None, None]
    if system.is_stack:  # a frame may hardly measure its mean, and its neighbours tell more
        still = system.still(unit[:, :, None, None])[..., 0, 0]
        apart = _ALIKE * size * (unit - still) + LEAST_SHARE * size * unit + unit * (size == 0)
    else:  # where the data leave it open, planes get equal means
        apart = measured * measured.mT / measured.sum(2, keepdim=True).clamp_min(1)
        apart = LEAST_SHARE * size * (unit * measured - apart) + unit * ~measured
    factor = whitening(gram + apart)
    dual = (factor.mT @ (factor @ response)).transpose(1, 2)

    parts = identity(weights.new_empty(system.parts, system.parts))
    ones = parts.repeat(1, 1, system.regions * system.rows // system.parts)
    ones = system.rotate(system.to_readings(ones)) * weights * (route.freedom > 0)
    level = inner(dual[:, None], ones[:, :, None])
    lift = ones - (level * response.transpose(1, 2)[:, None]).sum(2)
    # An offset differs from brightness only if flat images leave some of it.
    energy = lift.square().sum((2, 3))
    distinct = energy > ROUNDING * ones.square().sum((2, 3))
    lift, energy = lift * distinct[..., None, None], (energy * distinct)[:, None] + TINY
    return Flat(whole, dual, ones, lift, level, energy)


def fit_offset(
    overlap: Tensor, size: Tensor, whole: Tensor, freedom: Tensor | int, evidence: float | None
) -> tuple[Tensor, Tensor]:
    """The least-squares offset (B, G, K), and the belief in it from 0 to 1.

    In some inner product, ``overlap`` is that of the residual with a unit offset, ``size`` that of
    the offset with itself, and ``whole`` that of the residual with itself. The belief is full at
    ``evidence`` squared standard errors, or always if that is None.
    """
    amount = overlap / size
    if evidence is None:
        return amount, torch.ones_like(amount)
    explained = amount * overlap
    left = (whole - explained).clamp_min(FLOOR * freedom)
    return amount, phase_in(explained / left, evidence / freedom)


def is_plausible(data: Data, offset: Tensor) -> Tensor:
    """(B, 1, 1), whether an offset (B, G, K) could be a dark level.

    It is not far larger than the readings, and is not negative if none of them is.
    """
    ones, y = data.flat.ones.flatten(2), data.y[:, :1].flatten(2)
    shift = offset[:, :1] @ ones
    plausible = inner(shift, shift) < _MOST_OFFSET**2 * inner(y, y)
    if data.readings.is_complex():
        return plausible
    return plausible & ((inner(shift, y) >= 0) | (data.readings.amin(2, keepdim=True) < 0))


def offset_in(system: System, flat: Flat, rest: Tensor, certain: bool) -> tuple[Tensor, Tensor]:
    """:func:`fit_offset` on what flat planes leave, if that is independent from row to row."""
    rest, freedom = rest.flatten(2), system.regions * (system.rows - 1) - 2
    overlap = inner(rest[:, :, None], flat.lift.flatten(2)[:, None])[..., 0]
    overlap = overlap if certain or freedom > 0 else 0 * overlap
    evidence = None if certain else EVIDENCE
    return fit_offset(overlap, flat.lift_energy, inner(rest, rest), max(1, freedom), evidence)


def fit_flat(system: System, flat: Flat, residual: Tensor, offset: bool | None = False) -> FlatFit:
    """The flat planes, per region, that together best explain ``residual``; and its offset.

    With ``offset=None``, one is fitted as far as it is believed.
    """
    level = inner(flat.dual[:, None], residual[:, :, None])  # (B, G, planes, R, 1)
    rest = less(residual, level, flat.response)
    if offset is False:
        amount = residual.new_zeros(*residual.shape[:2], system.parts)
    else:
        amount = torch.mul(*offset_in(system, flat, rest, bool(offset)))
        rest, level = less(rest, amount, flat.lift), less(level, amount, flat.lift_level)
    return FlatFit(system.per_pixel(level.flatten(1, 2)), rest, amount)


def first_fit(system: System, data: Data, offset: bool | None) -> FlatFit:
    """The given start, if any, with the flat planes that it lacks; as a whole image."""
    residual = data.y if data.start is None else system.residual(data.start, data)
    level, rest, amount = fit_flat(system, data.flat, residual, offset)
    image = level.expand(-1, -1, *system.shape)
    return FlatFit(image.contiguous() if data.start is None else image + data.start, rest, amount)


def less(x: Tensor, amounts: Tensor, table: Tensor) -> Tensor:
    """``x`` (B, G, ...) less ``amounts`` (B, G, n, ...) of the entries of ``table`` (B, n, ...)."""
    amounts = amounts.view(*amounts.shape, *[1] * (x.ndim + 1 - amounts.ndim))
    for amount, entry in zip(amounts.unbind(2), table.split(1, 1), strict=True):
        x = torch.addcmul(x, amount, entry, value=-1)
    return x

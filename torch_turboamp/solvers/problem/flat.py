"""The nuisances that have no prior: the mean of each plane, and an offset in the readings."""

from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import cholesky, constant, diagonal, identity, invert_lower
from torch_turboamp.solvers.problem.system import FLOOR, TINY, Data, Nuisances, System, inner

# A plane's mean counts as measured above this share of an average pattern's energy.
_LEAST_RESPONSE = 1e-4
# Where the data leave it open, planes get equal means. This is the weight of that preference.
_EQUAL_PLANES = 1e-3
# An offset differs from brightness only if flat images leave more than this share of it.
_LEAST_LIFT = 1e-9
# An offset that nobody announced is phased in between these squared numbers of standard errors.
_EVIDENCE = (20.0, 40.0)


class FlatFit(NamedTuple):
    level: Tensor  # broadcasts to (B, C, H, W)
    rest: Tensor  # what is left of the residual
    offset: Tensor  # (B, G, K)


def nuisances(system: System, weights: Tensor) -> Nuisances:
    """The least-squares tables for rows of these weights, (B, 1, ...)."""
    response = (system.flat_response * weights).transpose(1, 2)  # (B, R, P, m)
    measured = inner(response, response) > _LEAST_RESPONSE * system.rows / system.planes
    response = response * measured
    gram = response @ response.mT
    unit, size = identity(gram), diagonal(gram).mean(-1)[..., None, None]
    seen = measured * measured.mT
    apart = unit * measured - seen / measured.sum(2, keepdim=True).clamp_min(1)
    factor = invert_lower(cholesky(gram + _EQUAL_PLANES * size * apart + unit * ~measured))
    dual = (factor.mT @ (factor @ response)).transpose(1, 2)

    ones = identity(weights.new_empty(system.parts, system.parts)).repeat(
        1, system.rows // system.parts
    )
    readings = system.to_readings(ones[None, :, None].expand(-1, -1, system.regions, -1))
    offsets = system.rotate(readings) * weights * (system.share > 0)
    level = inner(dual[:, None], offsets[:, :, None])
    lift = offsets - (level * response.transpose(1, 2)[:, None]).sum(2)
    distinct = _sum(lift.square()) > _LEAST_LIFT * _sum(offsets.square())
    lift = lift * distinct[..., None, None]
    energy = _sum(lift.square())[:, None] + TINY
    return Nuisances(dual, offsets, lift, level, energy)


def fit_flat(system: System, data: Data, residual: Tensor, offset: bool | None = False) -> FlatFit:
    """The flat planes, per region, that together best explain ``residual``; and its offset.

    With ``offset=None`` one is fitted as far as it stands out from the rest, which is taken to be
    independent from row to row.
    """
    tables = data.nuisances
    level = inner(tables.dual[:, None], residual[:, :, None])  # (B, G, P, R, 1)
    rest = _less(residual, level, data.response)
    if offset is False:
        amount = residual.new_zeros(*residual.shape[:2], system.parts)
    else:
        amount, overlap = _offset_in(data, rest)
        amount = amount if offset else amount * _belief(system, rest, amount * overlap)
        rest = _less(rest, amount[..., None, None], tables.lift)
        level = _less(level, amount[..., None, None, None], tables.lift_level)
    return FlatFit(system.spread(level.flatten(1, 2)), rest, amount)


def without_offset(
    system: System, data: Data, residual: Tensor, offset: bool | None
) -> tuple[Tensor, Tensor]:
    """``residual`` less the offset that :func:`fit_flat` finds, and that offset."""
    amount = fit_flat(system, data, residual, offset).offset
    return _less(residual, amount[..., None, None], data.nuisances.ones), amount


def shows_offset(system: System, data: Data, rest: Tensor) -> Tensor:
    """(B,), whether ``rest`` holds an offset beyond doubt."""
    return _belief(system, rest, torch.mul(*_offset_in(data, rest))).amax((1, 2)) >= 1


def combined(amount: Tensor, table: Tensor) -> Tensor:
    """The sums (B, G, ...) of ``table`` (B, K, ...) with the weights ``amount`` (B, G, K)."""
    return (amount @ table.flatten(2)).unflatten(2, table.shape[2:])


def _offset_in(data: Data, rest: Tensor) -> tuple[Tensor, Tensor]:
    """The offset (B, G, K) in what flat planes leave, and the inner product that shows it."""
    overlap = inner(rest.flatten(2)[:, :, None], data.nuisances.lift.flatten(2)[:, None])[..., 0]
    return overlap / data.nuisances.lift_energy, overlap


def _belief(system: System, rest: Tensor, explained: Tensor) -> Tensor:
    """From 0 to 1, in an offset that has ``explained`` so much of the energy of ``rest``.

    One of t standard errors explains the share t^2 / (t^2 + freedom).
    """
    rest, rows = rest.flatten(2), system.regions * system.rows
    if (freedom := rows - system.regions - 2) < 1:
        return torch.zeros_like(explained)
    low, high = (evidence / (evidence + freedom) for evidence in _EVIDENCE)
    start, energy = constant(-low / (high - low), rest), inner(rest, rest) + FLOOR * rows
    return torch.addcdiv(start, explained, energy, value=1 / (high - low)).clamp(0, 1)


def _less(x: Tensor, amounts: Tensor, table: Tensor) -> Tensor:
    """``x`` (B, G, ...) less ``amounts`` (B, G, n, ...) of the entries of ``table`` (B, n, ...)."""
    for amount, entry in zip(amounts.unbind(2), table.split(1, 1), strict=True):
        x = torch.addcmul(x, amount, entry, value=-1)
    return x


def _sum(x: Tensor) -> Tensor:
    return x.sum((2, 3))

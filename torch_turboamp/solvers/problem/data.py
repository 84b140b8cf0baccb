"""From the user's readings to the solver's: unit scale, even noise, principal channels."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import cosine_basis, diagonal, identity, map_tensors, mix
from torch_turboamp.solvers._statistics import (
    FLOOR,
    LEAST_SHARE,
    MOST_NOISE,
    TINY,
    inner,
    local_mean,
    mean_square,
    total,
)
from torch_turboamp.solvers.problem.flat import fit_flat, flat_tables
from torch_turboamp.solvers.problem.route import Route
from torch_turboamp.solvers.problem.system import Data, Flat, Rows, System

# Steps towards the principal channels: more find them better, and cost.
_AXIS_STEPS = 3
# The noise map is averaged over squares of this side: local against steady.
_MAP_SIDE = 3


class Weighting(NamedTuple):
    """Readings times their ``weights`` have noise of one ``variance``, in the user's units."""

    variance: Tensor | None  # (B, 1, 1), or None to learn it
    weights: Tensor | None = None  # (B, 1, M), or None if all are one; zero leaves a reading out


def normalise(
    system: System,
    route: Route,
    y: Tensor,
    weighting: Weighting,
    start: Tensor | None = None,
    brightness: float = 1.0,
) -> Data:
    """Set up readings (B, G, M), for images whose root mean square is ``brightness``."""
    if weighting.weights is None:
        rows, flat = route.remembered(
            "tables", lambda: _tables(system, route, route.row_energy.rsqrt())
        )
    else:
        weights = route.row_energy.rsqrt() * system.per_row(weighting.weights)
        rows, flat = _tables(system, _without_rows(route, weights == 0), weights)
        y = torch.where(weighting.weights > 0, y, 0)
    # These are not kept: each call has tensors of its own, even if their values are the same.
    rows, weights = rows._replace(observed=system.observed, maps=system.maps.tables), rows.weights
    mapped = not (route.orthogonal or route.white) and route.request.may_anneal
    rows, flat = map_tensors(lambda x: x.expand(y.shape[0], *x.shape[1:]), (rows, flat))
    # The peak goes first, so that no square overflows.
    readings, y = y[:, :1], system.rotate(y)
    peak, heaviest = y.abs().amax((1, 2, 3), keepdim=True), weights.amax((2, 3), keepdim=True)
    heaviest = torch.where(heaviest > 0, heaviest, 1)
    divisor = torch.where(peak > 0, peak, 1)
    y = y / divisor * (weights / heaviest)
    level, rest, _ = fit_flat(system, flat, y, None)
    contrast = rows.mean_square(rest)
    size = torch.where(peak > 0, mean_square(level) + contrast, 1).sqrt() / brightness
    scale = size * heaviest * divisor

    rotation = identity(y.new_empty(y.shape[1], y.shape[1])).expand(y.shape[0], -1, -1)
    if y.shape[1] > 1:
        rotation = _principal_axes((rest / size).flatten(2))
        y = mix(rotation.mT, y)
    rotation, noise = system.per_plane_matrix(rotation), weighting.variance
    if noise is not None:
        unit = scale * route.row_energy.sqrt()
        noise = (noise[..., None] / system.parts / unit / unit).clamp_max(MOST_NOISE)
    return Data(
        y=y / size,
        noise=noise,
        noise_map=_noise_map(system, rows) if mapped and weighting.weights is not None else None,
        start=None if start is None else mix(rotation.mT, system.from_operator(start) / scale),
        rows=rows,
        flat=flat,
        contrast=contrast / size.square() + FLOOR,
        readings=readings / divisor[:, 0],
        rotation=rotation,
        scale=(scale * (peak > 0))[:, 0],
        basis=rotation * scale[:, 0].where(peak[:, 0] > 0, 1),
    )


def _noise_map(system: System, rows: Rows) -> Tensor:
    """The diagonal of A^T A without the weights over that with them, from back-projected noise."""
    weights = (
        rows.weights
        / ((total(rows.weights.square() * rows.freedom) + TINY) / (rows.number + TINY)).sqrt()
    )
    echo = system.project_back(torch.cat([rows.probe, rows.probe * weights], 1)).square()
    plain, weighted = local_mean(echo.unflatten(1, (2, -1)).mean(2), _MAP_SIDE).split(1, 1)
    floor = FLOOR * plain.mean((2, 3), keepdim=True) + TINY
    return (plain + floor) / (weighted + LEAST_SHARE * plain + floor)


def _without_rows(route: Route, out: Tensor) -> Route:
    """With tables for each image, in which these rows observe nothing."""
    freedom, probe, held = map_tensors(lambda x: x * ~out, (route.freedom, route.probe, route.held))
    return replace(route, freedom=freedom, probe=probe, held=held)


def _tables(system: System, route: Route, weights: Tensor) -> tuple[Rows, Flat]:
    flat = flat_tables(system, route, weights)
    leverage = (flat.dual * flat.response).sum(1, keepdim=True).clamp(0, 1)
    free, gram = route.freedom * (1 - leverage.square()), route.gram * weights.square()
    free = free if gram.shape[3] > 1 else free.sum(3, keepdim=True)
    powers = torch.stack([free, free * gram, free * gram.square()], 3)
    count = route.freedom.sum((2, 3), keepdim=True)
    shared = route.freedom, count, route.probe, route.held, route.flat_readings
    own = None, route.filled, route.trust, ()
    return Rows(weights, gram, powers, *shared, *own, route.preconditioner.tables), flat


def _principal_axes(samples: Tensor) -> Tensor:
    """An orthogonal matrix (B, G, G) near the principal axes of (B, G, n), largest first.

    A few steps of orthogonal iteration from the DCT basis. Unlike an eigendecomposition they
    have a gradient where channels are equal, and need no host synchronisation.
    """
    covariance = samples @ samples.mT
    unit = identity(covariance)
    covariance = covariance / (diagonal(covariance).sum(1)[:, None, None] + FLOOR)
    axes = cosine_basis(len(unit), unit).mT
    for _ in range(_AXIS_STEPS):
        axes = _orthonormal_rows(axes @ (covariance + LEAST_SHARE * unit))
    return axes.mT


def _orthonormal_rows(rows: Tensor) -> Tensor:
    """Gram-Schmidt on the whole batch at once, where a QR would loop over it on a GPU."""
    done = rows[:, :0]
    for row in rows.split(1, 1):
        for _ in range(2):  # the second pass removes the rounding of the first
            row = row - (row @ done.mT) @ done
        done = torch.cat([done, row * inner(row, row).rsqrt()], 1)
    return done

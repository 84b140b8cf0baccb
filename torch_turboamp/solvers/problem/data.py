"""From the user's measurements to the solver's: unit scale, even noise, principal channels."""

import torch
from torch import Tensor

from torch_turboamp._tensors import cosine_basis, diagonal, identity, map_tensors, mix
from torch_turboamp.solvers.problem.flat import fit_flat, nuisances
from torch_turboamp.solvers.problem.system import (
    FLOOR,
    Data,
    Spectrum,
    System,
    inner,
    mean_square,
)

# The most noise that is believed, over the image's mean square; more would overflow.
_MOST_NOISE = 1e6
# No reading is trusted beyond this share of the typical variance, which bounds the conditioning.
_LEAST_NOISE = 1e-3
# Channels weaker than this share of the total keep the axes that they started with.
_WEAKEST_AXIS = 1e-4
_AXIS_STEPS = 3


def normalise(system: System, y: Tensor, noise: Tensor | None, *, decorrelate: bool) -> Data:
    """Set up measurements (B, G, M) with noise variances (B, G, 1) or (B, G, M)."""
    readings, y, weights = y[:, :1], system.rotate(y), system.row_energy.rsqrt().view(1, 1, 1, 1)
    if noise is not None:
        noise = noise.mean(1, keepdim=True)
        if noise.shape[2] > 1:
            noise, evening = _even_out(noise)
            evening = evening.repeat_interleave(system.parts, 2)
            weights = weights * evening.unflatten(2, (system.regions, -1))
        noise = noise[..., None] / system.parts
    response, tables = system.flat_response * weights, nuisances(system, weights)
    weights, response, tables, spectrum = map_tensors(
        lambda x: x.expand(len(y), *x.shape[1:]),
        (weights, response, tables, _spectrum(system, weights, tables.dual * response)),
    )
    peak, heaviest = y.abs().amax((1, 2, 3), keepdim=True), weights.amax((2, 3), keepdim=True)
    divisor = torch.where(peak > 0, peak, 1)
    y = y / divisor * (weights / heaviest)

    level, rest, _ = fit_flat(
        system, Data(y, weights, None, y, y, y, response, tables, None, y, y), y, None
    )
    contrast = mean_square(rest)
    size = torch.where(peak > 0, mean_square(level) + contrast, 1).sqrt()
    rotation = identity(y.new_empty(y.shape[1], y.shape[1])).expand(len(y), -1, -1)
    if decorrelate and y.shape[1] > 1:
        rotation = _principal_axes((rest / size).flatten(2))
        y = mix(rotation.mT, y)
    scale = size * heaviest * divisor
    if noise is not None:
        unit = scale * system.row_energy.sqrt()
        noise = (noise / unit / unit).clamp_max(_MOST_NOISE)
    rotation = system.per_plane_matrix(rotation)
    return Data(
        y / size,
        weights,
        noise,
        rotation,
        (scale * (peak > 0))[:, 0],
        rotation * scale[:, 0].where(peak[:, 0] > 0, 1),
        response,
        tables,
        spectrum,
        contrast / size.square() + FLOOR,
        readings / divisor[:, 0],
    )


def _spectrum(system: System, weights: Tensor, leverage: Tensor) -> Spectrum | None:
    """``leverage`` (B, P, R, m) is the part of each row that goes to the mean of each plane."""
    if system.gram is None:
        return None
    leverage = leverage.sum(1, keepdim=True).clamp(0, 1)
    free, gram = system.share * (1 - leverage.square()), system.gram * weights.square()
    if system.even_rows and weights.shape[3] == 1:
        free, gram = free.sum(3, keepdim=True), gram[..., :1]
    return Spectrum(gram, torch.stack([free, free * gram, free * gram.square()], 3))


def _even_out(variances: Tensor) -> tuple[Tensor, Tensor]:
    """A typical variance, and the row weights that bring every measurement's noise to it."""
    positive = variances > 0
    count = positive.sum(2, keepdim=True)
    logs = torch.where(positive, variances, 1).log().sum(2, keepdim=True)
    typical = (logs / count.clamp_min(1)).exp()
    weights = (variances / typical).clamp_min(_LEAST_NOISE).rsqrt()
    return typical * (count > 0), torch.where(count > 0, weights, 1)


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
        axes = _orthonormal_rows(axes @ (covariance + _WEAKEST_AXIS * unit))
    return axes.mT


def _orthonormal_rows(rows: Tensor) -> Tensor:
    """Gram-Schmidt on the whole batch at once, where a QR would loop over it on a GPU."""
    done = rows[:, :0]
    for row in rows.split(1, 1):
        for _ in range(2):  # the second pass removes the rounding of the first
            row = row - (row @ done.mT) @ done
        done = torch.cat([done, row * inner(row, row).rsqrt()], 1)
    return done

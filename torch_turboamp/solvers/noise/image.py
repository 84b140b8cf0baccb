"""The noise variance, from the image: its spectrum falls with frequency, while noise is flat."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._tensors import constant
from torch_turboamp.solvers._statistics import (
    FLOOR,
    LEAST_SHARE,
    centred,
    gradient_energy,
    inner,
    laplacian,
    mean_square,
    total,
)
from torch_turboamp.solvers.linear import Solved
from torch_turboamp.solvers.noise.estimators import Learned, combine
from torch_turboamp.solvers.problem import Data, System

# How much more image energy the lower of two bands holds than the upper, as a share of the upper.
_FALL_FROM_CORNER, _FALL_FROM_CURVATURE = 2.5, 0.5
# Photographs have a faint white grain, so this share of the variance is left to the image.
_GRAIN = 1e-3
# Larger tiles are steadier, and find fewer calm places.
_SAMPLES_PER_TILE = 150
# From this size on the filters' windows do not overlap, which leaves enough and saves time.
_AMPLE_PIXELS = 262_144


def from_aliased_image(system: System, data: Data, extrinsic: Tensor, solved: Solved) -> Learned:
    """The noise in the corner of the spectrum of the denoiser's input, under orthonormal rows.

    estimate = corner - texture - aliasing,  texture = (beside the corner - corner) / fall

    Windows count the more, the smoother ``extrinsic`` is there: its error is not the input's.
    """
    m, stride = solved.moments, 2 if math.prod(system.shape) < _AMPLE_PIXELS else 4
    assert m is not None

    def on_grid(x: Tensor, place: int) -> Tensor:
        """One pixel of each window of the filters."""
        if x.shape[2:] == (1, 1):
            return x
        return x.unfold(2, 4, stride).unfold(3, 4, stride)[..., place, place]

    aliasing = m.unbiased.addcdiv(m.correction, m.signal_trace, value=-1)
    share, level, aliasing = (
        system.per_pixel(system.per_plane(x)) for x in (m.share, m.unbiased + FLOOR, aliasing)
    )
    energies = _band_energies(extrinsic.addcdiv(solved.correction, share), stride)
    level, aliasing = on_grid(level, 1), on_grid(aliasing, 1).flatten(2)
    activity = on_grid(extrinsic, 2) - on_grid(extrinsic, 0)
    weight = (level.addcmul(activity, activity).log() * -2).flatten(2).softmax(2)
    # From the bands' means to the variance in the corner, and the image's part of it.
    unit, beside = 1 / 20**2, 1 / 20**2 / _FALL_FROM_CORNER / 2  # a filter has the energy 20
    table = constant(((0.0, 0.0), (0.0, beside), (0.0, beside), (unit, -2 * beside)), weight)
    corner, texture = (inner(energies.flatten(3), weight[:, :, None])[..., 0] @ table).unbind(2)
    texture = texture.clamp_min(0)
    aliasing = inner(weight, aliasing) if system.regions > 1 else aliasing
    sampling = torch.linalg.vector_norm(weight * level.flatten(2), dim=2) * math.sqrt(2)
    log_precision = -2 * torch.hypot(sampling, texture).log()
    estimate = combine(corner - texture - aliasing[..., 0], log_precision)
    return Learned(_beyond_grain(estimate, data.contrast))


def from_smooth_fit(system: System, data: Data, fit: Tensor, reference: Tensor) -> Tensor:
    """The noise variance (B, 1, 1, 1) that the roughness of ``fit`` shows in its calmest tiles.

    ``reference`` is the same fit to unit noise alone. An image with more rows has smaller tiles.
    """
    frames = system.frames if system.is_stack else 1  # whose tiles count as one
    fewest: dict[tuple[int, ...], int] = {}  # each tile, and the fewest rows that get it
    for rows in sorted(system.counts):
        side = math.ceil(math.sqrt(_SAMPLES_PER_TILE * system.unknowns / frames / max(1, rows)))
        fewest.setdefault(tuple(length // max(1, length // side) for length in system.shape), rows)
    (tile, _), *others = fewest.items()
    estimate = _in_calm_tiles(fit, reference, tile, system)
    for tile, rows in others:
        more = data.rows.filled * (system.rows * system.regions) > rows - 1 / 2
        estimate = torch.where(more, _in_calm_tiles(fit, reference, tile, system), estimate)
    return _beyond_grain(estimate, mean_square(centred(fit)) + FLOOR / _GRAIN)


def _in_calm_tiles(fit: Tensor, reference: Tensor, tile: tuple[int, ...], system: System) -> Tensor:
    def roughness(x: Tensor) -> list[Tensor]:
        terms = [F.avg_pool2d(term, tile) for term in (laplacian(x).square(), gradient_energy(x))]
        return [system.still(term) for term in terms] if system.is_stack else terms

    def relative(ours: Tensor, unit: Tensor) -> Tensor:
        """A tile with next to no evidence must not pass for a calm one."""
        unit, mean = unit.mean(1, keepdim=True), unit.mean((1, 2, 3), keepdim=True)
        typical = ours.mean((2, 3), keepdim=True)
        return (ours + LEAST_SHARE * typical) / (unit + LEAST_SHARE * mean + FLOOR)

    top, wide = map(relative, roughness(fit), roughness(reference))
    weight = ((wide.amin((1, 2, 3), keepdim=True) + FLOOR) / (wide + FLOOR)).square()
    top, wide = (total(weight * term) / total(weight) for term in (top, wide))
    return (top - (wide - top).clamp_min(0) / _FALL_FROM_CURVATURE).clamp_min(0)


def _beyond_grain(estimate: Tensor, contrast: Tensor) -> Tensor:
    return estimate * (estimate / estimate.add(contrast, alpha=_GRAIN))


def _band_energies(x: Tensor, stride: int) -> Tensor:
    """(B, C, 4, h, w), the squares on a grid of ``stride`` under (1, 3, 3, 1) and (1, -3, 3, -1).

    The last band is the spectrum's corner, and the middle two lie beside it.
    """
    for dim in (-2, -1):
        taps = x[:, :, None].unfold(dim, 4, stride).unbind(-1)
        even, odd = torch.add(taps[0], taps[2], alpha=3), torch.add(taps[3], taps[1], alpha=3)
        x = torch.addcmul(even, constant((1.0, -1.0), x).view(2, *[1] * (x.ndim - 2)), odd)
    return x.flatten(2, 3).square()

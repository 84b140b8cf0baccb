"""One pass of the non-local filter over whole images."""

import math

import torch
from torch import Tensor

from torch_turboamp._tensors import (
    cholesky,
    constant,
    cosine_basis,
    identity,
    invert_lower,
    mix,
    split_rows,
)
from torch_turboamp.denoisers._base import Estimate, Noise
from torch_turboamp.denoisers.non_local._edges import flatten
from torch_turboamp.denoisers.non_local._groups import LEAST_RIDGE, patch_cosines, wiener
from torch_turboamp.denoisers.non_local._patches import PatchTile, chunk, gather, scatter
from torch_turboamp.denoisers.non_local._tuning import Round, tuning
from torch_turboamp.kernels._library import serves
from torch_turboamp.kernels._patches import filter_groups

# A patch's weight falls as exp(-taper) towards its border, where it fits worse. It also goes with
# this power of the patch's precision, so that a noisy region does not spoil a calm one.
_TAPER, _CALM = 0.9, 1.5


def filter_image(
    plan: Round,
    tiles: list[PatchTile],
    strength: Tensor,
    noisy: Tensor,
    noise: Noise,
    matches: tuple[Tensor, ...],
) -> Estimate:
    """In unit noise, with what :func:`wiener` removes from ``noisy + boost estimate``:

    guide      = estimate + feedback (noisy - estimate)
    image      = flatten(noisy - sum(weight removed) / sum(weight)),  over the patches of a pixel
    divergence = slope sum(weight rank) / sum(weight) / (patches in a group)
    """
    assert noise.estimate is not None
    colouring, tuned = cholesky(noise.covariance), tuning(plan, tiles[0].frames, noisy, noise)
    whitening = invert_lower(colouring)
    white, pilot = mix(whitening, noisy), mix(whitening, noise.estimate)
    images = white + tuned.boost * pilot, pilot.lerp(white, tuned.feedback)
    size, side = matches[0].shape[2], tiles[0].side
    length = side**2 * tiles[0].depth * noisy.shape[1]
    strength = strength.expand(noisy.shape[0], 1, 1, 1)
    ridges = strength * tuned.strength * math.sqrt(size * length), strength * tuned.mean_strength
    tile_sums, cosines = _compiled_sums, cosine_basis(side, noisy)
    if not serves(*images, noise.profile, *ridges):
        tile_sums, cosines = _tile_sums, patch_cosines(cosines, identity(colouring))
    parts = (
        tile_sums(*x, images, noise, ridges, cosines) for x in zip(tiles, matches, strict=True)
    )
    if len(tiles) == 1:
        sums = next(parts).flatten(2, 3)
    else:
        sums = noisy.new_zeros(len(noisy), noisy.shape[1] + 1 + noise.white, *noisy.shape[2:])
        for tile, part in zip(tiles, parts, strict=True):
            tile.crop(sums).add_(part)
    removed, weight, rank = sums.split([noisy.shape[1], 1, int(noise.white)], 1)
    white = white.addcdiv(removed, weight, value=-1)
    if not noise.white:  # the divergence goes unused
        return Estimate.from_slope(mix(colouring, white), torch.zeros_like(strength), noise)
    profile = constant(1.0, white) if noise.profile is None else noise.profile
    white = flatten(white, tuned.flatness**2 * profile)
    return Estimate.from_slope(mix(colouring, white), rank / weight * (tuned.slope / size), noise)


def _tile_sums(
    tile: PatchTile,
    groups: Tensor,
    images: tuple[Tensor, Tensor],
    noise: Noise,
    ridges: tuple[Tensor, Tensor],
    cosines: Tensor,
) -> Tensor:
    """The sums of weight removed, weight, and in white noise weight rank, as the tile's channels.

    weight = window precision^calm / (1 + rank), with the precision 1 / rms(profile) over a patch.
    """
    tables = [tile.table(image) for image in images]
    calm = None if noise.profile is None else tile.means(noise.profile.square()).rsqrt()
    length, count = tables[0].shape[1], 1 + noise.white
    total, terms = (tables[0].new_zeros(groups.shape[0] * tile.count, n) for n in (length, count))
    each = tile.rows(groups), *(x[:, 0].repeat_interleave(groups.shape[1], 0) for x in ridges)
    run = max(1, chunk(total) // (groups.shape[2] * tile.depth * length))
    for rows, ridge, mean_ridge in split_rows(each, run):
        precision = None if calm is None else gather(calm, rows).mean(2, keepdim=True)
        patches, guide = (gather(table, rows) for table in tables)
        removed, rank = wiener(patches, guide, precision, ridge, mean_ridge, cosines)
        weight = (1 if precision is None else precision**_CALM) / (1 + rank)
        scatter(total, rows, removed * weight if removed.requires_grad else removed.mul_(weight))
        pair = torch.cat([weight, weight * rank], 2) if noise.white else weight
        scatter(terms, rows, pair[:, :, None].expand(*rows.shape, count))
    window = _window(tile.side)
    return torch.cat([tile.overlap(total, window), tile.overlap_flat(terms, window)], 1)


def _compiled_sums(
    tile: PatchTile,
    groups: Tensor,
    images: tuple[Tensor, Tensor],
    noise: Noise,
    ridges: tuple[Tensor, Tensor],
    cosines: Tensor,
) -> Tensor:
    """:func:`_tile_sums` by the kernel, which takes the cosines of one side."""
    return filter_groups(
        tile.crop(images[0]),
        tile.crop(images[1]),
        None if noise.profile is None else tile.crop(noise.profile),
        groups,
        depth=tile.depth,
        window=constant(_window(tile.side), cosines),
        cosines=cosines,
        ridges=ridges,
        least_ridge=LEAST_RIDGE,
        ranks=noise.white,
    )


def _window(side: int) -> tuple[float, ...]:
    return tuple([math.exp(-_TAPER * ((2 * i + 1) / side - 1) ** 2) for i in range(side)])

"""The non-local prior's kernels. Matching and filtering take one tile (B, C, t, h, w)."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torch_turboamp.kernels._library import call, dense


def match_patches(
    image: Tensor, depth: int, side: int, size: int, cells: Sequence[tuple[Tensor, Tensor]]
) -> Tensor:
    """The groups (B, references, size), each with its reference first and then by distance.

    ``cells`` has for each axis the positions (cells, n) of references, and of runs of candidates.
    """
    axes: list[Tensor | int] = []
    for references, candidates in cells:
        count, window = len(references), candidates.shape[1]
        axes += count, references.shape[1], window
        axes.append(dense(references, *references.shape, dtype=torch.int64))
        axes.append(dense(candidates[:, 0], count, dtype=torch.int64))
    size = min(size, math.prod(candidates.shape[1] for _, candidates in cells))
    count = math.prod(references.numel() for references, _ in cells)
    groups = image.new_empty(len(image), count, size, dtype=torch.int64)
    call(
        "match_patches", *image.shape, depth, side, size, dense(image, *image.shape), *axes, groups
    )
    return groups


def filter_groups(
    noisy: Tensor,
    guide: Tensor,
    profile: Tensor | None,
    groups: Tensor,
    *,
    depth: int,
    window: Tensor,
    cosines: Tensor,
    ridges: tuple[Tensor, Tensor],
    least_ridge: float,
    ranks: bool,
) -> Tensor:
    """The sums of weight removed, weight, and with ``ranks`` weight rank, as channels."""
    (batch, channels, *pixels), side = noisy.shape, len(window)
    if depth > pixels[0] or side > min(pixels[1:]) or not groups.numel():
        raise IndexError("filter_groups: the plan or the state does not fit the image")
    sums = noisy.new_empty(batch, channels + 1 + ranks, *pixels)
    call(
        "filter_groups",
        *(*noisy.shape, depth, side, *groups.shape[1:], 1 + ranks, least_ridge),
        *(dense(x, *noisy.shape) for x in (noisy, guide)),
        None if profile is None else dense(profile, batch, 1, *pixels),
        *(dense(ridge, batch, 1, 1, 1) for ridge in ridges),
        dense(window, side),
        dense(cosines, side, side),
        dense(groups, batch, *groups.shape[1:], dtype=torch.int64),
        sums,
    )
    return sums


def flatten_edges(image: Tensor, limit: Tensor, steps: int, step: float) -> Tensor:
    """At least one step on whole images (B, C, H, W), with a ``limit`` for each pixel or image."""
    batch, _, height, width = image.shape
    result = image.new_empty(image.shape)
    inputs = dense(image, *image.shape), dense(limit, batch, 1, height, width)
    call("flatten_edges", *image.shape, steps, step, *inputs, result)
    return result

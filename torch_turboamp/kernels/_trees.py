"""The kernel of the translation-invariant tree."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import constant
from torch_turboamp.kernels._library import call, dense


class Trees(NamedTuple):
    """The (shifts, rows, columns) of trees, each with ``upper`` tiers above the leaves."""

    roots: tuple[int, int, int]
    offsets: Sequence[tuple[int, int]]
    upper: int


class Tables(NamedTuple):
    """A model of K states for up to four channels, in unit noise."""

    whitening: Tensor  # (B, C, C)
    colouring: Tensor  # its inverse
    precision: Tensor  # (B, K, bands, C, C)
    log_scales: Tensor  # (B, K, tiers)
    transitions: Tensor  # (B, tiers - 1, K, K)


class Passed(NamedTuple):
    """The denoised image, and sums over the nodes of all trees."""

    image: Tensor
    energy: Tensor  # (B, C, 1), of the approximation
    counts: Tensor  # (B, K, tiers)
    scatter: Tensor  # like the precision
    edges: Tensor  # like the transitions
    noise_scatter: Tensor  # (B, tiers, C, C)
    slope: Tensor | None  # (B, 1, H, W)
    beliefs: Tensor | None  # (B, rows, columns, nodes, K): the first shift, by tier, row and column


def pass_trees(
    noisy: Tensor,
    profile: Tensor | None,
    trees: Trees,
    tables: Tables,
    *,
    least_probability: float,
    least_energy: float,
    masked: bool,
    slope: bool = False,
    beliefs: bool = False,
) -> Passed:
    """``masked`` leaves the leaves outside the image out of the sums."""
    (batch, channels, *shape), states = noisy.shape, tables.precision.shape[1]
    tiers, matrix, new = trees.upper + 1, (channels, channels), noisy.new_empty
    passed = Passed(
        new(noisy.shape),
        new(batch, channels, 1),
        new(batch, states, tiers),
        new(batch, states, 3 * trees.upper + 15, *matrix),
        new(batch, trees.upper, states, states),
        new(batch, tiers, *matrix),
        new(batch, 1, *shape) if slope else None,
        new(batch, *trees.roots[1:], (4**tiers - 1) // 3, states) if beliefs else None,
    )
    offsets = constant(tuple(trees.offsets), new(0, dtype=torch.int64))
    call(
        "pass_trees",
        *(*noisy.shape, trees.upper, *trees.roots, states, masked, least_probability, least_energy),
        dense(offsets, trees.roots[0], 2, dtype=torch.int64),
        dense(noisy, *noisy.shape),
        None if profile is None else dense(profile, batch, 1, *shape),
        *(dense(x, batch, *matrix) for x in (tables.whitening, tables.colouring)),
        dense(tables.precision, *passed.scatter.shape),
        dense(tables.log_scales, *passed.counts.shape),
        dense(tables.transitions, *passed.edges.shape),
        *passed,
    )
    return passed

"""Quad-trees in nested order, and exact sum-product on them.

A tier of nodes is one dimension, in which a node's place among its siblings comes first, and its
parent's position after that. So the children of n parents are (4, n), and all that passes between
tiers is a contiguous operation.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

# The least probability. It keeps products clear of denormal numbers, which are slow on most CPUs.
LEAST_PROBABILITY = 1e-15


def nest(maps: Tensor, depth: int) -> Tensor:
    """Maps (..., S, h, w) of the nodes ``depth`` tiers below the roots, as one tier (..., n)."""
    lead, halves = maps.ndim - 3, [2] * depth
    count, height, width = maps.shape[-3:]
    split = maps.reshape(*maps.shape[:-3], count, height >> depth, *halves, width >> depth, *halves)
    return split.permute(*range(lead), *[lead + dim for dim in _nested_order(depth)]).flatten(lead)


def unnest(tier: Tensor, depth: int, roots: Sequence[int]) -> Tensor:
    """Undo :func:`nest`, for ``roots`` of shape (S, h, w)."""
    lead, order, (count, height, width) = tier.ndim - 1, _nested_order(depth), roots
    split = tier.unflatten(-1, (*[2] * (2 * depth), count, height, width))
    split = split.permute(*range(lead), *[lead + order.index(dim) for dim in range(len(order))])
    return split.reshape(*tier.shape[:-1], count, height << depth, width << depth)


def siblings(tier: Tensor) -> Tensor:
    """A view (..., 4, n) of the children of each of n parents."""
    return tier.unflatten(-1, (4, -1))


def sum_product(
    evidence: Sequence[Tensor], transitions: Tensor, *, extrinsic: bool = False
) -> tuple[list[Tensor], Tensor]:
    """One pass up and one down.

    upward = exp(evidence) prod(the children's messages),  message = transition upward
    downward = transition^T (the parent's marginal / message),  marginal = upward downward

    Args:
        evidence: per tier from coarse to fine, log-likelihoods (B, K, n). Those of the roots
            include their prior.
        transitions: (B, tiers - 1, K, K), from parent (rows) to child (columns). In float32 none
            may be below 1e-9, since four messages are multiplied.
        extrinsic: in the place of each marginal, give the log-weights that all other nodes put on
            the node's states.

    Returns:
        The marginals (B, K, n) of each tier, and the expected counts of the transitions.
    """
    tables = transitions.unbind(1)
    upward = [_normalise(evidence[-1])]
    messages: list[Tensor] = []
    children: list[Tensor] = []
    for tier, table in zip(evidence[-2::-1], tables[::-1], strict=True):
        messages.insert(0, siblings(torch.bmm(table, upward[0])))
        # The backward pass of `prod` would wait for the device.
        children.insert(0, torch.mul(*torch.mul(*messages[0].chunk(2, 2)).unbind(2)).log())
        upward.insert(0, _normalise(tier + children[0]))
    marginals, downward, pairs = [upward[0]], [], []
    for below, message, table in zip(upward[1:], messages, tables, strict=True):
        others = (marginals[-1][:, :, None] / message).flatten(2)
        pairs.append(torch.bmm(others, below.mT))
        downward.append(torch.bmm(table.mT, others))
        marginals.append(downward[-1] * below)
    counts = transitions * torch.stack(pairs, 1) if pairs else transitions
    if not extrinsic:
        return marginals, counts
    above = [torch.zeros_like(evidence[0]), *[weights.log() for weights in downward]]
    return [*map(torch.add, above[:-1], children), above[-1]], counts


def _nested_order(depth: int) -> list[int]:
    """The permutation of (S, h, halves of a row, w, halves of a column) into nested order."""
    finest_first = [dim for j in range(depth, 0, -1) for dim in (1 + j, 2 + depth + j)]
    return [*finest_first, 0, 1, 2 + depth]


def _normalise(log_weights: Tensor) -> Tensor:
    weights = log_weights.softmax(1)
    return weights + LEAST_PROBABILITY if weights.requires_grad else weights.add_(LEAST_PROBABILITY)

"""The Haar transform of pixels in nested order: one small matrix product a level, and no copy.

It equals ptwt's, takes far fewer kernels, and traces as one graph.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_turboamp._tensors import constant

_HAAR = (
    (0.5, 0.5, 0.5, 0.5),
    (0.5, 0.5, -0.5, -0.5),
    (0.5, -0.5, 0.5, -0.5),
    (0.5, -0.5, -0.5, 0.5),
)


def split(matrix: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
    """A k x k matrix on blocks (B, C, k n): its first row (B, C, n), and the rest."""
    blocks = x.flatten(0, 1).unflatten(1, (len(matrix), -1))
    bands = torch.bmm(matrix.expand(blocks.shape[0], -1, -1), blocks).unflatten(0, x.shape[:2])
    return bands[:, :, 0], bands[:, :, 1:]


def merge(matrix: Tensor, means: Tensor, details: Tensor) -> Tensor:
    """Undo :func:`split`, for a matrix whose first row is flat."""
    flat, rest = means.flatten(0, 1)[:, None], details.flatten(0, 1)
    patterns = matrix[1:].T.expand(rest.shape[0], -1, -1)
    blocks = torch.baddbmm(flat, patterns, rest, beta=len(matrix) ** -0.5)
    return blocks.view(*means.shape[:2], -1)


def haar(x: Tensor, levels: int) -> tuple[Tensor, list[Tensor]]:
    """The approximation (B, C, n), and details (B, C, 3, n_j) from coarse to fine."""
    details: list[Tensor] = []
    for _ in range(levels):
        x, level = split(constant(_HAAR, x), x)
        details.insert(0, level)
    return x, details


def inverse_haar(x: Tensor, details: Sequence[Tensor]) -> Tensor:
    for level in details:
        x = merge(constant(_HAAR, x), x, level)
    return x

"""The orthonormal transform under the translation-invariant tree, and the layout of its bands.

A tree has tiers of nodes. Above the leaves, a tier is a Haar level, and a node has its three
details. A leaf is a block of 4x4 pixels with all 15 details of the two finest levels, which spares
the tree three quarters of its nodes. A band is one coefficient of every node of a tier.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torch_turboamp._tensors import constant, cosine_basis
from torch_turboamp.denoisers._forest import nest
from torch_turboamp.denoisers._fused_haar import haar, inverse_haar, merge, split

_LEAF_LEVELS = 2


class Bands:
    """The bands of trees of ``levels`` levels, from coarse to fine.

    With ``cosines``, a leaf's details are those of its DCT, which packs an edge into fewer of them.

    Attributes:
        leaf: the side of a leaf.
        upper: the number of tiers above the leaves.
        sizes: the number of bands in each tier.
        tiers: (tiers, bands), one where a band belongs to a tier.
        outputs: (tiers,), the coefficients of a node; a root also has the approximation.
        subbands: (levels, 3, bands), one where a band lies in a level and an orientation.
        height: (bands,), how many levels a band lies above the finest; as numbers, ``heights``.
        orientation: (3, bands), one where a band has an orientation.
    """

    def __init__(self, like: Tensor, levels: int, cosines: bool) -> None:
        depth = min(levels, _LEAF_LEVELS)
        self.leaf = side = 2**depth
        self.upper = levels - depth
        self.sizes = [3] * self.upper + [side**2 - 1]
        # (level, orientation)
        kinds = [(j, o) for j in range(self.upper) for o in range(3)]
        if cosines:
            basis = cosine_basis(side, like).T
            self.matrix = nest(
                (basis[:, None, :, None] * basis[:, None, :]).flatten(0, 1)[:, None], depth
            )
            for u, v in [divmod(k, side) for k in range(1, side**2)]:
                j = max(u, v).bit_length() - 1
                kinds.append((self.upper + j, 2 if min(u, v) >> j else int(v > u)))
        else:
            pixels = torch.eye(side**2, dtype=like.dtype, device=like.device)
            mean, details = haar(pixels[:, None], depth)
            self.matrix = torch.cat([part.flatten(1) for part in (mean, *details)], 1).T
            for j in range(depth):
                kinds += [(self.upper + j, o) for o in range(3) for _ in range(4**j)]

        def table(rows: list[list[float]]) -> Tensor:
            return constant(tuple([tuple(row) for row in rows]), like)

        self.tiers = table(
            [[float(min(k[0], self.upper) == t) for k in kinds] for t in range(self.upper + 1)]
        )
        self.subbands = table(
            [[float(k == (j, o)) for k in kinds] for j in range(levels) for o in range(3)]
        ).view(levels, 3, -1)
        self.heights = [levels - 1.0 - k[0] for k in kinds]
        self.height = table([self.heights])[0]
        self.outputs = table([[self.sizes[0] + 1, *self.sizes[1:]]])[0]
        self.orientation = self.subbands.sum(0)

    def analyse(self, pixels: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Pixels in nested order to an approximation (B, C, n), and tiers (B, C, bands, n_j)."""
        means, leaves = split(self.matrix, pixels)
        approximation, details = haar(means, self.upper)
        return approximation, [*details, leaves]

    def synthesise(self, approximation: Tensor, tiers: Sequence[Tensor]) -> Tensor:
        return merge(self.matrix, inverse_haar(approximation, tiers[:-1]), tiers[-1])

    def per_subband(self, values: Tensor) -> Tensor:
        """(..., bands) to their means (..., levels, 3)."""
        members = self.subbands.flatten(0, 1)
        return (values @ members.T / members.sum(1)).unflatten(-1, (-1, 3))

"""The trees of several shifts of an image, with leaves of 4x4 pixels."""

import functools
from collections.abc import Sequence
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp.denoisers._forest import nest, siblings
from torch_turboamp.denoisers._tiles import Tiles, pick
from torch_turboamp.denoisers.invariant._bands import Bands

# Each run of four puts the leaves' edges in every row and column of pixels.
OFFSETS = ((0, 0), (5, 7), (10, 13), (15, 2), (3, 9), (6, 4), (9, 14), (12, 11))
# So many tables are kept for later solves, for images of at most so many pixels. Each takes about
# 100 bytes a pixel, and saves about 90 operations.
_KEPT, _MOST_KEPT_PIXELS = 4, 2**18


class ShiftedTiles(Tiles):
    """The tables of the translation-invariant tree.

    Attributes:
        inside: per strip (n,), one for a leaf that reaches into the image, else zero.
        excess: the number of all leaves over the number of those.
        weights: (bands,), that for the bands of a leaf, and else one.
    """

    def __init__(self, like: Tensor, levels: int, wavelet: str, shifts: int, chunk: int) -> None:
        super().__init__(like, levels, wavelet, OFFSETS[:shifts], chunk)
        self.bands = bands = Bands(like, self.levels, cosines=self.transform is None)
        self.inside, self.excess = self._leaves_inside(like)
        self.weights = 1 + (self.excess - 1) * bands.tiers[-1]
        self.weighted_tiers = bands.tiers * self.weights
        # In nested order, the first and the last of four siblings lie on the diagonal.
        diagonals = (x.view(4, bands.leaf**2 // 4, -1)[::3, ::3] for x in self.sources)
        self._diagonals = [x.flatten() for x in diagonals]
        self._leaf_rows, self._rows = self._painting_tables()

    def leaf_means(self, image: Tensor) -> list[Tensor]:
        """Per strip, the mean (B, 1, n) of an image (B, 1, H, W) along each leaf's diagonal."""
        diagonals = (pick(image.flatten(2), places) for places in self._diagonals)
        return [x.unflatten(2, (self.bands.leaf, -1)).mean(2) for x in diagonals]

    def paint(self, strips: Sequence[list[Tensor]]) -> Tensor:
        """The mean image (B, C, H, W) of nodes that share their values among their pixels.

        Each strip has the values (B, C, n) of every tier, over the pixels of a leaf.
        """
        leaves = []
        for total, *tiers in strips:
            for tier in tiers:
                total = torch.add(siblings(tier), total[:, :, None], alpha=1 / 4).flatten(2)
            leaves.append(total)
        # The four rows of a leaf are alike, and whole rows are fast to copy.
        rows = pick(self.joined(leaves), self._leaf_rows).unflatten(2, (-1, self.shape[1]))
        return rows.index_select(2, self._rows).unflatten(2, (-1, self.shape[0])).mean(2)

    def _painting_tables(self) -> tuple[Tensor, Tensor]:
        """The leaf at each column of the image in every row of leaves; and each pixel's row."""
        down, across = (self._moved(axis, self.shape[axis]) // self.bands.leaf for axis in (0, 1))
        shifts, count = len(self.offsets), self.roots[1] * 2**self.bands.upper
        rows = torch.arange(shifts * count, dtype=down.dtype, device=down.device).view(shifts, -1)
        leaves = self.positions(rows - rows[:, :1], across, self.bands.upper)
        return leaves.flatten(), (rows[:, :1] + down).flatten()

    def _leaves_inside(self, like: Tensor) -> tuple[list[Tensor], float]:
        leaf = self.bands.leaf
        height, width = (n * self.side // leaf for n in self.roots[1:])
        masks, kept = [], 0
        for top, left in self.offsets:
            rows = range(top // leaf, -(-(top + self.shape[0]) // leaf))
            columns = range(left // leaf, -(-(left + self.shape[1]) // leaf))
            if self.transform:  # longer filters reach further
                rows, columns = range(height), range(width)
            margins = columns.start, width - columns.stop, rows.start, height - rows.stop
            masks.append(F.pad(like.new_ones(len(rows), len(columns)), margins))
            kept += len(rows) * len(columns)
        strips = self.in_strips(nest(torch.stack(masks), self.bands.upper))
        return strips, len(masks) * height * width / kept


def shifted_tiles(like: Tensor, *options: Any) -> ShiftedTiles:
    """``ShiftedTiles(like, *options)``, which is kept unless it is large or being traced."""
    height, width = like.shape[-2:]
    traced = (
        not can_read(like) or torch.jit.is_tracing() or torch._C._are_functorch_transforms_active()
    )
    if traced or height * width > _MOST_KEPT_PIXELS:
        return ShiftedTiles(like, *options)
    return kept_tiles(height, width, like.dtype, like.device, *options)


@functools.lru_cache(_KEPT)
def kept_tiles(
    height: int, width: int, dtype: torch.dtype, device: torch.device, *options: Any
) -> ShiftedTiles:
    with torch.inference_mode(False):
        return ShiftedTiles(torch.empty(0, height, width, dtype=dtype, device=device), *options)

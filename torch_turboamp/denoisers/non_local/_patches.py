"""Overlapping patches of one tile of an image or a stack: matching, gathering and putting back.

Images here are (B, C, T H, W): the T frames of a stack stand one above the other.
"""

import math
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import split_rows
from torch_turboamp.kernels._library import serves
from torch_turboamp.kernels._patches import match_patches

# Reference patches along each side of a cell, which shares a search window: larger cells make
# faster products, but search further than was asked.
_CELL = 4
# The same for a tile of one frame: memory against the margins that tiles repeat.
_TILE = 64
# Values of patches handled at once: what stays in a CPU's cache, and what fills a GPU.
_CPU_CHUNK, _GPU_CHUNK = 2**18, 2**26


class Search(NamedTuple):
    """Along one axis: a patch's length, the step between references, and the least search.

    The grid of references is moved back by ``shift``, a share of its step.
    """

    patch: int
    stride: int
    reach: int
    shift: float = 0.0

    @property
    def offset(self) -> int:
        return int(self.shift * self.stride)


class _Axis:
    """A run of references along one axis, and the pixels that their searches reach."""

    def __init__(self, run: range, size: int, search: Search) -> None:
        self.run, self.search, self.patch = run, search, search.patch
        first, last = (n * search.stride - search.offset for n in (run.start, run.stop - 1))
        start = max(0, min(first, size - self.patch) - search.reach)
        stop = min(size - self.patch, max(last, 0) + search.reach) + 1
        self.pixels, self.positions = slice(start, stop + self.patch - 1), stop - start

    def cells(self, like: Tensor) -> tuple[Tensor, Tensor]:
        """For each cell, the positions of its references and of its candidates."""
        (_, stride, reach, _), run, cell = self.search, self.run, min(_CELL, len(self.run))
        numbers = torch.arange(run.start, run.stop + -len(run) % cell, device=like.device)
        references = numbers * stride - (self.search.offset + self.pixels.start)
        references = references.clamp(0, self.positions - 1).view(-1, cell)
        window = min(self.positions, (cell - 1) * stride + 2 * reach + 1)
        first = (references[:, :1] - reach).clamp(0, self.positions - window)
        return references, first + torch.arange(window, device=like.device)


class PatchTile:
    """A tile with its search margin. Patches are numbered by image, frame, row and column.

    A table has one row for each square patch of one frame. A deeper patch is several such rows.
    The last ``side - 1`` numbers of each row of pixels are not used.
    """

    def __init__(self, frames: int, *axes: _Axis) -> None:
        self.frames, self.axes = frames, axes
        time, rows, columns = axes
        self.side, self.depth = rows.patch, time.patch
        self.grid = (
            time.positions + time.patch - 1,
            rows.positions,
            columns.positions + self.side - 1,
        )
        self.count = math.prod(self.grid)

    def crop(self, image: Tensor) -> Tensor:
        """A view (B, C, t, h, w)."""
        return image.unflatten(2, (self.frames, -1))[(..., *(axis.pixels for axis in self.axes))]

    def table(self, image: Tensor) -> Tensor:
        """Every patch, with its values by column, channel and row.

        Neighbours share their memory, so the table is ``side`` times the image, not its square.
        """
        columns = self.crop(image).unfold(3, self.side, 1).permute(0, 2, 3, 4, 1, 5).flatten()
        step = image.shape[1] * self.side
        return columns.unfold(0, self.side * step, step)

    def means(self, image: Tensor) -> Tensor:
        """The mean of every patch of one channel, as (B count, 1)."""
        sums, window = self.crop(image)[:, 0], [1 / self.side] * self.side
        for dim in 2, 3:
            sums = _slide([sums] * self.side, window, dim)
        rows, columns = self.grid[1:]
        return sums.narrow(2, self.side - 1, rows).narrow(3, self.side - 1, columns).reshape(-1, 1)

    def rows(self, patches: Tensor) -> Tensor:
        """The rows (B n, m, depth) in a table of the patches (B, n, m) of each image."""
        images = torch.arange(patches.shape[0], device=patches.device)[:, None, None] * self.count
        frames = torch.arange(self.depth, device=patches.device) * (self.count // self.grid[0])
        return (patches + images).flatten(0, 1)[..., None] + frames

    def match(self, image: Tensor, size: int, values: int) -> Tensor:
        """For each reference patch, itself and its nearest neighbours: (B, groups, size)."""
        cells = [axis.cells(image) for axis in self.axes]
        if serves(image):
            return match_patches(self.crop(image), self.depth, self.side, size, cells)
        references, candidates = (
            self._numbers(*x).expand(image.shape[0], -1, -1) for x in zip(*cells, strict=True)
        )
        table, found = self.table(image), []
        run = max(1, values // (candidates.shape[2] * self.depth * table.shape[1]))
        for ours, theirs in split_rows([self.rows(x) for x in (references, candidates)], run):
            own, others = gather(table, ours), gather(table, theirs)
            # Distances come from inner products, which lose less to rounding about a local mean.
            centre = own.mean(1, keepdim=True)
            own, others = own - centre, others.sub_(centre)
            norms = torch.linalg.vector_norm(others, dim=2).square()[:, None]
            distance = torch.baddbmm(norms, own, others.mT, alpha=-2)
            ours, theirs = ours[..., 0].contiguous(), theirs[..., 0].contiguous()
            distance.scatter_(2, torch.searchsorted(theirs, ours)[..., None], -torch.inf)
            nearest = smallest(distance, min(size, distance.shape[2]))
            found.append(theirs.gather(1, nearest.flatten(1)).view(-1, nearest.shape[2]))
        return (torch.cat(found) % self.count).unflatten(0, (image.shape[0], -1))

    def overlap(self, table: Tensor, window: Sequence[float]) -> Tensor:
        """Sum patches (B count, values), times a window, into the tile's pixels (B, C, t, h, w)."""
        columns = _slide(table.view(table.shape[0], self.side, -1).unbind(1), window, 0)[
            : table.shape[0]
        ]
        columns = columns.view(-1, *self.grid, columns.shape[1] // self.side, self.side)
        return _slide(columns.unbind(-1), window, 2).movedim(-1, 1)

    def overlap_flat(self, table: Tensor, window: Sequence[float]) -> Tensor:
        """The same for patches of one value per channel, (B count, C)."""
        columns = _slide([table] * self.side, window, 0)[: table.shape[0]]
        return _slide([columns.unflatten(0, (-1, *self.grid))] * self.side, window, 2).movedim(
            -1, 1
        )

    def _numbers(self, *positions: Tensor) -> Tensor:
        """Per axis (cells, n), to the patches of each cell in rising order."""
        numbers = positions[0]
        for along, size in zip(positions[1:], self.grid[1:], strict=True):
            numbers = (numbers[:, None, :, None] * size + along[:, None]).flatten(2).flatten(0, 1)
        return numbers


def patch_tiles(image: Tensor, frames: int, time: Search, *space: Search) -> list[PatchTile]:
    """Tiles whose reference patches together cover every pixel."""
    sizes = frames, image.shape[2] // frames, image.shape[3]
    side, depth = min(space[0].patch, *sizes[1:]), min(time.patch, frames)
    length = _TILE if frames == 1 else _TILE // 2
    axes = []
    for size, search, patch, most in zip(
        sizes, (time, *space), (depth, side, side), (_CELL, length, length), strict=True
    ):
        search = search._replace(patch=patch, stride=min(search.stride, patch))
        count = -(-(size - patch + search.offset * (size > patch)) // search.stride) + 1
        runs = [range(start, min(start + most, count)) for start in range(0, count, most)]
        axes.append([_Axis(run, size, search) for run in runs])
    return [PatchTile(frames, *tile) for tile in product(*axes)]


def chunk(like: Tensor) -> int:
    small = like.device.type == "cpu" and not torch.compiler.is_compiling()
    return _CPU_CHUNK if small else _GPU_CHUNK


def gather(table: Tensor, rows: Tensor) -> Tensor:
    """The patches (n, m, values) with rows (n, m, depth)."""
    return table.index_select(0, rows.flatten()).view(*rows.shape[:2], -1)


def scatter(table: Tensor, rows: Tensor, patches: Tensor) -> None:
    """Add patches to their rows: the adjoint of :func:`gather`."""
    rows, patches = rows.flatten(), patches.reshape(-1, table.shape[1])
    if table.is_cuda:  # index_add uses atomics there, whose order varies from run to run
        table.index_put_((rows,), patches, accumulate=True)
    else:
        table.index_add_(0, rows, patches)


def _slide(parts: Sequence[Tensor], window: Sequence[float], dim: int) -> Tensor:
    """The weighted sum of ``parts``, each moved one step further along ``dim`` than the last."""
    shape = list(parts[0].shape)
    shape[dim] += len(parts) - 1
    total = parts[0].new_zeros(shape)
    for step, part in enumerate(parts):
        total.narrow(dim, step, part.shape[dim]).add_(part, alpha=window[step])
    return total


def smallest(values: Tensor, count: int) -> Tensor:
    """The indices of the ``count`` least values along the last dimension, faster than ``topk``.

    The values are dealt into piles. Those sought lie in the ``count`` piles with the least minima.
    """
    height = math.isqrt(values.shape[-1] // count)
    piles = values.shape[-1] // height
    minima = values[..., : height * piles].unflatten(-1, (height, piles)).amin(-2)
    best = minima.topk(count, largest=False, sorted=False).indices
    layers = torch.arange(0, height * piles, piles, device=values.device)[:, None]
    rest = torch.arange(height * piles, values.shape[-1], device=values.device)
    short = torch.cat(
        [(best[..., None, :] + layers).flatten(-2), rest.expand(*best.shape[:-1], -1)], -1
    )
    return short.gather(
        -1, values.gather(-1, short).topk(count, largest=False, sorted=False).indices
    )

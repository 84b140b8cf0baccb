"""The passes over all trees of an image, in tensor code or by the compiled kernel."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._tensors import add_mixed, constant, map_tensors
from torch_turboamp.denoisers._forest import LEAST_PROBABILITY
from torch_turboamp.denoisers.invariant._inference import Inference, Tier
from torch_turboamp.denoisers.invariant._shifts import ShiftedTiles
from torch_turboamp.denoisers.invariant._states import Statistics
from torch_turboamp.kernels._library import serves
from torch_turboamp.kernels._trees import Passed, Tables, Trees, pass_trees

# The least energy of the approximation in unit noise, which keeps a little of it in any noise.
_LEAST_ENERGY = 1.01


class Shrunk(NamedTuple):
    """A denoised image, and what learning and the divergence need.

    Attributes:
        energy: (B, C, 1), of the approximation, which has a Gaussian prior about the image's mean.
        trace: in white noise, the scatter (B, C, C) of what was removed; or under a profile, the
            derivative (B, 1, H, W) at each pixel.
    """

    image: Tensor
    seen: Statistics
    energy: Tensor
    trace: Any


def compiled(tiles: ShiftedTiles, noisy: Tensor, *others: Tensor | None) -> bool:
    """Whether the kernel takes these inputs. It knows leaves of 4x4 cosines only."""
    return tiles.transform is None and tiles.bands.leaf == 4 and serves(noisy, *others)


def band_scatter(run: Inference) -> Tensor:
    """(B, bands, C, C), the sum of each band's products over all nodes."""
    batch, channels = run.noisy.shape[:2]
    if not compiled(run.tiles, run.noisy, run.profile, run.colouring):
        sums = [torch.cat([x.products.sum(2) for x in tiers], 1) for _, tiers in run.strips()]
        return _total(*sums).view(batch, -1, channels, channels)
    zero, one = constant((0.0, 1.0), run.noisy).unbind()  # a single state, which holds every node
    tables = Tables(run.whitening, run.colouring, zero.view(1, 1), zero, one)
    return _by_kernel(run, tables, masked=False).scatter[:, 0]


def shrink(run: Inference) -> Shrunk:
    tiles = run.tiles
    if tables := _tables(run):
        found = _by_kernel(run, tables, masked=True, slope=run.white and run.profile is not None)
        seen = _weighted(tiles, Statistics(found.counts, found.scatter, found.edges))
        trace = found.slope
        if run.white and trace is None:
            trace = found.noise_scatter.sum(1).add_(
                found.noise_scatter[:, -1], alpha=tiles.excess - 1
            )
        return Shrunk(found.image, seen, found.energy, trace)

    pairs = zip(run.strips(), tiles.inside, strict=True)
    roots, removed, traces, statistics = zip(
        *[_shrink_strip(run, *strip, inside) for strip, inside in pairs], strict=True
    )
    energy, trace = constant(math.inf, run.noisy), None
    if run.white:
        energy = tiles.joined(roots).square().mean(2, keepdim=True).clamp_min(_LEAST_ENERGY)
        trace = _total(*traces) if run.profile is None else tiles.paint(traces)
    strips = [tiles.bands.synthesise(a / energy, x) for a, x in zip(roots, removed, strict=True)]
    del removed
    image = add_mixed(run.noisy, run.colouring, tiles.add_up(strips), -1 / len(tiles.offsets))
    return Shrunk(image, _weighted(tiles, map_tensors(_total, *statistics)), energy, trace)


def describe(run: Inference) -> tuple[Tensor, list[Tensor]]:
    """The derivative (B, 1, H, W), and per tier the unshifted tree's marginals (B, K, h, w)."""
    tiles = run.tiles
    if tables := _tables(run):
        found = _by_kernel(run, tables, masked=False, slope=True, beliefs=True)
        assert found.slope is not None and found.beliefs is not None
        rows, columns = (-(-size // tiles.side) for size in tiles.shape)
        sides = [2**j for j in range(tiles.bands.upper + 1)]
        tiers = found.beliefs[:, :rows, :columns].split([side**2 for side in sides], 3)
        maps = (x.unflatten(3, (side, side)) for x, side in zip(tiers, sides, strict=True))
        return found.slope, [x.permute(0, 5, 1, 3, 2, 4).flatten(4).flatten(2, 3) for x in maps]

    derivatives, beliefs = [], []
    for _, strip in run.strips():
        marginals = run.infer(strip)[0]
        parts = [run.noise_part(j, *x) for j, x in enumerate(zip(strip, marginals, strict=True))]
        derivatives.append(run.derivatives(strip, marginals, parts))
        beliefs.append(marginals)
    states = [tiles.unshifted(tiles.joined(x), j) for j, x in enumerate(zip(*beliefs, strict=True))]
    return tiles.paint(derivatives), states


def _tables(run: Inference) -> Tables | None:
    """The adopted model, if the kernel takes it."""
    tables = Tables(run.whitening, run.colouring, run.precision, run.log_scales, run.transitions)
    return tables if compiled(run.tiles, run.noisy, run.profile, *tables) else None


def _by_kernel(run: Inference, tables: Tables, **options: bool) -> Passed:
    if run.noisy.shape[2:] != run.tiles.shape:
        raise IndexError("the plan was made for images of another size")
    return pass_trees(
        run.noisy,
        run.profile,
        Trees(run.tiles.roots, run.tiles.offsets, run.tiles.bands.upper),
        tables,
        least_probability=LEAST_PROBABILITY,
        least_energy=_LEAST_ENERGY if run.white else math.inf,
        **options,
    )


def _weighted(tiles: ShiftedTiles, sums: Statistics) -> Statistics:
    """With counts by band for those by tier, and the leaves inside standing for all."""
    scatter = sums.scatter * tiles.weights[:, None, None]
    return Statistics(sums.counts @ tiles.weighted_tiers, scatter, sums.edges)


def _shrink_strip(
    run: Inference, roots: Tensor, tiers: list[Tier], inside: Tensor
) -> tuple[Tensor, list[Tensor], Any, Statistics]:
    """The roots, the noise in each tier, what the divergence needs of that, and the sums.

    The divergence needs the noise's scatter (B, C, C); or under a profile, the nodes' derivatives.
    """
    marginals, edges = run.infer(tiers)
    # Mirrored leaves would give the image's border too much weight in the statistics.
    marginals[-1] = marginals[-1] * inside
    parts = [run.noise_part(j, *pair) for j, pair in enumerate(zip(tiers, marginals, strict=True))]
    counts = torch.stack([marginal.sum(2) for marginal in marginals], 2)
    scatter = [torch.bmm(m, tier.products.mT) for m, tier in zip(marginals, tiers, strict=True)]
    trace: Any = None
    if run.white and run.profile is not None:
        trace = run.derivatives(tiers, marginals, parts)
    elif run.white:
        trace = _scatter(parts, run.tiles.excess)
    whole = torch.cat(scatter, 2).view_as(run.precision)
    return roots, parts, trace, Statistics(counts, whole, edges)


def _total(*strips: Tensor) -> Tensor:
    return sum(strips[1:], strips[0])


def _scatter(tiers: list[Tensor], excess: float) -> Tensor:
    """(B, C, C), over the coefficients of all tiers, with the leaves counted ``excess`` times."""
    *upper, leaves = (x.flatten(2) for x in tiers)
    if leaves.shape[1] == 1:  # a norm is several times faster than a product
        *upper, leaves = (
            torch.linalg.vector_norm(x, dim=2, keepdim=True) for x in (*upper, leaves)
        )
    total = torch.bmm(leaves, leaves.mT)
    for j, x in enumerate(upper):
        total = torch.baddbmm(total, x, x.mT, beta=1 if j else excess)
    return total if upper else total * excess

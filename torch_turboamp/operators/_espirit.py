"""Coil maps from the centre of k-space, by ESPIRiT (Uecker et al., 2014)."""

import math

import torch
import torch.nn.functional as F
from torch import Tensor

# The sides of the calibration region. A larger one adds more noise than signal.
_LEAST_SIDE, _LARGEST_SIDE = 5, 24
# The side of a window of k-space. A larger one allows rougher maps, and needs a larger region.
_WINDOW = 6
# Singular values below this share of the largest are taken for noise.
_THRESHOLD = 0.02
# Smooth maps span no more than this many dimensions per sample of a window, and this share of
# all. That bounds the rank in a scan whose noise is above the threshold.
_MOST_RANK_PER_SAMPLE, _MOST_RANK_SHARE = 2.25, 0.75
# An object is folded if the second eigenvalue is above the first number in this share of the image.
_FOLDED, _FOLDED_SHARE = 0.9, 0.01
# Eigenvectors are computed on a grid of at most this side. A finer one is closer where two
# eigenvalues meet, and slower. CUDA's batched eigh is reported to fail above 32,000 matrices.
_GRID = 64
_CHUNK_VALUES = 2**19


class Espirit:
    """The eigenvectors for one slice's k-space (coils, H, W).

    Windows of the calibration region span a subspace. Projecting every window of k-space onto it
    is a convolution, so a coils x coils matrix at each pixel. Its eigenvalues are near one for each
    part of the object that lies at that pixel, and those eigenvectors are the maps.
    """

    def __init__(self, kspace: Tensor) -> None:
        self.shape = kspace.shape[1], kspace.shape[2]
        self.grid = min(self.shape[0], _GRID), min(self.shape[1], _GRID)
        region = kspace[:, *_calibration_region(kspace, (kspace != 0).any(0))]
        region = region / region.abs().max()
        self.taps = _projection_taps(region)
        # An eigenvector's phase is arbitrary. That of the strongest mix of the coils is smooth.
        self.strongest = torch.linalg.svd(region.flatten(1), full_matrices=False).U[:, 0]
        down, by_column = _matrices(self.taps, self.shape, self.grid)
        values, vectors = torch.linalg.eigh(torch.einsum("hi,wicd->whcd", down, by_column))
        self.second_value, self.vectors = values[..., -2], vectors[..., -2:].flip(-1)

    def is_folded(self) -> bool:
        return bool((self.second_value > _FOLDED).float().mean() > _FOLDED_SHARE)

    def maps(self, sets: int) -> Tensor:
        """(sets, coils, H, W), of unit root-sum-of-squares.

        The matrix varies slowly, so the eigenvectors on a coarse grid are a close start, and one
        power step at each pixel finishes them.
        """
        first = self._finished(_in_phase(self.vectors[..., 0], self.strongest), self.strongest)
        if sets == 1:
            return first.permute(2, 1, 0).contiguous()[None]
        second = self.vectors[..., 1]
        where_needed = (second * self.second_value[..., None]).flatten(0, 1).T
        mix = torch.linalg.svd(where_needed, full_matrices=False).U[:, 0]
        second = self._finished(_in_phase(second, mix), mix)
        return torch.stack([first, second]).permute(0, 3, 2, 1).contiguous()

    def _finished(self, maps: Tensor, reference: Tensor) -> Tensor:
        """Vectors (w, h, coils) on the grid, at every pixel."""
        if self.grid == self.shape:
            return maps
        parts = torch.view_as_real(maps).flatten(2).movedim(2, 0)[None]
        parts = F.interpolate(parts, self.shape[::-1], mode="bilinear", align_corners=True)[0]
        maps = torch.view_as_complex(parts.movedim(0, 2).unflatten(2, (-1, 2)).contiguous())
        down, by_column = _matrices(self.taps, self.shape, self.shape)
        run = max(1, _CHUNK_VALUES // (down.numel() * maps.shape[2]))
        columns = zip(maps.split(run), by_column.split(run), strict=True)
        return torch.cat([_in_phase(_refined(*part, down), reference) for part in columns])


def _matrices(taps: Tensor, shape: tuple[int, int], grid: tuple[int, int]) -> tuple[Tensor, Tensor]:
    """At point (h, w) of an even grid, the matrix is the sum of down[h, i] by_column[w, i]."""
    down, across = (_waves(*axis, taps) for axis in zip(shape, grid, taps.shape[2:], strict=True))
    return down, torch.einsum("cdij,wj->wicd", taps, across)


def _refined(vectors: Tensor, by_column: Tensor, down: Tensor) -> Tensor:
    """Unit vectors (w, H, coils) after a power step. No pixel's matrix is formed."""
    vectors = (down[:, :, None] * vectors[:, :, None]).flatten(2) @ by_column.mT.flatten(1, 2)
    size = torch.view_as_real(vectors).flatten(2).norm(dim=2, keepdim=True)
    return torch.where(size > 0, vectors * (1 / size), vectors.shape[2] ** -0.5)


def _in_phase(vectors: Tensor, reference: Tensor) -> Tensor:
    return vectors * torch.exp(-1j * (vectors @ reference.conj()).angle())[..., None]


def _calibration_region(kspace: Tensor, mask: Tensor) -> tuple[slice, slice]:
    """The fully sampled rectangle around the centre that holds the most windows."""
    energy = (kspace / kspace.abs().max()).abs().square().sum(0)
    middle = tuple(slice(n // 4, n - n // 4) for n in mask.shape)
    if energy[middle].sum() < energy.sum() / 10:
        raise ValueError(
            "the k-space has its energy at the edges, but its zero frequency must be at the "
            "centre. Pass torch.fft.fftshift(kspace, (-2, -1))."
        )
    sampled = mask.cpu().numpy()
    sides = range(_LEAST_SIDE, _LARGEST_SIDE + 1)
    spans = [
        [
            slice(start, start + side)
            for side in sides
            for start in {n // 2 - side // 2, n // 2 - (side - 1) // 2}
            if start >= 0 and start + side <= n
        ]
        for n in mask.shape
    ]
    whole = [(a, b) for a in spans[0] for b in spans[1] if sampled[a, b].all()]
    if not whole:
        raise ValueError(
            f"no calibration region: the central {_LEAST_SIDE}x{_LEAST_SIDE} samples of k-space "
            "are not all there, and coil maps need them (16 lines or more are usual). Take the "
            "maps from a reference scan: pass it as reference=, or to the command as --maps."
        )
    return max(whole, key=lambda ab: math.prod(s.stop - s.start - _LEAST_SIDE + 1 for s in ab))


def _projection_taps(region: Tensor) -> Tensor:
    """The convolution (coils, coils, 2h - 1, 2w - 1) that projects every h x w window."""
    h, w = (min(_WINDOW, (side + 1) // 2) for side in region.shape[1:])
    windows = region.unfold(1, h, 1).unfold(2, w, 1).permute(0, 3, 4, 1, 2).flatten(3).flatten(0, 2)
    vectors, values, _ = torch.linalg.svd(windows, full_matrices=False)
    most = int(min(_MOST_RANK_PER_SAMPLE * h * w, _MOST_RANK_SHARE * len(windows)))
    basis = vectors[:, values > _THRESHOLD * values[0]][:, :most].unflatten(0, (-1, h, w))
    projector = torch.einsum("cijr,dklr->klcdij", basis, basis.conj()) / (h * w)
    shifted = [
        F.pad(projector[i, j], (w - 1 - j, j, h - 1 - i, i)) for i in range(h) for j in range(w)
    ]
    return torch.stack(shifted).sum(0)


def _waves(pixels: int, points: int, taps: int, like: Tensor) -> Tensor:
    """The inverse DFT (points, taps) from the first pixel to the last; origins at the centre."""
    position = torch.linspace(0, pixels - 1, points, dtype=like.real.dtype, device=like.device)
    frequency = torch.arange(taps, device=like.device) - taps // 2
    return torch.exp(2j * math.pi / pixels * (position - pixels // 2)[:, None] * frequency)

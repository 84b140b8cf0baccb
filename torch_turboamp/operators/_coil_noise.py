"""The covariance of the coils' noise, at any scale, and the matrix that whitens it."""

from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp.operators._arrays import as_tensor

# No mix of the coils is believed to be quieter than this share of the mean, as a dead coil is.
_QUIETEST = 1e-3
# Counted from the edge of k-space inwards, this share of the samples is mostly noise, and those
# between the next two shares are mostly signal.
_OUTER, _INNER = 0.3, (0.6, 0.9)
# Their images are cut into so many tiles a side, and this share of the quietest is kept: less
# signal against fewer samples.
_TILES, _QUIET = 16, 0.25
# Fewer samples than this for each coil say too little.
_FEWEST = 4
# Of the signal that is taken out of the outer samples, this share comes back as white noise. More
# is safer where the signal rules there, and whitens less.
_DOUBT = 0.7
# The multiples of the signal that are tried.
_TRIALS = 64


def of_noise_scan(noise: Any, coils: int) -> Tensor:
    noise = as_tensor(noise).detach()
    if noise.ndim < 2 or len(noise) != coils or noise[0].numel() <= coils:
        raise ValueError(
            f"expected a noise scan of shape ({coils}, samples), with more samples than coils; "
            f"got {tuple(noise.shape)}"
        )
    if not noise.isfinite().all() or not noise.any():
        raise ValueError("the noise scan is all zeros, or holds NaN or infinity: leave it out")
    return _covariance((noise / noise.abs().max()).flatten(1))


def of_kspace(kspace: Tensor) -> Tensor:
    """From the outer part of zero-filled k-space (frames, coils, H, W), where its image is calm."""
    kspace, sampled = kspace.detach() / _peak(kspace), (kspace != 0).any(1)
    down, across = (torch.arange(n, device=kspace.device) / n - 1 / 2 for n in kspace.shape[2:])
    bands = _bands(down[:, None].hypot(across).expand(sampled.shape), sampled)
    outer, inner = (torch.fft.ifft2(kspace * band[:, None]).movedim(1, 0) for band in bands)
    energy = outer.real.square() + outer.imag.square()
    energy = (energy / _peak(energy.mean((1, 2, 3), keepdim=True), each=True)).sum(0, keepdim=True)
    tiles = F.adaptive_avg_pool2d(energy, _TILES)
    calm = F.interpolate((tiles <= tiles.quantile(_QUIET)).to(tiles), sampled.shape[1:])[0] > 0
    counts = [int(band.sum()) for band in bands]
    pair = (
        _covariance(x[:, calm]) / max(1, n) for x, n in zip((outer, inner), counts, strict=True)
    )
    return _without_signal(*pair, count=_QUIET * counts[0])


def of_samples(samples: Tensor, radius: Tensor) -> Tensor:
    """From the outer of ``samples`` (coils, n), which are at this ``radius`` (n,) in k-space."""
    samples = samples.detach() / _peak(samples)
    outer, inner = (samples[:, band] for band in _bands(radius, (samples != 0).any(0)))
    return _without_signal(_covariance(outer), _covariance(inner), count=outer.shape[1])


def whitening_for(covariance: Tensor) -> Tensor:
    """The Hermitian W for which W covariance W is the identity times the mean variance."""
    matrix = covariance.detach().cpu().to(torch.complex128)
    matrix = matrix / matrix.diagonal(0, -2, -1).abs().mean(-1)[..., None, None]
    if not matrix.isfinite().all() or (matrix - matrix.mH).abs().max() > _QUIETEST:
        raise ValueError("expected a noise covariance that is finite, Hermitian and not zero")
    values, vectors = torch.linalg.eigh(matrix)
    if values.min() < -_QUIETEST:
        raise ValueError("the noise covariance has a negative eigenvalue, so it is no covariance")
    return (vectors * values.clamp_min(_QUIETEST).rsqrt()[..., None, :]) @ vectors.mH


def _bands(radius: Tensor, sampled: Tensor) -> tuple[Tensor, Tensor]:
    ordered = F.pad(radius[sampled].sort(descending=True).values, (0, 1))
    outer, far, near = (ordered[int(share * len(ordered))] for share in (_OUTER, *_INNER))
    return sampled & (radius >= outer), sampled & (radius < far) & (radius >= near)


def _without_signal(outer: Tensor, inner: Tensor, *, count: float) -> Tensor:
    """The ``outer`` covariance is the noise's, plus a multiple of the signal's further in.

    That multiple is taken to be the one that leaves the whitest noise. The result is then shrunk
    to white noise, as far as ``count`` samples of that would differ from it by chance.
    """
    coils, unit = len(outer), torch.eye(len(outer), dtype=outer.dtype, device=outer.device)
    level, excess = (x.diagonal().real.mean() for x in (outer, inner - outer))
    if count < _FEWEST * coils or not level > 0:
        return unit
    trials = (outer / level)[None]
    if excess > 0:
        shares = torch.arange(_TRIALS, device=outer.device)[:, None, None] / _TRIALS
        trials = trials - shares * ((inner - outer) / excess - _DOUBT * unit)
    values, vectors = torch.linalg.eigh(trials)
    values = values.clamp_min(_QUIETEST)
    values = values / values.mean(1, keepdim=True)
    best = values.log().mean(1).argmax()
    spread, chance = values[best] - 1, coils / count
    real = 1 - chance / spread.square().mean().clamp_min(chance)
    return (vectors[best] * (1 + real * spread)) @ vectors[best].mH


def _covariance(samples: Tensor) -> Tensor:
    return samples @ samples.mH / max(1, samples.shape[1])


def _peak(x: Tensor, each: bool = False) -> Tensor:
    size = x.detach().abs() if each else x.detach().abs().max()
    return torch.where(size > 0, size, 1)

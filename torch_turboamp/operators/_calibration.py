"""A Cartesian scan's mask, noise and sets of coil maps, from its k-space."""

import warnings
from typing import Any, Literal

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp.operators._arrays import as_tensor
from torch_turboamp.operators._coil_noise import of_kspace, of_noise_scan, whitening_for
from torch_turboamp.operators._espirit import Espirit

Sets = Literal[1, 2, "auto"] | None

# A slice may read exactly zero at this share of the samples, as rounded data do.
_MOST_ZEROS = 0.01


def check_kspace(kspace: Tensor) -> None:
    if kspace.ndim not in (3, 4) or not kspace.is_complex() or not kspace.numel():
        pairs = kspace.shape[-1:] == (2,) and not kspace.is_complex()
        raise ValueError(
            "expected complex k-space of shape (coils, height, width) or (slices, coils, height, "
            f"width); got {kspace.dtype} of shape {tuple(kspace.shape)}"
            + ". Join its real and imaginary parts with torch.view_as_complex."
            * pairs
        )
    if not kspace.isfinite().all():
        raise ValueError("the k-space holds NaN or infinity; set what was not sampled to zero")
    if kspace.shape[-1] < min(kspace.shape[-3], kspace.shape[-2] / 2):
        raise ValueError(
            f"k-space of shape {tuple(kspace.shape)} seems to have its coils last. "
            "Put them before the height, with kspace.movedim(-1, -3)."
        )
    if not kspace.any():
        raise ValueError("the k-space is all zeros")


def find_mask(kspace: Tensor) -> Tensor:
    """Where zero-filled k-space (..., coils, H, W) was sampled."""
    check_kspace(kspace)
    sampled = (kspace != 0).any(-3).reshape(-1, *kspace.shape[-2:])
    mask = sampled.any(0)
    if (sampled.sum((1, 2)) < (1 - _MOST_ZEROS) * mask.sum()).any():
        raise ValueError("the slices were sampled at different places: calibrate each on its own")
    return mask


def find_covariance(noise: Any, kspace: Tensor) -> Tensor | None:
    """(slices, coils, coils), for k-space (slices, frames, coils, H, W) and a ``noise`` option."""
    coils = kspace.shape[2]
    if noise is False or (noise is None and coils == 1):
        return None
    if noise is None:
        return torch.stack([of_kspace(one) for one in kspace])
    return of_noise_scan(noise, coils).expand(len(kspace), -1, -1)


def find_maps(
    kspace: Tensor, sets: Sets, covariance: Tensor | None, reference: Any = None
) -> tuple[Tensor, int]:
    """Maps (slices, coils, H, W), or with sets before the coils; and the number of sets."""
    if isinstance(sets, bool) or sets not in (1, 2, "auto", None):
        raise ValueError(f'sets must be 1, 2 or "auto"; got {sets!r}')
    kspace = kspace.detach() if reference is None else _resized(as_tensor(reference), kspace)
    coils = kspace.shape[1]
    if coils == 1:
        if sets == 2:
            raise ValueError("two sets of maps need two coils or more; the k-space has one")
        return torch.ones_like(kspace), 1
    matrix = torch.eye(coils) if covariance is None else whitening_for(covariance)
    matrix = matrix.to(kspace.dtype).expand(len(kspace), -1, -1)
    whiten, colours = (x.to(kspace.device) for x in (matrix, matrix.inverse()))
    slices = [Espirit(one) for one in (whiten @ kspace.flatten(2)).view(kspace.shape)]
    folded = sets in ("auto", None) and any(one.is_folded() for one in slices)
    if folded and sets is None:
        warnings.warn(
            "the object seems to be folded into the field of view, and one set of coil maps then "
            "leaves false bands. Pass sets=2, and take op.combine of the result.",
            stacklevel=3,
        )
    count = 2 if sets == 2 or (folded and sets == "auto") else 1
    pairs = zip(colours, slices, strict=True)
    maps = torch.stack([_orthonormal(colour, one.maps(count)) for colour, one in pairs])
    return maps.squeeze(1), count


def _orthonormal(colour: Tensor, maps: Tensor) -> Tensor:
    """Whitened maps (sets, coils, H, W) as those of the coils themselves."""
    done: list[Tensor] = []
    for one in (colour @ maps.flatten(2)).view(maps.shape):
        for other in done:
            one = one - other * (other.conj() * one).sum(0)
        energy = (one.real.square() + one.imag.square()).sum(0)
        done.append(one * torch.where(energy > 0, energy, 1).rsqrt())
    return torch.stack(done)


def _resized(reference: Tensor, like: Tensor) -> Tensor:
    """A reference scan, cropped or padded about its centre to the shape of k-space."""
    check_kspace(reference)
    reference = reference.detach().to(like).reshape(-1, *reference.shape[-3:])
    if reference.shape[1] != like.shape[1] or len(reference) != len(like):
        raise ValueError(
            f"the scan has {len(like)} slice(s) of {like.shape[1]} coils, and the reference "
            f"{len(reference)} of {reference.shape[1]}: give a reference of the same ones"
        )
    margins = []
    for own, wanted in zip(reference.shape[:1:-1], like.shape[:1:-1], strict=True):
        before = wanted // 2 - own // 2
        margins += [before, wanted - own - before]
    return F.pad(reference, margins)

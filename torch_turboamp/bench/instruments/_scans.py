"""Simulated 8-coil scans of a brain slice: zero-filled k-space, and the true magnitude."""

from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_turboamp.operators import MultiCoil

_COILS = 8


def folded(picture: Path) -> tuple[Tensor, Tensor]:
    """A head of 128 columns, in a field of view of 72."""
    whole = _maps(128) * _brain(picture, 128)
    seen = whole.new_zeros(_COILS, 128, 72).index_add_(2, (torch.arange(128) + 44) % 72, whole)
    kspace = _kspace(seen)
    return _as_stored((kspace + 0.002 * _noise(kspace.shape)) * _lines(72)), seen.norm(dim=0)


def unequal_noise(picture: Path) -> tuple[Tensor, Tensor, Tensor]:
    """Deviations of 1 to 4 with a correlation of 0.4; and last, a noise scan."""
    image, deviations = _brain(picture, 128), 0.003 * torch.tensor([1, 1, 1, 1, 2, 2, 4, 4])
    correlation = torch.full((_COILS, _COILS), 0.4).fill_diagonal_(1)
    colour = (deviations[:, None] * torch.linalg.cholesky(correlation)).to(torch.complex128)
    kspace = _kspace(_maps(128) * image)
    kspace = kspace + (colour @ _noise(kspace.shape).flatten(1)).view(kspace.shape)
    return _as_stored(kspace * _lines(128)), image, _as_stored(colour @ _noise((_COILS, 2000), 1))


def cine(picture: Path) -> tuple[Tensor, Tensor]:
    """Twelve frames of a beating disc, each with every sixth column."""
    frames, places = torch.arange(12), _places(64)
    radii = 0.22 + 0.07 * torch.sin(frames * torch.pi / 6)
    truth = _brain(picture, 64).where((places - 0.1).abs() >= radii[:, None, None], 1)
    kspace = _kspace(truth[:, None] * _maps(64))
    columns = (torch.arange(64) + frames[:, None]) % 6 == 0
    return _as_stored((kspace + 0.005 * _noise(kspace.shape)) * columns[:, None, None]), truth


def _brain(picture: Path, side: int) -> Tensor:
    with Image.open(picture) as file:
        return torch.from_numpy(np.asarray(file.convert("L").resize((side, side))) / 255)


def _places(side: int) -> Tensor:
    line = torch.linspace(-1, 1, side, dtype=torch.float64)
    return line + 1j * line[:, None]


def _maps(side: int) -> Tensor:
    """The fields of wires in a ring."""
    wires = 1.6 * torch.exp(2j * torch.pi * torch.arange(_COILS) / _COILS)
    fields = 1 / (_places(side) - wires[:, None, None])
    return fields / fields.norm(dim=0)


def _kspace(images: Tensor) -> Tensor:
    everywhere = torch.ones(images.shape[-2:])
    return MultiCoil(everywhere[None], everywhere)(images).view(images.shape)


def _noise(shape: tuple[int, ...], seed: int = 0) -> Tensor:
    return torch.view_as_complex(torch.from_numpy(np.random.RandomState(seed).randn(*shape, 2)))


def _lines(width: int) -> Tensor:
    """Every third column, and the central 24."""
    lines = torch.arange(width) % 3 == 0
    lines[width // 2 - 12 : width // 2 + 12] = True
    return lines


def _as_stored(x: Tensor) -> Tensor:
    return x.to(torch.complex64)

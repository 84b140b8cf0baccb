"""Small simulated MRI scans, by NumPy's FFT."""

import numpy as np
import torch

AXES = (-2, -1)


def to_kspace(x):
    spectrum = np.fft.fft2(np.fft.ifftshift(x, AXES), norm="ortho")
    return torch.from_numpy(np.fft.fftshift(spectrum, AXES)).to(
        torch.as_tensor(x).dtype.to_complex()
    )


def _places(side):
    return torch.linspace(-1, 1, side) + 1j * torch.linspace(-1, 1, side)[:, None]


def coil_maps(side, coils):
    wires = 1.7 * torch.exp(2j * torch.pi * (torch.arange(coils) + 0.2) / coils)
    fields = 1 / (_places(side) - wires[:, None, None])
    return fields / fields.norm(dim=0)


def object_in_air(photos, side):
    return (0.3 + photos(side)[0, 0]) * (_places(side).abs() < 0.8)


def lines(width, step=3):
    columns = torch.arange(width) - width // 2
    return (columns % step == 0) | (columns.abs() <= 7)


def folded(photos):
    """An object of 38 columns in a field of 28: its k-space, and its true magnitude."""
    whole = coil_maps(48, 8) * object_in_air(photos, 48)
    seen = whole[..., 10:38].clone()
    seen[..., :10] += whole[..., 38:]
    seen[..., 18:] += whole[..., :10]
    kspace = to_kspace(seen)
    return (kspace + 0.002 * torch.randn_like(kspace)) * lines(28), seen.norm(dim=0)


def magnitude_error(image, truth):
    return (torch.as_tensor(image).abs() - truth).norm() / truth.norm()

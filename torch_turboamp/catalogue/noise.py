"""Simulated noise, from NumPy's frozen generator."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def add_noise(
    y: Tensor, snr_db: float | None, seed: int | Sequence[int] = 0
) -> tuple[Tensor, Tensor]:
    """Add white Gaussian noise ``snr_db`` below the mean power of each row of y (..., M).

    Returns the noisy y and the noise variance E|noise|^2, of shape (...). None adds no noise.
    """
    power = y.abs().square().mean(-1)
    if snr_db is None:
        return y, torch.zeros_like(power)
    variance = power * 10 ** (-snr_db / 10)
    random = np.random.RandomState(seed)
    noise: np.ndarray = random.standard_normal(tuple(y.shape))
    if y.is_complex():
        noise = (noise + 1j * random.standard_normal(tuple(y.shape))) / math.sqrt(2)
    return y + variance.sqrt()[..., None] * torch.from_numpy(noise).to(y), variance


def count_photons(y: Tensor, snr_db: float, seed: int | Sequence[int] = 0) -> tuple[Tensor, Tensor]:
    """Poisson noise on y (..., M), which is not negative; otherwise as :func:`add_noise`."""
    y = y.clamp_min(0)
    variance = y.square().mean(-1) * 10 ** (-snr_db / 10)
    gain = (variance / y.mean(-1)).nan_to_num(1.0)[..., None]
    counts = np.random.RandomState(seed).poisson((y / gain).cpu().double().numpy())
    return gain * torch.from_numpy(counts).to(y), variance

"""Noise variances as users give them: a number, one per image, or one per reading."""

from typing import Any

import torch
from torch import Tensor

from torch_turboamp._checks import can_read, working_dtype


def check_noise_values(noise: Any) -> None:
    values = torch.as_tensor(noise)
    if values.is_complex() or (can_read(values) and not (values.isfinite() & (values >= 0)).all()):
        raise ValueError(
            "noise_variance must be real, finite and not negative, or None to learn it"
        )


def shape_noise(noise: Any, y: Tensor) -> Tensor | None:
    """Noise variances as (..., 1) or (..., M), with the leading dimensions of ``y``."""
    if noise is None:
        return None
    lead, count = tuple(y.shape[:-1]), y.shape[-1]
    if isinstance(noise, int | float):
        if not 0 <= noise < float("inf"):
            check_noise_values(noise)
        return y.real.new_full((*lead, 1), noise)
    check_noise_values(noise)
    noise = torch.as_tensor(noise).to(y.device, working_dtype(y))
    shape = tuple(noise.shape)
    per_image = shape == lead[: len(shape)] or noise.numel() == 1
    if per_image and shape == (count,) and count > 1:
        raise ValueError(
            f"noise_variance of shape {shape} could be per image or per measurement. "
            f"Give it {y.ndim} dimensions, like y."
        )
    if noise.numel() == 1:
        noise = noise.reshape(1)
    elif per_image:
        noise = noise.reshape(*shape, *[1] * (y.ndim - len(shape)))
    sizes = zip(noise.shape[::-1], y.shape[::-1], strict=False)
    if noise.ndim > y.ndim or any(ours not in (1, theirs) for ours, theirs in sizes):
        raise ValueError(
            f"expected noise_variance as a number, per image {lead}, or per measurement "
            f"{(count,)} or {tuple(y.shape)}; got {shape}"
        )
    return noise.expand(*lead, noise.shape[-1])

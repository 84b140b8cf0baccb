"""One method's scores on one image."""

import hashlib
import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from torch_turboamp.bench.metrics import nmse_db, psnr, ssim

FORMAT_VERSION = 1
_EXACT_DB = 200.0  # Stands for an error of zero, so that means stay finite.


class Case(NamedTuple):
    """One way of measuring. ``size`` is a ratio or a count, as text."""

    operator: str
    size: str
    snr_db: float | None

    def parts(self) -> tuple[str, str, str]:
        noise = "noiseless" if self.snr_db is None else f"{self.snr_db:g} dB SNR"
        return self.operator, self.size, noise

    def __str__(self) -> str:
        return ", ".join(filter(None, self.parts()))


@dataclass(frozen=True)
class Scores:
    """Time is the batch's divided by its size; memory is the whole batch's, in bytes."""

    nmse_db: float
    psnr: float
    ssim: float
    seconds: float
    setup_seconds: float
    memory_rise: float
    memory_peak: float
    batch_size: int
    shape: list[int]
    measurements: int
    machine: str
    status: str | None
    iterations: float | None
    mse_prediction_db: float | None  # The predicted squared error over the true one.
    noise_given: bool = False
    parameters: int | None = None
    flops: int | None = None
    product_flops: int | None = None
    uncounted: list[str] | None = None  # Work that the FLOPs leave out.


@dataclass(frozen=True)
class Record:
    case: Case
    method: str
    image: str
    tuned: dict[str, Any]
    scores: Scores
    key: str
    metrics: dict[str, float] | None = None  # The user's own.
    file: str | None = None  # The reconstruction, below the output folder.

    def value(self, name: str) -> float:
        """A score or a user's metric."""
        own = self.metrics or {}
        return own[name] if name in own else getattr(self.scores, name)


def quality(estimate: Tensor, truth: Tensor) -> dict[str, Any]:
    """NMSE of one (C, H, W) estimate as it is; PSNR and SSIM after clipping to the range."""
    clipped, target = unit_range(estimate, truth), unit_range(truth, truth)
    return {
        "nmse_db": nmse_db(estimate, truth).clamp(-_EXACT_DB, _EXACT_DB).item(),
        "psnr": psnr(clipped, target).clamp(max=_EXACT_DB).item(),
        "ssim": ssim(clipped, target).item(),
    }


def unit_range(image: Tensor, truth: Tensor) -> Tensor:
    """Clip to [0, 1], after mapping a true image that exceeds that range onto it."""
    if truth.is_complex():
        truth = truth.abs()
    if image.is_complex():
        image = image.abs()
    low, high = min(truth.min().item(), 0.0), max(truth.max().item(), 1.0)
    return torch.where(image.isfinite(), ((image - low) / (high - low)).clamp(0, 1), math.nan)


def picture(image: Tensor, truth: Tensor) -> Image.Image:
    pixels = unit_range(image, truth).nan_to_num()
    pixels = pixels.movedim(0, -1) if len(pixels) == 3 else pixels.mean(0)
    return Image.fromarray((255 * pixels).round().byte().cpu().numpy())


def as_array(image: Tensor) -> np.ndarray:
    """With every bit kept. NumPy has no bfloat16."""
    return (image.float() if image.dtype == torch.bfloat16 else image).numpy(force=True)


def digest(*parts: Any) -> str:
    """A name for tensors and plain values that is the same in every process."""
    state = hashlib.sha256()
    for part in parts:
        if isinstance(part, Tensor):
            state.update(f"{part.shape}{part.dtype}".encode())
            if part.layout != torch.strided:
                entries = part.detach().to_sparse_coo().coalesce()
                state.update(digest(entries.indices(), entries.values()).encode())
                continue
            values = part.detach().cpu().resolve_conj().flatten().contiguous()
            state.update(values.view(torch.uint8).numpy().data)
        else:
            state.update(repr(part).encode())
    return state.hexdigest()[:24]


def one_line(error: Exception) -> str:
    return " ".join(f"{type(error).__name__}: {error}".split())

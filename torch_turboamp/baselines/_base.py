"""What all baselines share: the call shape, its checks, and optional imports."""

import importlib
import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor, nn

from torch_turboamp._inputs import check_measurements
from torch_turboamp.layer import TurboAMP
from torch_turboamp.operators import MultiCoil, Operator, as_operator
from torch_turboamp.operators._maps import Function


class Baseline(nn.Module):
    """A method that takes measurements (..., M) to images (..., H, W), each on its own."""

    op: Operator
    _real_images_only = True
    _mixes_planes = False

    def __init__(self, op: Any) -> None:
        super().__init__()
        self.op = as_operator(op)
        name = type(self).__name__
        if len(self.op.image_shape) != 2 and not self._mixes_planes:
            raise ValueError(
                f"{name} recovers one channel at a time, but the operator mixes channels. "
                "Use an operator on (height, width) images."
            )
        if isinstance(self.op, MultiCoil) and self.op.has_slices:
            raise ValueError(f"{name} takes one slice's maps: use MultiCoil(op.maps[i], op.mask)")
        if self.op._batch_size is not None:
            raise ValueError(f"{name} takes one operator for all images: use op[i] for image i")
        if self._real_images_only and self.op.complex_image:
            raise ValueError(
                f"{name} recovers real images, but the operator's are complex. "
                "If yours are real, say so, as in Fourier(mask, real=True)."
            )

    def prepare(self) -> None:
        """Do the one-off work now, rather than in the first call."""

    def forward(self, y: Tensor) -> Tensor:
        """Recover images (..., H, W) from measurements (..., M)."""
        rows = check_measurements(y, self.op).reshape(-1, y.shape[-1])
        with torch.autocast(y.device.type, enabled=False):
            if len(rows):
                images = self._recover(rows, y.shape[:-1])
            else:
                images = rows.real.new_zeros(0, *self.op.image_shape)
        images = images.reshape(*y.shape[:-1], *self.op.image_shape)
        return images.to(y.dtype) if y.is_floating_point() and not images.is_complex() else images

    def _recover(self, y: Tensor, leading: torch.Size) -> Tensor:
        """(B, M) to (B, H, W). ``leading`` is the shape that was folded into B."""
        raise NotImplementedError


class LayerBaseline(Baseline):
    """One of this library's solvers with another denoiser."""

    def __init__(self, op: Any, solver: nn.Module, denoiser: Callable[..., Tensor]) -> None:
        super().__init__(op)
        self.layer = TurboAMP(solver=solver, denoiser=denoiser)

    def prepare(self) -> None:
        self.layer.prepare(self.op)

    @torch.no_grad()
    def _recover(self, y: Tensor, leading: torch.Size) -> Tensor:
        return self.layer(y, self.op)


def import_extra(package: str) -> Any:
    """Import a peer's package, whose extra has the same name."""
    try:
        return importlib.import_module(package)
    except ImportError as error:
        raise ImportError(
            f'this baseline needs the {package} package: run pip install ".[{package}]" '
            "in a clone of torch_turboamp"
        ) from error


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    number = isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
    if not number or value < 0 or (value == 0 and not or_zero):
        expected = "zero or a positive number" if or_zero else "a positive number"
        raise ValueError(f"{name} must be {expected}; got {value!r}")
    return float(value)


def energy(x: Tensor) -> Tensor:
    """The squared norm along the last dimension, which is kept."""
    return x.square().sum(-1, keepdim=True)


def ratio(numerator: Tensor, denominator: Tensor) -> Tensor:
    """The quotient, or zero where the non-negative denominator is zero."""
    positive = denominator > 0
    return numerator * positive / torch.where(positive, denominator, 1)


def squared_norm(normal: Function, start: Tensor) -> Tensor:
    """A little over the largest eigenvalue of ``normal``, A^T A, by power iteration."""
    for _ in range(20):
        start = normal(start / start.norm())
    return 1.05 * start.norm()

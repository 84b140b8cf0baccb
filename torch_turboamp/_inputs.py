"""Checks of what the layer is called with."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor

from torch_turboamp._checks import can_read, working_dtype
from torch_turboamp.denoisers._base import read_constant
from torch_turboamp.operators import Operator
from torch_turboamp.operators._base import check_shape
from torch_turboamp.solvers.problem.prior import Bounds

# Joint channels may lose valid readings down to this share of them.
_LEAST_SHARED = 0.8


def check_measurements(y: Tensor, operator: Operator) -> Tensor:
    """``y`` at working precision."""
    check_shape(operator, y)
    if can_read(y) and not y.isfinite().all():
        bad = (~y.isfinite()).nonzero()
        raise ValueError(
            f"expected finite measurements; {len(bad)} are NaN or infinite, the first at "
            f"y{bad[0].tolist()}. Leave them out with valid=y.isfinite()."
        )
    dtype = working_dtype(y)
    return y.to(dtype.to_complex() if operator.complex_measurements else dtype)


def without_invalid(y: Any, valid: Any) -> tuple[Tensor, Tensor]:
    """``y`` with zeros where it is not ``valid``, and the booleans in its shape."""
    if not isinstance(y, Tensor):
        raise TypeError(f"valid needs y to be one tensor; got {type(y).__name__}")
    valid = torch.as_tensor(valid, device=y.device)
    sizes = zip(valid.shape[::-1], y.shape[::-1], strict=False)
    fits = valid.ndim <= y.ndim and all(ours in (1, theirs) for ours, theirs in sizes)
    if valid.dtype != torch.bool or not fits:
        raise ValueError(
            f"expected valid as booleans like y, {tuple(y.shape)}, true for a reading to use; "
            f"got {valid.dtype} {tuple(valid.shape)}"
        )
    return torch.where(valid, y, y.new_zeros(())), valid.expand(y.shape)


def shared_by_channels(valid: Tensor) -> Tensor:
    """(B, G, M) to (B, 1, M). Joint channels have one set of readings, so some may be lost."""
    shared = valid.all(1, keepdim=True)
    if can_read(valid) and (shared.sum(2) < _LEAST_SHARED * valid.sum(2)).any():
        raise ValueError(
            "valid differs much from channel to channel, and joint channels use only the readings "
            "that are valid in all of them. Use channels='separate'."
        )
    return shared


def check_bounds(bounds: Any) -> tuple[Any, Any]:
    """The least and the greatest pixel value, each None if open."""
    if bounds is None:
        return None, None
    pair = isinstance(bounds, tuple | list) and len(bounds) == 2
    if not pair or not all(_is_bound(bound) for bound in bounds):
        raise ValueError(
            f"bounds must be (least, greatest), each one real number or None; got {bounds!r}"
        )
    low, high = (float(bound) if isinstance(bound, Real) else bound for bound in bounds)
    if low is not None and high is not None and not low < high:
        raise ValueError(f"the first of bounds must be below the second; got {bounds!r}")
    return None if low == -math.inf else low, None if high == math.inf else high


def shape_bounds(bounds: tuple[Any, Any], y: Tensor, operator: Operator) -> Bounds | None:
    """The bounds as tensors that suit ``y``, or None if both are open."""
    if bounds[0] is None and bounds[1] is None:
        return None
    if operator.complex_image:
        raise ValueError(
            "bounds need a real image, and this operator's are complex. Leave them out, or say "
            "that the image is real, as in Fourier(mask, real=True)."
        )
    low, high = (x if x is None else read_constant(x, y.real).reshape(()) for x in bounds)
    return low, high


def _is_bound(bound: Any) -> bool:
    if isinstance(bound, Tensor):
        return bound.numel() == 1 and not bound.is_complex() and not bound.isnan().any()
    return bound is None or (isinstance(bound, Real) and not math.isnan(bound))

"""What can be found out about linear maps by applying them to test patterns."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import signs
from torch_turboamp.operators._base import Operator
from torch_turboamp.operators._maps import LinearMaps

# Two results are the same up to this share of their peak. It lies above the rounding of a long
# float32 sum, whose order a GPU may vary.
SAME = 1e-4
# How far maps may be from linear and adjoint. Interpolating ones, such as a NUFFT, need the room.
_SLACK = 1e-2


def pattern(shape: tuple[int, ...], like: Tensor, stream: int = 0) -> Tensor:
    """Fixed values of the kind of ``like``, so irregular that no sum of them cancels."""
    if like.is_complex():
        return torch.view_as_complex(pattern((*shape, 2), like.real, stream))
    index = torch.arange(math.prod(shape), device=like.device).to(like.dtype).view(shape)
    return signs(shape, like, stream=stream) * (1 + (index + stream).sin() / 2)


def agree(a: Tensor, b: Tensor, tolerance: float = SAME) -> bool:
    return a.shape == b.shape and bool((a - b).abs().max() <= tolerance * b.abs().max())


def is_linear(maps: LinearMaps, a: Tensor, b: Tensor) -> bool:
    """Judged on the images ``a`` and ``b``. A map that measures nothing does not count."""
    ya = maps.forward(a)
    return bool((maps.forward(a - 2 * b) - ya + 2 * maps.forward(b)).norm() < _SLACK * ya.norm())


def adjoint_fault(maps: LinearMaps, a: Tensor, b: Tensor) -> str | None:
    """How the two maps fail to be adjoint on the images ``a`` and ``b``, if they do."""
    ya, yb = maps.forward(a), maps.forward(b)
    back = maps.adjoint(ya + yb)
    for x, y in ((a, ya), (b, yb)):
        there, here = (y.conj() * (ya + yb)).real.sum(), (x.conj() * back).real.sum()
        if not (there - here).abs() < _SLACK * y.norm() * (ya + yb).norm():
            return f"<Ax, y> = {there:.4g} but <x, A^T y> = {here:.4g}"
    return None


def watch(operator: Operator, maps: LinearMaps, results: Iterable[Tensor | None]) -> None:
    """Make a backward pass from ``results`` raise if ``maps`` have changed by then.

    That pass may call the maps again, and autograd does not see what they read. So their response
    to a pattern is kept, and compared: that covers closures, modules and in-place writes alike.
    """
    tracked = [x for x in results if x is not None and x.requires_grad and can_read(x)]
    if not tracked:
        return
    dtype, device = tracked[0].dtype.to_real(), tracked[0].device
    kind = dtype.to_complex() if operator.complex_image else dtype

    def respond() -> tuple[Tensor, Tensor]:
        with torch.no_grad(), torch.autocast(device.type, enabled=False):
            like = torch.empty(0, dtype=kind, device=device)
            image = pattern((1, 1, *operator.image_shape), like)
            y = maps.forward(image.expand(operator._batch_size or 1, *image.shape[1:]))
            return y, maps.adjoint(y)

    before = respond()

    def check(gradients: Any) -> None:
        if can_read(before[0]) and not all(map(agree, respond(), before)):
            raise RuntimeError(
                f"the operator ({type(operator).__name__}) changed between the solve and "
                "backward(), so the gradient would be wrong. Call backward() before changing it, "
                "or give each solve an operator with tensors of its own."
            )

    for x in tracked:
        if x.grad_fn is not None:
            x.grad_fn.register_prehook(check)

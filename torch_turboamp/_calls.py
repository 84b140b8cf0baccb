"""A call to the layer, as the problems that one pass each can solve."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._inputs import without_invalid
from torch_turboamp._transforms import refuse_vmap
from torch_turboamp._variances import shape_noise
from torch_turboamp.operators._batched import PerImage
from torch_turboamp.operators.adapters import split_problems

# Whether one pass solves images with maps of their own; given whether their noise is even.
Together = Callable[[Tensor, PerImage, bool], bool]


class Call(NamedTuple):
    y: Any
    operator: Any
    noise: Any
    valid: Tensor | None
    x0: Tensor | None


def split_call(call: Call, together: Together) -> list[Call]:
    """Runs of its images, in their order, each with one of our operators."""
    y, operator, noise, valid, x0 = call
    refuse_vmap(y, noise, valid, x0, operator)
    if valid is None and getattr(operator, "_allows_gaps", False) and isinstance(y, Tensor):
        valid = y.isfinite() if can_read(y) and not y.isfinite().all() else None
    if valid is not None:
        y, valid = without_invalid(y, valid)
    problems = split_problems(y, operator, noise)
    flags: list[Tensor | None] = [None] * len(problems)
    if valid is not None:
        # A reading of the operator's may be made of several of y, and needs them all.
        flags = [gap == 0 for gap, _, _ in split_problems((~valid).to(y.dtype), operator, 0.0)]
    whole = (Call(*problem, flag, None) for problem, flag in zip(problems, flags, strict=True))
    calls = [part for one in whole for part in _in_passes(one, together)]
    if x0 is None:
        return calls
    starts = _split_start(x0, [len(part.y) for part in calls] if len(calls) > 1 else None)
    return [part._replace(x0=start) for part, start in zip(calls, starts, strict=True)]


def _in_passes(call: Call, together: Together) -> list[Call]:
    y, operator, noise, valid, _ = call
    if not isinstance(operator, PerImage):
        return [call]
    noise = shape_noise(noise, y)
    if together(y, operator, valid is None and (noise is None or noise.shape[-1] == 1)):
        return [call]
    return [
        Call(z, one, own, None if valid is None else valid[i : i + 1, ..., : z.shape[-1]], None)
        for i, (z, one, own) in enumerate(operator.apart(y, noise))
    ]


def _split_start(x0: Any, counts: list[int] | None) -> tuple[Tensor, ...]:
    if not isinstance(x0, Tensor):
        raise TypeError(f"x0 must be a tensor; got {type(x0).__name__}. Use torch.as_tensor.")
    if can_read(x0) and not torch.isfinite(x0).all():
        raise ValueError("expected a finite x0; it holds NaN or infinity. Set those to zero.")
    if counts is None:
        return (x0,)
    if x0.shape[:1] != (sum(counts),):
        raise ValueError(f"expected x0 for {sum(counts)} images; got shape {tuple(x0.shape)}")
    return x0.split(counts)

"""A deepinv physics as operators. deepinv itself is not imported.

Each call works on a copy of the physics, so a later change does not reach its backward pass. What
probing found is kept until the physics changes, so a graph capture follows its warm-up.
"""

from typing import Any

import torch
from torch import Tensor

from torch_turboamp.operators._base import Operator
from torch_turboamp.operators._precision import without_tf32
from torch_turboamp.operators.adapters.deepinv._copies import copy_physics, for_image, tensors_of
from torch_turboamp.operators.adapters.deepinv._findings import findings
from torch_turboamp.operators.adapters.deepinv._noise import Variances, with_noise
from torch_turboamp.operators.adapters.deepinv._operator import PhysicsOperator, parts_of
from torch_turboamp.operators.adapters.deepinv._per_image import PhysicsBatch


def is_physics(thing: Any) -> bool:
    return callable(getattr(thing, "A", None))


def physics_problems(y: Any, physics: Any, noise: Any) -> list[tuple[Tensor, Operator, Any]]:
    """The measurements, operator and noise variance of the batch, or of each of its images."""
    parts = _checked_parts(y, physics)
    if torch.compiler.is_compiling() and _may_differ_by_image(physics, len(parts[0])):
        return torch.compiler.disable(physics_problems)(y, physics, noise)
    tensors = tensors_of(physics)
    # Tensors made in inference mode could not be used for training later.
    with (
        torch.autocast(parts[0].device.type, enabled=False),
        torch.inference_mode(False),
        without_tf32(),
    ):
        found = findings(physics, tensors, y)
    parts, noise = with_noise(physics, parts, noise)
    problems: list[tuple[Tensor, Operator, Any]] = []
    for i, (layout, closed_form) in enumerate(found.runs):
        rows = slice(i, i + 1) if len(found.runs) > 1 else slice(None)
        measured, own = layout.flatten([part[rows] for part in parts]), noise
        if found.together:
            measured = measured.where(found.together.sampled, 0)
        # Without channels of its own, the operator's measurements are (B, M).
        channels = slice(None) if layout.by_channel else 0
        if isinstance(noise, Variances):
            own = noise.of_rows(layout, rows, measured)[:, channels]
        elif isinstance(noise, Tensor) and noise.shape[:1] == parts[0].shape[:1]:
            own = noise[rows]
        per_image = [tensors[place] for place in found.per_image]
        if found.together:
            operator: Operator = PhysicsBatch(copy_physics(physics), per_image, found.together)
        else:
            operator = PhysicsOperator(for_image(physics, per_image, i), layout, closed_form)
        problems.append((measured[:, channels], operator, own))
    return problems


def _may_differ_by_image(physics: Any, count: int) -> bool:
    """If so it needs copies, which a compiler cannot trace."""
    buffers = physics.buffers() if hasattr(physics, "buffers") else ()
    return any(x.ndim > 3 and len(x) == count > 1 for x in buffers) or any(
        _may_differ_by_image(member, count) for member in getattr(physics, "physics_list", ())
    )


def _checked_parts(y: Any, physics: Any) -> list[Tensor]:
    if not hasattr(physics, "A_adjoint"):
        raise TypeError(f"expected a linear physics; {type(physics).__name__} has no A_adjoint")
    parts = parts_of(y)
    if not parts or any(part.ndim < 2 for part in parts):
        raise TypeError(
            "with a deepinv physics, y must be as it returns it: a tensor (B, ...), or a list of "
            "them for a stack"
        )
    if len({len(part) for part in parts}) > 1:
        raise ValueError(f"the tensors of y differ in batch size: {list(map(len, parts))}")
    return parts

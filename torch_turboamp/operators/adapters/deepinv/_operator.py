"""A physics as an operator, once its layout is known."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from torch_turboamp.operators._base import Operator
from torch_turboamp.operators._from_functions import adjoint_by_autograd
from torch_turboamp.operators._maps import LinearMaps, gather, scatter
from torch_turboamp.operators._precision import without_tf32


def parts_of(y: Any) -> list[Tensor]:
    """The tensors of a stack's measurements, or the one tensor. Empty for anything else."""
    if isinstance(y, Tensor):
        return [y]
    listed = isinstance(y, list | tuple) or type(y).__name__ == "TensorList"
    parts = [y[i] for i in range(len(y))] if listed else []
    return parts if all(isinstance(part, Tensor) for part in parts) else []


@dataclass(frozen=True)
class Layout:
    """How a physics' images and measurements become an operator's. It holds no physics.

    Attributes:
        image: an empty batch (0, C, ..., H, W) of the physics' images.
        parts: an empty batch of each tensor of its measurements.
        container: the type of list that holds those, if any does.
        batched: whether the physics takes more than one image at a time.
        by_channel: one map acts on each channel, and the operator is that map.
        paired: the two channels are the parts of a complex image, and the operator takes that.
        live: the measurements that observe anything, unless all do.
        own_adjoint: whether ``A_adjoint`` is used. If not, autograd derives the adjoint.
        each: the number of images, if each has maps of its own. Those take (each, G, ...).
    """

    image: Tensor
    parts: tuple[Tensor, ...]
    container: type | None
    batched: bool = True
    by_channel: bool = False
    paired: bool = False
    live: Tensor | None = None
    own_adjoint: bool = True
    each: int | None = None
    # What solvers have found out about the operator, which outlives any one call.
    cache: dict[Any, Any] = field(default_factory=dict)

    @property
    def channels(self) -> int:
        return self.image.shape[1] if self.by_channel else 1

    @property
    def image_shape(self) -> tuple[int, ...]:
        return tuple(self.image.shape[2 if self.by_channel or self.paired else 1 :])

    @property
    def complex_image(self) -> bool:
        return self.paired or self.image.is_complex()

    @property
    def complex_measurements(self) -> bool:
        return all(part.is_complex() for part in self.parts)

    @property
    def sizes(self) -> list[int]:
        """The entries of a row that come from each part."""
        return [
            math.prod(part.shape[1:]) * (1 + self.is_split(part)) // self.channels
            for part in self.parts
        ]

    def is_split(self, part: Tensor) -> bool:
        """Whether it is complex in a stack with real ones, and so becomes pairs of real numbers."""
        return part.is_complex() and not self.complex_measurements

    def flatten(self, parts: list[Tensor]) -> Tensor:
        """The physics' measurements as the operator's, (B, channels, M)."""
        rows = [
            (torch.stack([y.real, y.imag], -1) if self.is_split(part) else y).reshape(
                len(y), self.channels, size
            )
            for y, part, size in zip(parts, self.parts, self.sizes, strict=True)
        ]
        joined = rows[0] if len(rows) == 1 else torch.cat(rows, -1)
        return joined if self.live is None else gather(joined, self.live)

    def unflatten(self, rows: Tensor) -> Any:
        """The adjoint of :meth:`flatten`, as the physics takes it."""
        if self.live is not None:
            rows = scatter(rows, self.live, sum(self.sizes))
        parts = []
        for y, part in zip(rows.split(self.sizes, -1), self.parts, strict=True):
            whole = torch.complex(y[..., 0::2], y[..., 1::2]) if self.is_split(part) else y
            parts.append(whole.reshape(len(rows), *part.shape[1:]))
        return self.container(parts) if self.container else parts[0]

    def maps(self, physics: Any) -> LinearMaps:
        shape = self.image_shape

        def measure(x: Tensor) -> Tensor:
            if self.paired:
                x = torch.cat([x.real, x.imag], 1)
            return self.flatten(parts_of(physics.A(x.reshape(len(x), *self.image.shape[1:]))))

        def project(y: Tensor) -> Tensor:
            if not self.own_adjoint:
                return adjoint_by_autograd(measure, (self.channels, *shape), self.complex_image, y)
            x = physics.A_adjoint(self.unflatten(y))
            return torch.complex(*x.unbind(1)) if self.paired else x

        row = (sum(self.sizes) if self.live is None else self.live.shape[-1],)
        return LinearMaps(
            partial(self.apply, measure, shape, row), partial(self.apply, project, row, shape)
        )

    def apply(
        self, function: Any, source: tuple[int, ...], target: tuple[int, ...], x: Tensor
    ) -> Tensor:
        """Take (..., *source) to (..., *target) by a function of (B, channels, *source)."""
        with without_tf32():
            return self._apply(function, source, target, x)

    def _apply(
        self, function: Any, source: tuple[int, ...], target: tuple[int, ...], x: Tensor
    ) -> Tensor:
        lead = x.shape[: -len(source)]
        if self.each is not None:  # the batch must stay as it is, so channels go in turns
            x = (
                F.pad(x, (0, 0) * len(source) + (0, spare))
                if (spare := -lead[1] % self.channels)
                else x
            )
            turns = [function(z).reshape(self.each, -1, *target) for z in x.split(self.channels, 1)]
            return (torch.cat(turns, 1) if turns[1:] else turns[0])[:, : lead[1]]
        count = math.prod(lead)
        x = x.reshape(count, *source)
        # The channels serve as more of the batch, which is filled up to whole images.
        if spare := -count % self.channels if count else self.channels:
            x = F.pad(x, (0, 0) * len(source) + (0, spare))
        x = x.unflatten(0, (-1, self.channels))
        y = function(x) if self.batched else torch.cat([function(one) for one in x.split(1)])
        y = y.reshape(-1, *target)
        return (y[:count] if spare else y).reshape(*lead, *target)


class PhysicsOperator(Operator):
    """One call's view of a physics."""

    def __init__(self, physics: Any, layout: Layout, closed_form: Any) -> None:
        super().__init__(layout.image_shape)
        self.complex_image, self.paired_channels = layout.complex_image, layout.paired
        self.complex_measurements = layout.complex_measurements
        self._count = sum(layout.sizes) if layout.live is None else len(layout.live)
        self._plain = layout.maps(physics)
        self._orthogonal = closed_form(physics) if closed_form else self._plain
        self._cache = layout.cache
        self.register_buffer("_anchor", layout.image, persistent=False)

    @property
    def num_measurements(self) -> int:
        return self._count

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        return self._plain

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        return self._orthogonal

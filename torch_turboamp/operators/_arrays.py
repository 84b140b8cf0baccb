"""What operators that hold a user's array share: its checks, its casts and its tables."""

import copy
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any, Self, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from torch_turboamp._checks import can_read
from torch_turboamp._transforms import refuse_vmap
from torch_turboamp.operators._base import Operator
from torch_turboamp.operators._maps import LinearMaps

T = TypeVar("T")


class ArrayOperator(Operator):
    """An operator on an array that is not copied, and is learned if it is an ``nn.Parameter``."""

    def _attach(self, name: str, array: Tensor) -> None:
        if not (array.is_floating_point() or array.is_complex()):
            array = array.float()
        array = array.resolve_conj()
        if can_read(array):
            values = torch.view_as_real(array) if array.is_complex() else array
            extremes = torch.stack(values.detach().aminmax())
            if not extremes.isfinite().all():
                raise ValueError(f"expected finite values in the {name}; got NaN or infinity")
            if not extremes.any():
                raise ValueError(f"nothing is measured: the values of the {name} are all zeros")
        if isinstance(array, nn.Parameter):
            self.register_parameter(name, array)
        else:
            self.register_buffer(name, array)

    def _is_learned(self) -> bool:
        tensors = *self.parameters(), *self.buffers()
        return torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)

    def _table(self, name: Any, build: Callable[[], T]) -> T:
        """``build()``, cached unless gradients must pass through it."""
        return build() if self._is_learned() else self.cached(name, build)

    def _family(self) -> Hashable | None:
        """Equal for operators that differ only in their arrays; None if they cannot be stacked."""
        return None

    def _stack(self, members: Sequence[Self]) -> Self:
        """This operator with the arrays (B, 1, ...) of the ``members`` of its family."""
        names = [name for name, x in (self._parameters | self._buffers).items() if x is not None]
        # Not through the constructor, whose checks would read the device.
        stack = copy.copy(self)
        stack._batch_size, stack._parameters = len(members), {}
        stack._buffers = {name: self._stack_arrays(name, members)[:, None] for name in names}
        return stack

    def _stack_arrays(self, name: str, members: Sequence[Self]) -> Tensor:
        return torch.stack([getattr(member, name) for member in members])

    def _maps(self, bind: Callable[..., LinearMaps], *tables: Any, **declared: Any) -> LinearMaps:
        """``bind(*tables)``, with what is ``declared``. A stack's tables travel with the images."""
        if self._batch_size is not None:
            declared |= {"tables": tables, "bind": bind}
        return replace(bind(*tables), **declared)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # A module's .to(torch.float64) would drop the imaginary parts, and .double() skip them.
        def convert(tensor: Tensor) -> Tensor:
            if not tensor.is_complex():
                return fn(tensor)
            like = fn(tensor.real.new_empty(0))
            dtype = torch.promote_types(like.dtype, torch.complex64)
            if (like.device, dtype) == (tensor.device, tensor.dtype):
                fn(torch.view_as_real(tensor))  # for share_memory, which works in place
                return tensor
            return tensor.to(like.device, dtype) if not tensor.is_meta else fn(tensor)

        return super()._apply(convert, recurse)  # type: ignore[no-any-return]


def as_tensor(array: Any) -> Tensor:
    """Unlike ``torch.as_tensor``, this takes flipped, read-only and big-endian NumPy arrays."""
    if isinstance(array, np.ndarray):
        awkward = not array.dtype.isnative or min(array.strides, default=0) < 0
        if awkward or not array.flags.writeable:
            array = array.astype(array.dtype.newbyteorder("="), order="C")
    refuse_vmap(array)
    return torch.as_tensor(array)


def fft(transform: Callable[..., Tensor], x: Tensor, **options: Any) -> Tensor:
    """A transform of the last dimensions, also of an empty batch."""
    if x.numel():
        return transform(x, **options)
    lead = max(dim for dim, side in enumerate(x.shape, 1) if not side)
    one = transform(x.new_zeros(x.shape[lead:]), **options)
    return one.new_zeros(*x.shape[:lead], *one.shape)

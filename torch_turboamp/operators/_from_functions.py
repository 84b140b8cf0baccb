"""Operators given as functions."""

import math

import torch
from torch import Tensor

from torch_turboamp._checks import can_read, check_count, check_image_shape
from torch_turboamp.operators._base import Operator, operator_device, operator_dtype
from torch_turboamp.operators._maps import Function, LinearMaps
from torch_turboamp.operators._precision import without_tf32
from torch_turboamp.operators._probing import adjoint_fault, is_linear, pattern


class FromFunctions(Operator):
    """Any linear map, solved by conjugate gradients.

    Args:
        forward: takes images (B, 1, H, W) to measurements (B, ...) of any shape, real or complex.
            The operator flattens them to M values. If it is an ``nn.Module``, it follows ``.to()``.
        adjoint: takes those measurements back to images. ``None`` derives it by autograd.
        image_shape: (H, W); or (C, H, W) for a map that mixes channels, which is then given
            (B, C, H, W) and makes one measurement vector of each image.
        complex_image: whether the images are complex.
        stacked: whether those planes are frames, bands or depths; by default, if more than three.
        device, dtype: where the functions work. They are tried once, here, to find M and to
            check that they are linear and adjoint.
    """

    _anchor: Tensor

    def __init__(
        self,
        forward: Function,
        adjoint: Function | None,
        image_shape: tuple[int, ...],
        *,
        complex_image: bool = False,
        stacked: bool | None = None,
        device: torch.device | str | None = None,
        dtype: torch.dtype | None = None,
    ) -> None:
        planes = hasattr(image_shape, "__len__") and len(image_shape) == 3
        channels = (check_count("image_shape[0]", image_shape[0]),) if planes else ()
        super().__init__(channels + check_image_shape(image_shape[1:] if planes else image_shape))
        if not callable(forward) or not (adjoint is None or callable(adjoint)):
            raise TypeError("forward must be a function, and adjoint a function or None")
        self.forward_function, self.adjoint_function = forward, adjoint
        self.complex_image, self.stacked = complex_image, stacked
        self._input_shape = self.image_shape if planes else (1, *self.image_shape)
        anchor = torch.empty(
            0, device=device or operator_device(self), dtype=dtype or operator_dtype(self)
        )
        self.register_buffer("_anchor", anchor, persistent=False)
        with torch.no_grad(), torch.autocast(anchor.device.type, enabled=False):
            try:
                sample = forward(self._test_image(0))
            except RuntimeError as error:
                if dtype is not None or "double" not in str(error).lower():
                    raise
                self._anchor = anchor.double()
                sample = forward(self._test_image(0))
            if not isinstance(sample, Tensor) or sample.ndim < 2 or len(sample) != 2:
                raise ValueError(
                    f"forward must take a batch (B, {', '.join(map(str, self._input_shape))}) and "
                    "return a tensor (B, ...); it did not keep the batch dimension"
                )
            self._output_shape = tuple(sample.shape[1:])
            self.complex_measurements = sample.is_complex()
            if can_read(sample):
                self._verify()

    @property
    def num_measurements(self) -> int:
        return math.prod(self._output_shape)

    def _test_image(self, stream: int) -> Tensor:
        like = self._anchor.to(_kind(self._anchor.dtype, self.complex_image))
        return pattern((2, *self._input_shape), like, stream)

    def _verify(self) -> None:
        maps = self.linear_maps(self._anchor.dtype)
        a, b = (self._test_image(i).reshape(2, *self.image_shape) for i in (0, 1))
        if not is_linear(maps, a, b):
            raise ValueError(
                "forward is not a linear map, or measures nothing: leave out offsets, noise and "
                "clipping, and keep the images of a batch apart"
            )
        if fault := adjoint_fault(maps, a, b):
            raise ValueError(
                f"adjoint is not the adjoint of forward: {fault}. Correct it, or pass adjoint=None."
            )

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        rank, own = len(self.image_shape), self._precision(dtype)

        def forward(x: Tensor) -> Tensor:
            batch = x.reshape(-1, *self._input_shape)
            y = _call(self.forward_function, batch, _kind(own, self.complex_image))
            y = y.to(_kind(dtype, self.complex_measurements))
            return y.reshape(*x.shape[:-rank], self.num_measurements)

        def adjoint(y: Tensor) -> Tensor:
            batch = y.reshape(-1, *self._output_shape)
            function = self.adjoint_function or self._autograd_adjoint
            x = _call(function, batch, _kind(own, self.complex_measurements))
            x = x.to(dtype.to_complex()) if self.complex_image else x.real.to(dtype)
            return x.reshape(*y.shape[:-1], *self.image_shape)

        return LinearMaps(forward, adjoint)

    def _precision(self, dtype: torch.dtype) -> torch.dtype:
        """What the functions are called with, in a solve at ``dtype``."""
        return self._anchor.dtype

    def _autograd_adjoint(self, y: Tensor) -> Tensor:
        return adjoint_by_autograd(self.forward_function, self._input_shape, self.complex_image, y)


def adjoint_by_autograd(
    forward: Function, shape: tuple[int, ...], complex_image: bool, y: Tensor
) -> Tensor:
    """The adjoint of ``forward``, which takes (B, *shape), applied to ``y``."""
    keep_graph, dtype = torch.is_grad_enabled(), _kind(y.real.dtype, complex_image)
    with torch.inference_mode(False), torch.enable_grad():
        x = torch.zeros(len(y), *shape, dtype=dtype, device=y.device).requires_grad_()
        measured = forward(x)
        if not measured.requires_grad:
            raise ValueError("forward is not differentiable by torch: pass its adjoint too")
        # Some derivatives keep a tie to x, which would give every result a graph.
        keep_graph = keep_graph and (y.requires_grad or _has_other_leaves(measured, x))
        return torch.autograd.grad(measured, x, y.clone(), create_graph=keep_graph)[0]


def _has_other_leaves(result: Tensor, leaf: Tensor) -> bool:
    """Whether a gradient would flow from ``result`` to any tensor but ``leaf``."""
    waiting, seen = [result.grad_fn], set()
    while waiting:
        node = waiting.pop()
        if node is None or node in seen:
            continue
        if getattr(node, "variable", leaf) is not leaf:
            return True
        seen.add(node)
        waiting += [parent for parent, _ in node.next_functions]
    return False


def _kind(dtype: torch.dtype, is_complex: bool) -> torch.dtype:
    return dtype.to_complex() if is_complex else dtype


def _call(function: Function, batch: Tensor, dtype: torch.dtype) -> Tensor:
    with without_tf32():
        return function(batch.to(dtype)) if batch.shape[0] else batch.flatten().to(dtype)

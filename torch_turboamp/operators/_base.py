"""The base class of all operators."""

import math
from collections.abc import Callable
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import torch
from torch import Tensor, nn

from torch_turboamp._checks import can_read, working_dtype
from torch_turboamp._conjugate_gradients import ConjugateGradients
from torch_turboamp._pickles import renamed
from torch_turboamp._tensors import signs
from torch_turboamp.operators._maps import LinearMaps
from torch_turboamp.operators._precision import without_tf32

T = TypeVar("T")


class Observed(NamedTuple):
    """What is left of the readings without the padding of a batch, and without zero weights."""

    where: Tensor  # (B or 1, 1, M) booleans
    counts: tuple[int, ...]  # their sums


class Operator(nn.Module):
    """A linear map from images (..., H, W) to measurements (..., M), Phi in the paper.

    A subclass gives ``num_measurements``, and either ``forward`` and ``adjoint`` or
    :meth:`linear_maps`. All else is optional: it declares what the solvers can make use of.

    Attributes:
        image_shape: (H, W), or (planes, H, W) for a map that mixes planes.
        complex_image, complex_measurements: whether each is complex.
        white_aliasing: whether every image pattern is measured about equally and aliases into
            white noise, as message passing assumes. None leaves it to the solver to find out.
        region_shape: (h, w), if tiles of this size are measured apart, in row-major order.
        stacked: whether the image's planes are frames, bands or depths, which share a prior for
            stacks; or else channels, such as colours. None takes up to three for channels.
        z_stack: whether the readings are a microscope's photon counts of a volume. With a lower
            bound, the solver then takes multiplicative steps.
    """

    image_shape: tuple[int, ...]
    complex_image: bool = False
    complex_measurements: bool = False
    white_aliasing: bool | None = None
    region_shape: tuple[int, int] | None = None
    stacked: bool | None = None
    z_stack: bool = False
    # Set where each image of a batch has a map of its own.
    _batch_size: int | None = None
    # Of coil maps. They are the image's last axis before its rows, and count as parts of a frame.
    _sets = 1
    # Whether neighbouring readings predict each other, so that held-out ones show the noise.
    _readings_overlap = False
    # Whether readings that are NaN or infinite are left out with no ``valid``.
    _allows_gaps = False

    def __init__(self, image_shape: tuple[int, ...]) -> None:
        super().__init__()
        self.image_shape = tuple(image_shape)
        self._cache: dict[Any, tuple[Any, list[Tensor], Any]] = {}

    @property
    def num_measurements(self) -> int:
        """M."""
        raise NotImplementedError

    def forward(self, image: Tensor) -> Tensor:
        """Measure (..., H, W) into (..., M)."""
        check_images(self, image)
        return _at_working_precision(self.linear_maps(working_dtype(image)).forward, image)

    def adjoint(self, y: Tensor) -> Tensor:
        """Back-project (..., M) into (..., H, W)."""
        check_shape(self, y)
        return _at_working_precision(self.linear_maps(working_dtype(y)).adjoint, y)

    def pseudo_inverse(self, y: Tensor) -> Tensor:
        """The image of least norm among those that fit ``y`` best."""
        check_shape(self, y)
        maps = self.orthogonal_maps(working_dtype(y))

        def solve(y: Tensor) -> Tensor:
            y = maps.rotate(y) if maps.rotate else y
            if maps.gram is not None:
                kept = maps.gram > maps.gram.max() * (30 * torch.finfo(y.dtype).eps) ** 2
                return maps.adjoint(y * kept / torch.where(kept, maps.gram, 1))
            precision = 10 * torch.finfo(y.dtype).eps
            solver = ConjugateGradients(200, precision, rank=len(self.image_shape))
            return solver.approach(lambda x: maps.adjoint(maps.forward(x)), maps.adjoint(y))

        return _at_working_precision(solve, y)

    def prepare(self) -> None:
        """Run the one-off factorisation now, rather than in the first solve."""
        self.orthogonal_maps(operator_dtype(self))

    def extra_repr(self) -> str:
        return f"image_shape={self.image_shape}, m={self.num_measurements}"

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        """The operator as plain functions at the real precision ``dtype``; asked once a solve."""
        if type(self).forward is Operator.forward or type(self).adjoint is Operator.adjoint:
            raise NotImplementedError(
                f"{type(self).__name__} must define forward and adjoint; or use FromFunctions"
            )
        return LinearMaps(partial(_in_float32, self.forward), partial(_in_float32, self.adjoint))

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        """An equivalent operator with orthogonal rows, where there is a closed form for one."""
        return self.linear_maps(dtype)

    def centred_row_energy(self, dtype: torch.dtype) -> Tensor | None:
        """The mean energy of a row about its own mean, if :meth:`orthogonal_maps` would take long.

        A solver then tests whether the operator acts as an i.i.d. matrix, which needs no more.
        """
        return None

    def _observed(self) -> "Observed | None":
        """The readings that observe anything, unless all do."""
        return None

    def cached(self, name: Any, build: Callable[[], T]) -> T:
        """``build()``, without gradients, kept until one of the operator's tensors changes."""
        if torch.compiler.is_compiling():
            with torch.no_grad():
                return build()
        tensors = _tensors(self)
        key = [(id(t), t.device, t.dtype, 0 if t.is_inference() else t._version) for t in tensors]
        # Results made in inference mode could not be used for training later.
        with torch.inference_mode(False), torch.no_grad():
            # Writes through .data or NumPy leave no version mark, so the values are checked too.
            prints = [_fingerprint(t) for t in tensors if can_read(t)]
            old_key, old_prints, value = self._cache.get(name, (None, [], None))
            if key != old_key or not all(map(torch.equal, prints, old_prints)):
                self._cache.pop(name, None)
                value = None  # frees the old result before the new one is made
                value = build()
                self._cache[name] = (key, prints, value)
        return value  # type: ignore[return-value]

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_cache": {}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(renamed(Operator, state))

    def last_cached(self, name: Any) -> Any:
        """What :meth:`cached` last built, or None. It reads no tensor, so it can be traced."""
        return self._cache[name][-1] if name in self._cache else None


def padding(counts: tuple[int, ...], sampled: Tensor, repeats: int = 1) -> Observed | None:
    """For images that read their ``sampled`` (B, 1, n) entries, so many each, ``repeats`` times."""
    if len(set(counts)) == 1:
        return None
    places = torch.arange(repeats * max(counts), device=sampled.device)
    where = places < repeats * sampled.sum(-1, keepdim=True)
    return Observed(where, tuple(repeats * count for count in counts))


def operator_dtype(operator: nn.Module) -> torch.dtype:
    doubles = any(working_dtype(t) == torch.float64 for t in _tensors(operator))
    return torch.float64 if doubles else torch.float32


def operator_device(operator: nn.Module) -> torch.device | None:
    return next((tensor.device for tensor in _tensors(operator)), None)


def check_images(operator: Operator, image: Tensor) -> None:
    _check(operator, image, operator.image_shape, "images", operator.complex_image)


def check_shape(operator: Operator, y: Tensor, count: int | None = None) -> None:
    """Refuse measurements of the wrong shape, kind or device. ``count`` is M, if it is at hand."""
    shape = (count or operator.num_measurements,)
    _check(operator, y, shape, "measurements", operator.complex_measurements)


def _check(
    operator: Operator, x: Tensor, shape: tuple[int, ...], what: str, allow_complex: bool
) -> None:
    name = type(operator).__name__
    if not isinstance(x, Tensor):
        raise TypeError(f"{what} must be a tensor; got {type(x).__name__}. Use torch.as_tensor.")
    if tuple(x.shape[-len(shape) :]) != shape:
        raise ValueError(
            f"{name} expected {what} of shape (..., {', '.join(map(str, shape))}); "
            f"got {tuple(x.shape)}"
        )
    if x.is_complex() and not allow_complex:
        raise ValueError(
            f"{name} expected real {what}; got {x.dtype}. "
            "Pass the real and imaginary parts as two channels."
        )
    device = operator_device(operator)
    if device not in (None, x.device):
        raise ValueError(
            f"{name} is on {device} but the {what} are on {x.device}. "
            f"Move the operator, or the layer that holds it, with .to('{x.device}')."
        )


def _tensors(operator: nn.Module) -> list[Tensor]:
    return list(chain(operator.parameters(), operator.buffers()))


def _fingerprint(tensor: Tensor) -> Tensor:
    if tensor.ndim < 2 or tensor.dtype not in (torch.float32, torch.float64):
        return tensor.detach().clone()
    with torch.autocast(tensor.device.type, enabled=False):
        weights = torch.linspace(1, math.pi, tensor.shape[-1], device=tensor.device)
        return tensor.detach() @ (weights * signs(tensor.shape[-1:], tensor))


def _in_float32(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    with without_tf32():
        return function(x)


def _at_working_precision(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    dtype = working_dtype(x)
    with torch.autocast(x.device.type, enabled=False):
        result = function(x.to(dtype.to_complex() if x.is_complex() else dtype))
    return result.to(x.dtype) if x.is_floating_point() and not result.is_complex() else result

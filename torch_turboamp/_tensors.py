"""Small tensor helpers that are safe to trace and to capture in a CUDA graph."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor
from torch._subclasses.fake_tensor import is_fake

from torch_turboamp._checks import can_read

T = TypeVar("T")
Function = Callable[[Tensor], Tensor]

# A longer sum is no matrix product, which would add its terms in turn and lose precision.
_LONGEST_PRODUCT = 2**18

_CONSTANTS: dict[Any, Tensor] = {}


def constant(values: float | tuple[Any, ...], like: Tensor) -> Tensor:
    """Numbers as a tensor, kept per device: a graph cannot capture a copy from the host."""
    if torch.compiler.is_compiling() or is_fake(like):
        return torch.tensor(values, dtype=like.dtype, device=like.device)
    key = values, like.dtype, like.device
    if key not in _CONSTANTS:
        with torch.inference_mode(False):
            _CONSTANTS[key] = torch.tensor(values, dtype=like.dtype, device=like.device)
    return _CONSTANTS[key]


def map_tensors(function: Callable[..., Tensor], first: T, *rest: T) -> T:
    """Apply ``function`` to the matching tensors of nested tuples and dicts."""
    if isinstance(first, Tensor):
        return function(first, *rest)  # type: ignore[return-value]
    others: Any = rest
    if isinstance(first, dict):
        return {k: map_tensors(function, v, *(r[k] for r in others)) for k, v in first.items()}  # type: ignore[return-value]
    if isinstance(first, tuple):
        items = [map_tensors(function, *parts) for parts in zip(first, *others, strict=True)]
        return type(first)(*items) if hasattr(first, "_fields") else tuple(items)  # type: ignore[return-value]
    return first


def concatenate(parts: list[T]) -> T:
    """Join nested batches along their first dimension."""
    return parts[0] if len(parts) == 1 else map_tensors(lambda *t: torch.cat(t), *parts)


def select(batch: T, which: Tensor | slice) -> T:
    return map_tensors(lambda tensor: tensor[which], batch)


def take(batch: T, numbers: Tensor) -> T:
    """The images with these ``numbers``. Tables that all of them share stay shared."""

    def pick(x: Tensor) -> Tensor:
        return (
            x.index_select(0, numbers) if x.stride(0) else x[:1].expand(len(numbers), *x.shape[1:])
        )

    return map_tensors(pick, batch)


def in_runs(function: Callable[..., T], batch: tuple[Any, ...], size: int) -> T:
    """``function(*batch)``, about ``size`` images at a time."""
    count, size = batch[0].shape[0], max(1, size)
    if torch.compiler.is_compiling() or size >= count:
        return function(*batch)
    size = -(-count // -(-count // size))  # runs of even length
    return concatenate(
        [function(*select(batch, slice(i, i + size))) for i in range(0, count, size)]
    )


def split_rows(tensors: Sequence[Tensor], size: int) -> Iterable[Sequence[Tensor]]:
    """Their matching runs of ``size`` rows; but whole under export, where the batch may vary."""
    if torch.compiler.is_exporting():
        return [tensors]
    return zip(*(x.split(size) for x in tensors), strict=True)


def is_free_to_read(x: Tensor) -> bool:
    """Whether the host can look at it without waiting for a device."""
    return x.device.type == "cpu" and can_read(x)


def choose(condition: Tensor, yes: T, no: T) -> T:
    """For each image, all the tensors of ``yes`` or of ``no``; ``condition`` is (B,)."""
    if is_free_to_read(condition):
        agreed = set(condition.tolist())
        if len(agreed) == 1:
            return yes if agreed.pop() else no

    def pick(a: Tensor, b: Tensor) -> Tensor:
        return a if a is b else torch.where(condition.reshape(-1, *[1] * (a.ndim - 1)), a, b)

    return map_tensors(pick, yes, no)


def mix(matrix: Tensor, x: Tensor) -> Tensor:
    """Apply a matrix (B, D, C) to the channels of ``x`` (B, C, ...)."""
    if matrix.shape[-2:] == (1, 1):
        return matrix.reshape(-1, *[1] * (x.ndim - 1)) * x
    return (matrix @ x.flatten(2)).unflatten(2, x.shape[2:])


def add_mixed(base: Tensor, matrix: Tensor, x: Tensor, factor: float = 1) -> Tensor:
    """``base + factor mix(matrix, x)`` in one pass, for images and a square matrix."""
    if matrix.shape[-1] == 1:
        return torch.addcmul(base, matrix[..., None], x, value=factor)
    return torch.baddbmm(base.flatten(2), matrix, x.flatten(2), alpha=factor).view(x.shape)


def summed(x: Tensor, *dims: int) -> Tensor:
    """The sum over ``dims``, which stay. It takes no kernel if there is only one term."""
    return x if all(x.shape[dim] == 1 for dim in dims) else x.sum(dims, keepdim=True)


def dot(
    a: Tensor, b: Tensor, rank: int = 3, plus: Tensor | None = None, factor: float = 1
) -> Tensor:
    """``plus`` + ``factor`` sum(a b) over the last ``rank`` dimensions, which stay."""
    lead, size = a.shape[:-rank], math.prod(a.shape[-rank:])
    base = constant(0.0, a) if plus is None else plus
    if size > _LONGEST_PRODUCT:
        return base.add((a * b).sum(tuple(range(-rank, 0)), keepdim=True), alpha=factor)
    rows, columns = a.reshape(-1, 1, size), b.reshape(-1, 1, size).mT
    return base.view(-1, 1, 1).baddbmm(rows, columns, alpha=factor).view(*lead, *[1] * rank)


def identity(matrix: Tensor) -> Tensor:
    if matrix.shape[-1] == 1:
        return constant(((1.0,),), matrix)
    return torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)


def cholesky(matrix: Tensor) -> Tensor:
    """The lower factor of a covariance, which rounding may have left slightly indefinite."""
    if matrix.shape[-1] == 1:
        return matrix.sqrt()
    return torch.linalg.cholesky_ex(matrix * (1 + 3e-5 * identity(matrix))).L


def invert_lower(lower: Tensor) -> Tensor:
    if lower.shape[-1] == 1:
        return lower.reciprocal()
    return torch.linalg.solve_triangular(lower, identity(lower), upper=False)


def whitening(matrix: Tensor) -> Tensor:
    """The inverse of the lower factor of a covariance."""
    return matrix.rsqrt() if matrix.shape[-1] == 1 else invert_lower(cholesky(matrix))


def cosine_basis(size: int, like: Tensor, count: int | None = None) -> Tensor:
    """The orthonormal DCT-II vectors, or the first ``count``, as columns."""
    index = torch.arange(size, dtype=like.dtype, device=like.device)
    cosines = torch.cos(math.pi * (index[:, None] + 0.5) * index[:count] / size)
    return cosines * ((1 + index[:count].sign()) / size).sqrt()


class Cosines(NamedTuple):
    """The coarsest cosines along each side of an image, as columns."""

    down: Tensor
    across: Tensor

    @staticmethod
    def coarsest(shape: tuple[int, ...], count: int, like: Tensor) -> "Cosines":
        return Cosines(*(cosine_basis(side, like, count) for side in shape))

    def analyse(self, x: Tensor) -> Tensor:
        return self.down.mT @ x @ self.across

    def filter(self, x: Tensor, gains: Tensor) -> Tensor:
        """The part of ``x`` in each cosine, times its gain."""
        return self.down @ (self.analyse(x) * gains) @ self.across.mT


def gradient(x: Tensor) -> Tensor:
    """The differences (..., 2, H, W) to the next row and to the next column; zero at the end."""
    return torch.stack([F.pad(x.diff(dim=-2), (0, 0, 0, 1)), F.pad(x.diff(dim=-1), (0, 1))], -3)


def reflect(positions: Tensor, size: int) -> Tensor:
    """Fold any integer positions into ``range(size)``, as a mirror at each end would."""
    positions = positions % (2 * size)
    return torch.minimum(positions, 2 * size - 1 - positions)


def pad_mirrored(x: Tensor, top: int, left: int, height: int, width: int) -> Tensor:
    """Extend (..., H, W) by reflection to ``height`` x ``width``, its corner at (top, left)."""
    for dim, start, size in ((-2, top, height), (-1, left, width)):
        if (start, size) != (0, x.shape[dim]):
            before, _, after = reflect(
                torch.arange(-start, size - start, device=x.device), x.shape[dim]
            ).tensor_split([start, start + x.shape[dim]])
            x = torch.cat([x.index_select(dim, before), x, x.index_select(dim, after)], dim)
    return x


def enlarge(x: Tensor, down: int, across: int) -> Tensor:
    """Repeat each value of (..., h, w) over a block of ``down`` x ``across``."""
    blocks = x[..., None, :, None].expand(*x.shape[:-1], down, -1, across)
    return blocks.reshape(*x.shape[:-2], x.shape[-2] * down, x.shape[-1] * across)


def signs(shape: tuple[int, ...], like: Tensor, *, stream: int = 0) -> Tensor:
    """Fixed pseudo-random +-1 values."""
    return (1 - 2 * (_hashed(shape, like, stream) >> 31)).to(like.dtype)


def uniform(shape: tuple[int, ...], like: Tensor, *, stream: int = 0) -> Tensor:
    """Fixed pseudo-random values between -1 and 1."""
    return 1 - (_hashed(shape, like, stream) >> 8).to(like.dtype) / 2**23


def _hashed(shape: tuple[int, ...], like: Tensor, stream: int) -> Tensor:
    """32 bits from each position, so that no generator is touched."""
    x = torch.arange(math.prod(shape), device=like.device) + 7919 * 65537 * (stream + 1)
    for multiplier in (0x2C1B3C6D, 0x297A2D39, 0x45D9F3B5):
        x = ((x ^ (x >> 15)) & 0xFFFFFFFF) * multiplier & 0xFFFFFFFF
    return x.reshape(shape)

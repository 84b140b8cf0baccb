"""An operator for each image of a batch."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import groupby
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from torch_turboamp._variances import shape_noise
from torch_turboamp.operators._arrays import ArrayOperator
from torch_turboamp.operators._base import Observed, Operator, check_shape, operator_device
from torch_turboamp.operators._maps import LinearMaps
from torch_turboamp.operators._multicoil import MultiCoil

# The most values of arrays that one pass takes. A solve holds about fifteen times as many, and more
# would not keep a GPU any busier.
_MOST_VALUES = 2**24


def batched(operators: Iterable[Operator]) -> "Batched":
    """Operators of one kind and image shape, one for each image, as one operator.

    The first dimension of its images and measurements counts them, and measurements are padded
    with zeros to the longest. ``op[i]`` is the operator of image i. The layer solves ``Mask``,
    ``Fourier``, ``MultiCoil``, ``Convolution`` and ``Snapshot`` in one pass, and any other kind
    image by image. It serves as the collate step of a ``DataLoader``.
    """
    if isinstance(operators, Operator) or not isinstance(operators, Iterable):
        raise TypeError(f"expected a list of operators; got {type(operators).__name__}")
    members = list(operators)
    if not members:
        raise ValueError("expected at least one operator; got none")
    for number, member in enumerate(members):
        if not isinstance(member, Operator):
            raise TypeError(
                f"expected operators; number {number} is a {type(member).__name__}. Make one of "
                "it first, as with operators.Mask or operators.as_operator."
            )
        if member._batch_size or (isinstance(member, MultiCoil) and member.has_slices):
            raise ValueError(
                f"operator {number} is for several images already: list one for each image"
            )
        if _kind(member) != _kind(members[0]):
            raise ValueError(
                "expected operators of one kind, image shape and device; number 0 is "
                f"{_kind(members[0])}, and number {number} is {_kind(member)}"
            )
    return Batched(members)


def _kind(operator: Operator) -> str:
    image = "complex" if operator.complex_image else "real"
    readings = "complex" if operator.complex_measurements else "real"
    return (
        f"{type(operator).__name__} from {image} {operator.image_shape} to {readings} readings on "
        f"{operator_device(operator)}"
    )


class PerImage(Operator):
    """What a solver gets for one pass: maps on (B, G, ...), with tables for each image."""

    _batch_size: int

    def take(self, numbers: Sequence[int]) -> "PerImage":
        """For the images with these ``numbers``."""
        raise NotImplementedError

    def alone(self, number: int) -> Operator:
        """That of one image, with no padding."""
        raise NotImplementedError

    def apart(self, y: Tensor, noise: Any) -> list[tuple[Tensor, Operator, Any]]:
        """Measurements, operator and noise variance of each image."""
        return _shared_out(y, noise, [(slice(i, i + 1), self.alone(i)) for i in range(len(y))])


class Stacked(PerImage):
    """Members of one family, with their arrays as they are now."""

    def __init__(self, members: Sequence[ArrayOperator], cache: dict[Any, Any]) -> None:
        super().__init__(members[0].image_shape)
        self._batch_size, self.white_aliasing = len(members), members[0].white_aliasing
        self.complex_image = members[0].complex_image
        self.complex_measurements = members[0].complex_measurements
        self.stacked, self._sets = members[0].stacked, members[0]._sets
        self.z_stack = members[0].z_stack
        self._members, self.stack = tuple(members), members[0]._stack(members)
        self._cache = self.stack._cache = cache
        self._count = self.stack.num_measurements

    @property
    def num_measurements(self) -> int:
        return self._count

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        return self.stack.linear_maps(dtype)

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        return self.stack.orthogonal_maps(dtype)

    def take(self, numbers: Sequence[int]) -> "Stacked":
        return Stacked([self._members[number] for number in numbers], {})

    def alone(self, number: int) -> Operator:
        return self._members[number]

    def _observed(self) -> Observed | None:
        return self.stack._observed()


class Batched(Operator):
    """See :func:`batched`."""

    _batch_size: int

    def __init__(self, members: Sequence[Operator]) -> None:
        super().__init__(members[0].image_shape)
        self.members, self._batch_size = nn.ModuleList(members), len(members)
        self.complex_image = members[0].complex_image
        self.complex_measurements = members[0].complex_measurements

    def __len__(self) -> int:
        return self._batch_size

    def __getitem__(self, which: int | slice) -> Any:
        members = list(self.members)[which]
        return batched(members) if isinstance(members, list) else members  # type: ignore[arg-type]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.members)

    @property
    def num_measurements(self) -> int:
        return max(operator.num_measurements for _, operator in self.runs())

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        runs, rank = self.runs(), len(self.image_shape)
        maps = [operator.linear_maps(dtype) for _, operator in runs]
        counts = [operator.num_measurements for _, operator in runs]

        def forward(x: Tensor, i: int) -> Tensor:
            return F.pad(maps[i].forward(x), (0, max(counts) - counts[i]))

        def apply(function: Callable[[Tensor, int], Tensor], x: Tensor, rank: int) -> Tensor:
            lead = self._check_count(x.shape[:-rank])
            x = x.reshape(len(self), math.prod(lead[1:]), *x.shape[-rank:])
            whole = torch.cat([function(x[rows], i) for i, (rows, _) in enumerate(runs)])
            return whole.reshape(*lead, *whole.shape[2:])

        return LinearMaps(
            lambda x: apply(forward, x, rank),
            lambda y: apply(lambda z, i: maps[i].adjoint(z[..., : counts[i]]), y, 1),
        )

    def pseudo_inverse(self, y: Tensor) -> Tensor:
        check_shape(self, y)
        self._check_count(y.shape[:-1])
        pairs = zip(self, y, strict=True)
        return torch.stack([op.pseudo_inverse(z[..., : op.num_measurements]) for op, z in pairs])

    def prepare(self) -> None:
        for _, operator in self.runs():
            operator.prepare()

    def problems(self, y: Any, noise: Any) -> list[tuple[Tensor, Operator, Any]]:
        """Measurements, operator and noise variance of each run of images."""
        runs = self.runs()
        check_shape(self, y, max(operator.num_measurements for _, operator in runs))
        self._check_count(y.shape[:-1])
        return _shared_out(y, noise, runs)

    def _check_count(self, lead: torch.Size) -> torch.Size:
        if lead[:1] != (len(self),):
            raise ValueError(
                f"the operator is for {len(self)} slices or images, so the first dimension must "
                f"count them; got leading dimensions {tuple(lead)}"
            )
        return lead

    def runs(self) -> list[tuple[slice, Operator]]:
        """Neighbours of one family go together."""
        runs: list[tuple[slice, Operator]] = []
        for family, group in groupby(self, _family):
            members = list(group)
            arrays = *members[0].parameters(), *members[0].buffers()
            size = 1 if family is None else max(1, _MOST_VALUES // sum(x.numel() for x in arrays))
            for part in (members[i : i + size] for i in range(0, len(members), size)):
                start = runs[-1][0].stop if runs else 0
                cache = self._cache.setdefault((start, len(part)), (None, [], {}))[-1]
                operator = Stacked(part, cache) if len(part) > 1 else part[0]
                runs.append((slice(start, start + len(part)), operator))
        return runs


def for_images(operator: Operator, numbers: Tensor | None) -> Operator:
    """The operator of the images with these ``numbers``, or of all."""
    if numbers is None or not isinstance(operator, PerImage):
        return operator
    return operator.take(numbers.tolist())


def _shared_out(
    y: Tensor, noise: Any, runs: list[tuple[slice, Operator]]
) -> list[tuple[Tensor, Operator, Any]]:
    noise, problems = shape_noise(noise, y), []
    for rows, operator in runs:
        part = rows, ..., slice(operator.num_measurements)
        problems.append((y[part], operator, None if noise is None else noise[part]))
    return problems


def _family(operator: Operator) -> Any:
    """A subclass of the user's may measure in another way, so it goes alone."""
    built_in = type(operator).__module__.startswith(f"{__package__}.")
    return operator._family() if built_in and isinstance(operator, ArrayOperator) else None


def of_slices(operator: MultiCoil) -> Batched:
    """The same map, for maps (slices, coils, H, W)."""
    slices = Batched(operator._slices())
    slices._cache = operator._cache
    return slices

"""A physics with a mask or a filter for each image, as one operator that one pass solves."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp._tensors import map_tensors
from torch_turboamp.operators._base import Observed, Operator, padding
from torch_turboamp.operators._batched import PerImage
from torch_turboamp.operators._maps import LinearMaps, first_true, gather
from torch_turboamp.operators._probing import pattern
from torch_turboamp.operators.adapters.deepinv._closed_forms import (
    ClosedForm,
    row_energies,
    with_gram,
)
from torch_turboamp.operators.adapters.deepinv._copies import for_image, with_tensors
from torch_turboamp.operators.adapters.deepinv._operator import Layout, PhysicsOperator
from torch_turboamp.operators.adapters.deepinv._survey import MISFITS, find_channels


class Together(NamedTuple):
    """What probing found of all images at once.

    Attributes:
        layout: its ``live`` is (B, 1, M): each image's readings, then some that observe nothing.
        counts: of those readings.
        sampled: (B, 1, M), whether a place of ``live`` is one of them.
        gram: (B, 1, M), if the rows are orthogonal.
        caches: what solvers have found out about each image's own operator.
    """

    layout: Layout
    counts: tuple[int, ...]
    sampled: Tensor
    gram: Tensor | None
    caches: tuple[dict[Any, Any], ...]


def survey_together(
    physics: Any, count: int, first: Any, layout: Layout, form: ClosedForm | None
) -> Together | None:
    """From the ``layout`` and closed ``form`` of the ``first`` image's physics, if all share them.

    A closed form that rotates the readings is found image by image.
    """
    if not can_read(layout.image) or (form is not None and form(first).rotate is not None):
        return None
    whole = replace(layout, live=None, cache={}, each=count)
    bare = replace(whole, by_channel=False, paired=False)
    try:
        found = find_channels(physics, bare, count)
        like = layout.image.to(layout.image.dtype.to_complex()) if layout.paired else layout.image
        probes = torch.stack([pattern(layout.image_shape, like, stream) for stream in (0, 1)])
        response = whole.maps(physics).forward(probes.expand(count, *probes.shape))
    except MISFITS:
        return None
    live = response.ne(0).any(1, keepdim=True)
    counts = tuple(live.sum((1, 2)).tolist())
    if (found.by_channel, found.paired) != (layout.by_channel, layout.paired) or not min(counts):
        return None
    places = first_true(live, max(counts))
    whole, sampled, gram = replace(whole, live=places), gather(live, places), None
    if form is not None:
        gram = row_energies(whole.maps(physics), gather(response, places), sampled)
        if gram is None:
            return None
    return Together(whole, counts, sampled, gram, tuple({} for _ in counts))


class PhysicsBatch(PerImage):
    """One call's view of a ``physics`` whose tensors ``per_image`` have a row for each image."""

    def __init__(self, physics: Any, per_image: Sequence[Tensor], found: Together) -> None:
        layout = found.layout
        super().__init__(layout.image_shape)
        self._batch_size, self._found, self._cache = len(found.counts), found, layout.cache
        self.complex_image, self.paired_channels = layout.complex_image, layout.paired
        self.complex_measurements = layout.complex_measurements
        self._held = physics, tuple(per_image)  # in a tuple, so that it is no submodule
        self.register_buffer("_anchor", layout.image, persistent=False)

    @property
    def num_measurements(self) -> int:
        return max(self._found.counts)

    def linear_maps(self, dtype: torch.dtype) -> LinearMaps:
        (physics, own), layout = self._held, self._found.layout

        def bind(live: Tensor, *tensors: Tensor) -> LinearMaps:
            same = all(new is old for new, old in zip(tensors, own, strict=True))
            copy = physics if same else with_tensors(physics, own, tensors)
            return replace(layout, live=live, each=len(live)).maps(copy)

        assert layout.live is not None
        return replace(bind(layout.live, *own), tables=(layout.live, *own), bind=bind)

    def orthogonal_maps(self, dtype: torch.dtype) -> LinearMaps:
        return replace(self.linear_maps(dtype), gram=self._found.gram)

    def take(self, numbers: Sequence[int]) -> "PhysicsBatch":
        (physics, own), (layout, counts, sampled, gram, caches) = self._held, self._found
        rows, counts = list(numbers), tuple(counts[number] for number in numbers)
        tensors, tables = [x[rows] for x in own], (layout.live, sampled, gram)
        live, sampled, gram = map_tensors(lambda x: x[rows, :, : max(counts)], tables)
        layout = replace(layout, live=live, cache={}, each=len(rows))
        found = Together(layout, counts, sampled, gram, tuple(caches[row] for row in rows))
        return PhysicsBatch(with_tensors(physics, own, tensors), tensors, found)

    def alone(self, number: int) -> Operator:
        (physics, own), (layout, counts, _, gram, caches) = self._held, self._found
        part = number, 0, slice(counts[number])
        assert layout.live is not None
        layout = replace(layout, live=layout.live[part], cache=caches[number], each=None)
        form = None if gram is None else with_gram(layout, gram[part])
        return PhysicsOperator(for_image(physics, own, number), layout, form)

    def _observed(self) -> Observed | None:
        return padding(self._found.counts, self._found.sampled)

"""What probing found of each physics, kept until the physics changes."""

import weakref
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_turboamp._checks import can_read
from torch_turboamp.operators._probing import SAME, agree
from torch_turboamp.operators.adapters.deepinv._closed_forms import ClosedForm
from torch_turboamp.operators.adapters.deepinv._copies import copy_physics, for_image, tensors_of
from torch_turboamp.operators.adapters.deepinv._operator import Layout, parts_of
from torch_turboamp.operators.adapters.deepinv._per_image import Together, survey_together
from torch_turboamp.operators.adapters.deepinv._survey import (
    MISFITS,
    find_per_image,
    find_shapes,
    respond,
    survey,
)

# Shapes of measurements that are remembered for one physics. Each holds about a batch of them.
_MOST_SHAPES = 8


@dataclass(frozen=True)
class Findings:
    """What probing found. It keeps neither the physics nor its tensors alive."""

    bare: Layout
    response: Tensor  # to the pattern, by which a change shows
    learned: bool
    per_image: list[int]
    runs: list[tuple[Layout, ClosedForm | None]]  # one for the batch, or one for each image
    together: Together | None = None  # in the place of one run for each image
    marks: tuple[tuple[weakref.ref[Tensor], int], ...] = ()


_KNOWN: weakref.WeakKeyDictionary[Any, dict[Any, Findings]] = weakref.WeakKeyDictionary()


def findings(physics: Any, tensors: list[Tensor], y: Any) -> Findings:
    """For ``physics``, which holds ``tensors``, on measurements like ``y``."""
    parts = parts_of(y)
    if torch.compiler.is_compiling():
        return _probe(physics, y)
    try:
        known = _KNOWN.setdefault(physics, {})
    except TypeError:  # it cannot be a key
        known = {}
    listed = not isinstance(y, Tensor)
    key = listed, *((x.shape, x.dtype, x.device) for x in parts), *(x.shape for x in tensors)
    found = known.get(key)
    if not can_read(parts[0]):
        return found if found and _has_same_tensors(found, tensors) else _probe(physics, y)
    if found is None or not _responds_as_before(found, physics):
        found = _probe(physics, y)
    known.pop(key, None)
    known[key] = replace(found, marks=tuple((weakref.ref(x), _version(x)) for x in tensors))
    for old in list(known)[:-_MOST_SHAPES]:
        known.pop(old, None)
    return found


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _has_same_tensors(found: Findings, tensors: list[Tensor]) -> bool:
    pairs = zip(found.marks, tensors, strict=True)
    return all(old() is new and version == _version(new) for (old, version), new in pairs)


def _responds_as_before(found: Findings, physics: Any) -> bool:
    """Unlike a look at its tensors, this sees every change: a setting, a closure, a write."""
    try:
        with torch.enable_grad():
            response = respond(physics, found.bare, len(found.response))
    except MISFITS:
        return False
    same = response.requires_grad == found.learned and agree(response, found.response, SAME / 100)
    return same and torch.equal(response == 0, found.response == 0)


def _probe(physics: Any, y: Any) -> Findings:
    try:
        with torch.no_grad():
            return _survey_all(physics, y)
    except torch.OutOfMemoryError:
        raise
    except MISFITS as error:
        shapes = " and ".join(str(tuple(part.shape)) for part in parts_of(y))
        raise ValueError(
            f"{type(physics).__name__} cannot be used on measurements of shape {shapes}: {error}"
        ) from error


def _survey_all(physics: Any, y: Any) -> Findings:
    count = max(1, len(parts_of(y)[0]))
    try:
        bare = find_shapes(physics, y, count)
    except MISFITS:  # some take one image at a time
        bare, count = find_shapes(physics, y, 1), 1
    with torch.enable_grad():
        response = respond(physics, bare, count)
    learned, response = response.requires_grad, response.detach()
    places, tensors = find_per_image(physics, bare, response), tensors_of(physics)
    # Images whose rows are all equal can share one solve, unless each row needs its gradient.
    alike = can_read(response) and not learned and (response == response[:1]).all()
    per_image = [tensors[place] for place in places]
    runs = count if places and not alike else 1
    with torch.enable_grad():
        copies = [for_image(physics, per_image, i) for i in range(runs)]
    first = survey(copies[0], bare, learned)
    if runs > 1 and (together := survey_together(copy_physics(physics), runs, copies[0], *first)):
        return Findings(bare, response, learned, places, [(together.layout, None)], together)
    others = (survey(copy, bare, learned) for copy in copies[1:])
    return Findings(bare, response, learned, places, [first, *others])

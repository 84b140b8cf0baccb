"""Copies of a physics that share its tensors.

deepinv changes a physics by giving it other tensors, so such a copy stays as it was.
"""

from collections import OrderedDict
from collections.abc import Callable, Collection
from types import MethodType
from typing import Any

import torch
from torch import Tensor, nn


def copy_physics(physics: Any, replace: Callable[[Tensor], Tensor] = lambda x: x) -> Any:
    """Copy ``physics`` and those inside it, with ``replace(x)`` for each tensor of their maps."""
    if torch.compiler.is_compiling():  # a graph holds on to the tensors by itself
        return physics
    copies: dict[int, Any] = {}

    def visit(thing: Any) -> Any:
        if isinstance(thing, Tensor):
            return replace(thing)
        if type(thing) in (list, tuple):
            return type(thing)(map(visit, thing))
        if type(thing) in (dict, OrderedDict):
            return type(thing)((k, v if k == "noise_model" else visit(v)) for k, v in thing.items())
        if isinstance(thing, MethodType):
            return MethodType(thing.__func__, visit(thing.__self__))
        if not (thing is physics or isinstance(thing, nn.Module)) or not _is_plain(thing):
            return thing
        if id(thing) not in copies:
            copies[id(thing)] = object.__new__(type(thing))
            vars(copies[id(thing)]).update(visit(vars(thing)))
        return copies[id(thing)]

    return visit(physics)


def _is_plain(thing: Any) -> bool:
    """Whether it is no more than its attributes, and frees nothing when a copy is dropped."""
    return type(thing).__new__ is object.__new__ and not hasattr(thing, "__del__")


def tensors_of(physics: Any) -> list[Tensor]:
    """The tensors of its maps, each once, in a fixed order."""
    found: dict[int, Tensor] = {}
    copy_physics(physics, lambda x: found.setdefault(id(x), x))
    return list(found.values())


def for_image(physics: Any, per_image: Collection[Tensor], index: int) -> Any:
    """A copy with one row of each tensor of ``per_image``."""
    return with_tensors(physics, per_image, [x[index : index + 1] for x in per_image])


def with_tensors(physics: Any, old: Collection[Tensor], new: Collection[Tensor]) -> Any:
    """A copy with the ``new`` tensors in the places of the ``old``."""
    instead = dict(zip(map(id, old), new, strict=True))
    return copy_physics(physics, lambda x: instead.get(id(x), x))

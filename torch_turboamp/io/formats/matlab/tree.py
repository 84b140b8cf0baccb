"""Naming the arrays inside structs, cells and struct arrays."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from torch_turboamp.io.variables import Variable

MAX_DEPTH = 32
MAX_ELEMENTS = 2**20


class Elements(NamedTuple):
    """Of a cell or a struct array, in MATLAB's order."""

    nodes: list["Node"]
    brackets: str  # "{}" or "()"


# A string stands for an object, and None for anything else that has no numbers.
Node = Variable | dict[str, "Node"] | Elements | str | None
Place = tuple[int | str, ...]  # the indices and fields that lead to an array


def check_nesting(depth: int, elements: int) -> None:
    if depth > MAX_DEPTH or elements > MAX_ELEMENTS:
        raise ValueError(
            f"a cell or struct is over the limit of {MAX_ELEMENTS:,} elements or {MAX_DEPTH} "
            "levels: save the numbers as a plain array"
        )


def flatten(name: str, node: Node) -> Iterator[Variable | str]:
    """The arrays, and the names of the objects.

    Where all the elements of a cell or struct array hold an array of one shape, these are also
    stacked along a new first axis, under the name with no index.
    """
    if isinstance(node, Variable):
        yield replace(node, name=name)
    elif isinstance(node, str):
        yield name
    elif isinstance(node, dict):
        for field, child in node.items():
            yield from flatten(f"{name}.{field}", child)
    elif node is not None:
        alike: dict[str, list[Variable]] = {}
        parts = []
        for number, element in enumerate(node.nodes, 1):
            indexed = f"{name}{node.brackets[0]}{number}{node.brackets[1]}"
            for item in flatten("", element):
                if isinstance(item, str):
                    yield indexed + item
                    continue
                parts.append((indexed, item))
                if not item.by_name_only:
                    alike.setdefault(item.name, []).append(item)
        stacked = {
            rest: _stack(name + rest, items)
            for rest, items in alike.items()
            if len(items) == len(node.nodes) and len({item.sides for item in items}) == 1
        }
        yield from stacked.values()
        for indexed, item in parts:
            part = item.by_name_only or item.name in stacked
            yield replace(item, name=indexed + item.name, nested=True, by_name_only=part)


def _stack(name: str, items: list[Variable]) -> Variable:
    if len(items) == 1:
        return replace(items[0], name=name, nested=True)
    sides = items[0].sides

    def fetch() -> np.ndarray:
        return np.stack([item.load().reshape(sides) for item in items])

    return Variable(name, (len(items), *sides), fetch, nested=True)

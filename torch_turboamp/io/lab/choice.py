"""Choosing among the arrays of a file."""

import re
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from torch_turboamp.io.checks import NoMeasurements
from torch_turboamp.io.variables import Variable

_PART = re.compile(r"(.*?)[_./ ]?(re|real|im|imag|imaginary)|(re|real|im|imag)[_ ](.+)", re.I)
_AUXILIARY = re.compile(r"dark|backg|bg|ref|noise|calib|blank|orig|truth|^gt$", re.I)
_MOST_LISTED, _MOST_NOTES = 20, 8


def choose(
    variables: Sequence[Variable],
    fits: Callable[[Variable], bool],
    *,
    name: str | None,
    wanted: str,
    flag: str,
    prefer: str | None = None,
) -> Variable:
    """The variable called ``name``, or else the only one that fits.

    Among several, the only one whose name has the pattern ``prefer`` is taken, with a note.
    """
    nothing_fits = ValueError if any(v.cut_short for v in variables) else NoMeasurements
    if name is None:
        considered = [variable for variable in variables if not variable.by_name_only]
    else:
        considered = [variable for variable in variables if variable.name == name.lstrip("/")]
        considered = [variable for variable in variables if variable.name == name] or considered
        if not considered:
            raise nothing_fits(f"{flag} {name}: no such array; the file holds {listed(variables)}")
    candidates = [variable for variable in considered if fits(variable)]
    if not candidates:
        found = f"expected {wanted}, but found {listed(considered)}"
        raise nothing_fits("; ".join([found, *_notes(variables)]))
    if len(candidates) == 1:
        return candidates[0]
    named = [c for c in candidates if prefer and re.search(prefer, c.name, re.I)]
    first = named or [candidate for candidate in candidates if not candidate.nested]
    if len(first) != 1 or _AUXILIARY.search(first[0].name):
        ask = f"several arrays fit: {listed(candidates)}. Choose one with {flag} NAME"
        raise ValueError("; ".join([ask, *_notes(candidates)]))
    others = listed([candidate for candidate in candidates if candidate is not first[0]])
    return noted(first[0], f"{first[0]} was taken, not {others}; {flag} NAME chooses")


def noted(variable: Variable, *notes: str) -> Variable:
    return replace(variable, notes=(*variable.notes, *notes))


def join_complex(variables: list[Variable]) -> list[Variable]:
    """Arrays such as ``k_real`` and ``k_imag`` become one, and can be had apart by name."""
    parts: dict[tuple[str, tuple[int, ...]], dict[str, Variable]] = {}
    for variable in variables:
        if not variable.by_name_only and (match := _PART.fullmatch(variable.name)):
            stem, part = match[1] or match[4] or "", match[2] or match[3]
            parts.setdefault((stem, variable.shape), {})[part[0].lower()] = variable
    pairs = {stem: (pair["r"], pair["i"]) for (stem, _), pair in parts.items() if len(pair) == 2}
    taken = {variable.name for pair in pairs.values() for variable in pair}
    return [
        *(_joined(stem or "complex", *pair) for stem, pair in pairs.items()),
        *(replace(v, by_name_only=True) if v.name in taken else v for v in variables),
    ]


def listed(variables: Sequence[object]) -> str:
    more = f" and {len(variables) - _MOST_LISTED} more" if len(variables) > _MOST_LISTED else ""
    return (", ".join(map(str, variables[:_MOST_LISTED])) or "no array of numbers") + more


def _notes(variables: Sequence[Variable]) -> list[str]:
    return list(dict.fromkeys(note for v in variables for note in v.notes))[:_MOST_NOTES]


def _joined(name: str, real: Variable, imaginary: Variable) -> Variable:
    def fetch() -> np.ndarray:
        return np.asarray(real.load() + 1j * imaginary.load())

    note = f"{real.name} and {imaginary.name} were taken for the parts of one complex array"
    return Variable(name, real.shape, fetch, nested=True, notes=(note,))

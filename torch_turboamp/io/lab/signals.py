"""Taking the signals among a log's columns, and checking their values."""

import re
from collections.abc import Sequence

import numpy as np

from torch_turboamp.io.formats.table.titles import Meaning
from torch_turboamp.io.lab.choice import listed
from torch_turboamp.io.lab.grids import numeric
from torch_turboamp.io.lab.order import named_column
from torch_turboamp.io.lab.roles import (
    Role,
    title_meaning,
)
from torch_turboamp.io.variables import OR_DROP, OVER_RANGE, Column

_OUTLIER = 20  # times any other reading: a value such as 9999 is then an instrument's code


def take_signals(
    series: list[Column], roles: dict[int, Role], sort_by: str | None, notes: list[str]
) -> list[Column]:
    key = named_column(series, sort_by) if sort_by else None
    columns = [column for column in numeric(series) if column is not key]
    usable = [role for role in Role if role is not Role.COUNTER]
    best = next((role for role in usable if any(roles[c.number] is role for c in columns)), None)
    taken = [column for column in columns if roles[column.number] is best]
    unread = [c for c in series if c.values is None and title_meaning(c) is Meaning.SIGNAL]
    if unread and not any(title_meaning(column) is Meaning.SIGNAL for column in taken):
        raise ValueError(
            f"{unread[0]} is empty or holds no numbers, so there is no signal: "
            "export the recording again, or name another column with --variable"
        )
    if not columns:
        raise ValueError("there is no signal: no column holds numbers")
    if not taken:
        raise ValueError(
            f"there is no signal, only {Role.COUNTER.value}, in {listed(columns)}: "
            "export the readings too, or name their column with --variable"
        )
    if best is not Role.SIGNAL and not any(title_meaning(c) is Meaning.SIGNAL for c in taken):
        rivals = [column for column in columns if roles[column.number] in usable]
        if len(rivals) > 1:
            raise ValueError(
                f"none of {listed(rivals)} looks like a signal: name it with --variable"
            )
    for role in Role:
        if role is not best and (left := [c for c in columns if roles[c.number] is role]):
            notes.append(f"{listed(left)} {'were' if left[1:] else 'was'} taken for {role.value}")
    if labels := [column for column in series if column.number and any(column.cells)]:
        notes.append(f"{listed(labels)} {'were' if labels[1:] else 'was'} taken for labels")
    if len(taken) == 1 and len(columns) > 1:
        notes.append(f"the signal is {taken[0]}")
    return taken


def linear_values(
    column: Column, lines: Sequence[int], notes: list[str], *, gaps: bool
) -> np.ndarray:
    """The column's values, in proportion to the light. With ``gaps``, an over-range code is NaN."""
    assert column.values is not None
    values, size = (
        column.values.astype(np.result_type(column.values, float), copy=False),
        np.nan_to_num(np.abs(column.values)),
    )
    if lines and len(size) > 1:
        top = size.max()
        nines = re.fullmatch(r"9\.9{2,}0*e.*", f"{top:.9e}") and (size < top).mean() > 0.9
        if top >= OVER_RANGE or (nines and top > _OUTLIER * size[size < top].max() > 0):
            rows = np.flatnonzero(size >= min(top, OVER_RANGE))
            places = [
                f"line {lines[row]}" if lines[row] else f"value {row + 1}" for row in rows[:5]
            ]
            if not gaps:
                raise ValueError(
                    f"{column}, {', '.join(places)}: {values[rows[0]]:g} is an instrument's code "
                    f"for an over-range reading: measure it again on a wider range{OR_DROP}"
                )
            values = np.where(size >= min(top, OVER_RANGE), np.nan, values)
    if any(re.search(r"(?<![a-z])dbm\b", title, re.I) for title in column.titles):
        notes.append(f"{column} is in dBm, and was converted to milliwatts")
        return np.asarray(10 ** (values / 10))
    return values


def complex_parts(titles: list[str]) -> list[int] | None:
    """Which of two columns is the real part and which the imaginary, if they are titled so."""
    found = [re.search(r"\b(?:(re|real)|im|imag|imaginary)\b", title) for title in titles]
    if not (found[0] and found[1]) or bool(found[0][1]) == bool(found[1][1]):
        return None
    return [0, 1] if found[0][1] else [1, 0]

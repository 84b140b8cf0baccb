"""Putting a log's rows in the order of the patterns, from a column of their numbers or names."""

import math
import re
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from pathlib import PurePosixPath
from typing import NamedTuple

import numpy as np

from torch_turboamp.io.formats.stacks import INVERSE
from torch_turboamp.io.formats.table.numerals import STAMP, kind_of
from torch_turboamp.io.formats.table.titles import Meaning
from torch_turboamp.io.lab.choice import listed
from torch_turboamp.io.lab.options import Repeats
from torch_turboamp.io.lab.roles import (
    SHORTEST_REGULAR,
    is_numbering,
    is_whole,
    runs_one_way,
    title_meaning,
)
from torch_turboamp.io.listing import fold, natural_order
from torch_turboamp.io.variables import Column, check_finite

KEEP_ORDER = "none"
_TIME = re.compile(r"(\d\d?):(\d\d):(\d\d(?:\.\d+)?)")


class Order(NamedTuple):
    keys: np.ndarray  # a number for each row; rows with the same one belong to one pattern
    source: str
    patterns: Column | None = None  # the column, if it numbers patterns and not only rows


def find_order(
    columns: list[Column],
    sort_by: str | None,
    repeats: Repeats,
    patterns: int | None,
    names: Sequence[str],
) -> Order | None:
    """``columns`` are those that hold no signal. ``names`` are the patterns' files, if any."""
    if sort_by == KEEP_ORDER:
        return None
    if sort_by:
        column = named_column(columns, sort_by)
        if column is None:
            raise ValueError(f"--sort-by {sort_by}: no such column among {listed(columns)}")
        order: Order | None = Order(_keys(column, names), str(column), column)
    else:
        order = _declared(columns, patterns, names) or _counted(columns, patterns)
    inverse = _polarity(columns) if repeats.differential else None
    if inverse is None:
        return order
    if order is None or not order.patterns:
        place = np.where(inverse, np.cumsum(inverse), np.cumsum(~inverse))
        order = Order((place - 1) // (repeats.samples_per_pattern or 1), "its signs")
    return order._replace(keys=2 * order.keys + inverse)


def named_column(columns: list[Column], name: str) -> Column | None:
    """By a title, or else by its number."""
    found = [column for column in columns if name in column.titles]
    found = found or [c for c in columns if name.casefold() in map(str.casefold, c.titles)]
    if len(found) > 1:
        raise ValueError(f"{listed(found)} have the same title: give the number of one")
    return next(iter(found or [c for c in columns if str(c.number) == name]), None)


def name_of(column: Column, columns: list[Column]) -> str | None:
    """What `named_column` finds it by."""
    for name in filter(None, (column.title, str(column.number))):
        with suppress(ValueError):
            if named_column(columns, name) is column:
                return name
    return None


def _declared(columns: list[Column], patterns: int | None, names: Sequence[str]) -> Order | None:
    for column in columns:
        titled = title_meaning(column) is Meaning.PATTERN
        if column.values is None:
            if not _holds_names(column, names):
                continue
        elif not titled or column.fault or not is_whole(column.values):
            continue
        keys = _keys(column, names)
        distinct, counts = np.unique(keys, return_counts=True)
        if len(distinct) == 1 or (not titled and len(distinct) < SHORTEST_REGULAR):
            continue  # it names the run or the channel
        gapless = np.ptp(distinct) == len(distinct) - 1
        rising = (np.diff(keys) >= 0).all()
        if patterns is None or len(distinct) not in (patterns, 2 * patterns):
            if not gapless and (titled or not rising):
                raise ValueError(_missing(column, distinct, counts))
        elif not (gapless or rising):
            raise ValueError(_ask([column]))
        return Order(keys, str(column), column)
    return None


def _counted(columns: list[Column], patterns: int | None) -> Order | None:
    """From an index that was shuffled or repeats, or a clock that runs backwards."""
    numberings, clocks, unnamed = [], [], []
    for column in columns:
        values, titled = column.values, title_meaning(column)
        if values is None:
            seconds = np.fromiter(takewhile(math.isfinite, map(_time_of_day, column.cells)), float)
            if len(seconds) == len(column.cells):
                clocks.append((column, seconds))
        elif titled is Meaning.CLOCK:
            clocks.append((column, values))
        elif is_numbering(values):
            whole = (len(values), patterns, 2 * (patterns or 0))
            if len(np.unique(values)) in whole:
                numberings.append((column, values))
        elif titled is Meaning.INDEX and is_whole(values) and not runs_one_way(values):
            distinct = len(np.unique(values))
            if distinct == len(values) >= 2 * SHORTEST_REGULAR:
                raise ValueError(_ask([column]))
        elif titled is not Meaning.HOUSEKEEPING:
            unnamed.append((column, values))
    shuffled = [pair for pair in numberings if (np.diff(pair[1]) < 0).any()]
    if len({tuple(values - values.min()) for _, values in shuffled}) > 1:
        raise ValueError(_ask([column for column, _ in shuffled]))
    repeating = [pair for pair in numberings if len(np.unique(pair[1])) < len(pair[1])]
    for column, values in shuffled or repeating:
        return Order(values, str(column), column)
    for column, values in clocks:
        if _falls(values):
            return Order(-np.arange(len(values)), f"{column}, which runs backwards")
    if not clocks and not numberings and unnamed and all(_falls(v) for _, v in unnamed):
        raise ValueError(_ask([column for column, _ in unnamed]))
    return None


def _time_of_day(cell: str) -> float:
    time = _TIME.search(cell)
    return 3600 * int(time[1]) + 60 * int(time[2]) + float(time[3]) if time else math.nan


def _falls(values: np.ndarray) -> bool:
    steps = np.diff(values.real)
    return bool(
        (steps < 0).sum() >= SHORTEST_REGULAR
        and runs_one_way(values)
        and np.mean(np.sign(steps)) < 0
    )


def _holds_names(column: Column, names: Sequence[str]) -> bool:
    cells = column.cells
    stems = {_stem(name) for name in names}
    if names and all(_stem(cell) in stems for cell in cells):
        return True
    if any(kind_of(cell) == STAMP or not re.search(r"\d", cell) for cell in cells):
        return False
    # Names differ in their numbers alone. Decimal fractions and clock times are no names.
    forms = {re.sub(r"\d+", "0", _without_sign(cell)) for cell in cells}
    return len(forms) == 1 and not re.search(r"0[.,:]0", forms.pop())


def _keys(column: Column, names: Sequence[str]) -> np.ndarray:
    if column.values is not None:
        if column.fault:
            raise ValueError(f"{column}, {column.fault}")
        check_finite(column.values, f"the numbers in {column}")
        return column.values
    places = {_stem(name): index for index, name in enumerate(names)}
    if all(_stem(cell) in places for cell in column.cells):
        return np.array([places[_stem(cell)] for cell in column.cells])
    cells = [_without_sign(cell) for cell in column.cells]
    numbers = [tuple(map(int, re.findall(r"\d+", cell))) for cell in cells]
    varying = [part for part in zip(*numbers, strict=False) if len(set(part)) > 1]
    if len(varying) == 1:
        return np.array(varying[0], float)
    # Ranks with gaps: nothing shows that the patterns were saved in this order.
    ranks = {cell: 2 * rank for rank, cell in enumerate(sorted(set(cells), key=natural_order))}
    return np.array([ranks[cell] for cell in cells])


def _polarity(columns: list[Column]) -> np.ndarray | None:
    """Which rows belong to inverse patterns, if a column says so."""
    for column in columns:
        if column.values is None:
            inverse = np.array([c in ("-", "n") or bool(INVERSE.search(c)) for c in column.cells])
        else:
            inverse = (column.values == -1) & (np.abs(column.values) == 1).all()
        if 2 * inverse.sum() == len(inverse):
            return inverse
    return None


def _without_sign(name: str) -> str:
    return re.sub(r"[ _-]*(~|pos(itive)?|plus)(?![a-z])", "", INVERSE.sub("~", name.lower()))


def _stem(name: str) -> str:
    return fold(re.sub(r"\.[A-Za-z]{3,4}$", "", PurePosixPath(name.replace("\\", "/")).name))


def _ask(columns: list[Column]) -> str:
    return (
        f"{listed(columns)} could give the order of the patterns: pass --sort-by "
        f"{columns[0].number} if the patterns were saved in that column's order, or --sort-by "
        f"{KEEP_ORDER} if in the order of the rows"
    )


def _missing(column: Column, distinct: np.ndarray, counts: np.ndarray) -> str:
    gaps = [f"{key + 1:.0f}" for key in distinct[:-1][np.diff(distinct) > 1]]
    twice = [f"{key:.0f}" for key in distinct[counts > np.median(counts)]]
    return (
        f"{column} skips pattern {', '.join(gaps[:5])}"
        + (f" and repeats {', '.join(twice[:5])}" if twice else "")
        + f": give a reading for each pattern, or pass --sort-by {KEEP_ORDER} to ignore the column"
    )

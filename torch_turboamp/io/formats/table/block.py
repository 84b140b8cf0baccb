"""Finding the block of numbers under, beside or above an instrument's settings.

The block's columns are those of the arrangement of numbers that covers most cells. A row that is
left out is named in a note, and one that could be damaged data is an error.
"""

import re
from bisect import bisect_right
from collections import defaultdict
from itertools import accumulate, groupby
from typing import NamedTuple

from torch_turboamp.io.checks import NoMeasurements
from torch_turboamp.io.formats.table.numerals import EMPTY, NUMBER, TEXT
from torch_turboamp.io.formats.table.rows import Row, height, samples, unfolded
from torch_turboamp.io.formats.table.titles import Meaning, is_unit, meaning

# A log is at least this long and at most this wide. Its rows are counted against the patterns, so
# a doubtful row at its edge can be left out. In any other block, it could be a whole image.
_LOG_SIDE = 8
_MOST_SETTING_ROWS = 3  # of numbers alone, between lines of text
_SETTING_WEIGHT = 0.1  # of a row that starts with a word, against one that starts with a number


class Block(NamedTuple):
    rows: list[Row]
    skeleton: str
    titles: list[tuple[str, ...]]  # for each column: its name, then any unit below it
    notes: list[str]


def find_blocks(rows: list[Row], *, spaced: bool = False) -> list[Block]:
    """All the data as one block; then, if lines of text interrupt it, each part alone.

    Where the cells are ``spaced``, a title may have been split too, so a header must fit exactly.
    """
    weights: dict[str, float] = defaultdict(float)
    for row, count in samples(rows):
        skeleton = row.skeleton
        if NUMBER in skeleton:
            cells = count * (len(skeleton) - skeleton.count(EMPTY))
            weights[skeleton] += cells * (_SETTING_WEIGHT if row.starts_with_word else 1)
    if not weights:
        return []
    skeleton = max(weights, key=weights.__getitem__)
    while True:
        runs = _runs([row for row in rows if not row.comment], skeleton)
        if not (doubtful := _doubtful(rows, runs, skeleton)):
            break
        rows = [part for r in rows for part in (unfolded([r]) if r.line in doubtful else [r])]
    place = {row.line: index for index, row in enumerate(rows)}
    blocks: list[Block] = []
    joined = [row for run in runs for row in run]
    for run in [joined, *runs] if len(runs) > 1 else runs:
        start = place[run[0].line]
        titles = _titles(rows[max(0, start - 4) : start], run[0], skeleton)
        if spaced and len(titles) != len(run[0].cells):
            titles = []
        _check_strays(run, skeleton, titles)
        if blocks:
            notes = [f"only lines {run[0].line} to {run[-1].lines[-1]} were read"]
        else:
            notes = _left_out(rows, runs)
        blocks.append(Block(run, skeleton, titles, notes))
    return blocks


def _doubtful(rows: list[Row], runs: list[list[Row]], skeleton: str) -> set[int]:
    """The first lines of the stretches whose rows might not all go the way of their first."""
    inner = {row.line for run in runs for row in run[1:-1]}
    return {
        row.line
        for row in rows
        if row.stretch
        and len(row.stretch.samples) > 1
        and not (row.line in inner and all(_has_data(s, skeleton) for s, _ in row.stretch.samples))
    }


def _matches(row: Row, skeleton: str) -> list[bool]:
    """For each of the block's columns, whether the row has its kind of cell."""
    own = row.skeleton
    if own == skeleton:
        return [True] * (len(skeleton) - skeleton.count(EMPTY))
    return [a == b for a, b in zip(own.ljust(len(skeleton)), skeleton, strict=False) if b != EMPTY]


def _has_data(row: Row, skeleton: str) -> bool:
    return row.skeleton == skeleton or any(_matches(row, skeleton))


def _runs(rows: list[Row], skeleton: str) -> list[list[Row]]:
    """The parts of the data between lines of text."""
    columns = [column for column, kind in enumerate(skeleton) if kind != EMPTY]
    runs = [list(run) for data, run in groupby(rows, lambda row: _has_data(row, skeleton)) if data]
    runs = [run for run in runs if any(all(_matches(row, skeleton)) for row, _ in samples(run))]
    if not runs:  # the data are inside a stretch that starts with something else
        return []
    longest = max(runs, key=height)
    most = height(longest)
    narrow = len(columns) <= _LOG_SIDE
    is_log = narrow and most >= _LOG_SIDE
    labels = (n for r, n in samples(longest) if r.kinds[0] == TEXT and not r.starts_with_word)
    named = sum(labels) > most / 2
    ends = list(accumulate(len(row.lines) for row in longest))
    middle = longest[bisect_right(ends, most // 2)]

    def is_margin(row: Row) -> bool:
        """A setting, header or summary that touches the data."""
        found = _matches(row, skeleton)
        if all(found):
            return is_log and named and row.starts_with_word
        first, usual = (r.cell(columns[0]) for r in (row, middle))
        if NUMBER not in row.skeleton:  # a date above the data, or a reading that is missing
            return _form(first) != _form(usual)
        if _numbers_columns(row) and not found[0]:
            return True
        if not found[0] and (not first or re.search(r"\d[.,]\d", first)):
            return False
        short = len(row.cells) != len(skeleton) and sum(found) <= 2
        is_setting = short and len(row.cells) == 2 and row.line < longest[-1].lines[-1]
        if is_setting and row.starts_with_word:
            return True
        return not found[0] and (is_log or short)

    def is_settings(run: list[Row]) -> bool:
        if not narrow or height(run) >= most:
            return False
        words = all(row.starts_with_word for row, _ in samples(run))
        return words or (is_log and height(run) <= _MOST_SETTING_ROWS)

    trimmed = []
    for run in runs:
        kept = [index for index, row in enumerate(run) if not is_margin(row)]
        if kept and (run is longest or not is_settings(run[kept[0] : kept[-1] + 1])):
            trimmed.append(run[kept[0] : kept[-1] + 1])
    return trimmed


def _form(stamp: str) -> str:
    return re.sub(r"\d+", "0", stamp.partition(".")[0] if ":" in stamp else stamp)


def _numbers_columns(row: Row) -> bool:
    """A header such as pandas writes for a frame with no column names: ",0,1,2"."""
    count = len(row.cells) - 1
    return any(row.cells[1:] == [str(start + n) for n in range(count)] for start in (0, 1))


def _titles(above: list[Row], first: Row, skeleton: str) -> list[tuple[str, ...]]:
    """From the last row above the data that has a cell for each column, and no setting."""
    needed = [column for column, kind in enumerate(skeleton) if kind != EMPTY]

    def as_header(row: Row, *, over_units: bool = False) -> list[str] | None:
        cells = row.cells
        if row.comment:
            bare = [cell for cell in [cells[0][1:].strip(), *cells[1:]] if cell]
            options = [c for c in (bare, cells) if len(c) == len(first.cells)]
            # Other remarks can have as many words as there are columns.
            names_signal = any(meaning(c) is Meaning.SIGNAL or c in ("re", "real") for c in bare)
            return options[0] if options and names_signal else None
        is_setting = NUMBER in row.kinds and len(cells) == 2 and cells[0] and not over_units
        return cells if len(cells) > needed[-1] and not is_setting else None

    rows = [row for row in above if re.search(r"\w", "".join(row.cells))]  # not a ruled line
    units: list[list[str]] = []
    while rows and all(is_unit(rows[-1].cell(column)) for column in needed):
        units.insert(0, rows.pop().cells)
    names = as_header(rows[-1], over_units=bool(units)) if rows else None
    header = [names, *units] if names else [row for row in units if len(row) > needed[-1]]
    return [
        tuple(row[column] for row in header if column < len(row) and row[column]) or ("",)
        for column in range(max(map(len, header), default=0))
    ]


def _check_strays(rows: list[Row], skeleton: str, titles: list[tuple[str, ...]]) -> None:
    """A number outside the block's columns needs a name, a title or a gap to set it apart."""
    for row, _ in samples(rows):
        own = row.skeleton
        if own == skeleton:
            continue
        odd = len(own) < len(skeleton) and len(row.cells) < len(skeleton) and not titles
        for column, kind in enumerate(own):
            if kind == NUMBER and skeleton[column : column + 1] != NUMBER:
                titled = column < len(titles) and titles[column][0]
                gap = EMPTY in row.kinds[max(0, column - 1) : column + 2]
                odd |= not (titled or gap or TEXT in row.kinds[:column])
        if odd:
            usual = next((other for other in rows if other.skeleton == skeleton), rows[0])
            raise NoMeasurements(
                f"line {row.line} has {len(row.cells)} values ({' '.join(row.cells)[:40]!r}) and "
                f"line {usual.line} has {len(usual.cells)}: complete or delete the odd line, or "
                "pass --decimal comma if the commas are decimal marks"
            )


def _left_out(rows: list[Row], runs: list[list[Row]]) -> list[str]:
    taken = {row.line for run in runs for row in run}
    notes = []
    shown = [row for row in rows if not row.comment]
    for is_data, group in groupby(shown, lambda row: row.line in taken):
        if not is_data:
            first, *others = group
            last = [first, *others][-1].lines[-1]
            rest = last > first.line
            if first.line < runs[0][0].line:
                what = "settings or a header" if rest else "a title or header"
            else:
                what = f"text among the numbers ({' '.join(first.cells)[:30]!r})"
            lines = f"lines {first.line} to {last} were" if rest else f"line {first.line} was"
            notes.append(f"{lines} taken for {what}")
    return notes if len(notes) < 5 else [*notes[:3], f"so were {len(notes) - 3} more such parts"]

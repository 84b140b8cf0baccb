"""Tables of numbers, as spreadsheets and instruments save them.

`text` and `workbook` give `rows` of cells, `block` finds the numbers among them, and `columns`
parses those. What each column means is decided in `io.lab`.
"""

from dataclasses import replace
from pathlib import Path

from torch_turboamp.io.checks import CUT_SHORT, NoMeasurements
from torch_turboamp.io.formats.table.block import find_blocks
from torch_turboamp.io.formats.table.columns import parse_block
from torch_turboamp.io.formats.table.rows import Row
from torch_turboamp.io.formats.table.text import read_text
from torch_turboamp.io.formats.table.workbook import read_sheets
from torch_turboamp.io.variables import Variable

_NO_NUMBERS = "no numbers found: expected a table of numbers"
_ENDS_EARLY = "it ends before its last segment does, so it may have been cut short"


def text_variables(path: Path, decimal: str | None = None) -> list[Variable]:
    """``decimal`` is "point" or "comma"; by default the file has to show which."""
    rows, delimiter, decimal, cut_short, array = read_text(path, decimal)
    if array is not None:
        return [Variable.of("table", array)]
    try:
        if not (variables := _tables("table", rows, delimiter, decimal)):
            raise NoMeasurements(_NO_NUMBERS)
    except NoMeasurements as error:
        raise ValueError(f"{CUT_SHORT} ({error})") if cut_short else error from None
    if cut_short:
        return [replace(v, cut_short=True, notes=(_ENDS_EARLY, *v.notes)) for v in variables]
    return variables


def workbook_variables(path: Path, decimal: str | None = None) -> list[Variable]:
    """A table is named after its sheet."""
    sheets = read_sheets(path)
    if variables := [v for name, rows in sheets for v in _tables(name, rows, ";", decimal)]:
        return variables
    raise NoMeasurements(_NO_NUMBERS)


def _tables(name: str, rows: list[Row], delimiter: str, decimal: str | None) -> list[Variable]:
    return [
        Variable.of_table(f"{name}{number or ''}", parse_block(block, delimiter, decimal))
        for number, block in enumerate(find_blocks(rows, spaced=delimiter == " "))
    ]

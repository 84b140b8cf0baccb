"""What a cell holds, and its number, with either decimal mark and without guessing."""

import re
from collections.abc import Iterable, Sequence

# The kinds of cell, a letter each, so that a row's kinds are a string.
NUMBER, BAD, STAMP, TEXT, EMPTY = "n?@t "

_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\xa0": " ", "\u202f": " "})
_BOOLEANS = {"true": "1", "false": "0"}
_OVER_RANGE = re.compile(
    r"[+-]? ?(o\.?l\.?|ovld|ovf|ovr|ovrflw|(over|under)[ _-]?(range|load|flow)?|out of range"
    r"|sat|saturated|clipped|inf|infinity|\u221e|1[.,]#inf0*)|\+{3,}|[<>] ?[+-]?\d.{0,12}",
    re.I,
)
_MISSING = re.compile(r"[+-]?(nan|n/?a|null|none|1[.,]#\w+)|#[A-Z/0]+[!?]?|#{3,}", re.I)
_MALFORMED = re.compile(r"[^\w#]{0,2}\d[\d\W]*[^\W\d]{0,2}[\d\W]*")
_CALENDAR = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec|mon|tue|wed|thu|fri|sat|sun)[a-z]*"
_STAMP = re.compile(
    r"(?=.*(?:\d:\d\d|\d[-/]\d\d?[-/]\d|\d\.\d\d?\.\d\d|\d[-/ ]?[a-z]{3,9}[-/ ]?\d\d|\d, \d{4}))"
    rf"(?:[\d\-/.,:+ \[\]_]|{_CALENDAR}\b|(?<=\d)[TZ]|[ap]m\b|days?\b|utc|gmt"
    r"|[a-z]{1,2}[sed]t\b)++",
    re.I,
)
_PREFIXES = {"p": 1e-12, "n": 1e-9, "u": 1e-6, "\u00b5": 1e-6, "\u03bc": 1e-6, "m": 1e-3, "k": 1e3}
_UNIT = rf"([{''.join(_PREFIXES)}]?)(V|A|W|J|s|Hz|lx|lux|cps|counts?|dBm|%|\u00b0C)(?: ?[AD]C)?"
_WITH_UNIT = re.compile(rf"(.*[\d.]) ?({_UNIT})")


def _number_pattern(mark: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{grouping} '\u2019]\d{{3}})+)"
    real = rf"(?:{whole}(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eEdD][+-]?\d+)?"
    imaginary = rf"[+-]?(?:{real} ?[+-] ?)?{real}[ij]"
    return re.compile(rf"[+-]?{real}|{imaginary}|\({imaginary}\)", re.ASCII)


_NUMBER = {"point": _number_pattern(".", ","), "comma": _number_pattern(",", ".")}
_PLAIN = re.compile(r"(?:[+-]?\d++(?:\.\d*+)?(?:[eE][+-]?\d++)? )++", re.ASCII)
_TO_PYTHON = {
    "point": str.maketrans("dDi", "eej", ", '\u2019"),
    "comma": str.maketrans(",dDi", ".eej", ". '\u2019"),
}


def tidy(cell: str) -> str:
    cell = (cell if cell.isascii() else cell.translate(_TYPOGRAPHY)).strip()
    return _BOOLEANS.get(cell.lower(), cell)


def are_plain(cells: Sequence[str]) -> bool:
    """Whether all are real numbers as Python writes them, which need no look at each cell."""
    return bool(_PLAIN.fullmatch(" ".join(cells) + " ")) and " " not in "".join(cells)


def kind_of(cell: str) -> str:
    """`BAD` is what stands in the place of a number ("NaN", "OVLD", "1.2.3"): never a title."""
    if not cell:
        return EMPTY
    if _is_number(cell) or _is_number(split_unit(cell)[0]):
        return NUMBER
    if len(cell) > 64:
        return TEXT
    if _STAMP.fullmatch(cell):
        return STAMP
    return BAD if any(p.fullmatch(cell) for p in (_OVER_RANGE, _MISSING, _MALFORMED)) else TEXT


def split_unit(cell: str) -> tuple[str, str]:
    """ "5 mV" as "5" and "mV"."""
    match = None if cell[-1:].isdigit() else _WITH_UNIT.fullmatch(cell)
    return (match[1], match[2]) if match else (cell, "")


def parse_unit(unit: str) -> tuple[float, str] | None:
    """ "mV" as 0.001 and "V"."""
    match = re.fullmatch(_UNIT, unit)
    return (_PREFIXES.get(match[1], 1.0), match[2]) if match else None


def could_be_split_decimals(cells: list[str]) -> bool:
    """Whether two cells may be the halves of one number such as -0,25 or 1.234,5."""
    return len(cells) == 2 and bool(_NUMBER["comma"].fullmatch(",".join(cells)))


def parse_number(cell: str, decimal: str) -> complex | None:
    if not _NUMBER[decimal].fullmatch(cell):
        return None
    text = cell.translate(_TO_PYTHON[decimal])
    return complex(text) if "j" in text else float(text)


def complaint(cell: str, decimal: str) -> str:
    """Why `parse_number` gave nothing."""
    if not cell:
        return "a cell is empty: fill it in"
    if _is_number(cell):
        return f"{cell!r} does not have a decimal {decimal}: use one decimal mark throughout"
    if _OVER_RANGE.fullmatch(cell):
        return f"{cell!r} is an over-range reading: measure it again on a wider range"
    return f"{cell[:40]!r} is not a number: correct it, or delete the line if it is not data"


def decimal_mark(cells: Iterable[tuple[int, str]], delimiter: str) -> str:
    """The mark of the first cell that has only one reading. Each comes with its line."""
    doubtful, bare = None, False
    for line, cell in cells:
        if "." not in cell and "," not in cell:
            bare = True
            continue
        marks = [mark for mark, pattern in _NUMBER.items() if pattern.fullmatch(cell)]
        if len(marks) == 1:
            return marks[0]
        if marks:
            doubtful = doubtful or (line, cell)
    if doubtful is None:
        return "point"
    line, cell = doubtful
    if "." in cell and (delimiter == "," or (delimiter != ";" and not bare)):
        return "point"  # values written with three decimals
    raise ValueError(
        f"line {line}: {cell!r} has either a decimal mark or a thousands separator: "
        "pass --decimal point or --decimal comma"
    )


def _is_number(cell: str) -> bool:
    return bool(_NUMBER["point"].fullmatch(cell) or _NUMBER["comma"].fullmatch(cell))

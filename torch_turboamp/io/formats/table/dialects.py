"""What LabVIEW and Python's ``print`` put around their numbers. Lines keep their numbers."""

import re

_FEWEST_SAMPLES = 8  # a LabVIEW segment with fewer is no recording of its own
_END = r"\*\*\*End_of_Header\*\*\*"
_SEGMENT = re.compile(rf"^Channels\W(?:.*\n){{1,30}}?{_END}.*(?:\nX_Value.*)?", re.M)
_SAMPLES = re.compile(r"^Samples\W(\d+)", re.M)

_DETAILS = r"(?:,\s*(?:dtype|device|shape|grad_fn|requires_grad)=(?:\([\d, ]*\)|[^(),]*))*"
_SCALAR = re.compile(
    rf"(?:(?:np|numpy)\.[a-z]+\d*|array|tensor)\(([\w.+-]+){_DETAILS}\)|np\.(True|False)_"
)
_AROUND_ARRAY = re.compile(rf"(?:array|tensor)\((?=\[)|(?<=\]){_DETAILS}\)")
_INNERMOST = re.compile(r"\[((?:[\d\s.,e+j()-]++|nan|inf|True|False)*+)\]")


def is_labview(text: str) -> bool:
    return text.startswith("LabVIEW Measurement")


def without_short_segments(text: str) -> str:
    """A loop that writes each sample as it comes repeats the whole header before it."""
    seen = False

    def blank(header: re.Match[str]) -> str:
        nonlocal seen
        if not 0 < _declared(header[0]) < _FEWEST_SAMPLES:
            return header[0]
        lines = header[0].split("\n")
        titles, seen = "" if seen or not lines[-1].startswith("X_Value") else lines[-1], True
        return "\n" * (len(lines) - 1) + titles

    return _SEGMENT.sub(blank, text)


def is_cut_short(text: str) -> bool:
    """Whether a LabVIEW file ends before the samples that its last header declares."""
    header = _SEGMENT.match(text, text.rfind("\nChannels") + 1)
    return not header or text.count("\n", header.end() + 1) < _declared(header[0])


def without_wrappers(text: str) -> str:
    """``np.float64(1.5)`` and ``tensor(1.5)`` as 1.5."""
    wrapped = "(" in text and any(word in text for word in ("np.", "numpy.", "array(", "tensor("))
    if not wrapped and "_" not in text:
        return text
    return _SCALAR.sub(lambda match: match[1] or match[2], text)


def printed_rows(text: str) -> str | None:
    """Printed arrays or lists with a line for each row, however they were wrapped; or None."""
    if not re.match(r"\s*(array\(|tensor\()?\[", text):
        return None
    text = _AROUND_ARRAY.sub(lambda match: "\n" * match[0].count("\n"), text)
    if not re.fullmatch(r"[\s,\[\]]*+", _INNERMOST.sub("", text).replace("...", "")):
        return None
    if "..." in text:
        raise ValueError(
            "it is a printed array with '...' in place of most values: save it with numpy.savetxt"
        )

    def row(match: re.Match[str]) -> str:
        cells = re.sub(r"(?<=[\d.])\s+(?=[+-][\d.e+-]+j)", "", match[1]).replace("\n", " ")
        return cells + "\n" * match[1].count("\n")

    text = _INNERMOST.sub(row, re.sub(r"\](,? *)\[", "]\n[", text))
    return text.translate(str.maketrans(",[]", "   "))


def _declared(header: str) -> int:
    samples = _SAMPLES.search(header)
    return int(samples[1]) if samples else 0

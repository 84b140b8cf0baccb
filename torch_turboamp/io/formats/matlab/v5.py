"""MATLAB files before v7.3.

SciPy's compiled reader trusts the type codes in a file and crashes on a wrong one, and its listing
stops at the first object and does not look inside cells or structs. So the elements are walked
here: once for their sizes, and again for the values of a variable that is wanted.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Callable, Iterator
from functools import cache, partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import scipy.io
import scipy.sparse

from torch_turboamp._limits import MAX_VALUES
from torch_turboamp.io.checks import CUT_SHORT, NoMeasurements
from torch_turboamp.io.formats.matlab.tree import Elements, Node, Place, check_nesting
from torch_turboamp.io.signatures import identify
from torch_turboamp.io.variables import Variable

_HEADER_BYTES, _CHUNK_BYTES = 128, 2**16
_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_CELL, _STRUCT, _OBJECT, _SPARSE, _OPAQUE = 1, 2, 3, 5, 17
_NUMERIC = range(6, 16)
_LOGICAL, _COMPLEX = 0x200, 0x800  # among an array's flags
_MALFORMED = "damaged: an array's type or size contradicts its header. Copy or save it again"


def read_tree(path: Path) -> dict[str, Node]:
    tree: dict[str, Node] = {}
    with path.open("rb") as file:
        head = file.read(_HEADER_BYTES)
        if 0 in head[:4]:
            return _read_v4(path)
        if head[-2:] not in (b"IM", b"MI"):
            if head.isascii() and not (head.startswith(b"MATLAB") or identify(head)):
                raise NoMeasurements("it is text, as save -ascii writes: rename it to end in .txt")
            raise ValueError("damaged, or not a MATLAB file: save it with -v7")
        order = "<" if head[-2:] == b"IM" else ">"
        while file.peek(1):
            walk = _Walk(path, file, order)
            node = walk.matrix()
            if walk.name:  # the nameless one holds the contents of objects
                tree[walk.name] = node
            file.seek(walk.end)
    return tree


def _read_v4(path: Path) -> dict[str, Node]:
    """SciPy reads this version in plain Python."""

    def call(read: Callable[..., Any], **options: Any) -> Any:
        try:
            with warnings.catch_warnings(action="error", category=UserWarning):
                return read(path, **options)
        except (ValueError, UserWarning):
            raise ValueError("damaged, or not a MATLAB file: save it with -v7") from None

    def load(name: str) -> Any:
        return call(scipy.io.loadmat, variable_names=[name])[name]

    return {
        name: Variable(name, shape, partial(load, name), sparse=kind == "sparse")
        for name, shape, kind in call(scipy.io.whosmat)
        if kind != "char"
    }


def _chunks(file: BinaryIO, end: int, *, compressed: bool) -> Iterator[bytes]:
    inflater = zlib.decompressobj()
    while data := file.read(min(_CHUNK_BYTES, end - file.tell())):
        if not compressed:
            yield data
        while compressed and (chunk := inflater.decompress(data, _CHUNK_BYTES)):
            yield chunk
            data = inflater.unconsumed_tail


class _Walk:
    """One pass over the variable at which ``file`` stands. Without ``load``, values are skipped."""

    def __init__(self, path: Path, file: BinaryIO, order: str, *, load: bool = False) -> None:
        start, tag = file.tell(), file.read(8)
        kind, size = struct.unpack(f"{order}II", tag.ljust(8, b"\0"))
        self.name, self.end = "", start + 8 + size
        if self.end > path.stat().st_size:
            raise ValueError(CUT_SHORT)
        if kind != _COMPRESSED:
            file.seek(start)
        self._chunks = _chunks(file, self.end, compressed=kind == _COMPRESSED)
        self._order, self._loads = order, load
        self._buffer, self._buffer_start, self._position, self._limit = b"", 0, 0, 0
        self._values = self._elements = 0
        self._arrays: dict[Place, Any] = {}
        self._whole: Callable[[], dict[Place, Any]] = cache(partial(self._load, path, start))

    def matrix(self, place: Place = ()) -> Node:
        """The array at the current position."""
        kind, size = struct.unpack(f"{self._order}II", self._read(8))
        if kind != _MATRIX:
            raise ValueError(_MALFORMED)
        self._limit = end = self._position + size
        node = self._content(place) if size else None
        self._position = max(end, self._position)
        return node

    def _content(self, place: Place) -> Node:
        flags = self._integers()[0]
        kind = flags & 0xFF
        shape = () if kind == _OPAQUE else self._integers()
        name = self._element().decode("latin1")
        self.name = self.name if place else name
        count = math.prod(shape)
        if kind == _SPARSE or kind in _NUMERIC:
            self._values += count if place and kind != _SPARSE else 0
            if self._loads:
                self._arrays[place] = (self._sparse if kind == _SPARSE else self._full)(
                    shape, flags
                )
            return Variable("", shape, lambda: self._whole()[place], sparse=kind == _SPARSE)
        if kind not in (_CELL, _STRUCT):
            return "object" if kind in (_OBJECT, _OPAQUE) else None
        self._elements += count
        check_nesting(len(place) // 2, self._elements)
        if kind == _CELL:
            return Elements([self.matrix((*place, index)) for index in range(count)], "{}")
        width, packed = self._integers()[0], self._element()
        fields = [
            packed[start : start + width].partition(b"\0")[0].decode("latin1")
            for start in range(0, len(packed), width or 1)
        ]
        structs: list[Node] = [
            {field: self.matrix((*place, index, field)) for field in fields}
            for index in range(count)
        ]
        return structs[0] if count == 1 else Elements(structs, "()")

    def _load(self, path: Path, start: int) -> dict[Place, Any]:
        if self._values > MAX_VALUES:
            raise ValueError(
                f"{self.name} is over the limit of {MAX_VALUES:,} values in all: "
                "save the array that you need as a variable of its own"
            )
        with path.open("rb") as file:
            file.seek(start)
            walk = _Walk(path, file, self._order, load=True)
            walk.matrix()
            for _ in walk._chunks:  # the checksum of a compressed variable comes last
                pass
        return walk._arrays

    def _full(self, shape: tuple[int, ...], flags: int) -> np.ndarray:
        parts = [self._numbers() for _ in range(2 if flags & _COMPLEX else 1)]
        if any(len(part) != math.prod(shape) for part in parts):
            raise ValueError(_MALFORMED)
        return _joined(parts).reshape(shape, order="F")

    def _sparse(self, shape: tuple[int, ...], flags: int) -> Any:
        rows, starts = (self._numbers().astype(np.int64) for _ in range(2))
        if len(shape) != 2 or len(starts) <= shape[1]:
            raise ValueError(_MALFORMED)
        count = starts[shape[1]]
        parts = [self._numbers(count if flags & _LOGICAL else None)[:count]]
        parts += [self._numbers()[:count]] if flags & _COMPLEX else []
        return scipy.sparse.csc_array((_joined(parts), rows[:count], starts[: shape[1] + 1]), shape)

    def _numbers(self, booleans: int | None = None) -> np.ndarray:
        """MATLAB calls the ``booleans`` of a sparse matrix doubles, yet gives each one byte."""
        kind, data = self._tagged(min(self._limit - self._position, 8 * MAX_VALUES))
        if kind not in _TYPES:
            raise ValueError(_MALFORMED)
        dtype = np.dtype(self._order + _TYPES[kind])
        if booleans and len(data) < booleans * dtype.itemsize:
            dtype = np.dtype(np.uint8)
        if len(data) % dtype.itemsize:
            raise ValueError(_MALFORMED)
        return np.frombuffer(data, dtype)

    def _integers(self) -> tuple[int, ...]:
        data = self._element()
        if not data or len(data) % 4:
            raise ValueError(_MALFORMED)
        return struct.unpack(f"{self._order}{len(data) // 4}I", data)

    def _element(self) -> bytearray:
        return self._tagged(16 * _CHUNK_BYTES)[1]

    def _tagged(self, most: int) -> tuple[int, bytearray]:
        """The type and the bytes of the next element, which may have at ``most`` so many."""
        tag = self._read(8)
        kind, size = struct.unpack(f"{self._order}II", tag)
        if kind >> 16:  # up to four bytes fit in the tag itself
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        if size > most:
            raise ValueError(_MALFORMED)
        data = self._read(size)
        self._position += -size % 8
        return kind, data

    def _read(self, count: int) -> bytearray:
        data = bytearray()
        while len(data) < count:
            start = self._position + len(data) - self._buffer_start
            if start < len(self._buffer):
                data += self._buffer[start : start + count - len(data)]
                continue
            self._buffer_start += len(self._buffer)
            self._buffer = next(self._chunks, b"")
            if not self._buffer:
                raise ValueError(CUT_SHORT)
        self._position += count
        return data


def _joined(parts: list[np.ndarray]) -> np.ndarray:
    """The real part, with the imaginary one if there is any, in this machine's byte order."""
    values = parts[0] + 1j * parts[1] if parts[1:] else parts[0]
    return values.astype(values.dtype.newbyteorder("="), copy=False)

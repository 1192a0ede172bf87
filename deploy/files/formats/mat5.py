"""MAT files of level 5, which MATLAB and Octave write for -v6 and -v7.

The container is walked here, not by scipy.io, so that a workspace with objects in it can be listed,
a file cut short is noticed, and no variable is inflated beyond what its shape calls for.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.files.formats.variable import (
    EMPTY,
    Cells,
    OtherValue,
    Variable,
    complex_from,
    struct_array,
    unpacked_whole,
)
from deploy.files.limits import MAX_FILE_BYTES

HEADER_BYTES = 128
_TAG_BYTES = 8
_DESCRIPTION_BYTES = 4096  # more than the flags, dimensions and name of any variable
_MATRIX = 14
_COMPRESSED = 15
_COMPLEX_FLAG = 0x800
_NUMERIC_CLASSES = range(6, 16)
_CELL_CLASS = 1
_STRUCT_CLASS = 2
_OPAQUE_CLASS = 17
_OTHER_CLASSES = {4: "text", 5: "sparse matrix", 16: "function"}
_DTYPES = {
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


@dataclass(frozen=True)
class _Record:
    """Where one variable lies in the file."""

    path: Path
    byte_order: str
    offset: int
    size: int
    compressed: bool

    def fields(self, limit: int, *, whole: bool) -> Iterator[tuple[int, memoryview]]:
        """Yield the type and bytes of each field within the first `limit` unpacked bytes."""
        with self.path.open("rb") as file:
            file.seek(self.offset)
            data = file.read(self.size if whole else min(self.size, limit))
        if not self.compressed:
            return _fields(memoryview(data), self.byte_order)
        inflater = zlib.decompressobj()
        data = inflater.decompress(data, limit)
        # The checksum is verified only at the end of the stream.
        if whole and not inflater.eof:
            raise ValueError("compressed data does not end where it should")
        return _fields(memoryview(data)[_TAG_BYTES:], self.byte_order)


@dataclass(frozen=True)
class _Element:
    """A variable within a cell array or a struct, which is unpacked already."""

    data: memoryview
    byte_order: str

    def fields(self, limit: int, *, whole: bool) -> Iterator[tuple[int, memoryview]]:
        return _fields(self.data, self.byte_order)


def list_mat5(path: Path) -> dict[str, Variable]:
    """Return the variables of a level 5 MAT file."""
    variables = dict(map(_describe, _records(path)))
    variables.pop("", None)  # MATLAB's own store for the contents of objects
    return variables


def _records(path: Path) -> Iterator[_Record]:
    file_bytes = path.stat().st_size
    with path.open("rb") as file:
        byte_order = "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">"
        while tag := file.read(_TAG_BYTES):
            kind, size = struct.unpack(f"{byte_order}II", tag)
            if kind not in (_MATRIX, _COMPRESSED) or file.tell() + size > file_bytes:
                raise ValueError("a variable is incomplete")
            yield _Record(path, byte_order, file.tell(), size, kind == _COMPRESSED)
            file.seek(size, 1)


def _fields(data: memoryview, byte_order: str) -> Iterator[tuple[int, memoryview]]:
    offset = 0
    while True:
        (kind,) = struct.unpack_from(f"{byte_order}I", data, offset)
        if size := kind >> 16:  # up to four bytes share the tag with their type and size
            yield kind & 0xFFFF, data[offset + 4 : offset + 4 + size]
            offset += _TAG_BYTES
        else:
            (size,) = struct.unpack_from(f"{byte_order}I", data, offset + 4)
            offset += _TAG_BYTES
            yield kind, data[offset : offset + size]
            offset += size + -size % 8


def _describe(record: _Record | _Element) -> tuple[str, Variable]:
    fields = (data for _, data in record.fields(_DESCRIPTION_BYTES, whole=False))
    (flags,) = struct.unpack_from(f"{record.byte_order}I", next(fields))
    array_class = flags & 0xFF
    # Strings, tables and handles have no dimensions before their name.
    dimensions = b"" if array_class == _OPAQUE_CLASS else next(fields)
    name = bytes(next(fields)).decode(errors="replace")
    if array_class not in (*_NUMERIC_CLASSES, _CELL_CLASS, _STRUCT_CLASS):
        return name, OtherValue(_OTHER_CLASSES.get(array_class, "object"))
    shape = tuple(np.frombuffer(dimensions, f"{record.byte_order}u4").tolist())
    count = math.prod(shape)
    if array_class == _CELL_CLASS:
        return name, Cells(shape, cache(lambda: _elements(record, _contents(record), count)))
    if array_class == _STRUCT_CLASS:
        return name, struct_array(shape, cache(partial(_columns, record, count)))
    return name, unpacked_whole(shape, partial(_load, record, shape, bool(flags & _COMPLEX_FLAG)))


def _contents(
    record: _Record | _Element, limit: int = MAX_FILE_BYTES
) -> Iterator[tuple[int, memoryview]]:
    """Return the fields that follow the flags, the dimensions and the name."""
    return islice(record.fields(limit, whole=True), 3, None)


def _elements(
    record: _Record | _Element, fields: Iterator[tuple[int, memoryview]], count: int
) -> list[Variable]:
    return [
        _describe(_Element(data, record.byte_order))[1] if data else EMPTY
        for _, data in islice(fields, count)
    ]


def _columns(record: _Record | _Element, count: int) -> dict[str, list[Variable]]:
    fields = _contents(record)
    (width,) = struct.unpack(f"{record.byte_order}I", next(fields)[1])
    padded = np.frombuffer(next(fields)[1], f"S{width or 1}")
    names = [name.partition(b"\0")[0].decode(errors="replace") for name in padded]
    values = _elements(record, fields, count * len(names))
    return {name: values[place :: len(names)] for place, name in enumerate(names)}


def _load(record: _Record | _Element, shape: tuple[int, ...], is_complex: bool) -> NDArray[Any]:
    fields = _contents(record, _DESCRIPTION_BYTES + 16 * math.prod(shape))

    def next_part() -> NDArray[Any]:
        # MATLAB stores each part in the smallest type that holds it, whatever the array's class.
        kind, data = next(fields)
        return np.frombuffer(data, record.byte_order + _DTYPES[kind]).reshape(shape, order="F")

    return complex_from(next_part(), next_part()) if is_complex else next_part()

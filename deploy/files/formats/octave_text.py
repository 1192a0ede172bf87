"""Octave's default text format: "# name:" and "# type:" lines, some dimensions, then the values."""

import codecs
import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.files.formats.variable import (
    Cells,
    OtherValue,
    Struct,
    Variable,
    struct_array,
    unpacked_whole,
)
from deploy.files.text import detect_encoding

_HEADING = re.compile(r"^# name: (\S+)\s+# type: (?:global )?(.*\S).*\n", re.MULTILINE)
_NUMERIC = re.compile(r"(float |u?int\d+ |bool )?(complex )?(diagonal )?(scalar|matrix)|bool")
_DIMENSIONS = re.compile(r"\s*# (?:rows: (\d+)\s+# columns: (\d+)|ndims: \d+\s+([\d ]+))")
_LENGTH = re.compile(r"^# length: (\d+).*\n", re.MULTILINE)
_ROWS_OF_TEXT = re.compile(r"# elements: (\d+).*\n")
_COMMENT = re.compile(r"^#.*", re.MULTILINE)
_COMPLEX_PUNCTUATION = str.maketrans("(,)", "   ")
_OTHER_TYPES = {"string": "text", "sq_string": "text"}


@dataclass(frozen=True)
class _Entry:
    name: str
    type: str
    body: str


def looks_like_octave_text(start: bytes) -> bool:
    """Tell whether a file that begins with these bytes is in this format."""
    return _HEADING.search(_decode(start)) is not None


def list_octave_text(data: bytes) -> dict[str, Variable]:
    """Return the variables of a file with these contents."""
    entries = iter(_entries(_decode(data)))
    return {entry.name: _with_children(entry, entries) for entry in entries}


def _with_children(entry: _Entry, following: Iterator[_Entry]) -> Variable:
    count = _count_children(entry)
    children = [(one.name, _with_children(one, following)) for one in islice(following, count)]
    if len(children) < count:
        raise ValueError("a struct or cell array is incomplete")
    if entry.type == "cell":
        return Cells(_layout(entry)[0], lambda: [child for _, child in children])
    if entry.type == "scalar struct":
        return Struct(dict(children).copy)
    if entry.type == "struct":  # Each field is a cell array.
        columns = {name: child.elements() for name, child in children if isinstance(child, Cells)}
        return struct_array(_layout(entry)[0], columns.copy)
    return _describe(entry)


def _decode(data: bytes) -> str:
    # Octave gives the length of a string in bytes, so the text is kept at one character a byte.
    if (encoding := detect_encoding(data)) != "utf-8":
        data = data.decode(encoding, errors="replace").encode()
    text = data.removeprefix(codecs.BOM_UTF8).decode("latin-1")
    return re.sub(r"\r+\n?", "\n", text)


def _entries(text: str) -> list[_Entry]:
    if not text.endswith("\n"):
        raise ValueError("its last line has no line end")
    entries = []
    heading = _HEADING.search(text)
    while heading:
        name = heading[1]
        type_name = heading[2]
        start = heading.end()
        if type_name.endswith("string"):
            start = _skip_string(text, start)
        heading = _HEADING.search(text, start)
        entries.append(_Entry(name, type_name, text[start : heading.start() if heading else None]))
    return entries


def _skip_string(text: str, position: int) -> int:
    """Return where a string ends, for its contents may look like a heading."""
    rows = _ROWS_OF_TEXT.match(text, position)
    for _ in range(int(rows[1]) if rows else 0):
        length = _LENGTH.search(text, position)
        if length is None:
            raise ValueError("a string is incomplete")
        position = length.end() + int(length[1])
    return position


def _count_children(entry: _Entry) -> int:
    if entry.type == "cell":
        return math.prod(_layout(entry)[0])
    # Structs, objects and anonymous functions give the number of values that they hold.
    length = _LENGTH.search(entry.body)
    return int(length[1]) if length else 0


def _layout(entry: _Entry) -> tuple[tuple[int, ...], bool, int]:
    """Return the shape, whether the values are listed row by row, and where they begin."""
    found = _DIMENSIONS.match(entry.body)
    if found is None:
        return (1, 1), True, 0
    if found[3]:
        return tuple(map(int, found[3].split())), False, found.end()
    return (int(found[1]), int(found[2])), True, found.end()


def _describe(entry: _Entry) -> Variable:
    if entry.type in ("range", "double_range"):
        return _describe_range(entry)
    if entry.type == "null_matrix" or _NUMERIC.fullmatch(entry.type):
        return unpacked_whole(_layout(entry)[0], partial(_load, entry))
    kind = "sparse matrix" if entry.type.startswith("sparse") else entry.type
    return OtherValue(_OTHER_TYPES.get(kind, kind))


def _describe_range(entry: _Entry) -> Variable:
    base, limit, step = map(float, _COMMENT.sub("", entry.body).split()[:3])
    # With a step of 0, older versions keep the length in place of the limit.
    length = (limit - base) / step * (1 + 1e-14) + 1 if step else limit
    if not math.isfinite(length):
        return OtherValue("endless range")
    count = max(0, math.floor(length))
    return unpacked_whole((1, count), lambda: base + step * np.arange(count)[np.newaxis])


def _load(entry: _Entry) -> NDArray[Any]:
    shape, by_rows, start = _layout(entry)
    listing = _COMMENT.sub("", entry.body[start:]).replace("NA", "NaN")
    is_complex = "complex" in entry.type
    is_diagonal = "diagonal" in entry.type
    if is_complex:
        listing = listing.translate(_COMPLEX_PUNCTUATION)
    words = (word for line in listing.split("\n") for word in line.split())
    values: NDArray[Any] = np.fromiter(map(float, words), np.float64)
    expected = (min(shape) if is_diagonal else math.prod(shape)) * (2 if is_complex else 1)
    if values.size != expected:
        raise ValueError(f"{entry.name} has {values.size} numbers in place of {expected}")
    if is_complex:
        values = values.view(np.complex128)
    if is_diagonal:
        matrix = np.zeros(shape, values.dtype)
        np.fill_diagonal(matrix, values)
        return matrix
    return values.reshape(shape, order="C" if by_rows else "F")

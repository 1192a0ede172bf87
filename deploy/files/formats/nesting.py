"""Paths into structs, cells and groups, and the joining of several arrays into one."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from deploy.files.formats.variable import (
    EMPTY,
    Cells,
    Part,
    StoredArray,
    Struct,
    UnreadableError,
    Variable,
    complex_from,
)

_INDEX = re.compile(r"[({](\d{1,9}(?:, ?\d{1,9})*)[)}]")


class NoArrayError(ValueError):
    """Variables do not make an array. The message says why, and what to do."""


def follow(root: Struct, path: str) -> Variable | None:
    """Return what lies at a path such as "params.R", "setups(2).R" or "/campaign/H"."""
    if path in root.fields():
        return root.fields()[path]
    steps = re.findall("[^/]+" if "/" in path else r"[({][^.({]*|[^.({]+", path)
    found: Variable | None = root if steps else None
    for step in steps:
        found = _member(found, step)
    return found


def _member(variable: Variable | None, step: str) -> Variable | None:
    if isinstance(variable, Struct):
        return variable if step == "(1)" else variable.fields().get(step)
    if not isinstance(variable, Cells) or not (elements := variable.elements()):
        return None
    if index := _INDEX.fullmatch(step):
        place = [int(number) - 1 for number in index[1].split(",")]
        shape = variable.shape if len(place) > 1 else (len(elements),)
        try:
            return elements[int(np.ravel_multi_index(place, shape, order="F"))]
        except ValueError:
            return None
    fields = [field for element in elements if (field := _member(element, step))]
    return Cells(variable.shape, fields.copy) if len(fields) == len(elements) else None


def as_array(variable: Variable) -> StoredArray:
    """Return an array as it is, and cells of arrays joined, with the cells' axes last."""
    if isinstance(variable, StoredArray):
        return variable
    if isinstance(variable, Struct):
        fields = ", ".join(list(variable.fields())[:40])
        raise NoArrayError(f"Add {variable.separator!r} and one of its fields: {fields}.")
    if not isinstance(variable, Cells):
        is_sparse = variable.kind == "sparse matrix"
        raise NoArrayError("Convert it with full." if is_sparse else "Save it as a plain array.")
    arrays = list(map(as_array, variable.elements()))
    if not math.prod(variable.shape) or not arrays:
        return EMPTY
    inner = enclosing_shape(arrays, "Make its elements equal, or name one by adding {1} or {2}.")

    def load(part: Part) -> NDArray[Any]:
        places = np.ravel_multi_index(np.ix_(*part[len(inner) :]), variable.shape, order="F")
        inner_part = part[: len(inner)]
        for place in places.flat:
            require_part(arrays[place], inner_part, inner, f"element {place + 1}")
        values = np.stack([arrays[place].load(inner_part) for place in places.flat], -1)
        return values.reshape(*values.shape[:-1], *places.shape)

    are_unequal = any(array.shape != inner for array in arrays)
    note = "cells of unequal shapes" if are_unequal else ""
    return StoredArray((*inner, *variable.shape), load, arrays[0].is_seekable, note)


def enclosing_shape(arrays: Sequence[StoredArray], remedy: str) -> tuple[int, ...]:
    """Return the greatest length along each axis, of arrays that have equally many axes."""
    if len({len(array.shape) for array in arrays}) > 1:
        _common_shape(arrays, remedy)
    return tuple(map(max, zip(*(array.shape for array in arrays), strict=True)))


def require_part(array: StoredArray, part: Part, enclosing: tuple[int, ...], name: str) -> None:
    """Refuse to load more of an array than it has, which a larger one beside it may have."""
    if any(max(kept) >= length for kept, length in zip(part, array.shape, strict=True)):
        raise UnreadableError(
            f"has arrays of unequal shapes: {name} is {array.shape}, and others reach {enclosing}. "
            "Make them equal, or choose a part that all have with channel.aps, channel.ues or "
            "channel.samples."
        )


def as_complex(real: StoredArray, imaginary: StoredArray) -> StoredArray:
    """Return the array that has these real and imaginary parts."""
    remedy = "Name the real part, and then the imaginary part."

    def load(part: Part) -> NDArray[Any]:
        halves = real.load(part), imaginary.load(part)
        if any(np.iscomplexobj(half) for half in halves):
            raise NoArrayError(f"One of the two is complex already. {remedy}")
        return complex_from(*halves)

    shape = _common_shape([real, imaginary], remedy)
    is_seekable = real.is_seekable and imaginary.is_seekable
    return StoredArray(shape, load, is_seekable, real.note, real.axis_names)


def _common_shape(arrays: Sequence[StoredArray], remedy: str) -> tuple[int, ...]:
    first, *others = dict.fromkeys(array.shape for array in arrays)
    if others:
        raise NoArrayError(f"It mixes the shapes {first} and {others[0]}. {remedy}")
    return first

"""What every reader reports about a variable, before it loads any of its values."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Part = tuple[Sequence[int], ...]
"""The indices to load along each axis, in the order wanted."""


class UnreadableError(ValueError):
    """Values cannot be loaded from a sound file. The message follows the variable's name."""


@dataclass(frozen=True)
class StoredArray:
    """An array of numbers. Its shape is the one that the program which saved it shows."""

    shape: tuple[int, ...]
    load: Callable[[Part], NDArray[Any]]
    is_seekable: bool = True
    """Whether a part can be loaded without unpacking the rest."""
    note: str = ""
    """What the file says of its axes and its unit."""
    axis_names: tuple[str, ...] = ()
    """What the file calls its axes, if it names them."""
    is_per_ap: bool = False
    """Whether it joins one array for each AP, along a first axis that is not stored."""


@dataclass(frozen=True)
class Struct:
    """A struct, or a group of an HDF5 file. `separator` stands before a field in a path."""

    fields: Callable[[], Mapping[str, "Variable"]]
    kind: str = "struct"
    separator: str = "."


@dataclass(frozen=True)
class Cells:
    """A cell array or a struct array, with its elements in MATLAB's order."""

    shape: tuple[int, ...]
    elements: Callable[[], Sequence["Variable"]]
    kind: str = "cell array"


@dataclass(frozen=True)
class OtherValue:
    """Text, a function, an object: listed in messages, and never loaded."""

    kind: str


Variable = StoredArray | Struct | Cells | OtherValue


def unpacked_whole(shape: tuple[int, ...], load: Callable[[], NDArray[Any]]) -> StoredArray:
    """Describe an array of which the format gives all or nothing."""
    return StoredArray(shape, lambda part: take(load(), part), is_seekable=False)


EMPTY = unpacked_whole((0, 0), lambda: np.empty((0, 0)))


def struct_array(
    shape: tuple[int, ...], columns: Callable[[], Mapping[str, Sequence[Variable]]]
) -> Struct | Cells:
    """Describe structs from the values that each field has in them."""

    def elements() -> list[Struct]:
        fields = columns()
        rows = zip(*fields.values(), strict=True)
        return [Struct(dict(zip(fields, row, strict=True)).copy) for row in rows]

    if math.prod(shape) == 1:
        return Struct(lambda: {name: column[0] for name, column in columns().items()})
    return Cells(shape, elements, "struct array")


def whole(shape: tuple[int, ...]) -> Part:
    """Return the part that is all of an array."""
    return tuple(map(range, shape))


def take(array: Any, part: Part) -> NDArray[Any]:
    """Return a part of a NumPy array or of an HDF5 data set, and touch no other."""
    index: list[Any] = [slice(k.start, k.stop) if isinstance(k, range) else k for k in part]
    listed = [axis for axis, kept in enumerate(part) if not isinstance(kept, range)]
    if not listed:
        return np.asarray(array[tuple(index)])
    # HDF5 takes one list at a time, in rising order.
    axis = min(listed, key=lambda axis: len(part[axis]))
    if len(listed) > 1:
        slabs = [(*part[:axis], range(i, i + 1), *part[axis + 1 :]) for i in part[axis]]
        return np.concatenate([take(array, slab) for slab in slabs], axis)
    index[axis], order = np.unique(part[axis], return_inverse=True)
    return np.asarray(array[tuple(index)]).take(order, axis)


def complex_from(real: NDArray[Any], imaginary: NDArray[Any]) -> NDArray[np.complex128]:
    """Join two parts. Multiplying by j would turn an infinite value into NaN."""
    values = real.astype(np.complex128)
    values.imag = imaginary
    return values

"""Pack rows of small unsigned integers into bytes, most significant bit first.

Eight values fill `width` whole bytes. Neighbours are joined in pairs, and the pairs in pairs, up to
64-bit words, so that every step is one pass over contiguous memory.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

MAX_WIDTH = 16
_GROUP_VALUES = 8


def row_bytes(count: int, width: int) -> int:
    """Return the size of a row of `count` values, padded to a whole byte."""
    if not 1 <= width <= MAX_WIDTH:
        raise ValueError(f"a value is 1 to {MAX_WIDTH} bits wide, not {width}")
    if count < 0:
        raise ValueError(f"a row cannot hold {count} values")
    return -(-count * width // 8)


def pack(values: NDArray[np.integer[Any]], width: int) -> NDArray[np.uint8]:
    """Pack values of shape (..., n), each below 2**width, into bytes (..., ⌈n·width/8⌉)."""
    *rows, count = values.shape
    size = row_bytes(count, width)
    if values.size and not (values.min() >= 0 and int(values.max()) < 1 << width):
        raise ValueError(f"values of {width} bits must lie between 0 and {(1 << width) - 1}")
    groups = -(-count // _GROUP_VALUES)
    dtype = value_type(width)
    fields = _padded(values, groups * _GROUP_VALUES, dtype).reshape(-1)
    used = width
    while fields.itemsize < 8:
        half = 8 * fields.itemsize
        fields = fields.view(f"<u{2 * fields.itemsize}")
        second = fields >> half
        fields &= (1 << half) - 1
        fields <<= used
        fields |= second
        used *= 2
    fields <<= 64 - used
    if width > 8:  # A group has two words, with a gap to close.
        fields[0::2] |= fields[1::2] >> used
        fields[1::2] <<= 64 - used
    spaced = fields.astype(">u8").view(np.uint8).reshape(-1, 8 * dtype.itemsize)
    # As one item, a group's bytes copy faster than along a short axis.
    packed = spaced[:, :width].view(f"V{width}").copy().view(np.uint8)
    return np.ascontiguousarray(packed.reshape(*rows, groups * width)[..., :size])


def unpack(data: NDArray[np.uint8], width: int, count: int) -> NDArray[np.unsignedinteger[Any]]:
    """Return the values, shape (..., count): uint8 up to 8 bits wide, else uint16."""
    *rows, size = data.shape
    expected = row_bytes(count, width)
    if size != expected:
        raise ValueError(f"a row of {count} {width}-bit values has {expected} bytes, not {size}")
    groups = -(-count // _GROUP_VALUES)
    words = value_type(width).itemsize
    used = _GROUP_VALUES * width // words
    # Each word is read whole from where it starts, so the last needs room to overrun.
    padded = _padded(data, groups * width + 8, np.dtype(np.uint8))
    strides = (*padded.strides[:-1], width, used // 8)
    stored = np.ndarray((*rows, groups, words), ">u8", padded, strides=strides)
    fields = np.stack([stored[..., word] for word in range(words)], -1, dtype="<u8").reshape(-1)
    if used % 8:  # A group's second word starts within a byte.
        fields[1::2] <<= used % 8
    fields >>= 64 - used
    while used > width:
        used //= 2
        half = 4 * fields.itemsize
        first = fields >> used
        fields <<= half
        fields |= first
        fields = fields.view(f"<u{fields.itemsize // 2}")
        fields &= (1 << used) - 1
    return fields.reshape(*rows, groups * _GROUP_VALUES)[..., :count]


def value_type(width: int) -> np.dtype[Any]:
    """Return the smallest type that holds a value."""
    return np.dtype("u1" if width <= 8 else "<u2")


def _padded(rows: NDArray[Any], length: int, dtype: np.dtype[Any]) -> NDArray[Any]:
    padded = np.zeros((*rows.shape[:-1], length), dtype)
    padded[..., : rows.shape[-1]] = rows
    return padded

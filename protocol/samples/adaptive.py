"""Blocks of scaled rows, (B, R, n), in which row r of every block has `widths[r]` bits."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.samples import scaled
from protocol.samples.scaled import Bytes


def block_bytes(samples: int, widths: Sequence[int]) -> int:
    """Return the size of one block's rows."""
    return sum(scaled.row_bytes(samples, bits) for bits in widths)


def pack(
    values: NDArray[np.complexfloating[Any, Any]],
    widths: Sequence[int],
    pack_rows: Callable[[NDArray[Any], int], Bytes] = scaled.pack,
) -> Bytes:
    """Quantise `values`, shape (B, R, n), into bytes, shape (B, block_bytes)."""
    blocks, _, count = values.shape
    data = np.empty((blocks, block_bytes(count, widths)), np.uint8)
    places = _split(data, count, widths)
    for bits, rows in _rows_by_width(widths):
        packed = pack_rows(values.take(rows, axis=1), bits)
        for index, row in enumerate(rows):
            places[row][...] = packed[:, index]
    return data


def unpack(
    data: Bytes,
    widths: Sequence[int],
    count: int,
    unpack_rows: Callable[[Bytes, int, int], NDArray[np.complex64]] = scaled.unpack,
) -> NDArray[np.complex64]:
    """Return the samples, shape (B, R, count)."""
    values = np.empty((len(data), len(widths), count), np.complex64)
    places = _split(data, count, widths)
    for bits, rows in _rows_by_width(widths):
        values[:, rows] = unpack_rows(np.stack([places[r] for r in rows], axis=1), bits, count)
    return values


def select(data: Bytes, widths: Sequence[int], count: int, rows: Sequence[int]) -> Bytes:
    """Return the bytes of these rows of every block."""
    places = _split(data, count, widths)
    return np.hstack([places[row] for row in rows] or [data[:, :0]])


def _split(data: Bytes, count: int, widths: Sequence[int]) -> list[Bytes]:
    """Return a view of each row's bytes in all blocks."""
    edges = accumulate((scaled.row_bytes(count, bits) for bits in widths), initial=0)
    return [data[:, start:end] for start, end in pairwise(edges)]


def _rows_by_width(widths: Sequence[int]) -> Iterator[tuple[int, list[int]]]:
    for bits in set(widths):
        yield bits, [row for row, width in enumerate(widths) if width == bits]

"""Room for a batch's large arrays, in a process that may be one of hundreds on a machine."""

import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_HUGE_PAGE = 2**21
_borrows = False


def borrow_from_now_on() -> None:
    """Take large arrays from the system, which gets them back as soon as they are freed."""
    global _borrows
    _borrows = hasattr(mmap, "MADV_HUGEPAGE")


def scratch(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return an array to write into. A borrowed one has huge pages, for far fewer faults."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not _borrows or size < _HUGE_PAGE // 4:
        return np.empty(shape, dtype)
    pages = mmap.mmap(-1, -(-size // _HUGE_PAGE) * _HUGE_PAGE, mmap.MAP_PRIVATE)
    with suppress(OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.ndarray(shape, dtype, pages)


def product(matrices: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
    """Return (B, R, N) @ (B, N, τ) in such an array."""
    out = scratch((len(rows), matrices.shape[1], rows.shape[2]), np.result_type(matrices, rows))
    return np.matmul(matrices, rows, out=out)

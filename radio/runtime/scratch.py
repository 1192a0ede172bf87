"""Memory for a batch's large arrays, in a process that may be one of hundreds on a machine."""

import math
import mmap
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

_HUGE_PAGE = 2**21
_borrows = False


def borrow_from_now_on() -> None:
    """Make `scratch` borrow large arrays from the system, and give them back when freed."""
    global _borrows
    _borrows = hasattr(mmap, "MADV_HUGEPAGE")


def scratch(shape: tuple[int, ...], dtype: DTypeLike) -> NDArray[Any]:
    """Return an uninitialised array to write into.

    After `borrow_from_now_on`, a large one is mapped in huge pages, for far fewer page faults.
    """
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not _borrows or size < _HUGE_PAGE // 4:
        return np.empty(shape, dtype)
    page_count = (size + _HUGE_PAGE - 1) // _HUGE_PAGE
    pages = mmap.mmap(-1, page_count * _HUGE_PAGE, mmap.MAP_PRIVATE)
    with suppress(OSError):
        pages.madvise(mmap.MADV_HUGEPAGE)
    return np.ndarray(shape, dtype, pages)


def product(matrices: NDArray[Any], rows: NDArray[Any]) -> NDArray[Any]:
    """Multiply matrices (B, R, N) by rows (B, N, τ), into a `scratch` array (B, R, τ)."""
    out = scratch((len(rows), matrices.shape[1], rows.shape[2]), np.result_type(matrices, rows))
    return np.matmul(matrices, rows, out=out)

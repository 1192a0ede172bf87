"""What a node asks of the system, so that hundreds of them fit on one machine."""

import ctypes
import os
import sys
from collections.abc import Callable
from contextlib import suppress

_M_MMAP_THRESHOLD = -3
_LARGE_BYTES = 2**20


def run_in_long_slices() -> None:
    """Tell Linux that this process computes, so that its wake-ups do not cut into others' work."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


def memory_returner() -> Callable[[], object]:
    """Have glibc give back large buffers when they are freed. Return a call for the small ones.

    Other systems' allocators do so unasked.
    """
    with suppress(AttributeError, OSError, TypeError):
        library = ctypes.CDLL(None)
        trim = library.malloc_trim
        library.mallopt(_M_MMAP_THRESHOLD, _LARGE_BYTES)
        return lambda: trim(0)
    return lambda: None

"""What every process that the lab starts has in common. It loads nothing heavy."""

import ctypes
import os
import signal
import sys
from pathlib import Path

ONE_BLAS_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# glibc would hand each batch's buffers back to the kernel, and fault them in again for the next.
# With one arena, ZeroMQ's thread and the main one reuse each other's buffers.
_KEEP_FREED_MEMORY = {
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_ARENA_MAX": "1",
}
_PR_SET_PDEATHSIG = 1


def child_command(module: str) -> list[str]:
    """Return the command that calls a module's `main`, whatever files the user's folders hold."""
    return [sys.executable, "-P", "-m", "_cellfree_names", module]


def child_environment() -> dict[str, str]:
    """Return the environment of a Python process that imports what this one does."""
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    return _KEEP_FREED_MEMORY | dict(os.environ) | ONE_BLAS_THREAD | {"PYTHONPATH": search_path}


def die_with_parent() -> bool:
    """Ask the kernel to kill this process, even frozen, with its parent. Only Linux can."""
    return sys.platform == "linux" and not ctypes.CDLL(None).prctl(
        _PR_SET_PDEATHSIG, signal.SIGKILL
    )


def ending_of(status: int) -> str:
    """Return "exit status 1" or "killed by SIGKILL" for a return code."""
    if status >= 0:
        return f"exit status {status}"
    names = {int(known): known.name for known in signal.Signals}
    return f"killed by {names.get(-status, f'signal {-status}')}"

"""What our processes have in common: how they start and end, and their standard streams.

This module loads nothing heavy.
"""

import ctypes
import io
import os
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from protocol.wording import printable

ONE_BLAS_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
# glibc would hand each batch's buffers back to the kernel, and fault them in again for the next.
# With one arena, ZeroMQ's thread and the main one reuse each other's buffers.
# These replace inherited values: Dask's nanny sets a threshold that suits only its own workers.
_KEEP_FREED_MEMORY = {
    "MALLOC_TRIM_THRESHOLD_": str(2**26),
    "MALLOC_MMAP_THRESHOLD_": str(2**25),
    "MALLOC_ARENA_MAX": "1",
}
_PR_SET_PDEATHSIG = 1


def child_command(module: str) -> list[str]:
    """Return the command that calls a module's `main`, whatever files the user's folders hold."""
    return [sys.executable, "-P", "-m", "_cellfree_names", module]


def start_child(module: str, *arguments: str, **options: Any) -> "subprocess.Popen[bytes]":
    """Run a module's `main` in a Python that imports what this one does, with a pipe to it."""
    search_path = os.pathsep.join(str(Path(entry).absolute()) for entry in sys.path)
    variables = dict(os.environ) | _KEEP_FREED_MEMORY | ONE_BLAS_THREAD
    variables["PYTHONPATH"] = search_path
    variables.setdefault("PYDANTIC_DISABLE_PLUGINS", "1")  # Finding them reads every package.
    python, *rest = child_command(module)
    if sys.platform == "win32" and sys.prefix != sys.base_prefix:
        # A venv's python.exe only starts the real one, under another pid. This is how it does so.
        variables["__PYVENV_LAUNCHER__"] = python
        python = sys._base_executable
    command = [python, *rest, *arguments]
    return subprocess.Popen(command, stdin=subprocess.PIPE, env=variables, **options)


def away_from_ctrl_c() -> dict[str, Any]:
    """Return the options of `Popen` that keep the terminal's Ctrl-C from a child and its own."""
    if sys.platform == "win32":
        return {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    return {"start_new_session": True}


def take_standard_input() -> IO[bytes]:
    """Return the input under another number, and leave an empty one in its place.

    On Windows, NumPy's and SciPy's libraries inspect standard input as they load, and would wait
    for ever behind a thread that is reading it.
    """
    taken = os.fdopen(os.dup(0), "rb")
    with Path(os.devnull).open("rb") as empty:
        os.dup2(empty.fileno(), 0)
    return taken


def fill_closed_descriptors() -> None:
    """Put the null device in place of each closed standard stream, as under `>&-` or a daemon.

    Otherwise the next file or socket to be opened would get what is printed.
    """
    while (descriptor := os.open(os.devnull, os.O_RDWR)) <= 2:
        os.set_inheritable(descriptor, True)
    os.close(descriptor)


def repair_streams() -> None:
    """Make printing safe for any text. For our own processes, not for a caller of the library."""
    fill_closed_descriptors()
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:
            setattr(sys, name, os.fdopen(os.open(os.devnull, os.O_WRONLY), "w", closefd=False))
        if isinstance(stream := getattr(sys, name), io.TextIOWrapper):
            stream.reconfigure(errors="replace")


def discard_output() -> None:
    """Discard all further output after a failed write, so that the flush at exit cannot fail."""
    with suppress(AttributeError, io.UnsupportedOperation):  # It is not a file.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def failure_status() -> int:
    """Return the status of a node that fails by itself. On Windows, a killed one has status 1."""
    return 70 if sys.platform == "win32" else 1


def was_killed(status: int) -> bool:
    """Return whether a node with this return code was ended from outside."""
    return status not in (0, failure_status()) if sys.platform == "win32" else status < 0


def die_with_parent() -> bool:
    """Ask the kernel to kill this process, even frozen, with its parent. Only Linux can."""
    return sys.platform == "linux" and not ctypes.CDLL(None).prctl(
        _PR_SET_PDEATHSIG, signal.SIGKILL
    )


def has_failed(status: int) -> bool:
    """Return whether a process gave up by itself. ZeroMQ does so by aborting."""
    return status > 0 or status == -signal.SIGABRT


def with_last_words(status: int, output: str) -> str:
    """Return how a process ended and, if it failed by itself, the last line that it wrote."""
    lines = output.strip().splitlines()
    last = f", {printable(lines[-1], 1000).rstrip('.')}" if lines and has_failed(status) else ""
    return ending_of(status) + last


def ending_of(status: int) -> str:
    """Return "exit status 1" or "killed by SIGKILL" for a return code."""
    if status >= 0:
        return f"exit status {status}"
    names = {int(known): known.name for known in signal.Signals}
    return f"killed by {names.get(-status, f'signal {-status}')}"

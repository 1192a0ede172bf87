"""Standard streams that are closed or missing, as under `>&-`, a daemon or pythonw."""

import io
import os
import sys
from contextlib import suppress


def fill_closed_descriptors() -> None:
    """Put the null device in their place, or the next file or socket would get what is printed."""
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
    """After a failed write. Python flushes once more as it exits, and would complain again."""
    with suppress(AttributeError, io.UnsupportedOperation):  # It is not a file.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())

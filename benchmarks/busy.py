"""Other programs that want every core."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_SPIN = "import os, sys\nwhile os.getppid() == int(sys.argv[1]): sum(range(10**5))"


@contextmanager
def busy_processes(count: int) -> Iterator[None]:
    """Each has a session of its own, so Linux gives it as much time as all of a testbed's nodes."""
    with ExitStack() as cleanup:
        for _ in range(count):
            command = [sys.executable, "-S", "-c", _SPIN, str(os.getpid())]
            process = cleanup.enter_context(subprocess.Popen(command, start_new_session=True))
            cleanup.callback(process.kill)
        yield

"""Runs a command, and ends it and all its descendants when standard input closes.

So they end even if the process that asked for them is killed. On standard output go two lines:
the command's pid or the reason why it could not start, and later its exit status.
"""

import ctypes
import os
import signal
import subprocess
import sys
import threading
from contextlib import suppress

_PR_SET_CHILD_SUBREAPER = 36


def _say(line: object) -> None:
    with suppress(BrokenPipeError):
        os.write(1, f"{line}\n".encode())


def _end_descendants(leader: "subprocess.Popen[bytes]") -> None:
    if sys.platform != "win32":
        with suppress(OSError, subprocess.TimeoutExpired):
            os.killpg(leader.pid, signal.SIGKILL)
            leader.wait(1)
    if sys.platform == "linux" and not _has_children():
        return
    import psutil  # It takes as long as all else here, and is seldom needed.

    # A scan can miss a process whose parent is just dying, so the kernel has the last word.
    while (descendants := psutil.Process().children(recursive=True)) or _has_children():
        for process in descendants:
            with suppress(psutil.NoSuchProcess):
                process.kill()
        psutil.wait_procs(descendants, timeout=1)


def _has_children() -> bool:
    if sys.platform == "linux":
        with suppress(ChildProcessError):
            os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
            return True
    return False


def main(command: list[str]) -> None:
    """Serve until the end of input."""
    if sys.platform == "linux":
        # Orphans then become this process's children, even those in a session of their own.
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1)
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    try:
        program = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=sys.stderr, start_new_session=True
        )
    except OSError as error:
        _say(error.strerror)
        return
    try:
        _say(program.pid)
        threading.Thread(target=lambda: _say(program.wait()), daemon=True).start()
        os.read(0, 1)
    finally:
        _end_descendants(program)


if __name__ == "__main__":
    main(sys.argv[1:])

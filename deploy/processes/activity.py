"""What the operating system shows a process to be doing, and how busy the machine is."""

import os
import sys
import time
from contextlib import suppress
from functools import lru_cache
from io import FileIO
from pathlib import Path
from typing import Literal, NamedTuple

import psutil

Activity = Literal["busy", "asleep", "stopped"]
"""`busy` is running, or waiting for a core or a disk. A process that has ended is `stopped`."""

_SHOWS_THREADS = sys.platform == "linux"
_cpu_seconds: dict[int, float] = {}


class _Thread(NamedTuple):
    name: str
    state: str
    core: int


def activity_of(pid: int) -> Activity:
    """Return what a process is doing at this moment."""
    if not _SHOWS_THREADS:
        return _activity_by_cpu_time(pid)
    states = {thread.state for thread in _threads(pid)}
    if states & set("Tt") or states <= set("ZX"):
        return "stopped"
    return "busy" if states & set("RD") else "asleep"


def own_sockets_are_busy() -> bool:
    """Return whether ZeroMQ's threads in this process have work, such as a message half read."""
    threads = _threads(os.getpid()) if _SHOWS_THREADS else []
    return any(name.startswith("ZMQ") and state in "RD" for name, state, _ in threads)


def demand_for_cores(*, besides: int = 0) -> float:
    """Return the threads that want a core, this one included, for each core that we may use."""
    if not _SHOWS_THREADS:
        return max(psutil.getloadavg()[0] - besides, 0) / (os.cpu_count() or 1)
    cores = frozenset(os.sched_getaffinity(0))
    wanting = int(Path("/proc/loadavg").read_text().split()[3].partition("/")[0])
    if wanting - besides > len(cores) and len(cores) < (os.cpu_count() or 1):
        wanting = _runnable_on(cores, round(time.monotonic()))  # Other cores' load is not ours.
    return max(wanting - besides, 0) / len(cores)


@lru_cache(maxsize=1)
def _runnable_on(cores: frozenset[int], second: int) -> int:
    """A large host has thousands of threads, so they are counted once a second at most."""
    threads = (thread for pid in psutil.pids() for thread in _threads(pid))
    return sum(thread.state == "R" and thread.core in cores for thread in threads)


def is_overloaded() -> bool:
    """Return whether threads queue for cores so long that a healthy one may miss a deadline."""
    return demand_for_cores() > 2


def _threads(pid: int) -> list[_Thread]:
    """A process's own state is only that of its first thread."""
    threads = []
    with suppress(OSError):
        # Without pathlib, which would take most of the time in a look at a thousand nodes.
        for thread in os.listdir(f"/proc/{pid}/task"):  # noqa: PTH208
            with suppress(OSError, IndexError), FileIO(f"/proc/{pid}/task/{thread}/stat") as file:
                start, _, rest = file.read(1024).decode(errors="replace").rpartition(") ")
                threads.append(_Thread(start.partition("(")[2], rest[0], int(rest.split()[36])))
    return threads


def _activity_by_cpu_time(pid: int) -> Activity:
    """Other systems call every live process running, so go by its CPU time since the last look."""
    with suppress(psutil.Error):
        process = psutil.Process(pid)
        if process.status() not in (psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE):
            before = _cpu_seconds.get(pid)
            _cpu_seconds[pid] = sum(process.cpu_times()[:2])
            return "busy" if _cpu_seconds[pid] != before or is_overloaded() else "asleep"
    return "stopped"

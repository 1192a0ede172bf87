"""What the system shows of real processes, by Linux's way and by the portable one."""

import os
import subprocess
import sys
import time
from contextlib import ExitStack

import psutil
import pytest

from deploy.processes import activity
from tests.support import running

SECOND_THREAD_SPINS = """
import sys, threading
def spin():
    while True: pass
print(flush=True)
input()
threading.Thread(target=spin).start()
"""


def settles_on(pid, wanted):
    """The system gives no notice of a change, so look until five looks agree."""
    seen = []
    while seen[-5:] != [wanted] * 5 and len(seen) < 1000:
        time.sleep(0.03)
        seen.append(activity.activity_of(pid))
    return len(seen) < 1000


@pytest.mark.parametrize("shows_threads", [True, False] if sys.platform == "linux" else [False])
def test_each_state_of_a_process_is_told_apart(monkeypatch, shows_threads):
    monkeypatch.setattr(activity, "_SHOWS_THREADS", shows_threads)
    monkeypatch.setattr(activity, "is_overloaded", bool)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with running(sys.executable, "-c", SECOND_THREAD_SPINS, **pipes) as process:
        process.stdout.readline()
        assert settles_on(process.pid, "asleep")
        process.stdin.write(b"\n")
        assert settles_on(process.pid, "busy")
        psutil.Process(process.pid).suspend()
        assert settles_on(process.pid, "stopped")
    assert activity.activity_of(process.pid) == "stopped"


@pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's /proc")
def test_the_load_on_cores_that_are_not_ours_is_left_out(monkeypatch):
    core = max(os.sched_getaffinity(0))
    spin = sys.executable, "-c", "print(flush=True)\nwhile True: pass"
    pinned = {"stdout": subprocess.PIPE, "preexec_fn": lambda: os.sched_setaffinity(0, {core})}
    with ExitStack() as stack:
        loops = [stack.enter_context(running(*spin, **pinned)) for _ in range(3)]
        for loop in loops:
            loop.stdout.readline()
        monkeypatch.setattr(psutil, "pids", lambda: [loop.pid for loop in loops])
        monkeypatch.setattr(os, "cpu_count", lambda: core + 2)
        for ours, demand in ({core}, 3), ({core + 1}, 0):
            monkeypatch.setattr(os, "sched_getaffinity", lambda pid, ours=ours: ours)
            activity._runnable_on.cache_clear()
            assert activity.demand_for_cores() == demand

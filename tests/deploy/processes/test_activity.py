"""What the system shows of real processes, by Linux's way and by the portable one."""

import subprocess
import sys
import time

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

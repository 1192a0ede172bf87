"""A real Dask scheduler and its workers, on loopback alone."""

import os
import re
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

from tests.support import ROOT

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@dataclass
class Dask:
    """`address` is the scheduler's. `scheduler` and `workers` are Popen objects."""

    folder: str
    cleanup: ExitStack
    address: str = ""
    scheduler: subprocess.Popen | None = None
    workers: list[subprocess.Popen] = field(default_factory=list)

    def start_scheduler(self):
        self.scheduler = self._start(["scheduler", "--port", "0"], {})
        self.address = self._await(self.scheduler, r"Scheduler at:\s+(\S+)")[1]

    def add_workers(self, count=1, environment=None):
        """Start workers of one thread each, and return them once the scheduler knows them."""
        words = ["worker", self.address, "--no-nanny", "--nthreads", "1", "--memory-limit", "0"]
        added = [self._start(words, environment or {}) for _ in range(count)]
        for worker in added:
            self._await(worker, "Registered to:")
        self.workers += added
        return added

    def _start(self, words, environment):
        defaults = {
            "PYTHONPATH": str(ROOT),
            "DASK_TEMPORARY_DIRECTORY": self.folder,
            "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
        }
        process = subprocess.Popen(
            [sys.executable, "-m", "dask", *words, *_LOOPBACK],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            text=True,
            cwd=self.folder,
            env=os.environ | defaults | environment,
        )
        self.cleanup.callback(process.wait)
        self.cleanup.callback(process.kill)
        return process

    @staticmethod
    def _await(process, pattern):
        log = ""
        while not (match := re.search(pattern, log)):
            line = process.stderr.readline()
            assert line, f"Dask ended before it logged {pattern!r}:\n{log}"
            log += line
        threading.Thread(target=_drain, args=[process.stderr], daemon=True).start()
        return match


def _drain(pipe):
    """A full pipe would stop the process that logs to it."""
    with pipe:
        for _ in pipe:
            pass


@contextmanager
def frozen(process):
    process.send_signal(signal.SIGSTOP)
    try:
        yield
    finally:
        process.send_signal(signal.SIGCONT)


@contextmanager
def running_dask(workers=2):
    """Yield a Dask whose workers have all registered, and end its processes afterwards."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        dask = Dask(folder, cleanup)
        dask.start_scheduler()
        dask.add_workers(workers)
        yield dask

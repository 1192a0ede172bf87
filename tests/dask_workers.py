"""A real Dask scheduler and its workers, on loopback alone."""

import os
import re
import signal
import subprocess
import tempfile
import threading
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field

import psutil

from tests.forking.commands import forked_python
from tests.support import ROOT

_LOOPBACK = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
_DASK_COMMAND = """
import os, runpy
import dask
from deploy.processes import environment
from tests.forking.commands import new_child_command

environment.child_command = new_child_command  # The tests look at a worker's children.
dask.config.refresh()  # It read the variables before the fork.
print(os.getpid(), flush=True)
runpy.run_module("dask", run_name="__main__")
"""


@dataclass
class Dask:
    """`address` is the scheduler's. `scheduler` and `workers` are psutil's processes."""

    folder: str
    cleanup: ExitStack
    address: str = ""
    scheduler: psutil.Process | None = None
    workers: list[psutil.Process] = field(default_factory=list)

    def start_scheduler(self):
        started = self._start(["scheduler", "--port", "0"], {})
        self.address = self._await(started, r"Scheduler at:\s+(\S+)")[1]
        self.scheduler = _program_of(started)

    def add_workers(self, count=1, environment=None):
        """Start workers of one thread each, and return once the scheduler knows them."""
        words = ["worker", self.address, "--no-nanny", "--nthreads", "1", "--memory-limit", "0"]
        started = [self._start(words, environment or {}) for _ in range(count)]
        for worker in started:
            self._await(worker, "Registered to:")
            self.workers.append(_program_of(worker))

    def _start(self, words, environment):
        defaults = {
            "PYTHONPATH": str(ROOT),
            "DASK_TEMPORARY_DIRECTORY": self.folder,
            "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
        }
        process = subprocess.Popen(
            forked_python("-c", _DASK_COMMAND, *words, *_LOOPBACK, with_dask=True),
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            cwd=self.folder,
            env=os.environ | defaults | environment,
        )
        self.cleanup.callback(process.stdout.close)
        self.cleanup.callback(process.stdout.read)  # Until the program itself has gone.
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


def _program_of(stand_in):
    return psutil.Process(int(stand_in.stdout.readline()))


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

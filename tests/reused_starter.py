"""Fork servers that serve one testbed after another, since starting one is half of a short test.

Tests of how processes start and end ask for `own_fork_servers`.
"""

import os
import resource
import shutil
import signal
import sys
import time
from pathlib import Path

from deploy.errors import RunError
from deploy.processes.starter import ProcessStarter

_idle = []


def _inheritance(start_method):
    """All that a fork server takes over from this process."""
    variables = {name: value for name, value in os.environ.items() if name != "PYTEST_CURRENT_TEST"}
    cores = os.sched_getaffinity(0) if hasattr(os, "sched_getaffinity") else None
    files = [resource.getrlimit(limit) for limit in (resource.RLIMIT_NOFILE, resource.RLIMIT_FSIZE)]
    return start_method, variables, Path.cwd(), list(sys.path), cores, files


class ReusedStarter(ProcessStarter):
    def close(self):
        try:
            for process in self._started:
                if process.status is None:
                    self.send_signal(process, signal.SIGKILL)
            while self.ended() or any(process.status is None for process in self._started):
                time.sleep(0.005)
        except RunError:
            super().close()
        else:
            shutil.rmtree(self._folder, ignore_errors=True)
            _idle.append(self)


def borrow(folder, start_method):
    wanted = _inheritance(start_method)
    for starter in _idle:
        if starter.inheritance == wanted:
            _idle.remove(starter)
            starter._folder = folder
            return starter
    end_idle(keep=2)
    starter = ReusedStarter(folder, start_method)
    starter.inheritance = wanted
    return starter


def end_idle(keep=0):
    while len(_idle) > keep:
        ProcessStarter.close(_idle.pop(0))

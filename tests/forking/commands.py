"""Commands that do what `python ...` does, without the imports that are most of a short run.

Such a command starts stand_in.py, for which server.py forks the real program. Pipes, variables,
the folder, the exit status, SIGKILL and the signals that ask for a stop all work as usual. But the
process that the caller sees is the stand-in. So use a new Python where imports, limits, namespaces
or SIGSTOP matter, or a process's pid, parent, children or activity, as for `commands=` and
check-cpu.
"""

import os
import subprocess
import sys
import tempfile
import threading
from contextlib import ExitStack
from functools import cache
from pathlib import Path

from deploy.processes.environment import child_command as new_child_command

CAN_FORK = sys.platform == "linux"
_WORKER = "cellfree.studies.pool.worker"
# Dask imports pandas to tell its version.
_DASK_MODULES = "distributed.cli.dask_scheduler", "distributed.cli.dask_worker", "pandas"
_HERE = Path(__file__).parent
# As they are now, since the server starts inside a test, which may have changed them.
_VARIABLES = dict(os.environ)
_starting = threading.Lock()
_cleanup = ExitStack()


def forked_python(*arguments, with_dask=False):
    """The command for `python ARGUMENTS`, which begin with a script, -c or -m.

    Dask has a server of its own, since its modules would slow every other fork.
    """
    if not CAN_FORK:
        return [sys.executable, *map(str, arguments)]
    with _starting:
        return stand_in_command(_server_address(_DASK_MODULES if with_dask else ()), *arguments)


def stand_in_command(address, *arguments):
    return [sys.executable, "-IS", str(_HERE / "stand_in.py"), address, *map(str, arguments)]


def child_command(module, python=forked_python):
    """As the product's, but a sweep's workers are forked. Nodes have their own fork server."""
    if module != _WORKER:
        return new_child_command(module)
    return python("-c", f"import {module}; {module}.main()")


@cache
def _server_address(more_modules):
    with ExitStack() as cleanup:
        folder = cleanup.enter_context(tempfile.TemporaryDirectory(dir="/tmp"))
        address = f"{folder}/server"
        server = subprocess.Popen(
            [sys.executable, "-m", "tests.forking.server", address, *more_modules],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            cwd=_HERE.parent.parent,
            env=_VARIABLES,
            start_new_session=True,
        )
        cleanup.enter_context(server)
        assert server.stdout.readline() == b"ready\n", "the fork server did not start"
        _cleanup.push(cleanup.pop_all())
    return address


def end_servers():
    _cleanup.close()
    _server_address.cache_clear()

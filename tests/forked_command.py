"""The command in a forked process, which spares it the imports that are most of a short run."""

import multiprocessing
import os
import pkgutil
import subprocess
import sys
import tempfile
import threading
from multiprocessing.connection import wait
from pathlib import Path

import cellfree.cli

_MODULES = [module.name for module in pkgutil.walk_packages(cellfree.__path__, "cellfree.")]
_FORKS = multiprocessing.get_context("forkserver")
_FORKS.set_forkserver_preload([__name__, *(name for name in _MODULES if "dask" not in name)])
_REAPING = threading.Lock()  # A start reaps the processes of other threads too.


def _main(arguments, folder, variables, outputs):
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(folder)
    sys.path.insert(0, str(Path.cwd()))
    for number, path in enumerate(outputs, 1):
        with path.open("wb") as file:
            os.dup2(file.fileno(), number)
    sys.argv = ["cellfree", *arguments]
    cellfree.cli.main()


def run_forked(arguments, timeout, cwd="."):
    """Do as `subprocess.run` does with `python -m cellfree`, and capture the output as text."""
    with tempfile.TemporaryDirectory() as folder:
        outputs = Path(folder, "stdout"), Path(folder, "stderr")
        process = _FORKS.Process(target=_main, args=(arguments, cwd, dict(os.environ), outputs))
        with _REAPING:
            process.start()
        try:
            if not wait([process.sentinel], timeout):
                raise subprocess.TimeoutExpired(arguments, timeout)
        finally:
            with _REAPING:
                if process.is_alive():
                    process.kill()
                process.join()
        texts = [path.read_text() for path in outputs]
    return subprocess.CompletedProcess(arguments, process.exitcode, *texts)

"""Imports our packages once, and forks a program for each stand-in that connects.

Between the server and each program stands a keeper, which passes signals down and the exit status
up. It kills the program if the stand-in goes. The server ends with its standard input.
"""

import atexit
import gc
import importlib
import marshal
import os
import pkgutil
import runpy
import select
import signal
import socket
import sys
import threading
import traceback
from contextlib import suppress
from functools import partial
from pathlib import Path
from types import ModuleType

from deploy.processes import environment
from tests.forking.commands import child_command, stand_in_command
from tests.memory import keep_freed_memory

PACKAGES = ["radio", "protocol", "apnode", "cpunode", "deploy", "cellfree"]
LARGEST_REQUEST = 2**20


def import_packages():
    for package in map(importlib.import_module, PACKAGES):
        for module in pkgutil.walk_packages(package.__path__, f"{package.__name__}."):
            if "dask" not in module.name and "__main__" not in module.name:
                with suppress(ImportError):  # h5py is optional.
                    importlib.import_module(module.name)


def reap_keepers(*_):
    with suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def serve(address):
    signal.signal(signal.SIGCHLD, reap_keepers)
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(address)
        listener.listen()
        print("ready", flush=True)
        while sys.stdin not in select.select([listener, sys.stdin], [], [])[0]:
            with listener.accept()[0] as line:
                if not os.fork():
                    listener.close()
                    try:
                        keep(line)
                    finally:
                        os._exit(1)


def keep(line):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    request, streams, *_ = socket.recv_fds(line, LARGEST_REQUEST, 3)
    pid = os.fork()
    if not pid:
        line.close()
        for number, stream in enumerate(streams):
            os.dup2(stream, number)
    for stream in streams:
        os.close(stream)
    if not pid:
        be_python(*marshal.loads(request))

    def pass_signals_on():
        with suppress(OSError):
            while number := line.recv(1):
                os.kill(pid, ord(number))
        with suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)

    threading.Thread(target=pass_signals_on, daemon=True).start()
    status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
    line.send(str(status).encode())
    os._exit(0)


def be_python(arguments, folder, variables, cores):
    os.setsid()
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables)
    os.sched_setaffinity(0, cores)
    sys.path[:0] = filter(None, variables.get("PYTHONPATH", "").split(os.pathsep))
    sys.stdin = os.fdopen(0, closefd=False)
    sys.stdout = os.fdopen(1, "w", closefd=False)
    sys.stderr = os.fdopen(2, "w", buffering=1, errors="backslashreplace", closefd=False)
    status = status_of(partial(run, list(arguments)))

    # Python's own exit, without the slow clearing of every module.
    threading._shutdown()
    atexit._run_exitfuncs()
    for stream in sys.stdout, sys.stderr:
        stream.flush()
    if status == -signal.SIGINT:
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        signal.raise_signal(signal.SIGINT)
    os._exit(status)


def status_of(program):
    try:
        program()
    except SystemExit as stop:
        if isinstance(stop.code, int | None):
            return stop.code or 0
        print(stop.code, file=sys.stderr)
        return 1
    except BaseException as error:
        traceback.print_exc()
        return -signal.SIGINT if isinstance(error, KeyboardInterrupt) else 1
    return 0


def run(arguments):
    match arguments:
        case ["-m", module, *rest]:
            sys.path.insert(0, str(Path.cwd()))
            sys.argv = [module, *rest]
            runpy.run_module(module, run_name="__main__", alter_sys=True)
        case ["-c", code, *rest]:
            sys.path.insert(0, "")
            sys.argv = ["-c", *rest]
            sys.modules["__main__"] = ModuleType("__main__")
            exec(code, vars(sys.modules["__main__"]))
        case [script, *_]:
            sys.path.insert(0, str(Path(script).resolve().parent))
            sys.argv = arguments
            runpy.run_path(script, run_name="__main__")


def main(address, *more_modules):
    gc.disable()
    import_packages()
    for module in more_modules:
        with suppress(ImportError):
            importlib.import_module(module)
    environment.child_command = partial(child_command, python=partial(stand_in_command, address))
    keep_freed_memory()
    gc.freeze()  # Or each program's collector would touch, and so copy, the shared pages.
    gc.enable()
    serve(address)


if __name__ == "__main__":
    main(*sys.argv[1:])

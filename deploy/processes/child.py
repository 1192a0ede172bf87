"""The first and last steps of a node's process, whether it was forked or spawned."""

import importlib
import json
import os
import sys
import threading
import traceback
from typing import Any, NoReturn

from deploy.errors import InputError, RunError
from deploy.processes.environment import die_with_parent
from protocol.errors import EndpointError


def run_node(entry: str, settings: dict[str, Any], supervisor_pid: int) -> NoReturn:
    """Call the module's `main(settings)`, and exit. The log's last line explains a failure."""
    status = 1
    try:
        _die_with(supervisor_pid)
        importlib.import_module(entry).main(settings)
        status = 0
    except (InputError, RunError, EndpointError) as error:
        print(error, file=sys.stderr)
    except BaseException:
        traceback.print_exc()
    finally:
        try:
            sys.stdout.flush()
            sys.stderr.flush()
        finally:
            os._exit(status)


def _die_with(supervisor_pid: int) -> None:
    if not die_with_parent():
        threading.Thread(target=_exit_at_end_of_input, daemon=True).start()
    elif os.getppid() != supervisor_pid:
        os._exit(1)


def _exit_at_end_of_input() -> None:
    os.read(0, 1)
    os._exit(1)


def main() -> None:
    """The entry point of a spawned node."""
    run_node(**json.loads(sys.stdin.buffer.readline()))

"""The first and last steps of a node's process, whether it was forked or spawned."""

import importlib
import json
import os
import sys
import threading
import traceback
from typing import IO, Any, NoReturn

from deploy.errors import InputError, RunError
from deploy.processes.environment import die_with_parent, failure_status, take_standard_input
from protocol.errors import EndpointError

EXPLAINED_ERRORS = (InputError, RunError, EndpointError)
"""Their words say all, so a node's log shows them with no traceback."""


def words_for_the_log(error: Exception) -> str:
    """Return an explained error's words, after the traceback of any plugin that has caused it."""
    is_a_plugins = isinstance(error, InputError) and error.__cause__ is not None
    cause = traceback.format_exception(error.__cause__) if is_a_plugins else []
    return "".join([*cause, str(error)])


def run_node(entry: str, settings: dict[str, Any], supervisor_pid: int) -> NoReturn:
    """Call the module's `main(settings)`, and exit. The log's last line explains a failure."""
    status = failure_status()
    try:
        _die_with(supervisor_pid)
        importlib.import_module(entry).main(settings)
        status = 0
    except EXPLAINED_ERRORS as error:
        print(words_for_the_log(error), file=sys.stderr)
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
        parent_pipe = take_standard_input()
        threading.Thread(target=_exit_at_end_of, args=[parent_pipe], daemon=True).start()
    elif os.getppid() != supervisor_pid:
        os._exit(1)


def _exit_at_end_of(parent_pipe: IO[bytes]) -> None:
    parent_pipe.read(1)
    os._exit(1)


def main() -> None:
    """The entry point of a spawned node."""
    run_node(**json.loads(sys.stdin.buffer.readline()))

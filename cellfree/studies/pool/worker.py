"""One process that calls functions for its parent, and both ends of the pipes to it.

Calls are pickled, but only over these private pipes. Unlike `multiprocessing`, a worker never
imports the user's main script, and its death costs one call and not the whole pool.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

from deploy.errors import InputError, RunError
from deploy.processes.environment import (
    away_from_ctrl_c,
    die_with_parent,
    ending_of,
    repair_streams,
    start_child,
    take_standard_input,
)


@dataclass(frozen=True)
class Failure:
    """Why a task has no result."""

    message: str


class Worker:
    """The parent's handle on one worker process.

    On Linux the process dies with the thread that made it.
    """

    def __init__(self) -> None:
        try:
            self._process = start_child(__name__, stdout=subprocess.PIPE, **away_from_ctrl_c())
        except OSError as error:
            raise RunError(
                f"cannot start a worker process: {error.strerror}. Lower --jobs."
            ) from None
        assert self._process.stdin is not None
        assert self._process.stdout is not None
        self._calls = self._process.stdin
        self._answers = self._process.stdout

    @property
    def alive(self) -> bool:
        return self._process.poll() is None

    def call(self, pickled_call: bytes) -> bytes:
        """Return the pickled result, or Failure, of a pickled (function, argument)."""
        with suppress(OSError):
            _send(self._calls, pickled_call)
            if (answer := _receive(self._answers)) is not None:
                return answer
        status = self._process.wait()
        self.close()
        hint = ", perhaps for lack of memory" if status == -9 else ""
        verb = "was" if status < 0 else "ended with"
        return pickle.dumps(Failure(f"its worker process {verb} {ending_of(status)}{hint}."))

    def kill(self) -> None:
        """End the process. Any thread may do this, and a call in progress then returns."""
        self._process.kill()

    def close(self) -> None:
        """End the process, and wait until it is gone."""
        self.kill()
        self._process.wait()
        self._answers.close()
        with suppress(OSError):
            self._calls.close()


def _send(pipe: IO[bytes], content: bytes) -> None:
    pickle.dump(content, pipe)
    pipe.flush()


def _receive(pipe: IO[bytes]) -> bytes | None:
    with suppress(EOFError, pickle.UnpicklingError):
        return bytes(pickle.load(pipe))
    return None


def _answer(pickled_call: bytes) -> bytes:
    outcome: Any
    try:
        function, argument = pickle.loads(pickled_call)
        return pickle.dumps(function(argument))
    except (InputError, RunError) as error:
        outcome = Failure(str(error))
    except MemoryError:
        outcome = Failure("out of memory. Lower --jobs, or use a smaller network.")
    except (Exception, SystemExit) as error:
        outcome = Failure(f"{type(error).__name__}: {error}")
    return pickle.dumps(outcome)


def main() -> None:
    """Answer calls until the parent closes its pipe or dies."""
    # This also ends a call that holds the interpreter's lock, which the thread below cannot.
    die_with_parent()
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    repair_streams()
    # Whatever a task prints or reads must stay out of the pipes.
    requests = take_standard_input()
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)
    calls: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def read_calls() -> None:
        while (call := _receive(requests)) is not None:
            calls.put(call)
        os._exit(0)

    threading.Thread(target=read_calls, daemon=True).start()
    with suppress(BrokenPipeError):
        while True:
            answer = _answer(calls.get())
            sys.stdout.flush()
            _send(answers, answer)
    os._exit(0)

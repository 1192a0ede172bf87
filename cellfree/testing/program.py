"""Someone's program as a process: its output, its end, and no trace of it afterwards."""

import os
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path

from cellfree.testing.stand_in import TIMEOUT_S
from deploy.errors import InputError
from deploy.processes.environment import away_from_ctrl_c, ending_of

_GUARDIAN = Path(__file__).with_name("guardian.py")
_OUTPUT_BYTES = 2**13
_CLOSING_S = 10


class Program:
    """A running command. Raises InputError if it cannot be started."""

    def __init__(self, command: Sequence[str], environment: Mapping[str, str]) -> None:
        # By its path, because importing it from this package would load NumPy.
        self._guardian = subprocess.Popen(
            [sys.executable, "-P", _GUARDIAN, *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={"PYTHONUNBUFFERED": "1", **os.environ, **environment},
            **away_from_ctrl_c(),
        )
        assert self._guardian.stdout is not None
        self._news, self._output = self._guardian.stdout, b""
        self._status: int | None = None
        failure = self._news.readline().decode().strip()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._reader = threading.Thread(target=self._read_output, daemon=True)
        self._watcher.start()
        self._reader.start()
        if failure:
            self.close()
            raise InputError(
                f"cannot start {command[0]!r}: {failure}. Give an executable and then its "
                "arguments, such as: python my_ap.py {endpoint} {id}"
            )

    def _watch(self) -> None:
        with self._news, suppress(ValueError):
            self._status = int(self._news.readline())

    def _read_output(self) -> None:
        assert self._guardian.stderr is not None
        with self._guardian.stderr as pipe:
            while chunk := os.read(pipe.fileno(), 2**16):
                self._output = (self._output + chunk)[-_OUTPUT_BYTES:]

    @property
    def ending(self) -> str | None:
        """How the program ended, or None while it runs."""
        return None if self._status is None else ending_of(self._status)

    @property
    def output(self) -> str:
        """The end of its standard output and error. It is complete after `close`."""
        return self._output.decode(errors="replace")

    def wait(self, timeout_s: float = TIMEOUT_S) -> int:
        """Return the exit status, or raise TimeoutError if the program runs on."""
        self._watcher.join(timeout_s)
        if self._status is None:
            raise TimeoutError(f"the AP was still running after {timeout_s:g} s")
        self.close()
        return self._status

    def close(self) -> None:
        """End the program and its descendants, and wait until they are gone."""
        assert self._guardian.stdin is not None
        self._guardian.stdin.close()
        try:
            self._guardian.wait(_CLOSING_S)
        except subprocess.TimeoutExpired:
            self._guardian.kill()
            self._guardian.wait()
        self._watcher.join(_CLOSING_S)
        self._reader.join(_CLOSING_S)

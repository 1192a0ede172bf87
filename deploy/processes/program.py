"""Someone's program as a process: its output, its end, and no trace of it afterwards."""

import os
import subprocess
import sys
import threading
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import psutil

from deploy.errors import InputError
from deploy.processes.activity import Activity, activity_of
from deploy.processes.environment import away_from_ctrl_c, ending_of

_GUARDIAN = Path(__file__).with_name("guardian.py")
_OUTPUT_BYTES = 2**13
_CLOSING_S = 10


class Program:
    """Runs a user's program as an AP or, without an id, as a CPU.

    `{endpoint}` and `{id}` in the command are replaced, and are also in the environment. Raises
    InputError if the program cannot be started.
    """

    def __init__(self, command: Sequence[Any], endpoint: str, ap: int | None) -> None:
        command = [str(word).replace("{endpoint}", endpoint) for word in command]
        environment = {"CELLFREE_ENDPOINT": endpoint}
        example = "python my_cpu.py {endpoint}"
        if ap is not None:
            command = [word.replace("{id}", str(ap)) for word in command]
            environment["CELLFREE_AP_ID"] = str(ap)
            example = "python my_ap.py {endpoint} {id}"
        # By its path, so that it starts whatever the user's folders hold.
        self._guardian = subprocess.Popen(
            [sys.executable, "-P", _GUARDIAN, *command],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            env={"PYTHONUNBUFFERED": "1", **os.environ, **environment},
            **away_from_ctrl_c(),
        )
        assert self._guardian.stdout is not None
        self._news = self._guardian.stdout
        self._output = b""
        self.status: int | None = None
        start = self._news.readline().decode().strip()
        self._watcher = threading.Thread(target=self._watch, daemon=True)
        self._reader = threading.Thread(target=self._read_output, daemon=True)
        self._watcher.start()
        self._reader.start()
        if not start.isdecimal():
            self.close()
            raise InputError(
                f"cannot start {command[0]!r}: {start}. Give an executable and then its "
                f"arguments, such as: {example}"
            )
        self.pid = int(start)

    def _watch(self) -> None:
        with self._news, suppress(ValueError):
            self.status = int(self._news.readline())

    def _read_output(self) -> None:
        assert self._guardian.stderr is not None
        with self._guardian.stderr as pipe:
            while chunk := os.read(pipe.fileno(), 2**16):
                self._output = (self._output + chunk)[-_OUTPUT_BYTES:]

    @property
    def ending(self) -> str | None:
        """How the program ended, or None while it runs."""
        return None if self.status is None else ending_of(self.status)

    @property
    def output(self) -> str:
        """The end of its standard output and error. It is complete after `close`."""
        return self._output.decode(errors="replace")

    def wait(self, timeout_s: float = 30.0) -> int:
        """Return the exit status, or raise TimeoutError if the program runs on."""
        self._watcher.join(timeout_s)
        if self.status is None:
            raise TimeoutError(f"the program was still running after {timeout_s:g} s")
        self.close()
        return self.status

    def _family(self) -> list[psutil.Process]:
        """The program and then its descendants, since it may be only a wrapper."""
        with suppress(psutil.Error):
            if self.status is None:
                return psutil.Process(self._guardian.pid).children(recursive=True)
        return []

    def send_signal(self, number: int) -> None:
        """Signal the program and its descendants."""
        for process in self._family():
            with suppress(psutil.Error):
                process.send_signal(number)

    def activity(self) -> Activity:
        """Return what the liveliest of its processes is doing."""
        seen = {activity_of(process.pid) for process in self._family()}
        if "busy" in seen:
            return "busy"
        return "asleep" if "asleep" in seen else "stopped"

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

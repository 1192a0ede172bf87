"""Starting, signalling and ending node processes on this machine."""

import errno
import json
import os
import queue
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from deploy.analysis import cgroups
from deploy.errors import InputError, RunError
from deploy.processes.activity import Activity, activity_of
from deploy.processes.environment import (
    away_from_ctrl_c,
    has_failed,
    start_child,
    was_killed,
    with_last_words,
)
from protocol.shortages import explained

NODE_MODULES = ("apnode.process", "apnode.hub", "cpunode.process")
_LONGEST_FOLDER = 80
_LOG_TAIL_BYTES = 2**16


@dataclass
class Process:
    """One start of a node. `pid` and `ending` fill in as the news arrives."""

    name: str
    number: int
    pid: int | None = None
    status: int | None = None
    ending: str | None = None

    @property
    def was_killed(self) -> bool:
        return was_killed(self.status or 0)


class Processes(Protocol):
    """The interface of a place where nodes run: this machine, or the hosts of Dask's workers."""

    def start(self, name: str, entry: str, settings: dict[str, Any]) -> Process:
        """Start `main(settings)` of the module `entry` in a new process."""

    def send_signal(self, process: Process, number: int) -> None:
        """Signal a process, unless it has ended."""

    def ended(self) -> list[Process]:
        """Return the processes that have ended since the last call."""

    def activity(self, process: Process) -> Activity:
        """Return what the system shows a process to be doing."""

    def logs(self) -> dict[str, str]:
        """Return the end of each node's log, by name."""

    def close(self) -> None:
        """End every process, and wait until they are gone."""


def chosen_start_method(wanted: str) -> str:
    """Settle `run.start_method`. On macOS, system libraries do not survive a fork."""
    if wanted == "forkserver" and not hasattr(os, "fork"):
        raise InputError('run.start_method: this system cannot fork. Use "spawn" or "auto".')
    if wanted != "auto":
        return wanted
    can_fork = hasattr(os, "fork") and sys.platform != "darwin"
    return "forkserver" if can_fork else "spawn"


def private_folder() -> Path:
    """Make a folder that only this user can enter, with a path short enough for ipc."""
    too_long = len(os.fsencode(tempfile.gettempdir())) > _LONGEST_FOLDER - 20
    base = "/tmp" if too_long and os.access("/tmp", os.W_OK) else None
    return Path(tempfile.mkdtemp(prefix="cellfree-", dir=base))


class ProcessStarter:
    """Starts node processes on this machine, through a supervisor process.

    It implements `Processes`. It owns `folder`, and removes it on `close`.
    """

    def __init__(
        self, folder: Path, start_method: str, preload: tuple[str, ...] = NODE_MODULES
    ) -> None:
        self._folder = folder
        self._started: list[Process] = []
        self._signalled: set[int] = set()
        self._kills_for_memory = cgroups.kills_for_memory()
        self._news: queue.SimpleQueue[dict[str, Any] | None] = queue.SimpleQueue()
        with self._log("supervisor").open("ab") as log:
            self._supervisor = start_child(
                "deploy.processes.supervisor",
                *(start_method, str(folder), str(os.getpid()), *preload),
                stdout=subprocess.PIPE,
                stderr=log,
                **away_from_ctrl_c(),  # The emulator stops the nodes, in order.
            )
        self._reader = threading.Thread(target=self._read_news, daemon=True)
        self._reader.start()

    def _read_news(self) -> None:
        assert self._supervisor.stdout is not None
        with self._supervisor.stdout as lines:
            for line in lines:
                with suppress(ValueError):  # Something else printed while it was imported.
                    self._news.put(dict(json.loads(line)))
        self._news.put(None)

    def start(self, name: str, entry: str, settings: dict[str, Any]) -> Process:
        process = Process(name, len(self._started))
        self._started.append(process)
        job = {"entry": entry, "settings": settings}
        self._command(number=process.number, job=job, log=str(self._log(name)))
        return process

    def send_signal(self, process: Process, number: int) -> None:
        self._signalled.add(process.number)
        self._command(number=process.number, signal=number)

    def _command(self, **fields: Any) -> None:
        assert self._supervisor.stdin is not None
        with suppress(BrokenPipeError):  # `ended` reports the supervisor's death.
            self._supervisor.stdin.write(json.dumps(fields).encode() + b"\n")
            self._supervisor.stdin.flush()

    def ended(self) -> list[Process]:
        ended = []
        while not self._news.empty():
            news = self._news.get()
            if news is None:
                self._news.put(None)
                ending = self._ending("supervisor", self._supervisor.wait())
                raise RunError(
                    explained(f"the process that supervises the nodes has ended: {ending}")
                )
            process = self._started[news["number"]]
            if "pid" in news:
                process.pid = news["pid"]
            else:
                process.status = news["status"]
                process.ending = news.get("error") or self._ending(
                    process.name, news["status"], is_by_us=process.number in self._signalled
                )
                ended.append(process)
        return ended

    def activity(self, process: Process) -> Activity:
        # Until a node has a pid, the supervisor is at work on its start.
        return "stopped" if process.ending else activity_of(process.pid or self._supervisor.pid)

    def _ending(self, name: str, status: int, *, is_by_us: bool = False) -> str:
        """Say how a process ended, with the causes that it could not write in its log."""
        ending = with_last_words(status, self._tail(self._log(name)))
        was_killed_unasked = sys.platform == "linux" and status == -signal.SIGKILL and not is_by_us
        if was_killed_unasked and cgroups.kills_for_memory() > self._kills_for_memory:
            return f"{ending}, when the system was out of memory"
        with suppress(FileNotFoundError):  # A supervisor that ends takes the folder along.
            if has_failed(status) and not shutil.disk_usage(self._folder).free:
                full = OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(self._folder))
                return f"{ending}, and its log may be cut short: {full}"
        return ending

    def _log(self, name: str) -> Path:
        return self._folder / f"{name}.log"

    @staticmethod
    def _tail(path: Path) -> str:
        with suppress(OSError), path.open("rb") as file:
            file.seek(max(0, path.stat().st_size - _LOG_TAIL_BYTES))
            return file.read().decode(errors="replace")
        return ""

    def logs(self) -> dict[str, str]:
        logs = {path.stem: self._tail(path) for path in sorted(self._folder.glob("*.log"))}
        return {name: text for name, text in logs.items() if text}

    def close(self) -> None:
        assert self._supervisor.stdin is not None
        with suppress(BrokenPipeError):
            self._supervisor.stdin.close()
        if sys.platform != "win32":
            self._supervisor.terminate()  # In case a fork of this process holds the pipe open.
        try:
            self._supervisor.wait(timeout=30)
        except subprocess.TimeoutExpired:
            self._supervisor.kill()
            self._supervisor.wait()
        self._reader.join()
        shutil.rmtree(self._folder, ignore_errors=True)

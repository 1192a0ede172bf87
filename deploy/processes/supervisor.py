"""The process that starts a testbed's nodes, and outlives the emulator only to end them.

It takes one JSON command a line on standard input, and reports starts and exits on standard
output. As a fork server it imports the nodes' code once, so that they start fast and share its
memory. Unlike `multiprocessing`, it never imports the user's main script.
"""

import gc
import importlib
import json
import os
import queue
import select
import shutil
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path
from typing import Any

from deploy.processes.child import run_node
from deploy.processes.environment import failure_status, start_child

_POLL_S = 0.02
_IDLE_POLL_S = 0.5


class _Forked:
    """The part of `Popen` that the supervisor uses, for a forked node."""

    def __init__(self, job: dict[str, Any], log: Path, parent_pipe: tuple[int, int]) -> None:
        self.returncode: int | None = None
        with log.open("ab") as file:
            self.pid = os.fork()
            if not self.pid:
                os.dup2(parent_pipe[0], 0)
                os.dup2(file.fileno(), 1)
                os.dup2(file.fileno(), 2)
                os.close(parent_pipe[1])
                signal.signal(signal.SIGTERM, signal.SIG_DFL)
                signal.signal(signal.SIGCHLD, signal.SIG_DFL)
                run_node(**job)

    def poll(self, flags: int | None = None) -> int | None:
        if self.returncode is None:
            pid, status = os.waitpid(self.pid, os.WNOHANG if flags is None else flags)
            self.returncode = os.waitstatus_to_exitcode(status) if pid else None
        return self.returncode

    def wait(self) -> None:
        self.poll(0)

    def send_signal(self, number: int) -> None:
        if self.returncode is None:
            os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


def _spawned(job: dict[str, Any], log: Path) -> subprocess.Popen[bytes]:
    with log.open("ab") as file:
        process = start_child("deploy.processes.child", stdout=file, stderr=file)
    assert process.stdin is not None
    with suppress(BrokenPipeError):
        process.stdin.write(json.dumps(job).encode() + b"\n")
        process.stdin.flush()
    return process


class _Input:
    """Standard input with a timeout. A fork server must have no threads; Windows has no select."""

    def __init__(self) -> None:
        self._chunks: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._pending = b""
        if sys.platform == "win32":
            threading.Thread(target=self._read_all, daemon=True).start()

    def _read_all(self) -> None:
        while chunk := os.read(0, 2**16):
            self._chunks.put(chunk)
        self._chunks.put(b"")

    def lines(self, timeout_s: float) -> list[bytes] | None:
        """Return the complete lines that arrive in time, or None at the end of input."""
        if sys.platform != "win32" and select.select([0], [], [], timeout_s)[0]:
            self._chunks.put(os.read(0, 2**16))
        try:
            chunk = self._chunks.get(block=sys.platform == "win32", timeout=timeout_s)
        except queue.Empty:
            return []
        *lines, self._pending = (self._pending + chunk).split(b"\n")
        return lines if chunk else None


class _Supervisor:
    def __init__(self, forks: bool, emulator_pid: int) -> None:
        self._parent_pipe = os.pipe() if forks else None
        self._emulator_pid = emulator_pid
        self._dismissed = False
        self._one_has_ended = False
        self._nodes: dict[int, _Forked | subprocess.Popen[bytes]] = {}

    def serve(self) -> None:
        commands = _Input()
        while (lines := commands.lines(_POLL_S if self._nodes else _IDLE_POLL_S)) is not None:
            for line in lines:
                if self._orphaned():
                    return
                self._obey(json.loads(line))
            if self._orphaned():
                return
            if self._one_has_ended or sys.platform == "win32":
                self._reap()

    def _reap(self) -> None:
        self._one_has_ended = False
        for number, node in list(self._nodes.items()):
            if (status := node.poll()) is not None:
                del self._nodes[number]
                _report(number=number, status=status)

    def note_an_end(self, *_: object) -> None:
        """Note that a node has ended. Asking at every poll would be slow with a thousand nodes."""
        self._one_has_ended = True

    def dismiss(self, *_: object) -> None:
        self._dismissed = True

    def _orphaned(self) -> bool:
        # End of input is not enough: a process that the emulator forked may hold the pipe open.
        return self._dismissed or (sys.platform != "win32" and os.getppid() != self._emulator_pid)

    def _obey(self, command: dict[str, Any]) -> None:
        number = command["number"]
        if "signal" in command:
            if number in self._nodes:
                self._nodes[number].send_signal(command["signal"])
            return
        job = command["job"] | {"supervisor_pid": os.getpid()}
        log = Path(command["log"])
        try:
            node = _Forked(job, log, self._parent_pipe) if self._parent_pipe else _spawned(job, log)
        except OSError as error:
            reason = f"it could not be started: {error}"
            _report(number=number, status=failure_status(), error=reason)
            return
        self._nodes[number] = node
        _report(number=number, pid=node.pid)

    def end_all(self) -> None:
        for node in self._nodes.values():
            node.kill()
        for node in self._nodes.values():
            node.wait()


def _report(**fields: Any) -> None:
    os.write(1, json.dumps(fields).encode() + b"\n")


def main() -> None:
    """Serve until the emulator closes its pipe or dies. Then end the nodes and remove `folder`."""
    start_method, folder, emulator_pid, *preload = sys.argv[1:]
    supervisor = _Supervisor(start_method == "forkserver", int(emulator_pid))
    signal.signal(signal.SIGTERM, supervisor.dismiss)
    if sys.platform != "win32":
        signal.signal(signal.SIGCHLD, supervisor.note_an_end)
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])  # A mask is inherited.
    try:
        if start_method == "forkserver":
            gc.disable()
            for module in preload:
                getattr(importlib.import_module(module), "before_forking", lambda: None)()
            gc.freeze()  # Or each node's collector would touch, and so copy, the shared pages.
            gc.enable()
        with suppress(BrokenPipeError):
            supervisor.serve()
    finally:
        supervisor.end_all()
        shutil.rmtree(folder, ignore_errors=True)
    os._exit(0)

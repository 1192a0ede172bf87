"""AP processes on the hosts of Dask's workers. Dask only places them; they speak ZeroMQ."""

import queue
import secrets
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from deploy.dask import on_worker
from deploy.dask.client import connect
from deploy.errors import RunError
from deploy.processes.launcher import Process
from protocol.transport import endpoints

_POLL_S = 0.25
_ARRIVAL_TIMEOUT_S = 60


class _Host:
    """One worker. A thread keeps its lease, so a slow worker or an idle caller harms no other."""

    def __init__(self, client: Any, worker: str, start_method: str) -> None:
        self._client, self.worker, self._token = client, worker, secrets.token_hex(16)
        self.commands: queue.SimpleQueue[on_worker.Command | None] = queue.SimpleQueue()
        self.states: dict[int, dict[str, Any]] = {}
        self.failure = ""
        self.thread = threading.Thread(target=self._attend, args=[start_method], daemon=True)
        self.thread.start()

    def call(
        self, function: Callable[..., Any], *arguments: Any, timeout_s: float = on_worker.LEASE_S
    ) -> Any:
        options = {"workers": [self.worker], "callback_timeout": timeout_s}
        answers = self._client.sync(self._run, function, arguments, **options)
        return answers[self.worker]

    async def _run(self, function: Callable[..., Any], arguments: Any, workers: list[str]) -> Any:
        return await self._client.run(function, self._token, *arguments, workers=workers)

    def _attend(self, start_method: str) -> None:
        # Dask reports a lost worker in many ways. All end this thread, and so the lease.
        try:
            self.call(on_worker.arrive, start_method, timeout_s=_ARRIVAL_TIMEOUT_S)
            while None not in (commands := self._next_commands()):
                self.states = self.call(on_worker.exchange, commands)
            self.call(on_worker.leave)
        except Exception as error:
            self.failure = str(error).rstrip(".") or "it does not answer"

    def _next_commands(self) -> list[on_worker.Command | None]:
        commands = []
        with suppress(queue.Empty):
            commands.append(self.commands.get(timeout=_POLL_S))
            while True:
                commands.append(self.commands.get_nowait())
        return commands


class DaskHosts:
    """The `Processes` of Dask's hosts: each new AP goes to the worker that has the fewest."""

    def __init__(self, scheduler: str, start_method: str) -> None:
        self._client: Any = connect(scheduler)
        workers = sorted(self._client.nthreads())  # type: ignore[no-untyped-call]
        self._hosts = [_Host(self._client, worker, start_method) for worker in workers]
        self._running: dict[int, tuple[Process, _Host]] = {}
        self._starts = 0

    def own_address(self) -> str:
        """Return this machine's IP address on the route to the workers."""
        from distributed.comm.addressing import get_address_host
        from distributed.utils import get_ip

        for host in self._hosts:
            name = get_address_host(host.worker)
            if not endpoints.is_local(f"tcp://{f'[{name}]' if ':' in name else name}:0"):
                return str(get_ip(name))  # type: ignore[no-untyped-call]
        return "127.0.0.1"

    def start(self, name: str, entry: str, settings: dict[str, Any]) -> Process:
        alive = [host for host in self._hosts if host.thread.is_alive()]
        if not alive:
            raise RunError(f"no Dask worker is left to run {name}.")
        busy = [host for _, host in self._running.values()]
        process, host = Process(name, self._starts), min(alive, key=busy.count)
        self._starts += 1
        self._running[process.number] = process, host
        host.commands.put(("start", process.number, (name, entry, settings)))
        return process

    def send_signal(self, process: Process, number: int) -> None:
        if process.number in self._running:
            self._running[process.number][1].commands.put(("signal", process.number, number))

    def ended(self) -> list[Process]:
        ended = []
        gone = {host for host in self._hosts if not host.thread.is_alive()}
        for process, host in list(self._running.values()):
            state = host.states.get(process.number, {})
            process.pid, process.status = state.get("pid"), state.get("status")
            process.ending = state.get("ending")
            if process.ending is None and host in gone:
                process.ending = f"its Dask worker {host.worker} is lost ({host.failure})"
            if process.ending is not None:
                ended.append(self._running.pop(process.number)[0])
        return ended

    def logs(self) -> dict[str, str]:
        logs: dict[str, str] = {}
        for host in self._hosts:
            if host.thread.is_alive():
                with suppress(Exception):
                    logs |= host.call(on_worker.logs)
        return logs

    def close(self) -> None:
        for host in self._hosts:
            host.commands.put(None)
        for host in self._hosts:
            host.thread.join(on_worker.LEASE_S + 1)
        self._client.close()

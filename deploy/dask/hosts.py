"""AP processes on the hosts of Dask's workers. Dask only places them; they speak ZeroMQ."""

import math
import queue
import secrets
import threading
from collections.abc import Callable
from concurrent.futures import wait
from contextlib import suppress
from typing import Any

from deploy.dask import on_worker
from deploy.dask.client import connect
from deploy.errors import RunError
from deploy.processes.activity import Activity
from deploy.processes.starter import Process
from protocol.topology.graph import CPU, Topology
from protocol.transport import endpoints

_POLL_S = 0.25
_ANSWER_S = 60
_PARTING_S = 5


class _Host:
    """One worker. A thread keeps its lease, so a slow worker or an idle caller harms no other."""

    def __init__(self, client: Any, worker: str, start_method: str) -> None:
        self._client = client
        self.worker = worker
        self._token = secrets.token_hex(16)
        self.commands: queue.SimpleQueue[on_worker.Command | None] = queue.SimpleQueue()
        self.news = on_worker.News({}, {}, is_overloaded=False)
        self.watched: set[int] = set()
        self.failure = ""
        self._lease: Any = None
        self.thread = threading.Thread(target=self._attend, args=[start_method], daemon=True)
        self.thread.start()

    def call(
        self, function: Callable[..., Any], *arguments: Any, timeout_s: float = _ANSWER_S
    ) -> Any:
        client = self._client
        answer = client.begin(client.run, function, self._token, *arguments, workers=[self.worker])
        for _ in range(round(timeout_s / _POLL_S)):
            if wait([answer], _POLL_S).done:
                return answer.result()[self.worker]
            if self._lease is None or self._lease.status != "finished":
                raise ConnectionError("the scheduler has lost it")
        raise TimeoutError

    def _attend(self, start_method: str) -> None:
        # Dask reports a lost worker in many ways. All end this thread, and so the lease.
        try:
            placed = self._client.scatter({self._token: True}, workers=[self.worker], direct=False)
            self._lease = placed[self._token]
            self.call(on_worker.arrive, start_method)
            while None not in (commands := self._next_commands()):
                watched = self.watched.copy()
                self.watched = set()
                self.news = self.call(on_worker.poll, commands, watched)
            self.call(on_worker.leave)
        except Exception as error:
            self.failure = str(error).rstrip(".") or "it does not answer"
        self._lease = None

    def _next_commands(self) -> list[on_worker.Command | None]:
        commands = []
        with suppress(queue.Empty):
            commands.append(self.commands.get(timeout=_POLL_S))
            while True:
                commands.append(self.commands.get_nowait())
        return commands


class DaskHosts:
    """The `Processes` of Dask's hosts: a node whose worker is lost goes to the least busy."""

    def __init__(self, scheduler: str, start_method: str, topology: Topology) -> None:
        self._client: Any = connect(scheduler)
        workers = sorted(self._client.nthreads())  # type: ignore[no-untyped-call]
        self._hosts = [_Host(self._client, worker, start_method) for worker in workers]
        self._places = placement(topology, len(workers))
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
        process = Process(name, self._starts)
        host = self._hosts[self._places[settings["ap"]]]
        host = host if host in alive else min(alive, key=busy.count)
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
            there = host.news.processes.get(process.number, process)
            vars(process).update(vars(there), number=process.number)
            if process.ending is None and host in gone:
                process.ending = f"its Dask worker {host.worker} is lost ({host.failure})"
            if process.ending is not None:
                ended.append(self._running.pop(process.number)[0])
        return ended

    def activity(self, process: Process) -> Activity:
        if process.number not in self._running:
            return "stopped"
        host = self._running[process.number][1]
        host.watched.add(process.number)
        # A host that gives no answer may be gone, unless it was short of cores when it last did.
        unseen: Activity = "busy" if host.news.is_overloaded else "asleep"
        return host.news.activities.get(process.number, unseen)

    def logs(self) -> dict[str, str]:
        logs: dict[str, str] = {}
        for host in self._hosts:
            if host.thread.is_alive():
                with suppress(Exception):
                    logs |= host.call(on_worker.logs, timeout_s=_PARTING_S)
        return logs

    def close(self) -> None:
        for host in self._hosts:
            host.commands.put(None)
        for host in self._hosts:
            host.thread.join(_PARTING_S)
        self._client.close()


def placement(topology: Topology, workers: int) -> dict[int, int]:
    """Return each node's worker. A subtree that is no more than a fair share stays together.

    Any other node stays with its parent while there is room, so few links cross between hosts.
    """
    share = math.ceil(topology.nodes / workers)
    sizes = [1] * (topology.nodes + 1)
    for node in reversed(topology.below(CPU)):
        sizes[topology.parents[node]] += sizes[node]
    places: dict[int, int] = {}
    loads = [0] * workers

    def largest_last(parent: int) -> list[int]:
        return sorted(topology.children.get(parent, ()), key=lambda node: (sizes[node], -node))

    pending = largest_last(CPU)
    while pending:
        node = pending.pop()
        is_whole = sizes[node] <= share
        group = [node, *topology.below(node)] if is_whole else [node]
        worker = places.get(topology.parents[node])
        if worker is None or loads[worker] + len(group) > share:
            worker = loads.index(min(loads))
        loads[worker] += len(group)
        places |= dict.fromkeys(group, worker)
        pending += [] if is_whole else largest_last(node)
    return places

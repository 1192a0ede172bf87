"""Queues and tables stay bounded.

A table is any dict, list, set or deque that a node's objects hold. They are found by search, so
that one which is added to a node is watched from that day on.
"""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

from pydantic import BaseModel

from apnode.config import NodeConfig
from cellfree.exploring.invariants.base import Invariant, ViolationError
from cellfree.exploring.watched_run import WatchedRun
from cpunode.epoch import Epoch
from cpunode.settings import CpuSettings
from deploy.processes.nodes import liveness_of
from deploy.simulation.sockets import SimulatedRouter
from deploy.simulation.starter import FIRST_PID
from deploy.simulation.system import SocketStep
from protocol import messages as wire
from protocol.topology.graph import Topology
from protocol.transport.sockets import FRONTHAUL_LIMITS

_NAME = "queues and tables stay bounded"
_PACKAGES = ("apnode.", "cpunode.", "protocol.")
_TABLES_OF_WORK = {
    "Batches.open", "Batches._unsent", "CpuNode._orders", "DataPlane.kept_pilots",
    "ApSession._echoes", "Session._echoes",
}  # fmt: skip
"""These are empty when no batch is in flight."""
_ENTRIES_IN_ANY_TABLE = 32
_ENTRIES_FOR_EACH_NODE = 4
_METER_ROWS_FOR_EACH_NODE = 2 * len(wire.MESSAGE_TYPES)


class Table(NamedTuple):
    """The table is `attributes[key]`, which its owner may replace by a new one."""

    name: str
    attributes: dict[str, Any]
    key: str


def tables_of(owner: object, seen: set[int]) -> Iterator[Table]:
    """Yield the tables of an object, and of the objects of ours that it holds."""
    seen.add(id(owner))
    attributes = getattr(owner, "__dict__", {})
    for key, value in attributes.items():
        if isinstance(value, dict | list | set | deque):
            if getattr(value, "maxlen", None) is None:
                yield Table(f"{type(owner).__name__}.{key}", attributes, key)
        elif _is_of_a_node(value) and id(value) not in seen:
            yield from tables_of(value, seen)


def _is_of_a_node(value: object) -> bool:
    """Messages, settings and designs are left out, since they never change."""
    if not type(value).__module__.startswith(_PACKAGES):
        return False
    return not isinstance(value, BaseModel | CpuSettings | Topology | NodeConfig | Epoch)


def unfinished_work(loop: object) -> list[str]:
    """Name the tables in which a node still holds a batch."""
    tables = tables_of(loop, set())
    return [name for name, attributes, key in tables if name in _TABLES_OF_WORK and attributes[key]]


class TablesStayBounded(Invariant):
    """No bound depends on the length of the run."""

    def __init__(self, run: WatchedRun) -> None:
        self._started = run.backend.starter.nodes
        nodes = run.network.nodes
        liveness = liveness_of(run.scenario)
        # Heartbeats pile up at a frozen process until it is given up.
        heartbeats = 2 * round(liveness.lost_after_s / liveness.heartbeat_s)
        self._most_queued = FRONTHAUL_LIMITS.queue_messages + heartbeats
        self._most_entries = _ENTRIES_IN_ANY_TABLE + _ENTRIES_FOR_EACH_NODE * nodes
        self._most_meter_rows = _METER_ROWS_FOR_EACH_NODE * nodes
        self._tables: dict[str, list[tuple[Table, int]]] = {}

    def after_step(self, step: SocketStep) -> None:
        if not step.is_on_the_fronthaul:
            return
        name = step.system.name
        queued = step.socket.longest_queue if isinstance(step.socket, SimulatedRouter) else 0
        if queued > self._most_queued:
            raise ViolationError(_NAME, f"a connection of {name} holds {queued} messages")
        # A new session or epoch brings new objects.
        if name not in self._tables or step.type == wire.EqualizerAck.type:
            loop = self._started[step.system.pid - FIRST_PID].loop
            self._tables[name] = [(table, self._bound(table)) for table in tables_of(loop, set())]
        for (table, attributes, key), bound in self._tables[name]:
            if (size := len(attributes[key] or ())) > bound:
                raise ViolationError(_NAME, f"{table} of {name} has {size} entries")

    def _bound(self, table: Table) -> int:
        if table.name.startswith("Meter."):
            return self._most_meter_rows
        return self._most_queued if table.key == "_inbox" else self._most_entries

"""The bytes metered are the bytes sent."""

from collections import Counter, defaultdict
from collections.abc import Iterable
from typing import Any

from cellfree.exploring.invariants.base import Invariant, ViolationError
from cellfree.result import Result
from deploy.scenario.model import Scenario
from deploy.simulation.sockets import SimulatedRouter
from deploy.simulation.system import FRONTHAUL_ENDPOINT, SocketStep
from protocol import messages as wire
from protocol.emulator import BatchDone, CpuStatus, LinkTraffic

_NAME = "the bytes metered are the bytes sent"
_WAYS = {"sent": "cpu_to_ap", "read": "ap_to_cpu"}
_MEASURES = ("messages", "payload bytes", "wire bytes")
Totals = Counter[tuple[str, str]]
"""By direction and measure."""


def _is_at_a_parents_end(step: SocketStep) -> bool:
    """The CPU binds a socket for its children, and a relay dials each of its own."""
    is_bound = isinstance(step.socket, SimulatedRouter)
    return step.is_on_the_fronthaul and is_bound == (step.socket.endpoint == FRONTHAUL_ENDPOINT)


def _meter_rows(header: dict[str, Any]) -> Iterable[Any] | None:
    """Return the rows of a message with which a node hands over its whole meter."""
    kind = header.get("type")
    if kind == BatchDone.type or (kind == CpuStatus.type and header["synced"]):
        return list(header["meter"])
    return header["rows"] if kind == LinkTraffic.type else None


class MeterIsExact(Invariant):
    """Counts at each parent's sockets, and compares whenever that parent hands over its meter."""

    def __init__(self, scenario: Scenario) -> None:
        self._has_delays = any(fault.action == "delay" for fault in scenario.faults)
        self._unmetered: dict[str, Totals] = defaultdict(Counter)
        self._data_bytes: Counter[str] = Counter()
        """The payload of each type of data message, in the meters that the emulator has read."""
        self._cpus: set[str] = set()

    def after_step(self, step: SocketStep) -> None:
        if _is_at_a_parents_end(step):
            self._count(step)
        elif not step.is_on_the_fronthaul and (rows := _meter_rows(step.header)) is not None:
            if step.verb == "sent":
                self._compare(step.system.name, rows)
            else:
                for _, kind, _, _, _, payload, _ in rows:
                    self._data_bytes[kind] += payload

    def _count(self, step: SocketStep) -> None:
        batch = step.header.get("batch")
        if isinstance(batch, int) and batch >= wire.FIRST_REPLAY:
            return
        sizes = [len(frame) for frame in step.frames]
        framing = sum(2 if size < 256 else 9 for size in sizes)  # ZMTP 3
        amounts = 1, sum(sizes[1:]), sum(sizes) + framing
        for measure, amount in zip(_MEASURES, amounts, strict=True):
            self._unmetered[step.system.name][_WAYS[step.verb], measure] += amount
        if step.socket.endpoint == FRONTHAUL_ENDPOINT:
            self._cpus.add(step.system.name)

    def _compare(self, node: str, rows: Iterable[Any]) -> None:
        unmetered = self._unmetered[node]
        for _, _, way, _, *amounts in rows:
            for measure, amount in zip(_MEASURES, amounts, strict=True):
                unmetered[way, measure] -= amount
        for (way, measure), amount in unmetered.items():
            may_be_held = self._has_delays and way == "ap_to_cpu"  # It is metered when released.
            if amount < 0 or (amount > 0 and not may_be_held):
                error = f"{abs(amount)} {measure} too {'few' if amount > 0 else 'many'}"
                raise ViolationError(_NAME, f"the meter of {node} has {error} in {way}")

    def at_the_end(self, result: Result) -> None:
        if len(self._cpus) > 1:
            return  # The emulator does not count what it reads of a CPU that it knows to be dead.
        for kind in filter(wire.is_data, self._data_bytes):
            traffic = result.fronthaul.messages.get(kind)
            shown = traffic.payload_bytes if traffic else 0
            if shown != self._data_bytes[kind]:
                detail = f"the result has {shown} bytes of {kind}, not {self._data_bytes[kind]}"
                raise ViolationError(_NAME, detail)


class GoodbyesAreHeard(Invariant):
    """When no fault disturbs the end of a run, the CPU reads each node's answer to `shutdown`."""

    def __init__(self) -> None:
        self._unheard: set[int] = set()

    def after_step(self, step: SocketStep) -> None:
        if step.type == wire.Goodbye.type:
            if step.verb == "sent":
                self._unheard.add(step.header["ap"])
            else:
                self._unheard.discard(step.header["ap"])

    def at_the_end(self, result: Result) -> None:
        if self._unheard and not result.partial:
            detail = f"the CPU left without reading the goodbye of node {min(self._unheard)}"
            raise ViolationError(_NAME, detail)

"""Faults on links between two nodes. The parent applies them, and fetches them with a batch."""

from collections.abc import Container, Iterable
from typing import Any

from protocol.emulator import WireFault
from protocol.messages import is_data
from protocol.topology.graph import CPU, Topology

Idle = tuple[tuple[str, str | None], ...]


class RelayFaults:
    """Holds the faults on links below a relay, until that relay fetches them.

    `routes` is the topology in force. The relays among `outside_aps` would ignore a rule.
    """

    def __init__(self, topology: Topology, outside_aps: Container[int]) -> None:
        self.routes = topology
        self._outside_aps = outside_aps
        self._pending: list[WireFault] = []
        self._cut: set[int] = set()
        self._idle: dict[int, Idle] = {}

    def keeps(self, fault: WireFault) -> bool:
        """Take note of a fault. Return whether it is for a relay alone, and not for the CPU."""
        if fault.message is None and fault.ap is not None:
            if fault.action == "cut_off":
                self._cut.add(fault.ap)
            else:
                self._cut.discard(fault.ap)
        elif is_data(fault.message or "") and self._has_a_relay(fault.ap):
            self._pending.append(fault)
            return True
        return False

    def _has_a_relay(self, node: int | None) -> bool:
        return node is not None and self.routes.parents[node] != CPU

    def reroute(self, routes: Topology) -> list[WireFault]:
        """Follow a new topology. Return the faults that are now the CPU's."""
        self.routes = routes
        return self._take(fault for fault in self._pending if not self._has_a_relay(fault.ap))

    def _take(self, faults: Iterable[WireFault]) -> list[WireFault]:
        taken = list(faults)
        self._pending = [fault for fault in self._pending if fault not in taken]
        return taken

    def __bool__(self) -> bool:
        """Whether the relays have any to fetch."""
        return bool(self._pending) or any(map(self._has_a_relay, self._cut))

    def fetch(self, relay: int, children: tuple[int, ...]) -> tuple[dict[str, Any], ...]:
        """Return the cuts of these children's links, and the rules not yet handed over."""
        links = () if relay in self._outside_aps else children
        rules = self._take(fault for fault in self._pending if fault.ap in links)
        self._idle[relay] = self._idle.get(relay, ()) + _named(rules)
        cuts = [WireFault(action="cut_off", ap=child) for child in self._cut.intersection(children)]
        return tuple(fault.model_dump() for fault in (*cuts, *rules))

    def note_idle(self, relay: int, idle: Idle) -> None:
        self._idle[relay] = idle

    def idle(self) -> Idle:
        """Return the action and message type of each rule that has hit nothing yet."""
        return sum(self._idle.values(), _named(self._pending))


def _named(faults: list[WireFault]) -> Idle:
    return tuple((fault.action, fault.message) for fault in faults)

"""Which end of a link gets a fault. A node other than the CPU fetches its own with a batch."""

import itertools
from collections import Counter
from collections.abc import Iterable
from typing import Any

from deploy.emulator.outside_relays import OutsideRelays
from protocol.emulator import IdleFaults, WireFault
from protocol.messages import is_data
from protocol.topology.graph import CPU, Topology

_LIFT = WireFault(action="lift")


def hits_batches(fault: WireFault) -> bool:
    """Return whether a message fault can hit the messages that go from link to link."""
    return is_data(fault.message) if fault.message else fault.direction is not None


class RelayFaults:
    """Holds the faults on links below a relay until they are fetched, and passes on the CPU's.

    `routes` is the topology in force. A node below a relay has its control messages on another
    connection than its batches, so a fault on every type goes both to the CPU and to the relay.
    """

    def __init__(self, topology: Topology, seed: int, outside: OutsideRelays) -> None:
        self.routes = topology
        self._seed = seed
        self._outside = outside
        self._numbers = itertools.count()
        self._pending: list[WireFault] = []
        self._cut: set[int] = set()
        self._idle: dict[int, IdleFaults] = {}
        self._given_twice: list[WireFault] = []
        self._holders: set[int] = set()
        """The nodes that have fetched rules since the last `lift`."""
        self._to_lift: set[int] = set()

    def add(self, fault: WireFault) -> list[WireFault]:
        """Take note of a fault. Return what the CPU is to get."""
        if fault.action == "lift":
            self._lift()
        elif fault.action == "cut_off" and fault.ap is not None:
            self._cut.add(fault.ap)
        elif fault.action == "reconnect" and fault.ap is not None:
            self._cut.discard(fault.ap)
        else:
            fault = fault.model_copy(update={"seed": self._seed, "number": next(self._numbers)})
            if hits_batches(fault) and self._has_a_relay(fault.ap):
                self._pending.append(fault)
                if fault.message is not None:
                    return []
        return [fault]

    def _lift(self) -> None:
        self._to_lift |= {node for node in self._holders if self._outside.can_inject(node, _LIFT)}
        self._holders.clear()
        self._pending.clear()
        self._cut.clear()
        self._idle.clear()
        self._given_twice.clear()

    def _has_a_relay(self, node: int | None) -> bool:
        return node is not None and self.routes.parents[node] != CPU

    def reroute(self, routes: Topology) -> list[WireFault]:
        """Follow a new topology. Return the faults that are now the CPU's, and that it lacks."""
        self.routes = routes
        moved = self._take(fault for fault in self._pending if not self._has_a_relay(fault.ap))
        return _on_one_type(moved)

    def _take(self, faults: Iterable[WireFault]) -> list[WireFault]:
        taken = list(faults)
        self._pending = [fault for fault in self._pending if fault not in taken]
        return taken

    def __bool__(self) -> bool:
        """Whether the nodes have any to fetch."""
        return bool(self._pending or self._to_lift) or any(map(self._has_a_relay, self._cut))

    def fetch(self, node: int, links: tuple[int, ...]) -> tuple[dict[str, Any], ...]:
        """Return the cuts of these links, and the rules for them that are not yet handed over."""
        lifts = [_LIFT] if node in self._to_lift else []
        self._to_lift.discard(node)
        cuts = [WireFault(action="cut_off", ap=link) for link in links if link in self._cut]
        rules = self._take(
            fault
            for fault in self._pending
            if fault.ap in links and self._outside.can_inject(node, fault)
        )
        if rules:
            self._holders.add(node)
            self._idle[node] = self._idle.get(node, ()) + tuple(fault.name for fault in rules)
            self._given_twice += [fault for fault in rules if fault.message is None]
        return tuple(fault.model_dump() for fault in (*lifts, *cuts, *rules))

    def note_idle(self, node: int, idle: IdleFaults) -> None:
        """Take a node's or the CPU's word for which of its faults have hit nothing."""
        self._idle[node] = idle

    def idle(self) -> IdleFaults:
        """Name the faults that have hit nothing yet, at any end that has them."""
        names = Counter(name for node in sorted(self._idle) for name in self._idle[node])
        names -= Counter(fault.name for fault in self._given_twice)
        names += Counter(fault.name for fault in _on_one_type(self._pending))
        return tuple(names.elements())


def _on_one_type(faults: list[WireFault]) -> list[WireFault]:
    return [fault for fault in faults if fault.message is not None]

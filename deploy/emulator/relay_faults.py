"""Which end of a link gets a fault. A node other than the CPU fetches its own with a batch."""

import itertools
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

from deploy.emulator.outside_relays import OutsideRelays
from protocol.emulator import IdleFaults, WireFault
from protocol.messages import is_data
from protocol.topology.graph import CPU, Topology

_LIFT = WireFault(action="lift")


class End(NamedTuple):
    """A tap: a node's end of its children's links or, with `is_child`, of its own link."""

    node: int
    is_child: bool = False


def hits_batches(fault: WireFault) -> bool:
    """Return whether a message fault can hit the messages that go from link to link."""
    return is_data(fault.message) if fault.message else fault.direction is not None


class RelayFaults:
    """Holds the faults on links below a relay until they are fetched, and passes on the CPU's.

    `routes` is the topology in force. A node below a relay has its control messages on another
    connection than its batches, so a fault on every type goes to the CPU as well.
    """

    def __init__(self, topology: Topology, seed: int, outside: OutsideRelays) -> None:
        self.routes = topology
        self._seed = seed
        self._outside = outside
        self._numbers = itertools.count()
        self._pending: list[WireFault] = []
        self._cut: set[int] = set()
        self._idle: dict[End, IdleFaults] = {}
        self._given_twice: list[WireFault] = []
        self._holders: set[End] = set()
        """The ends that have fetched rules since the last `lift`."""
        self._to_lift: set[End] = set()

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
        self._to_lift |= {end for end in self._holders if self._outside.can_inject(end.node, _LIFT)}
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

    def fetch(self, end: End, links: tuple[int, ...]) -> tuple[dict[str, Any], ...]:
        """Return the cuts of these links, and the rules for them that are not yet handed over."""
        lifts = [_LIFT] if end in self._to_lift else []
        self._to_lift.discard(end)
        cuts = [WireFault(action="cut_off", ap=link) for link in links if link in self._cut]
        rules = self._take(
            fault
            for fault in self._pending
            if fault.ap in links and self._outside.can_inject(end.node, fault)
        )
        if rules:
            self._holders.add(end)
            self._idle[end] = self._idle.get(end, ()) + tuple(fault.name for fault in rules)
            self._given_twice += [fault for fault in rules if fault.message is None]
        return tuple(fault.model_dump() for fault in (*lifts, *cuts, *rules))

    def note_idle(self, end: End, idle: IdleFaults) -> None:
        """Take an end's word for which of its faults have hit nothing."""
        self._idle[end] = idle

    def idle(self) -> IdleFaults:
        """Name the faults that have hit nothing yet, at any end that has them."""
        names = Counter(name for end in sorted(self._idle) for name in self._idle[end])
        names -= Counter(fault.name for fault in self._given_twice)
        names += Counter(fault.name for fault in _on_one_type(self._pending))
        return tuple(names.elements())


def _on_one_type(faults: list[WireFault]) -> list[WireFault]:
    return [fault for fault in faults if fault.message is not None]

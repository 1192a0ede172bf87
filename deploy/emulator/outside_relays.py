"""Relays that are someone else's program. Their children tap the links, if they are ours."""

from collections import defaultdict
from collections.abc import Container, Sequence

from deploy.analysis.network import Network
from protocol import emulator
from protocol.codec import MAX_HEADER_BYTES
from protocol.meter import UNKNOWN_LINK, MeterRow
from protocol.topology.graph import Topology
from protocol.wording import name_aps, name_node

_MOST_BYTES_BESIDE_PAYLOAD = MAX_HEADER_BYTES + 1024  # The rest is ample for the framing.


class OutsideRelays:
    """Knows which end of each link is ours, and warns of what a result or a capture lacks.

    `aps` are the external APs that are not `cellfree ap`. That is known once they have joined.
    """

    def __init__(self, network: Network, *, is_captured: bool) -> None:
        self._network = network
        self._is_captured = is_captured
        self.aps = set(network.scenario.run.external_aps)
        self._earlier_aps: set[int] = set()
        """Those that are `cellfree ap` of release 0.2.0 or before."""
        self._untapped: dict[int, set[int]] = defaultdict(set)
        """For each outside relay, the children that it has had and that are not ours either."""
        self._tapped_parents: dict[int, int] = {}
        """For each child that has tapped its own link, the latest parent on that link."""
        self._subtrees: dict[int, set[int]] = {}
        """For each child that taps its own link in this epoch, itself and the nodes below it."""
        self._unneeded: set[int] = set()
        """The outside APs whose meters nothing waits for, since their children all do so."""
        self._impossible_rows: dict[int, MeterRow] = {}

    def note_message(self, message: emulator.FromAp) -> None:
        """Learn from a message whether an external AP is ours, and note impossible meter rows.

        Before it reports, our AP of any release asks for its share, which no other does.
        """
        if message.ap not in self._network.scenario.run.external_aps:
            return
        if isinstance(message, emulator.ShareRequest):
            self.aps.discard(message.ap)
            if message.has_all_faults:
                self._earlier_aps.discard(message.ap)
            else:
                self._earlier_aps.add(message.ap)
        elif isinstance(message, emulator.KnowledgeRequest):
            self.aps.add(message.ap)
        elif isinstance(message, emulator.LinkTraffic) and message.ap in self.aps:
            for row in filter(_has_too_many_bytes, self.rows_that_count(message)):
                self._impossible_rows.setdefault(message.ap, row)

    def is_tapped_by_child(self, child: int, parent: int) -> bool:
        """Return whether a link is metered, captured and faulted at the child's end."""
        return parent in self.aps and child not in self.aps and child not in self._earlier_aps

    def can_inject(self, node: int, fault: emulator.WireFault) -> bool:
        """Return whether a node can apply a fault to a link that it taps."""
        if node in self.aps:
            return False
        return node not in self._earlier_aps or _is_of_the_first_releases(fault)

    def note_epoch(self, parents: Sequence[int | None], routes: Topology) -> None:
        """Follow an epoch's tree. `routes` is the same tree, with the absent nodes too."""
        self._subtrees = {}
        needed = set()
        for child, parent in enumerate(parents):
            if parent is None or parent not in self.aps:
                continue
            if self.is_tapped_by_child(child, parent):
                self._subtrees[child] = {child, *routes.below(child)}
                self._tapped_parents[child] = parent
            else:
                self._untapped[parent].add(child)
                needed.add(parent)
        self._unneeded = self.aps - needed

    def rows_that_count(self, traffic: emulator.LinkTraffic) -> tuple[MeterRow, ...]:
        """Return a relay's rows, less those that its children count themselves.

        An invalid message has no link, and may be one that such a child has damaged and counted.
        """
        relay = traffic.ap
        if relay not in self.aps:
            return traffic.rows
        has_such_a_child = relay in self._tapped_parents.values()

        def is_counted_by_a_child(link: int) -> bool:
            if link == UNKNOWN_LINK:
                return has_such_a_child
            return self.is_tapped_by_child(link, relay)

        return tuple(row for row in traffic.rows if not is_counted_by_a_child(row[0]))

    def meters_due(self, done: emulator.BatchDone, members: Container[int]) -> tuple[int, ...]:
        """Return a node for each meter that a batch must wait for."""
        relays = (relay for relay in done.relays if relay not in self._unneeded)
        children = (
            child
            for child, subtree in self._subtrees.items()
            if child in members and not subtree.isdisjoint(done.answered)
        )
        return *relays, *children

    def warnings(self, unmetered: set[int]) -> list[str]:
        """Say which meters did not come or cannot be true, and which links a capture lacks."""
        impossible = [
            f"the load with headers below AP {relay} is too high: its link_traffic has the row "
            f"{list(row)}, with more wire bytes than so many messages can add to that payload."
            for relay, row in sorted(self._impossible_rows.items())
        ]
        uncaptured = [
            f"the capture lacks the links from AP {relay} to "
            f"{name_aps(sorted(children), self._network.aps)}, because neither end is the "
            "testbed's own. The load in this result does not come from the capture."
            for relay, children in sorted(self._untapped.items())
            if self._is_captured
        ]
        return [*map(self._explain_missing_meter, sorted(unmetered)), *impossible, *uncaptured]

    def _explain_missing_meter(self, node: int) -> str:
        name = name_node(node, self._network.aps)
        if node in self._tapped_parents:
            return (
                f"AP {self._tapped_parents[node]} answered batches for {name}, which reported no "
                "answer of its own. A relay must list in nodes only those that have answered."
            )
        return (
            f"{name} answered batches without a link_traffic, so the load on its children's links "
            "is too low. A relay must send one before each answer."
        )


def _is_of_the_first_releases(fault: emulator.WireFault) -> bool:
    has_later_keys = fault.delay_s is not None or fault.probability is not None or fault.skip > 0
    return fault.message is not None and not has_later_keys


def _has_too_many_bytes(row: MeterRow) -> bool:
    *_, messages, payload_bytes, wire_bytes = row
    return wire_bytes - payload_bytes > messages * _MOST_BYTES_BESIDE_PAYLOAD

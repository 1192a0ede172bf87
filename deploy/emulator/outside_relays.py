"""Relays that are someone else's program. They inject no faults, and add nothing to a capture."""

from collections import defaultdict
from collections.abc import Sequence

from deploy.analysis.network import Network
from protocol import emulator
from protocol.codec import MAX_HEADER_BYTES
from protocol.meter import MeterRow
from protocol.wording import name_aps

_MOST_BYTES_BESIDE_PAYLOAD = MAX_HEADER_BYTES + 1024  # The rest is ample for the framing.


class OutsideRelays:
    """Tracks the relays that are not ours, to warn of what a result or a capture then lacks.

    `aps` are the external APs that are not `cellfree ap`. That is known once they have joined.
    """

    def __init__(self, network: Network, *, is_captured: bool) -> None:
        self._network = network
        self._is_captured = is_captured
        self.aps = set(network.scenario.run.external_aps)
        self._earlier_aps: set[int] = set()
        """Those that are `cellfree ap` of release 0.2.0 or before."""
        self._children: dict[int, set[int]] = defaultdict(set)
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
            for row in filter(_has_too_many_bytes, message.rows):
                self._impossible_rows.setdefault(message.ap, row)

    def can_inject(self, relay: int, fault: emulator.WireFault) -> bool:
        """Return whether a relay can apply a fault to the link to its child."""
        if relay in self.aps:
            return False
        return relay not in self._earlier_aps or _is_of_the_first_releases(fault)

    def note_epoch(self, parents: Sequence[int | None]) -> None:
        for child, parent in enumerate(parents):
            if parent is not None and parent in self.aps:
                self._children[parent].add(child)

    def warnings(self) -> list[str]:
        """Say which of their reports cannot be true, and which links a capture lacks."""
        impossible = [
            f"the load with headers below AP {relay} is too high: its link_traffic has the row "
            f"{list(row)}, with more wire bytes than so many messages can add to that payload."
            for relay, row in sorted(self._impossible_rows.items())
        ]
        return impossible + [
            f"the capture lacks the links from AP {relay} to "
            f"{name_aps(sorted(children), self._network.aps)}, because only the testbed's own "
            "relays record their links. The load in this result does not come from the capture."
            for relay, children in sorted(self._children.items())
            if self._is_captured
        ]


def _is_of_the_first_releases(fault: emulator.WireFault) -> bool:
    has_later_keys = fault.delay_s is not None or fault.probability is not None or fault.skip > 0
    return fault.message is not None and not has_later_keys


def _has_too_many_bytes(row: MeterRow) -> bool:
    *_, messages, payload_bytes, wire_bytes = row
    return wire_bytes - payload_bytes > messages * _MOST_BYTES_BESIDE_PAYLOAD

"""What faults do to the messages on a link. They act at our end, so they reach anyone's node."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgpack

from protocol.codec import MAX_HEADER_BYTES, VERSION, Frames
from protocol.delay_queues import DelayQueues
from protocol.emulator import WireFault
from protocol.errors import ProtocolError
from protocol.fault_rules import FaultRules
from protocol.messages import Message
from protocol.meter import Way

Reading = Message | ProtocolError
Parcel = tuple[bytes, Frames]
"""A peer, and a message's frames."""


class Outcome(NamedTuple):
    """What the faults make of one message: what passes in its place, and the action that hit it.

    `message` is None if it only lets a message pass that has had an outcome before.
    """

    message: Reading | None
    parcel: Parcel
    passing: list[Parcel]
    action: str = ""


class WireFaults:
    """Cut links, the rules of message faults, and the messages that these hold back."""

    def __init__(self) -> None:
        self.rules = FaultRules()
        self.cut: set[int | None] = set()
        self.delayed: DelayQueues[Outcome] = DelayQueues()
        self._overtaken: dict[tuple[int, Way], list[Parcel]] = {}
        self._deadline = math.inf

    @property
    def active(self) -> bool:
        return bool(self.rules or self.cut or self.delayed or self._overtaken)

    def add(self, fault: WireFault) -> None:
        """Apply a fault from now on."""
        if fault.action == "cut_off":
            self.cut.add(fault.ap)
        elif fault.action == "reconnect":
            self.cut.discard(fault.ap)
        elif fault.action == "lift":
            self._lift()
        else:
            self.rules.add(fault)

    def renew(self, faults: Iterable[dict[str, Any]]) -> None:
        """Take the faults that a node has fetched. The emulator repeats a cut while it lasts."""
        self.cut.clear()
        for fields in faults:
            self.add(WireFault(**fields))

    def _lift(self) -> None:
        self.rules = FaultRules()
        self.cut.clear()
        self.delayed.make_all_due()
        for (_, way), parcels in self._overtaken.items():
            for parcel in parcels:
                self.delayed.add(parcel[0], way, Outcome(None, parcel, [parcel]))
        self._overtaken.clear()

    def end_delays_by(self, deadline: float) -> None:
        """Make all that is delayed due at once, and delay nothing more beyond this time."""
        self.delayed.make_all_due()
        self._deadline = deadline

    def apply(self, message: Reading, way: Way, parcel: Parcel, now: float) -> Outcome | None:
        """Return a message's outcome, or None if that has to wait in `delayed`."""
        fault = None
        if isinstance(message, ProtocolError):
            outcome = Outcome(message, parcel, [parcel])
        elif message.ap in self.cut:
            outcome = Outcome(message, parcel, [], "cut_off")
        else:
            fault = self.rules.hit(message, way)
            passing = self._passing(fault, (message.ap, way), parcel)
            outcome = Outcome(message, parcel, passing, fault.action if fault else "")
        peer = parcel[0]
        if fault is not None and fault.delay_s is not None:
            self.delayed.add(peer, way, outcome, min(now + fault.delay_s, self._deadline))
        elif self.delayed.holds(peer, way):
            self.delayed.add(peer, way, outcome)
        else:
            return outcome
        return None

    def _passing(
        self, fault: WireFault | None, link: tuple[int, Way], parcel: Parcel
    ) -> list[Parcel]:
        passing = [parcel]
        match fault:
            case WireFault(action="drop"):
                return []
            case WireFault(action="reorder"):
                self._overtaken.setdefault(link, []).insert(0, parcel)
                return []
            case WireFault(action="duplicate"):
                passing = [parcel, parcel]
            case WireFault(action="corrupt", how=how):
                passing = [(parcel[0], corrupted(parcel[1], how or "garbage"))]
        return passing + self._overtaken.pop(link, [])


def corrupted(frames: Frames, how: str) -> Frames:
    """Return a valid message's frames, damaged in one way."""
    if how == "garbage":
        return [b"\xc1" * len(frames[0]), *frames[1:]]
    if how == "truncate":
        last = max(index for index, frame in enumerate(frames) if len(frame))
        return [*frames[:last], frames[last][: len(frames[last]) // 2]]
    header = msgpack.unpackb(frames[0])
    arrays = list(frames[1:])
    if how == "oversize":
        header["padding"] = bytes(MAX_HEADER_BYTES)
    elif how == "version":
        header["v"] = VERSION + 1
    elif how == "epoch":
        header["epoch"] -= 1
    elif how == "shape":
        maps = (value for value in header.values() if isinstance(value, dict))
        array = next(value for value in maps if isinstance(value.get("shape"), list))
        array["shape"].insert(0, 1)
    else:
        arrays[0] = (b"\xff" * 8 + bytes(arrays[0][8:]))[: len(arrays[0])]
    return [msgpack.packb(header), *arrays]

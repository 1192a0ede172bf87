"""Faults on the wire, applied at the parent's end of a link so that they reach anyone's AP."""

from dataclasses import dataclass

import msgpack

from protocol.codec import MAX_HEADER_BYTES, VERSION, Frames
from protocol.emulator import WireFault
from protocol.messages import Message
from protocol.meter import Way

Parcel = tuple[bytes, Frames]
"""A peer, and a message's frames."""


@dataclass
class _Rule:
    fault: WireFault
    left: int


class WireFaults:
    """Cut links, and rules that each hit the next few messages of one type."""

    def __init__(self) -> None:
        self._rules: list[_Rule] = []
        self.cut: set[int | None] = set()
        self._held: dict[tuple[int, Way], list[Parcel]] = {}

    @property
    def active(self) -> bool:
        return bool(self._rules or self.cut or self._held)

    def idle(self) -> tuple[tuple[str, str | None], ...]:
        """Return the action and message type of each rule that has hit nothing yet."""
        rules = (rule for rule in self._rules if rule.left == rule.fault.count)
        return tuple((rule.fault.action, rule.fault.message) for rule in rules)

    def add(self, fault: WireFault) -> None:
        """Apply a fault from now on."""
        if fault.action == "cut_off":
            self.cut.add(fault.ap)
        elif fault.action == "reconnect":
            self.cut.discard(fault.ap)
        else:
            self._rules.append(_Rule(fault, fault.count))

    def apply(self, message: Message, way: Way, parcel: Parcel) -> tuple[list[Parcel], str]:
        """Return what passes in place of one message, and the action that hit it, if any."""
        if message.ap in self.cut:
            return [], "cut_off"
        fault = self._next_fault(message)
        link = (message.ap, way)
        action = fault.action if fault else ""
        passing = [parcel]
        if action == "drop":
            return [], action
        if action == "reorder":
            self._held.setdefault(link, []).insert(0, parcel)
            return [], action
        if action == "duplicate":
            passing = [parcel, parcel]
        elif fault is not None:
            passing = [(parcel[0], corrupted(parcel[1], fault.how or "garbage"))]
        return passing + self._held.pop(link, []), action

    def _next_fault(self, message: Message) -> WireFault | None:
        for index, rule in enumerate(self._rules):
            if rule.fault.message == message.type and rule.fault.ap in (None, message.ap):
                rule.left -= 1
                if not rule.left:
                    del self._rules[index]
                return rule.fault
        return None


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

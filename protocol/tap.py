"""A parent's end of its links: every message passes the faults, the meter and the capture."""

import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Literal

from protocol import messages as wire
from protocol.codec import Frames, encode
from protocol.errors import ProtocolError
from protocol.faults import WireFaults
from protocol.meter import INVALID_TYPE, NO_BATCH, UNKNOWN_LINK, Meter, Way, wire_bytes

Status = Literal["sent", "gone", "full"]
Recorder = Callable[[float, Way, Frames, int, str], None]
"""It takes a message's time, direction, frames, size on the wire and note."""


@dataclass
class Tap:
    """`is_link` and `is_open` tell the ids and batches that may have rows of their own."""

    curve: bool
    is_link: Callable[[int], bool]
    is_open: Callable[[int], bool]
    on_undecodable: Callable[[bytes, ProtocolError], None]
    recorder: Recorder | None = None
    meter: Meter = field(default_factory=Meter)
    faults: WireFaults = field(default_factory=WireFaults)

    def inbound(self, peer: bytes, frames: Frames) -> Iterator[tuple[bytes, wire.Message]]:
        """Yield the valid messages that pass in place of one that came, each with its peer."""
        message = self._decode(peer, frames)
        if message is None or not self.faults.active:
            self._record(message, "ap_to_cpu", frames)
            if message is not None:
                yield peer, message
            return
        passing, action = self.faults.apply(message, "ap_to_cpu", (peer, frames))
        self._record(message, "ap_to_cpu", frames, action)
        for peer, frames in passing:
            if (message := self._decode(peer, frames)) is not None:
                yield peer, message

    def outbound(
        self, peer: bytes, message: wire.Message, send: Callable[[bytes, Frames], Status]
    ) -> list[tuple[bytes, Status]]:
        """Send what passes in place of one message. Return the sends that failed."""
        parcel = peer, encode(message)
        passing, action = [parcel], ""
        if self.faults.active:
            passing, action = self.faults.apply(message, "cpu_to_ap", parcel)
        if not passing:
            self._record(message, "cpu_to_ap", parcel[1], action, crossed=False)
        failed: list[tuple[bytes, Status]] = []
        now = time.time()  # Once it is sent, a copy that is passed on could be stamped first.
        for index, (to, frames) in enumerate(passing):
            if (status := send(to, frames)) == "sent":
                is_own = not index or frames is parcel[1]
                sent = message if is_own else wire.decode(frames)
                self._record(sent, "cpu_to_ap", frames, action if is_own else "", time_s=now)
            else:
                failed.append((to, status))
        return failed

    def _decode(self, peer: bytes, frames: Frames) -> wire.Message | None:
        try:
            return wire.decode(frames)
        except ProtocolError as error:
            self.on_undecodable(peer, error)
            return None

    def _record(
        self,
        message: wire.Message | None,
        way: Way,
        frames: Frames,
        fault: str = "",
        crossed: bool = True,
        time_s: float | None = None,
    ) -> None:
        size = wire_bytes(frames, curve=self.curve) if crossed else 0
        if crossed:
            kind = INVALID_TYPE if message is None else message.type
            link = message.ap if message is not None and self.is_link(message.ap) else UNKNOWN_LINK
            batch = getattr(message, "batch", NO_BATCH)
            batch = batch if self.is_open(batch) else NO_BATCH
            self.meter.add(link, kind, way, batch, 1, sum(map(len, frames[1:])), size)
        if self.recorder is not None:
            self.recorder(time_s or time.time(), way, frames, size, fault and f"fault: {fault}")

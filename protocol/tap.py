"""A parent's end of its links: every message passes the faults, the meter and the capture."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from protocol import messages as wire
from protocol.capture import EXTENSION_NOTE
from protocol.codec import Frames, encode
from protocol.errors import ProtocolError
from protocol.extensions import Extension
from protocol.faults import WireFaults
from protocol.meter import INVALID_TYPE, NO_BATCH, UNKNOWN_LINK, Meter, Way, wire_bytes
from protocol.transport.sockets import SendStatus
from protocol.transport.system import Clock

Reading = wire.Message | ProtocolError
Recorder = Callable[[float, Way, Frames, int, str], None]
"""It takes a message's time, direction, frames, size on the wire and note."""


@dataclass
class Tap:
    """`is_link` and `is_open` tell the ids and batches that may have rows of their own."""

    clock: Clock
    curve: bool
    is_link: Callable[[int], bool]
    is_open: Callable[[int], bool]
    recorder: Recorder | None = None
    decode: Callable[[Frames], wire.Message] = wire.decode
    meter: Meter = field(default_factory=Meter)
    faults: WireFaults = field(default_factory=WireFaults)

    def read(self, frames: Frames) -> Reading:
        """Return the message, or what is wrong with it."""
        try:
            return self.decode(frames)
        except ProtocolError as error:
            return error

    def inbound(self, peer: bytes, frames: Frames) -> Iterator[tuple[bytes, Frames, Reading]]:
        """Yield what passes in place of one message that came, each with its peer."""
        message = self.read(frames)
        if isinstance(message, ProtocolError) or not self.faults.active:
            self._record(message, "ap_to_cpu", frames)
            yield peer, frames, message
            return
        passing, action = self.faults.apply(message, "ap_to_cpu", (peer, frames))
        damaged = passing[0][1] if action == "corrupt" else None
        self._record(message, "ap_to_cpu", frames, action, damaged=damaged)
        for peer, frames in passing:
            yield peer, frames, self.read(frames)

    def outbound(
        self,
        peer: bytes,
        message: wire.Message | Frames,
        send: Callable[[bytes, Frames], SendStatus],
    ) -> list[tuple[bytes, SendStatus]]:
        """Send what passes in place of one message. Return the sends that failed."""
        parcel = peer, encode(message) if isinstance(message, wire.Message) else message
        own = message if isinstance(message, wire.Message) else self.read(message)
        passing = [parcel]
        action = ""
        if self.faults.active and isinstance(own, wire.Message):
            passing, action = self.faults.apply(own, "cpu_to_ap", parcel)
        if not passing:
            self._record(own, "cpu_to_ap", parcel[1], action, crossed=False)
        failed: list[tuple[bytes, SendStatus]] = []
        now = (
            self.clock.unix_time()
        )  # Once it is sent, a copy that is passed on could be stamped first.
        for index, (to, frames) in enumerate(passing):
            if (status := send(to, frames)) == "sent":
                is_own = not index or frames is parcel[1]
                sent = own if is_own else self.read(frames)
                self._record(sent, "cpu_to_ap", frames, action if is_own else "", time_s=now)
            else:
                failed.append((to, status))
        return failed

    def _record(
        self,
        message: Reading,
        way: Way,
        frames: Frames,
        fault: str = "",
        crossed: bool = True,
        time_s: float | None = None,
        damaged: Frames | None = None,
    ) -> None:
        """The meter takes the frames that crossed, and the capture those that the receiver gets."""
        size = wire_bytes(frames, curve=self.curve) if crossed else 0
        if crossed:
            kind = INVALID_TYPE
            link = UNKNOWN_LINK
            if isinstance(message, wire.Message):
                kind = message.type
                link = message.ap if self.is_link(message.ap) else link
            batch = getattr(message, "batch", NO_BATCH)
            batch = batch if self.is_open(batch) else NO_BATCH
            self.meter.add(link, kind, way, batch, 1, sum(map(len, frames[1:])), size)
        if self.recorder is not None:
            if damaged is not None:
                frames = damaged
                size = wire_bytes(damaged, curve=self.curve)
            notes = _remark_on(message), fault and f"fault: {fault}"
            note = ", ".join(filter(None, notes))
            self.recorder(time_s or self.clock.unix_time(), way, frames, size, note)


def _remark_on(message: Reading) -> str:
    """Say what a capture's reader, who lacks the declarations, could not tell."""
    if not isinstance(message, ProtocolError):
        return EXTENSION_NOTE if isinstance(message, Extension) else ""
    is_foreign = message.type is not None and message.type not in wire.MESSAGE_TYPES
    return str(message) if is_foreign and message.reason != "unknown_type" else ""

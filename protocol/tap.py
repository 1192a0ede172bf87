"""Our end of some links: every message passes the faults, the meter and the capture."""

from collections.abc import Callable
from dataclasses import dataclass, field

from protocol import messages as wire
from protocol.capture import EXTENSION_NOTE
from protocol.codec import Frames, encode
from protocol.errors import ProtocolError
from protocol.extensions import Extension
from protocol.faults import Outcome, Parcel, Reading, WireFaults
from protocol.meter import (
    INVALID_TYPE,
    NO_BATCH,
    UNKNOWN_LINK,
    BlockLengths,
    Meter,
    Way,
    wire_bytes,
)
from protocol.samples.tensor import Tensor
from protocol.transport.sockets import SendStatus
from protocol.transport.system import Clock

Arrival = tuple[bytes, Frames, Reading]
"""A peer, the frames that came from it, and what they hold."""
Send = Callable[[bytes, Frames], SendStatus]
Failures = list[tuple[bytes, SendStatus, Reading]]
"""For each send that failed: the peer, the reason, and the message."""
Recorder = Callable[[float, Way, Frames, int, str], None]
"""It takes a message's time, direction, frames, size on the wire and note."""


@dataclass
class Tap:
    """Stands between a parent and its links. `inbound` is toward the parent.

    `is_link` and `is_open` tell the ids and batches that may have rows of their own. A delayed
    message is metered and captured when it is released. So the loop around a tap waits no longer
    than `wait_s`, and then calls `release_inbound` and `release_outbound`. A replay is the
    emulator's own work, so its messages pass unseen.
    """

    clock: Clock
    curve: bool
    is_link: Callable[[int], bool]
    is_open: Callable[[int], bool]
    recorder: Recorder | None = None
    decode: Callable[[Frames], wire.Message] = wire.decode
    meter: Meter = field(default_factory=Meter)
    faults: WireFaults = field(default_factory=WireFaults)
    _lengths: list[BlockLengths] = field(default_factory=list, init=False)

    def take_lengths(self) -> tuple[BlockLengths, ...] | None:
        """Return the lengths of the `custom` arrays metered since the last call, if any."""
        lengths = tuple(self._lengths)
        self._lengths.clear()
        return lengths or None

    def read(self, frames: Frames) -> Reading:
        """Return the message, or what is wrong with it."""
        try:
            return self.decode(frames)
        except ProtocolError as error:
            return error

    def inbound(self, peer: bytes, frames: Frames) -> list[Arrival]:
        """Return what passes now in place of one message that came."""
        message = self.read(frames)
        if _is_replayed(message):
            return [(peer, frames, message)]
        if not self.faults.active:
            self._record(message, "ap_to_cpu", frames)
            return [(peer, frames, message)]
        outcome = self.faults.apply(message, "ap_to_cpu", (peer, frames), self.clock.now())
        return [] if outcome is None else self._pass_in(outcome)

    def outbound(self, peer: bytes, message: wire.Message | Frames, send: Send) -> Failures:
        """Send what passes now in place of one message. Return the sends that failed."""
        parcel = peer, encode(message) if isinstance(message, wire.Message) else message
        own = message if isinstance(message, wire.Message) else self.read(message)
        if _is_replayed(own):
            status = send(*parcel)
            return [] if status == "sent" else [(peer, status, own)]
        if not self.faults.active:
            return self._pass_out(send, own, parcel, [parcel], "")
        outcome = self.faults.apply(own, "cpu_to_ap", parcel, self.clock.now())
        return [] if outcome is None else self._pass_out(send, *outcome)

    def wait_s(self, longest_s: float) -> float:
        """Return the time until a delayed message is due, or `longest_s` if that is less."""
        if not self.faults.delayed:
            return longest_s
        return min(longest_s, max(0, self.faults.delayed.next_due_at() - self.clock.now()))

    def release_inbound(self) -> list[Arrival]:
        """Return the delayed messages that came, and are now due."""
        due = self.faults.delayed.take_due("ap_to_cpu", self.clock.now())
        return [arrival for outcome in due for arrival in self._pass_in(outcome)]

    def release_outbound(self, send: Send) -> Failures:
        """Send the delayed messages that are now due. Return the sends that failed."""
        due = self.faults.delayed.take_due("cpu_to_ap", self.clock.now())
        return [failure for outcome in due for failure in self._pass_out(send, *outcome)]

    def _pass_in(self, outcome: Outcome) -> list[Arrival]:
        message, (_, frames), passing, action = outcome
        if message is not None:
            damaged = passing[0][1] if action == "corrupt" else None
            self._record(message, "ap_to_cpu", frames, action, damaged=damaged)
        return [(peer, frames, self.read(frames)) for peer, frames in passing]

    def _pass_out(
        self, send: Send, own: Reading | None, parcel: Parcel, passing: list[Parcel], action: str
    ) -> Failures:
        failed: Failures = []
        now = self.clock.unix_time()  # Once it is sent, a copy passed on could be stamped first.
        for index, (to, frames) in enumerate(passing):
            is_own = not index or frames is parcel[1]
            message = own if is_own and own is not None else self.read(frames)
            if (status := send(to, frames)) == "sent":
                self._record(message, "cpu_to_ap", frames, action if is_own else "", time_s=now)
            else:
                failed.append((to, status, message))
        if own is not None and action and len(failed) == len(passing):
            self._record(own, "cpu_to_ap", parcel[1], action, crossed=False)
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
            if batch != NO_BATCH and link != UNKNOWN_LINK:
                for value in vars(message).values():
                    if type(value) is Tensor and value.lengths is not None:
                        self._lengths.append((link, batch, value.lengths))
        if self.recorder is not None:
            if damaged is not None:
                frames = damaged
                size = wire_bytes(damaged, curve=self.curve)
            notes = _remark_on(message), fault and f"fault: {fault}"
            note = ", ".join(filter(None, notes))
            self.recorder(time_s or self.clock.unix_time(), way, frames, size, note)


def _is_replayed(message: Reading) -> bool:
    return isinstance(message, wire.BatchMessage) and message.batch >= wire.FIRST_REPLAY


def _remark_on(message: Reading) -> str:
    """Say what a capture's reader, who lacks the declarations, could not tell."""
    if not isinstance(message, ProtocolError):
        return EXTENSION_NOTE if isinstance(message, Extension) else ""
    is_foreign = message.type is not None and message.type not in wire.MESSAGE_TYPES
    return str(message) if is_foreign and message.reason != "unknown_type" else ""

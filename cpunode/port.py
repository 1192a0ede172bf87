"""The CPU's end of the fronthaul: its socket, with the meter, the capture and the faults."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cpunode.node import CpuNode
from cpunode.settings import CpuSettings
from protocol.capture import CaptureWriter
from protocol.codec import Frames
from protocol.emulator import Captured, WireFault
from protocol.errors import ProtocolError, RunError
from protocol.meter import Way
from protocol.tap import Tap
from protocol.transport.sockets import Router


class FronthaulPort:
    """Moves messages between a ROUTER socket and the CPU's state machine."""

    def __init__(self, router: Router, node: CpuNode, settings: CpuSettings) -> None:
        self._router, self._node, self._capture_path = router, node, settings.capture
        self.tap = Tap(
            curve=settings.keys is not None,
            is_link=lambda ap: ap < settings.topology.nodes,
            is_open=lambda batch: batch in node.batches,
            on_undecodable=node.undecodable,
            recorder=self._record if settings.capture else None,
        )
        for fault in settings.faults:
            self.tap.faults.add(WireFault(**fault))
        path = Path(settings.capture) if settings.capture else None
        with self._writing_capture():
            self._capture = path and CaptureWriter(path, payloads=settings.capture_payloads)

    def receive_one(self) -> bool:
        """Hand the next waiting message to the node. Return whether there was one."""
        parcel = self._router.receive()
        if parcel is None:
            return False
        for peer, message in self.tap.inbound(*parcel):
            self._node.receive(peer, message)
        return True

    def send_all(self) -> None:
        """Send what the node has to say, and tell it of peers that have gone."""
        while outgoing := self._node.take_messages():
            gone = set()
            for peer, message in outgoing:
                for to, status in self.tap.outbound(peer, message, self._router.send):
                    if status == "gone":
                        gone.add(to)
                    else:
                        detail = f"{message.type} for AP {message.ap}"
                        self._node.drops.add(ProtocolError("queue_full", detail))
            for peer in gone:
                self._node.disconnected(peer)

    def record_from_afar(self, message: Captured) -> None:
        """Capture a message that crossed a link between two other nodes."""
        time_s, way, kept, sizes, wire_bytes, note = message.record
        self._record(time_s, way, [*kept, *map(bytes, sizes[len(kept) :])], wire_bytes, note)

    def _record(self, time_s: float, way: Way, frames: Frames, size: int, note: str) -> None:
        if self._capture:
            with self._writing_capture():
                self._capture.write(time_s, way, frames, size, note)

    def flush_capture(self) -> None:
        """Make the capture readable up to now."""
        if self._capture:
            with self._writing_capture():
                self._capture.flush()

    @contextmanager
    def _writing_capture(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RunError(
                f"cannot write {self._capture_path}: {error.strerror}. Free some space, or "
                "capture headers only. The capture opens up to this point."
            ) from None

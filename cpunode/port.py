"""The CPU's end of the fronthaul: its socket, with the meter, the capture and the faults."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from cpunode.node import CpuNode, CpuSettings
from protocol import messages as wire
from protocol.capture import CaptureWriter
from protocol.codec import Frames, encode
from protocol.emulator import WireFault
from protocol.errors import ProtocolError, RunError
from protocol.faults import WireFaults
from protocol.meter import INVALID_TYPE, NO_BATCH, UNKNOWN_LINK, Meter, Way, wire_bytes
from protocol.transport.sockets import Router


class FronthaulPort:
    """Moves messages between a ROUTER socket and the CPU's state machine."""

    def __init__(self, router: Router, node: CpuNode, settings: CpuSettings) -> None:
        self._router, self._node, self._aps = router, node, settings.aps
        self._curve, self._capture_path = settings.keys is not None, settings.capture
        self.meter, self.faults = Meter(), WireFaults()
        for fault in settings.faults:
            self.faults.add(WireFault(**fault))
        path = Path(settings.capture) if settings.capture else None
        with self._writing_capture():
            self._capture = path and CaptureWriter(path, payloads=settings.capture_payloads)

    def receive_one(self) -> bool:
        """Hand the next waiting message to the node. Return whether there was one."""
        parcel = self._router.receive()
        if parcel is None:
            return False
        peer, frames = parcel
        message = self._decode(peer, frames)
        if message is None or not self.faults.active:
            self._record(message, "ap_to_cpu", frames)
            if message is not None:
                self._node.receive(peer, message)
            return True
        passing, action = self.faults.apply(message, "ap_to_cpu", parcel)
        self._record(message, "ap_to_cpu", frames, action)
        for peer, frames in passing:
            if (message := self._decode(peer, frames)) is not None:
                self._node.receive(peer, message)
        return True

    def _decode(self, peer: bytes, frames: Frames) -> wire.Message | None:
        try:
            return wire.decode(frames)
        except ProtocolError as error:
            self._node.undecodable(peer, error)
            return None

    def send_all(self) -> None:
        """Send what the node has to say, and tell it of peers that have gone."""
        while outgoing := self._node.take_messages():
            gone = set()
            for peer, message in outgoing:
                parcel = peer, encode(message)
                passing, action = [parcel], ""
                if self.faults.active:
                    passing, action = self.faults.apply(message, "cpu_to_ap", parcel)
                if not passing:
                    self._record(message, "cpu_to_ap", parcel[1], action, crossed=False)
                for index, (to, frames) in enumerate(passing):
                    status = self._router.send(to, frames)
                    if status == "sent":
                        is_own = not index or frames is parcel[1]
                        sent = message if is_own else wire.decode(frames)
                        self._record(sent, "cpu_to_ap", frames, action if is_own else "")
                    elif status == "gone":
                        gone.add(to)
                    else:
                        detail = f"{message.type} for AP {message.ap}"
                        self._node.drops.add(ProtocolError("queue_full", detail))
            for peer in gone:
                self._node.disconnected(peer)

    def _record(
        self,
        message: wire.Message | None,
        way: Way,
        frames: Frames,
        fault: str = "",
        crossed: bool = True,
    ) -> None:
        size = wire_bytes(frames, curve=self._curve) if crossed else 0
        if crossed:
            kind = INVALID_TYPE if message is None else message.type
            link = message.ap if message is not None and message.ap < self._aps else UNKNOWN_LINK
            batch = getattr(message, "batch", NO_BATCH)
            batch = batch if batch in self._node.batches else NO_BATCH
            self.meter.add(link, kind, way, batch, 1, sum(map(len, frames[1:])), size)
        if self._capture:
            with self._writing_capture():
                self._capture.write(time.time(), way, frames, size, fault and f"fault: {fault}")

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

"""The socket loop of the process at the CPU's end of the fronthaul."""

from collections.abc import Callable, Collection, Iterable
from contextlib import closing
from typing import Any, ClassVar

from cpunode.recording import Recording
from cpunode.settings import CpuSettings
from protocol import emulator
from protocol.codec import Encodable, Frames, encode
from protocol.errors import Drops, ProtocolError
from protocol.messages import Message
from protocol.tap import Arrival, Failures
from protocol.transport import endpoints
from protocol.transport.keys import Credentials
from protocol.transport.sockets import FRONTHAUL_LIMITS
from protocol.transport.system import Socket, System

GOODBYE_TIMEOUT_S = 2.0
MESSAGES_BETWEEN_CHORES = 64
_BRISK_NODES = 100
"""A chore goes through all members, so beyond this many it is done less often."""


class CpuLoop:
    """Serves the APs on one socket, and takes the emulator's orders on another.

    Our CPU and the proxy for an outside one both run in it. `is_open` tells the batches in flight,
    and `drops` is where dropped messages are counted.
    """

    name: ClassVar[str]

    def __init__(
        self, settings: CpuSettings, system: System, is_open: Callable[[int], bool], drops: Drops
    ) -> None:
        self._settings = settings
        self._drops = drops
        keys = settings.keys
        self._system = system
        self._router = system.router(settings.bind, FRONTHAUL_LIMITS, keys)
        self._recording = Recording(settings, system, is_open)
        self._tap = self._recording.tap
        self._emulator = system.dealer(
            endpoints.dialled(settings.air),
            emulator.EMULATOR_LIMITS,
            keys and Credentials(keys.secret, (keys.public,)),
        )
        busy = encode(emulator.CpuStatus(waiting_for="the CPU to finish computing"))
        self._beacon = system.beacon(
            lambda: self._emulator.send(busy), lambda: settings.liveness.heartbeat_s
        )
        self._stop: tuple[emulator.Sync, float] | None = None
        self._gone: set[bytes] = set()
        """The peers whose connection a send has found closed. Their last words may lie unread."""

    def _sockets(self) -> list[Socket]:
        """Return the sockets to wait on."""
        return [self._router, self._emulator]

    def _serve(self, ready: Collection[Socket]) -> None:
        """Take in some of what has come on the sockets other than the emulator's."""
        raise NotImplementedError

    def _take_in(self, arrivals: list[Arrival]) -> None:
        """Act on messages from the APs, which have passed the tap."""
        raise NotImplementedError

    def _obey(self, order: Encodable) -> None:
        """Do the node's own part of what the emulator says."""
        raise NotImplementedError

    def _part_from(self, peers: set[bytes]) -> None:
        """Act on closed connections, from which all has been read."""
        raise NotImplementedError

    def _tick(self, elapsed_s: float) -> None:
        raise NotImplementedError

    def _waiting_for(self) -> str:
        raise NotImplementedError

    def _have_all_left(self) -> bool:
        raise NotImplementedError

    def run(self) -> None:
        """Serve until the emulator says stop, and the APs have left or their time is up."""
        with closing(self._recording):
            self._serve_until_stopped()
        self._beacon.stop()
        self._emulator.close(linger_s=1)
        self._close()
        self._system.close()

    def _serve_until_stopped(self) -> None:
        self._system.log(self.name, f"listening on {self._router.endpoint}")
        heartbeat_s = self._settings.liveness.heartbeat_s
        chore_s = min(heartbeat_s / 4, 0.1 * max(1, self._settings.topology.nodes / _BRISK_NODES))
        ticked = reported = self._system.now()
        while self._stop is None or not (self._have_all_left() or ticked > self._stop[1]):
            wait_s = 0 if self._gone and self._gone_and_heard() else self._tap.wait_s(chore_s)
            with self._beacon.lock:
                ready = self._system.readable(self._sockets(), wait_s)
            if self._emulator in ready:
                self._obey_the_emulator()
            self._serve(ready)
            if self._tap.faults.delayed:
                self._take_in(self._tap.release_inbound())
                self._note_failures(self._tap.release_outbound(self._router.send))
            if self._gone and not self._router.has_message and (gone := self._gone_and_heard()):
                self._gone -= gone
                self._part_from(gone)
            now = self._system.now()
            if now - ticked >= chore_s:
                self._tick(now - ticked)
                ticked = now
                is_due = now - reported >= heartbeat_s
                self._report(always=is_due)
                reported = now if is_due else reported
        self._report(synced=self._stop[0].number, always=True)

    def _gone_and_heard(self) -> set[bytes]:
        """Return the closed connections whose last words no delay holds back."""
        delayed = self._tap.faults.delayed
        return {peer for peer in self._gone if not delayed.holds(peer, "ap_to_cpu")}

    def _close(self) -> None:
        """Close the sockets other than the emulator's."""
        self._router.close()

    def _obey_the_emulator(self) -> None:
        while True:
            with self._beacon.lock:
                frames = self._emulator.receive()
            if frames is None:
                return
            match message := emulator.decode_at_node(frames):
                case emulator.WireFault():
                    self._tap.faults.add(message)
                case emulator.Captured():
                    self._recording.record_from_afar(message)
                case emulator.Sync(stop=False):
                    self._report(synced=message.number, always=True)
                case emulator.Sync():
                    now = self._system.now()
                    self._stop = message, now + GOODBYE_TIMEOUT_S
                    self._tap.faults.end_delays_by(now + GOODBYE_TIMEOUT_S / 2)
                    self._obey(message)
                case _:
                    self._obey(message)

    def _pass_down(self, peer: bytes, message: Message | Frames) -> None:
        """Send our own message to a node, or the frames of an outside CPU."""
        if failures := self._tap.outbound(peer, message, self._router.send):
            self._note_failures(failures)

    def _note_failures(self, failures: Failures) -> None:
        for peer, status, message in failures:
            if status == "gone":
                self._gone.add(peer)
            elif isinstance(message, Message):
                self._drops.add(ProtocolError("queue_full", f"{message.type} for AP {message.ap}"))
            else:
                self._drops.add(ProtocolError("queue_full", "an invalid message"))

    def _publish(self, output: Iterable[dict[str, Any] | emulator.BatchDone]) -> None:
        for item in output:
            if isinstance(item, emulator.BatchDone):
                metered = {"meter": self._tap.meter.take(), "lengths": self._tap.take_lengths()}
                self._tell(item.model_copy(update=metered))
            else:
                words = " ".join(f"{name}={value}" for name, value in item.items())
                self._system.log(self.name, words[:300])
                self._tell(emulator.CpuStatus(events=(item,)))

    def _report(self, *, always: bool, synced: int = 0) -> None:
        for refusal in self._router.refusals():
            self._drops.add(refusal)
        drops = tuple(self._drops.take_new())
        self._recording.flush()
        if always or drops:
            self._tell(
                emulator.CpuStatus(
                    drops=drops,
                    meter=tuple(self._tap.meter.take()) if synced else (),
                    idle_faults=self._tap.faults.rules.idle(),
                    waiting_for=self._waiting_for(),
                    synced=synced,
                )
            )

    def _tell(self, message: Encodable) -> None:
        with self._beacon.lock:
            self._emulator.send(encode(message))

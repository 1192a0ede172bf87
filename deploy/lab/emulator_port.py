"""The lab's socket: what the nodes tell it, and what it knows as a result."""

import json
from collections import Counter
from collections.abc import Iterable

from deploy.analysis.network import Network
from deploy.analysis.spans import EpochRecord
from deploy.lab.air_service import AirService
from deploy.lab.batches import BatchTracker
from deploy.lab.events import Event, EventLog
from deploy.lab.scorer import Scorer
from protocol import emulator
from protocol.codec import Encodable, Frames, encode
from protocol.errors import ProtocolError
from protocol.messages import SHARED_PILOTS
from protocol.transport.sockets import Router

_MESSAGES_AT_A_TIME = 64
_MOST_DROP_EVENTS = 1000


class EmulatorPort:
    """Answers the APs, and keeps the lab's picture of the CPU up to date."""

    def __init__(self, network: Network, router: Router, scorer: Scorer, log: EventLog) -> None:
        self._network, self._router, self._scorer, self._log = network, router, scorer, log
        self.air = AirService(network)
        self.batches = BatchTracker(network, scorer)
        self.dropped: Counter[str] = Counter()
        self.idle_faults: tuple[tuple[str, str | None], ...] = ()
        self._drop_events = 0
        self.endpoint = ""
        self.expect_cpu("")

    def expect_cpu(self, token: str) -> None:
        """Forget the CPU, and listen only to the one that brings this token."""
        self._token = token
        self._cpu: bytes | None = None
        self.joined: dict[int, int] = {}
        """The pid of each member."""
        self.epoch: EpochRecord | None = None
        self.cpu_silent_s = 0.0
        self.cpu_waits_for = ""
        self.synced = 0

    @property
    def cpu_ready(self) -> bool:
        return self._cpu is not None

    def tell_cpu(self, message: Encodable) -> None:
        """Send to the CPU. If it has just died, its successor is brought up to date instead."""
        if self._cpu is not None:
            self._router.send(self._cpu, encode(message))

    def attend(self, timeout_s: float) -> None:
        """Handle the messages that are waiting, or the first to come in time."""
        for refusal in self._router.refusals():
            self._count_drops("emulator", [(refusal.reason, 1, refusal.detail)])
        for _ in range(_MESSAGES_AT_A_TIME):
            parcel = self._router.receive(timeout_s)
            if parcel is None:
                return
            timeout_s, open_batches = 0, len(self.batches)
            try:
                self._handle(*parcel)
            except ProtocolError as error:
                self._count_drops("emulator", [(error.reason, 1, error.detail)])
            if len(self.batches) < open_batches:
                return  # There is credit to hand out.

    def _handle(self, peer: bytes, frames: Frames) -> None:
        message = emulator.decode_at_lab(frames)
        if isinstance(message, emulator.FromAp):
            if (reply := self._serve_ap(message)) is not None:
                self._router.send(peer, encode(reply))
        elif isinstance(message, emulator.CpuReady) and message.token == self._token:
            self._cpu, self.endpoint = peer, message.endpoint
            self._log.add("cpu_started", pid=message.pid, endpoint=message.endpoint)
        elif peer == self._cpu:
            self.cpu_silent_s = 0
            if isinstance(message, emulator.BatchDone):
                self.batches.count(message.meter)
                self.batches.finish(message)
            elif isinstance(message, emulator.CpuStatus):
                self._take_status(message)

    def _serve_ap(self, message: emulator.FromAp) -> Encodable | None:
        if message.ap >= self._network.aps:
            raise ProtocolError("unknown_ap", f"{message.type} of AP {message.ap}")
        if isinstance(message, emulator.ApDrops):
            self._count_drops(f"AP {message.ap}", message.drops)
        elif isinstance(message, emulator.Heard | emulator.Transmission) and (
            blocks := self.batches.awaited_blocks(message.batch, message.ap)
        ):
            self.batches.hear(message.batch, message.ap, *self.air.radiated(message, blocks))
        return self.air.answer(message)

    def _take_status(self, status: emulator.CpuStatus) -> None:
        self.batches.count(status.meter)
        self._count_drops("CPU", status.drops)
        self.cpu_waits_for = status.waiting_for
        if status.synced:
            self.synced, self.idle_faults = status.synced, status.idle_faults
        for event in status.events:
            self._take_event(json.loads(json.dumps(event)))

    def _take_event(self, event: Event) -> None:
        if event["event"] == "ap_joined":
            self.joined[event["ap"]] = event["pid"]
            self.batches.links.repeats_pilots[event["ap"]] = SHARED_PILOTS not in event["options"]
        elif event["event"] == "ap_lost":
            del self.joined[event["ap"]]
            self.batches.stop_awaiting(event["ap"])
        elif event["event"] == "epoch_started":
            fields = {name: value for name, value in event.items() if name != "event"}
            self.epoch = self._scorer.start_epoch(EpochRecord(**fields))
            event["design_s"] = self.epoch.design_s
        self._log.add(**event)

    def _count_drops(self, node: str, drops: Iterable[tuple[str, int, str]]) -> None:
        """Count dropped messages. All are counted; only the first many become events."""
        for reason, count, detail in drops:
            self.dropped[reason] += count
            self._drop_events += 1
            if self._drop_events <= _MOST_DROP_EVENTS:
                self._log.add(
                    "message_dropped", node=node, reason=reason, count=count, detail=detail
                )

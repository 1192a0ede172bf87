"""The CPU as a state machine: messages, orders and elapsed time in; messages and results out."""

import time
from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from cpunode.batches import Batches
from cpunode.exchanges import EXCHANGES, DataPlane, Epoch
from cpunode.membership import Liveness, Member, Membership
from protocol import messages as wire
from protocol.emulator import TYPES_FROM_AN_AP, BatchDone, RunBatch, Silences
from protocol.errors import Drops, ProtocolError
from protocol.printable import printable
from protocol.reports import unpack_report
from protocol.transport.keys import Credentials
from radio.arrays import stacked
from radio.design import Design
from radio.interface import AirInterface
from radio.pipeline import Designer, DesignSettings
from radio.reports import REPORTS, Report

Event = dict[str, Any]
CLOSED, SAID_GOODBYE = "its connection closed", "it said goodbye"


@dataclass(frozen=True)
class CpuSettings:
    """All that the CPU is told. It holds no channel: those come over the fronthaul."""

    bind: str
    air: str
    token: str
    keys: Credentials | None
    seed: int
    aps: int
    antennas: int
    interface: dict[str, Any]
    format: str
    design: DesignSettings
    liveness: Liveness
    min_aps: int
    first_epoch: int = 1
    report_block: int = 0
    faults: tuple[dict[str, Any], ...] = ()
    capture: str | None = None
    capture_payloads: bool = False


class CpuNode:
    """Keeps an epoch designed for the APs that are present, and runs orders within it.

    An epoch ends when its members or their statistics change. Its batches finish first, so
    nothing is ever fused across epochs. No epoch starts before the first `use_statistics_of`.
    """

    def __init__(self, settings: CpuSettings) -> None:
        interface = AirInterface.from_announced(settings.interface)
        data = interface.symbol_source(settings.seed, "downlink")
        self._plane = DataPlane(interface, settings.antennas, settings.format, data)
        self._designer, self._min_aps = Designer(settings.design, interface), settings.min_aps
        welcome = interface.announced() | {"scheme": settings.design.scheme, "air": settings.air}
        welcome |= {"antennas": settings.antennas, "format": settings.format}
        self._membership = Membership(settings.aps, welcome, settings.liveness, self._on_lost)
        self.batches = Batches(self._membership)
        self._report_kind = self._designer.scheme.report_kind
        self._reports: dict[int, Report] = {}
        self._reported_blocks: dict[int, int] = {}
        self._report_block = settings.report_block
        self._orders: deque[RunBatch] = deque()
        self._epoch: Epoch | None = None
        self._next_epoch = settings.first_epoch
        self._unacknowledged: set[int] = set()
        self._announcement: Event | None = None
        self._started = self._closing = False
        self._outdated = self._newcomers = False
        self._output: list[Event | BatchDone] = []
        self.drops = Drops()

    def take_messages(self) -> list[tuple[bytes, wire.Message]]:
        """Return the messages to send, each with its peer."""
        messages, self._membership.outbox = self._membership.outbox, []
        return messages

    def take_output(self) -> list[Event | BatchDone]:
        """Return the events and finished batches since the last call, in order."""
        output, self._output = self._output, []
        return output

    def use_statistics_of(self, block: int) -> None:
        """Design, from now on, for the APs' statistics as of this block."""
        self._started = True
        if block != self._report_block:
            self._report_block, self._outdated = block, True
            self._announcement = None
            self._unacknowledged.clear()
            for ap in self._membership.members:
                self._ask_for_report(ap)
        self._proceed()

    def order(self, order: RunBatch) -> None:
        """Queue a batch. It will finish exactly once."""
        self._orders.append(order)
        self._proceed()

    def shut_down(self) -> None:
        """Tell every AP that the run is over. `closed` turns true when all have left."""
        self._closing = True
        for ap in self._membership.members:
            self._membership.request(ap, wire.Shutdown)

    @property
    def closed(self) -> bool:
        return self._closing and not self._membership.members

    def tick(self, elapsed_s: float) -> None:
        """Let wall time pass."""
        self._membership.tick(elapsed_s)
        self._proceed()

    def silences(self) -> Silences:
        """Return the silences that the lab is to judge."""
        return self._membership.silences()

    def give_up_on(self, ap: int) -> None:
        """Take the lab's word that an AP's silence has no excuse."""
        self._membership.remove_if_silent(ap)
        self._proceed()

    def disconnected(self, peer: bytes) -> None:
        """Note that a peer's connection has closed."""
        for member in list(self._membership.members.values()):
            if member.peer == peer:
                self._membership.remove(member.ap, CLOSED)
        self._proceed()

    def waiting_for(self) -> str:
        """Say what holds the work up, or nothing."""
        for member in self._membership.members.values():
            if member.request is not None:
                return f"AP {member.ap} to answer {member.request.type}"
        if owing := self.batches.waiting_for():
            return f"AP {min(owing)} to answer a batch"
        if len(self._reports) < self._min_aps:
            return f"APs to join ({len(self._reports)} of at least {self._min_aps} are here)"
        return ""

    def receive(self, peer: bytes, message: wire.Message) -> None:
        """Take in one message. One that breaks a rule is only counted."""
        try:
            if not isinstance(message, wire.Hello):
                self._dispatch(self._membership.sender(peer, message), message)
            elif self._membership.admit(peer, message):
                if self._closing:
                    self._membership.request(message.ap, wire.Shutdown)
                else:
                    self._ask_for_report(message.ap)
        except ProtocolError as error:
            # At the end, a failed send can tell of an AP's exit before its last words are read.
            if not (self._closing and error.reason == "not_joined"):
                self.drops.add(error.about(message.ap, message.type))
        self._proceed()

    def undecodable(self, peer: bytes, error: ProtocolError) -> None:
        """Count what was not a message. A peer of another version is told which one this is."""
        if error.type in TYPES_FROM_AN_AP:
            error.detail += " on the fronthaul. Send it to the emulator, at welcome.air"
        self.drops.add(error)
        if error.reason == "wrong_version":
            refusal = wire.Refuse(ap=0, session=0, reason="wrong_version", detail=error.detail)
            self._membership.outbox.append((peer, refusal))

    def _dispatch(self, member: Member, message: wire.Message) -> None:
        match message:
            case wire.BatchMessage():
                self._require_current(message.epoch, message)
                self.batches.accept(message)
            case wire.Heartbeat():
                self._membership.echo(member, message.probe)
                self.batches.give_up(member.ap, before_probe=message.probe)
            case wire.Statistics() | wire.MomentsReport():
                self._take_report(member, message)
            case wire.EqualizerAck():
                self._require_current(message.epoch, message)
                if not isinstance(member.request, wire.EqualizerUpdate):
                    raise ProtocolError("duplicate", f"equalizer_ack of AP {member.ap}")
                member.request = None
                self._unacknowledged.discard(member.ap)
            case wire.Goodbye():
                why = f": {printable(message.reason, 300)}" if message.reason else ""
                self._membership.remove(member.ap, SAID_GOODBYE + why)
            case _:
                raise ProtocolError("unexpected", f"the CPU does not receive {message.type}")

    def _require_current(self, epoch: int, message: wire.Message) -> None:
        current = self._epoch and self._epoch.number
        if epoch != current:
            raise ProtocolError("stale_epoch", f"{message.type}.epoch is {epoch}, not {current}")

    def _ask_for_report(self, ap: int) -> None:
        self._membership.request(
            ap, wire.ReportRequest, block=self._report_block, kind=self._report_kind
        )

    def _take_report(self, member: Member, message: wire.Statistics | wire.MomentsReport) -> None:
        name = f"{message.type} of AP {member.ap}"
        if message.type != self._report_kind:
            raise ProtocolError("unexpected", f"{name} in place of {self._report_kind}")
        if message.block != self._report_block:
            raise ProtocolError(
                "late", f"{name} as of block {message.block}, not {self._report_block}"
            )
        if not isinstance(member.request, wire.ReportRequest):
            raise ProtocolError("duplicate", name)
        arrays = unpack_report(message, self._plane.interface.ues, self._plane.antennas)
        report = REPORTS[message.type](**arrays)
        try:
            report.check()
        except ValueError as error:
            raise ProtocolError("bad_value", f"{message.type}: {error}") from None
        member.request = None
        if member.ap not in self._reports:
            self._newcomers = True
            facts = {"ap": member.ap, "pid": member.pid, "options": member.options}
            self._output.append({"event": "ap_joined", **facts})
        self._reports[member.ap], self._reported_blocks[member.ap] = report, message.block

    def _on_lost(self, ap: int, reason: str) -> None:
        self.batches.give_up(ap)
        self._unacknowledged.discard(ap)
        had_joined = self._reports.pop(ap, None) is not None
        if had_joined and self._epoch is not None and ap in self._epoch.design.aps:
            self._outdated = True
        if not self._closing:
            name = "ap_lost" if had_joined else "join_failed"
            self._output.append({"event": name, "ap": ap, "reason": reason})

    def _proceed(self) -> None:
        """Do whatever has become possible."""
        self._collect()
        if not self._started or self._closing or self._unacknowledged:
            return
        # An epoch that lost an AP while it was being installed is made again without newcomers,
        # and serves the waiting orders first. So APs that keep failing cannot starve the rest.
        survivors = None
        if self._announcement is not None and self._outdated:
            survivors = set(self._announcement["aps"]) & set(self._reports)
        elif self._announcement is not None:
            self._output.append(self._announcement)
            self._start_orders()
        self._announcement = None
        if self._epoch is not None and not self._outdated and not self._newcomers:
            self._start_orders()
        elif not self.batches:
            self._redesign(survivors)

    def _collect(self) -> None:
        self._output += self.batches.finished
        self.batches.finished.clear()

    def _start_orders(self) -> None:
        assert self._epoch is not None
        exchanges = EXCHANGES[self._designer.scheme.carries]
        while self._orders:
            order = self._orders.popleft()
            self.batches.start(exchanges[order.direction](self._plane, self._epoch, order))
        self._collect()

    def _redesign(self, preferred: set[int] | None) -> None:
        reports = self._reports
        if len(reports) < self._min_aps or any(
            self._reported_blocks[ap] != self._report_block for ap in reports
        ):
            return
        if preferred is not None and len(preferred) >= self._min_aps:
            reports = {ap: reports[ap] for ap in preferred}
        began = time.perf_counter()
        design = self._design(reports)
        if design is None:
            suspect = max(reports, key=lambda ap: _largest_value(reports[ap]))
            self._membership.remove(suspect, "no design could be computed with its report")
            return
        options = {ap: self._membership.members[ap].options for ap in reports}
        self._epoch = Epoch(self._next_epoch, design, options)
        self._next_epoch += 1
        self._outdated, self._newcomers = False, len(reports) < len(self._reports)
        self._unacknowledged = set(reports)
        self._announcement = {
            "event": "epoch_started",
            "epoch": self._epoch.number,
            "aps": design.aps.tolist(),
            "report_block": self._report_block,
            "design_s": time.perf_counter() - began,
        }
        for row, ap in enumerate(design.aps.tolist()):
            fields = self._epoch.equalizer_fields(row)
            self._membership.request(ap, wire.EqualizerUpdate, epoch=self._epoch.number, **fields)

    def _design(self, reports: dict[int, Report]) -> Design | None:
        aps = sorted(reports)
        try:
            with np.errstate(over="raise", invalid="raise"):
                return self._designer.design(np.array(aps), stacked([reports[ap] for ap in aps]))
        except (np.linalg.LinAlgError, FloatingPointError):
            return None


def _largest_value(report: Report) -> float:
    """By this the cause of an overflow is found."""
    return max(float(np.abs(values).max()) for values in (report.gains, *vars(report).values()))

"""A node's work for one CPU: epochs, and the batches that pass through it."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, Protocol

from protocol import messages as wire
from protocol.codec import most_blocks
from protocol.errors import ProtocolError
from protocol.member.duty import Duty
from protocol.member.trips import TRIPS, Trip, Workplace
from protocol.payloads import Array, Payloads
from protocol.relay.batches import Exchange
from protocol.relay.children import Children

REMEMBERED_BATCHES = 256


class Ports(Protocol):
    """A node's links to other nodes."""

    window: int | None

    def listen(self, request: wire.Listen, air: str) -> tuple[str, str | None]:
        """Open the socket that a parent dials. Return its endpoint and any public key."""

    def rewire(self, parent_key: str | None, children: Sequence[wire.Child]) -> None:
        """Admit this parent, and keep links to these children alone."""

    def on_time(self, request: wire.BatchMessage) -> Array | None:
        """Return which nodes' blocks the modelled links let through, (B, nodes), unless all."""


class Session:
    """Each method raises ProtocolError, or leaves what is to be sent in `outbox`."""

    def __init__(self, welcome: wire.Welcome, label_bits: int, carries: str, ports: Ports) -> None:
        self._welcome, self._carries, self._ports = welcome, carries, ports
        self._payloads = Payloads.of(vars(welcome), label_bits)
        self._sender: dict[str, Any] = {"ap": welcome.ap, "session": welcome.session}
        self.outbox: list[wire.Message] = []
        self._place: Workplace | None = None
        self._epoch = 0
        self._parent: int | None = None
        self.children = Children(welcome.ap, (), self.outbox, self._answer)
        self._served: deque[tuple[str, int]] = deque(maxlen=REMEMBERED_BATCHES)
        self._echoes: deque[tuple[list[Exchange], wire.Heartbeat]] = deque()
        self._since_probe_s = 0.0

    def report(self, request: wire.ReportRequest) -> None:
        """Answer a `report_request`."""
        raise ProtocolError("unexpected", "a hub has nothing to report")

    def _workplace(self, duty: Duty) -> Workplace:
        raise NotImplementedError

    def listen(self, request: wire.Listen) -> None:
        """Get ready for a parent, and tell the CPU where."""
        endpoint, key = self._ports.listen(request, self._welcome.air)
        self.outbox.append(wire.Listening(**self._sender, endpoint=endpoint, key=key))

    def install(self, update: wire.EqualizerUpdate) -> None:
        """Enter the epoch. One that is already installed is acknowledged again."""
        if update.epoch < max(self._epoch, 1):
            detail = f"equalizer of epoch {update.epoch} in {self._epoch}"
            raise ProtocolError("stale_epoch", detail)
        if update.epoch > self._epoch:
            place = self._workplace(Duty.of(update, self._payloads, carries=self._carries))
            if place.station.needs_filter and update.filter is None:
                raise ProtocolError("malformed", "equalizer.filter is needed with this scheme")
            self._place, self._epoch, self._parent = place, update.epoch, update.parent_id
            links, probe = update.children or (), self.children.probe
            self.children = Children(
                update.ap, links, self.outbox, self._answer, self._ports.window
            )
            self.children.probe = probe  # An echo of the last epoch must prove nothing in this one.
            self._ports.rewire(update.parent_key, links)
        self.outbox.append(wire.EqualizerAck(**self._sender, epoch=update.epoch))

    def serve(self, request: wire.BatchMessage) -> None:
        """Start on one batch, once, in the current epoch."""
        if self._place is None or request.epoch != self._epoch:
            raise ProtocolError("stale_epoch", f"{request.type} of epoch {request.epoch}")
        if (request.type, request.batch) in self._served:
            raise ProtocolError("duplicate", f"{request.type} of batch {request.batch}")
        payloads, place, kind = self._payloads, self._place, TRIPS.get(type(request))
        if request.blocks > most_blocks(payloads.ues, payloads.antennas, self._welcome.tau_c):
            raise ProtocolError("oversized", f"{request.type} for {request.blocks} blocks")
        if kind is None or request.parent != self._parent or request.batch in self.children.batches:
            raise ProtocolError("unexpected", f"this node does not take {request.type} now")
        if kind.carries != self._carries:  # A test may ask any AP for either kind of row.
            place = replace(place, duty=Duty.of(place.duty.update, payloads, carries=kind.carries))
        on_time = self._ports.on_time(request) if place.duty.update.children else None
        self.children.batches.start(kind(place, request, on_time))
        self._served.append((request.type, request.batch))

    def work_ahead(self) -> None:
        """Use the wait for the children."""
        for trip in self.children.batches.open.values():
            assert isinstance(trip, Trip)
            trip.work_ahead()

    def _answer(self, trip: Trip) -> None:
        nodes = trip.nodes if trip.place.duty.update.children else None
        fields = self._sender | trip.batch_fields | trip.answer
        self.outbox.append(trip.reply(**fields, parent=self._parent, nodes=nodes))

    def from_child(self, message: wire.Message) -> None:
        self.children.receive(message, self._epoch)

    def prune(self, message: wire.Prune) -> None:
        if message.epoch == self._epoch:
            self.children.prune(message.lost)

    def echo(self, probe: wire.Heartbeat) -> None:
        """The parent's probe takes its turn after the batches that came before it."""
        before = list(self.children.batches.open.values()) if probe.parent == self._parent else []
        if before:
            self._echoes.append((before, probe))
        self.outbox.append(probe.model_copy(update={"probe": 0}) if before else probe)

    def tick(self, elapsed_s: float) -> None:
        """Let time pass."""
        self._since_probe_s = self._since_probe_s + elapsed_s if self.children.batches else 0
        if self._since_probe_s >= self._welcome.heartbeat_s:
            self._since_probe_s = 0
            for child in self.children.ask_after(self._welcome.heartbeat_s):
                self.outbox.append(wire.Unreachable(**self._sender, epoch=self._epoch, child=child))

    def take_messages(self) -> list[wire.Message]:
        """Return what is to be sent, with the echoes whose turn has come."""
        still_open = self.children.batches.open.values()
        while self._echoes and not any(trip in still_open for trip in self._echoes[0][0]):
            self.outbox.append(self._echoes.popleft()[1])
        messages = self.outbox.copy()
        self.outbox.clear()
        return messages

"""The CPU as a state machine: messages, orders and elapsed time in; messages and results out."""

import time
from collections import deque
from typing import Any

from cpunode import downlink, uplink
from cpunode.batch_handler import CpuBatchHandler, DataPlane
from cpunode.design import ReportStore
from cpunode.epoch import Epoch
from cpunode.membership import Member, Membership
from cpunode.settings import CpuSettings
from protocol import messages as wire
from protocol.emulator import (
    TYPES_FROM_AN_AP,
    BatchDone,
    Positions,
    Reconfigure,
    RunBatch,
    Silences,
)
from protocol.errors import Drops, EndpointError, ProtocolError
from protocol.extensions import Extension
from protocol.payloads import Payloads
from protocol.relay.batches import Batches
from protocol.round_trips import RoundTrips
from protocol.topology.graph import CPU
from protocol.transport.endpoints import require_dialable
from protocol.wording import name_node, printable
from radio.designer import Designer
from radio.phy.frame import Direction
from radio.phy.interface import AirInterface
from radio.runtime.users_codec import UsersCodec

Event = dict[str, Any]
CLOSED = "its connection closed"
SAID_GOODBYE = "it said goodbye"
_CONTROL_ANSWERS = (wire.Statistics, wire.MomentsReport, wire.Listening, wire.EqualizerAck)

_HANDLERS: dict[tuple[str, bool], dict[Direction, type[CpuBatchHandler]]] = {
    ("streams", False): {
        "uplink": uplink.SoftEstimatesUplink,
        "downlink": downlink.SymbolsDownlink,
    },
    ("streams", True): {"uplink": uplink.SequentialUplink, "downlink": downlink.SequentialDownlink},
    ("samples", False): {"uplink": uplink.RawSamplesUplink, "downlink": downlink.PrecodedDownlink},
}
"""By what a scheme's links carry, and whether error covariances go with it."""


def farewell(goodbye: wire.Goodbye) -> str:
    """Return the reason for the loss of an AP that has left."""
    return SAID_GOODBYE + (f": {printable(goodbye.reason, 300)}" if goodbye.reason else "")


class CpuNode:
    """Keeps an epoch designed for the nodes that are present, and runs orders within it.

    An epoch ends when its members or their statistics change. Its batches finish first, so
    nothing is ever fused across epochs. No epoch starts before the first `use_statistics_of`.
    """

    def __init__(self, settings: CpuSettings) -> None:
        designer = self._adopt(settings)
        self._membership = Membership(
            self._topology.nodes,
            self._welcome,
            settings.liveness,
            self._on_lost,
            lambda node: self._settings.needs(node, self._reports.designer),
        )
        self.batches = Batches(
            self._membership, lambda done: self._output.append(done.outcome()), settings.window
        )
        self._reports = ReportStore(designer, self._plane.payloads.antennas, settings.report_block)
        self._ue_positions: Positions = None
        self._joined: set[int] = set()
        self._renewing: set[int] = set()
        """The joined nodes that an update has sent to open a new session, until they are back."""
        self._orders: deque[RunBatch] = deque()
        self._epoch: Epoch | None = None
        self._next_epoch = settings.first_epoch
        self._pruned: dict[int, tuple[int, ...]] = {}
        self._unacknowledged: set[int] = set()
        self._announcement: Event | None = None
        self._started = self._closing = False
        self._outdated = self._newcomers = False
        self._output: list[Event | BatchDone] = []
        self.drops = Drops()

    def _adopt(self, settings: CpuSettings) -> Designer:
        interface = AirInterface.from_announced(settings.welcome)
        data = interface.symbol_source(settings.seed, "downlink")
        payloads = Payloads.of(settings.welcome, data.bits, UsersCodec)
        designer = Designer(settings.design, interface, RoundTrips(payloads))
        self._settings = settings
        self._topology = settings.topology
        self._welcome = settings.welcome | interface.announced() | {"air": settings.air}
        self._plane = DataPlane(interface, designer.scheme, payloads, data)
        self._handlers = _HANDLERS[designer.scheme.carries, designer.scheme.sends_covariance]
        return designer

    def take_messages(self) -> list[tuple[bytes, wire.Message]]:
        """Return the messages to send, each with its peer."""
        messages = self._membership.outbox
        self._membership.outbox = []
        return messages

    def take_output(self) -> list[Event | BatchDone]:
        """Return the events and finished batches since the last call, in order."""
        output = self._output
        self._output = []
        return output

    def use_statistics_of(self, block: int, ue_positions: Positions = None) -> None:
        """Design, from now on, for the APs' statistics as of this block, and these positions."""
        self._started = True
        self._ue_positions = ue_positions
        if block != self._reports.block:
            self._reports.block = block
            self._abandon_the_epoch()
        self._proceed()

    def reconfigure(self, order: Reconfigure) -> None:
        """Take an update's settings, and start an epoch with them. No batch may be open."""
        self._reports.designer = self._adopt(self._settings.updated(order.settings))
        self._reports.block = order.block
        self._ue_positions = order.ue_positions
        if order.renews_sessions:
            self._membership.renew_sessions(self._welcome)
            self._renewing = self._joined.copy()
        self._abandon_the_epoch()
        self._proceed()

    def _abandon_the_epoch(self) -> None:
        """Stop installing any epoch, and ask for the reports that the next one lacks."""
        self._outdated = True
        self._announcement = None
        self._unacknowledged.clear()
        for member in self._membership.members.values():
            is_settled = member.ap in self._joined and member.ap not in self._renewing
            if is_settled and not self._owes_a_report(member.ap):
                member.request = None
            elif not member.is_dismissed and not isinstance(member.request, wire.Listen):
                self._ask_for_report(member.ap)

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
        """Whether the run is over and every node has left."""
        return self._closing and not self._membership.members

    def tick(self, elapsed_s: float) -> None:
        """Let wall time pass."""
        probe = self._membership.probe
        self._membership.tick(elapsed_s)
        if self._membership.probe != probe:
            for parent in self._pruned:
                self._prune(parent)
        self._proceed()

    def silences(self) -> Silences:
        """Return the silences that the emulator is to judge."""
        return self._membership.silences()

    def give_up_on(self, ap: int) -> None:
        """Take the emulator's word that an AP's silence has no excuse."""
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
            if member.is_dismissed:
                return f"{self._name(member.ap)} to open a new session"
            if member.request is not None:
                return f"{self._name(member.ap)} to answer {member.request.type}"
        if owing := self.batches.waiting_for():
            return f"{self._name(min(owing))} to answer a batch"
        if (here := self._topology.aps_among(self._joined)) < self._settings.min_aps:
            return f"APs to join ({here} of at least {self._settings.min_aps} are here)"
        return ""

    def _name(self, node: int) -> str:
        return name_node(node, self._topology.aps)

    def receive(self, peer: bytes, message: wire.Message) -> None:
        """Take in one message. One that breaks a rule is only counted."""
        try:
            if isinstance(message, Extension):
                raise ProtocolError("unknown_type", "it is declared, but our CPU has no use for it")
            if not isinstance(message, wire.Hello):
                self._dispatch(self._membership.sender(peer, message), message)
            elif self._membership.admit(peer, message):
                self._greet(message.ap)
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

    def _greet(self, node: int) -> None:
        if self._closing:
            self._membership.request(node, wire.Shutdown)
        elif self._topology.relays(node):
            kept = "payloads" if self._settings.capture_payloads else "headers"
            capture = self._settings.capture and kept
            external_aps = self._settings.external_above(node) or None
            self._membership.request(node, wire.Listen, capture=capture, external_aps=external_aps)
        else:
            self._ask_for_report(node)

    def _dispatch(self, member: Member, message: wire.Message) -> None:
        match message:
            case _ if member.is_dismissed and not isinstance(message, wire.Goodbye):
                pass  # It was sent before the node heard of its dismissal.
            case _ if message.link_parent is not None:
                raise ProtocolError("unexpected", f"{message.type} for a parent came to the CPU")
            case wire.BatchMessage():
                self._require_current(message.epoch, message)
                self.batches.accept(message)
            case wire.Heartbeat():
                self._membership.echo(member, message.probe)
                self.batches.give_up(member.ap, before_probe=message.probe)
            case _ if self._closing and isinstance(message, _CONTROL_ANSWERS):
                pass  # The shutdown has taken the place of its request.
            case wire.Statistics() | wire.MomentsReport():
                self._reports.take(
                    message, is_awaited=isinstance(member.request, wire.ReportRequest)
                )
                self._join(member)
            case wire.Listening():
                self._take_endpoint(member, message)
            case wire.Unreachable():
                self._require_current(message.epoch, message)
                self._expel_if_a_child(member.ap, message.child)
            case wire.EqualizerAck():
                self._require_current(message.epoch, message)
                if not isinstance(member.request, wire.EqualizerUpdate):
                    raise ProtocolError("duplicate", f"equalizer_ack of AP {member.ap}")
                member.request = None
                self._unacknowledged.discard(member.ap)
            case wire.Goodbye():
                self._membership.remove(member.ap, farewell(message))
            case _:
                raise ProtocolError("unexpected", f"the CPU does not receive {message.type}")

    def _require_current(self, epoch: int, message: wire.Message) -> None:
        current = self._epoch and self._epoch.number
        if epoch != current:
            raise ProtocolError("stale_epoch", f"{message.type}.epoch is {epoch}, not {current}")

    def _owes_a_report(self, node: int) -> bool:
        """A sleeping AP reports only when it joins, since the protocol has every AP do so."""
        return node not in self._topology.without_antennas and not self._reports.has_current(node)

    def _ask_for_report(self, ap: int) -> None:
        block = self._reports.block
        kind = self._reports.kind
        self._membership.request(ap, wire.ReportRequest, block=block, kind=kind)

    def _take_endpoint(self, member: Member, message: wire.Listening) -> None:
        if not isinstance(member.request, wire.Listen):
            raise ProtocolError("duplicate", f"listening of AP {member.ap}")
        try:
            require_dialable(message.endpoint)
        except EndpointError as error:
            raise ProtocolError("bad_value", f"listening.endpoint: {error}") from None
        if self._settings.keys and message.key is None:
            raise ProtocolError("malformed", "listening.key is needed with CURVE")
        member.endpoint = message.endpoint
        member.key = message.key
        if member.ap < self._topology.aps:
            self._ask_for_report(member.ap)
        else:
            self._join(member)

    def _join(self, member: Member) -> None:
        member.request = None
        self._renewing.discard(member.ap)
        if member.ap not in self._joined:
            self._joined.add(member.ap)
            self._newcomers = True
            facts = {"ap": member.ap, "pid": member.pid, "options": member.options}
            self._output.append({"event": "ap_joined", **facts})

    def _expel_if_a_child(self, parent: int, child: int) -> None:
        assert self._epoch is not None
        if self._epoch.parents.get(child) != parent or not self._is_in_the_epoch(child):
            return
        if self._membership.is_cut_from_parent(member := self._epoch.members[child]):
            self._membership.expel(
                child,
                f"its parent, {self._name(parent)}, cannot reach it at {member.endpoint}. Open "
                "that port between the hosts, or give `cellfree ap` --listen and --advertise",
            )

    def _is_in_the_epoch(self, node: int) -> bool:
        """Whether its present session is the one that the epoch was designed with."""
        member = self._membership.members.get(node)
        return (
            member is not None
            and self._epoch is not None
            and self._epoch.members.get(node) is member
        )

    def _on_lost(self, node: int, reason: str) -> None:
        had_joined = node in self._joined
        if not self._closing:
            name = "ap_lost" if had_joined else "join_failed"
            self._output.append({"event": name, "ap": node, "reason": reason})
        self._joined.discard(node)
        self._renewing.discard(node)
        self._reports.forget(node)
        self._unacknowledged.discard(node)
        self.batches.give_up(node)
        if had_joined and self._epoch is not None and node in self._epoch.parents:
            self._outdated = True
            if (parent := self._epoch.parents[node]) != CPU:
                self._pruned[parent] = (*self._pruned.get(parent, ()), node)
                self._prune(parent)

    def _prune(self, parent: int) -> None:
        """It has no answer, so it goes again with each probe while a batch may wait for it."""
        if self.batches and self._epoch is not None and self._is_in_the_epoch(parent):
            lost = self._pruned[parent]
            self._membership.send(parent, wire.Prune, epoch=self._epoch.number, lost=lost)

    def _proceed(self) -> None:
        """Do whatever has become possible."""
        if not self._started or self._closing or self._unacknowledged or self._renewing:
            return
        # An epoch that lost a node while it was being installed is made again without newcomers,
        # and serves the waiting orders first. So nodes that keep failing cannot starve the rest.
        survivors = None
        if self._epoch is not None and self._announcement is not None and self._outdated:
            survivors = self._joined.intersection(self._epoch.parents)
        elif self._announcement is not None:
            self._output.append(self._announcement)
            self._start_orders()
        self._announcement = None
        if self._epoch is not None and not self._outdated and not self._newcomers:
            self._start_orders()
        elif not self.batches and not any(map(self._owes_a_report, self._joined)):
            self._redesign(survivors)

    def _start_orders(self) -> None:
        assert self._epoch is not None
        while self._orders:
            order = self._orders.popleft()
            kind = self._handlers[order.direction]
            self.batches.start(kind(self._plane, self._epoch, order))

    def _redesign(self, preferred: set[int] | None) -> None:
        topology = self._topology
        least = self._settings.min_aps
        nodes = preferred if preferred and topology.aps_among(preferred) >= least else self._joined
        if topology.aps_among(nodes) < least:
            return
        began = time.perf_counter()
        parents = topology.repaired(nodes)
        context = self._settings.context(self._reports.block, self._ue_positions)
        if (design := self._reports.design(parents, topology.without_antennas, context)) is None:
            suspect = self._reports.suspect(parents.keys() - topology.without_antennas)
            self._membership.remove(suspect, "no design could be computed with its report")
            return
        members = {node: self._membership.members[node] for node in parents}
        self._epoch = epoch = Epoch(self._next_epoch, design, parents, members, topology.asleep)
        self._next_epoch += 1
        self._outdated = False
        self._newcomers = len(nodes) < len(self._joined)
        self._unacknowledged = set(parents)
        self._pruned = {}
        design_s = time.perf_counter() - began
        self._announcement = epoch.announcement(self._settings, self._reports.block, design_s)
        for node in parents:
            fields = epoch.equalizer_fields(node)
            self._membership.request(node, wire.EqualizerUpdate, epoch=epoch.number, **fields)

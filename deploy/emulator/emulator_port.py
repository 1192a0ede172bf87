"""The emulator's socket, on which the APs ask about the air and the CPU reports its work."""

import json
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress

from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from deploy.emulator.air_service import AirService
from deploy.emulator.batches import BatchTracker
from deploy.emulator.drops import DropLog
from deploy.emulator.events import Event, EventLog
from deploy.emulator.outside_relays import OutsideRelays
from deploy.emulator.relay_faults import End, RelayFaults
from deploy.processes.activity import is_overloaded
from deploy.scenario.model import codecs_of
from deploy.scoring.intervals import EpochRecord
from deploy.scoring.scorer import Scorer
from protocol import emulator
from protocol import messages as wire
from protocol.codec import Encodable, Frames, encode
from protocol.errors import Drop, ProtocolError
from protocol.meter import INVALID_TYPE, UNKNOWN_LINK, MeterRow
from protocol.options import SHARED_PILOTS
from protocol.topology.graph import CPU
from protocol.transport.system import RouterSocket
from protocol.wording import name_node, printable
from radio.phy.symbol_buffer import SymbolBufferWriter

_MESSAGES_AT_A_TIME = 64
_LONGEST_ERROR = 2000
_FROM_ANY_NODE = (
    emulator.ApDrops,
    emulator.Captured,
    emulator.LinkRequest,
    emulator.LinkTraffic,
    emulator.ParentLinkRequest,
    emulator.ParentLinkTraffic,
)
_OVERLOADED = (
    ", though this machine is overloaded and may have starved it or the CPU: if so, raise "
    "run.lost_after_s"
)


class EmulatorPort:
    """Answers the APs, and keeps the emulator's picture of the CPU up to date."""

    def __init__(
        self,
        network: Network,
        router: RouterSocket,
        scorer: Scorer,
        log: EventLog,
        symbol_buffer: SymbolBufferWriter,
        *,
        is_captured: bool,
    ) -> None:
        self._network = network
        self._router = router
        self._scorer = scorer
        self._log = log
        self.air = AirService(network, symbol_buffer.address)
        self.outside_relays = OutsideRelays(network, is_captured=is_captured)
        self.relay_faults = RelayFaults(
            network.topology, network.scenario.seed, self.outside_relays
        )
        self.batches = BatchTracker(scorer, self.relay_faults, symbol_buffer)
        self.drops = DropLog(log, network.scenario.run.external_aps, lambda ap: ap in self.joined)
        self._faults_for_the_cpu: list[emulator.WireFault] = []
        self.joins: Counter[int] = Counter()
        self.options: dict[int, Sequence[str]] = {}
        """What each node listed when it last joined."""
        self.endpoint = ""
        """Where the APs connect."""
        self.cpu_endpoint = ""
        """Where an outside CPU connects."""
        self.codec_failure: str | None = None
        """The first error of a user's codec at any node."""
        self.expect_cpu("")

    def switch_to(self, plan: Plan) -> None:
        """Play the air and the links of an update's plan from now on."""
        network = plan.network
        batches = self.batches
        if network.interface.frame != self._network.interface.frame:
            symbols = network.interface.symbol_source(network.scenario.seed, "uplink")
            batches.symbol_buffer = batches.symbol_buffer.replaced_for(symbols)
        batches.links.adopt(plan)
        furthest_block = self.air.furthest_block
        self.air = AirService(network, batches.symbol_buffer.address)
        self.air.furthest_block = furthest_block
        self._network = network

    def expect_cpu(self, token: str) -> None:
        """Forget the CPU, and listen only to the one that brings this token."""
        self._token = token
        self._cpu: bytes | None = None
        self.cpu_ready = False
        self.proxy_ready = False
        self.cpu_is_gone = False
        self.joined: dict[int, int] = {}
        """The pid of each member."""
        self.epoch: EpochRecord | None = None
        self.cpu_has_spoken = False
        self.silences = emulator.Silences()
        self.cpu_waits_for = ""
        self.synced = 0

    @property
    def has_backlog(self) -> bool:
        return self._router.has_message

    def tell_cpu(self, message: Encodable) -> None:
        """Send to the CPU. If it has just died, its successor is brought up to date instead."""
        if self._cpu is not None and self.cpu_ready:
            self._router.send(self._cpu, encode(message))

    def apply(self, fault: emulator.WireFault) -> None:
        """Hand a fault to our end of its link."""
        self._faults_for_the_cpu += self.relay_faults.add(fault)
        self._hand_over_faults()

    def _hand_over_faults(self) -> None:
        """A fault that waits for a message can strike while the CPU is starting."""
        while self.cpu_ready and self._faults_for_the_cpu:
            self.tell_cpu(self._faults_for_the_cpu.pop(0))

    def attend(self, timeout_s: float) -> None:
        """Handle the messages that are waiting, or the first to come in time."""
        for refusal in self._router.refusals():
            self.drops.add("emulator", Drop.of(refusal))
        for _ in range(_MESSAGES_AT_A_TIME):
            parcel = self._router.receive(timeout_s)
            if parcel is None:
                return
            timeout_s = 0
            open_batches = len(self.batches)
            try:
                self._handle(*parcel)
            except ProtocolError as error:
                if (error.reason, error.type) == ("unknown_type", wire.Hello.type):
                    self._turn_away(*parcel, error)
                self.drops.add("emulator", Drop.of(error))
            if len(self.batches) < open_batches:
                return  # A batch has closed, so the driver can order the next.

    def _turn_away(self, peer: bytes, frames: Frames, error: ProtocolError) -> None:
        """Tell an AP that it has dialled the wrong port, in words that every AP obeys."""
        advice = f"this is the emulator's endpoint. Connect to the CPU's, {self.endpoint}"
        error.detail = f"AP {error.ap}'s hello: {advice}"
        with suppress(ProtocolError):
            hello = wire.decode(frames)
            sender = {"ap": hello.ap, "session": hello.session}
            self._router.send(
                peer, encode(wire.Refuse(**sender, reason="unknown_ap", detail=advice))
            )

    def _handle(self, peer: bytes, frames: Frames) -> None:
        message = emulator.decode_at_emulator(frames)
        if isinstance(message, emulator.FromAp):
            try:
                reply = self._serve_ap(message)
            except ProtocolError as error:
                raise error.about(message.ap, message.type) from None
            self.drops.note_progress(message.ap, has_joined=False)
            if reply is not None:
                self._router.send(peer, encode(reply))
        elif isinstance(message, emulator.CodecFailed) and codecs_of(self._network.scenario):
            self.codec_failure = self.codec_failure or printable(message.error, _LONGEST_ERROR)
        elif isinstance(message, emulator.CpuReady) and message.token == self._token:
            self._cpu = peer
            self.endpoint = message.endpoint
            self.cpu_ready = True
            self._log.add("cpu_started", pid=message.pid, endpoint=message.endpoint)
            self._hand_over_faults()
        elif isinstance(message, emulator.ProxyReady) and message.token == self._token:
            self._cpu = peer
            self.endpoint = message.endpoint
            self.proxy_ready = True
            self.cpu_endpoint = message.cpu_endpoint
        elif peer == self._cpu:
            self.cpu_has_spoken = True
            if isinstance(message, emulator.BatchDone):
                self.batches.count(message.meter)
                self.batches.count_lengths(message.lengths)
                meters_due = self.outside_relays.meters_due(message, self.joined)
                self.batches.finish(message.model_copy(update={"relays": meters_due}))
            elif isinstance(message, emulator.CpuStatus):
                self._take_status(message)
            elif isinstance(message, emulator.Silences):
                self.silences = message
            elif isinstance(message, emulator.CpuGone):
                self.cpu_is_gone = True

    def _serve_ap(self, message: emulator.FromAp) -> Encodable | None:
        is_of_a_relay = isinstance(message, _FROM_ANY_NODE)
        ids = self._network.nodes if is_of_a_relay else self._network.aps
        if message.ap >= ids:
            raise ProtocolError("unknown_ap", f"the ids run from 0 to {ids - 1}")
        self.outside_relays.note_message(message)
        if is_of_a_relay:
            return self._serve_node(message)
        if isinstance(message, emulator.Heard | emulator.Transmission):
            self._take_transmission(message)
        return self.air.answer(message)

    def _take_transmission(self, message: emulator.Heard | emulator.Transmission) -> None:
        blocks = self.batches.awaited_blocks(message.batch, message.ap)
        if not blocks:
            return
        try:
            waits_s = self.batches.waits_s(message.batch, message.ap)
            radiation = self.air.radiated(message, blocks, waits_s)
            self.batches.hear(message.batch, message.ap, radiation)
        except ProtocolError:
            self.batches.hear_nothing(message.batch, message.ap)
            raise

    def _serve_node(self, message: emulator.FromAp) -> Encodable | None:
        match message:
            case emulator.ApDrops():
                for drop in message.drops:
                    self.drops.add(name_node(message.ap, self._network.aps), Drop(*drop))
            case emulator.Captured():
                self.tell_cpu(message)
            case emulator.LinkRequest():
                faults = self.relay_faults.fetch(End(message.ap), message.children) or None
                on_time = self.batches.on_time(message.batch)
                return emulator.LinkState(batch=message.batch, on_time=on_time, faults=faults)
            case emulator.LinkTraffic():
                self._require_possible(message.rows)
                if message.idle_faults is not None:
                    self.relay_faults.note_idle(End(message.ap), message.idle_faults)
                rows = self.outside_relays.rows_that_count(message)
                self.batches.count_relayed(message.ap, rows, message.lengths, (message.batch,))
            case emulator.ParentLinkRequest():
                if not self.outside_relays.is_tapped_by_child(message.ap, message.parent):
                    return emulator.ParentLinkState(is_yours=False)
                due = self.relay_faults.fetch(End(message.ap, is_child=True), (message.ap,))
                return emulator.ParentLinkState(is_yours=True, faults=due)
            case emulator.ParentLinkTraffic():
                self._require_possible(message.rows)
                self.relay_faults.note_idle(End(message.ap, is_child=True), message.idle_faults)
                self.batches.count_relayed(
                    message.ap, message.rows, message.lengths, message.answered
                )
        return None

    def _require_possible(self, rows: tuple[MeterRow, ...]) -> None:
        if not all(map(self._is_possible, rows)):
            raise ProtocolError("bad_value", "a row has an unknown id or type, or a bad size")

    def _is_possible(self, row: MeterRow) -> bool:
        link, kind, _, _, messages, payload_bytes, wire_bytes = row
        declared = self._network.scenario.fronthaul.extensions
        is_known = kind in wire.MESSAGE_TYPES or kind in declared or kind == INVALID_TYPE
        has_sizes = messages >= 0 and 0 <= payload_bytes <= wire_bytes
        return is_known and UNKNOWN_LINK <= link < self._network.nodes and has_sizes

    def _take_status(self, status: emulator.CpuStatus) -> None:
        self.batches.count(status.meter)
        for drop in status.drops:
            self.drops.add("CPU", Drop(*drop))
        self.cpu_waits_for = status.waiting_for
        if status.synced:
            self.synced = status.synced
            self.relay_faults.note_idle(End(CPU), status.idle_faults)
        for event in status.events:
            self._take_event(json.loads(json.dumps(event)))

    def _take_event(self, event: Event) -> None:
        if event["event"] == "ap_joined":
            self.joined[event["ap"]] = event["pid"]
            self.joins[event["ap"]] += 1
            self.options[event["ap"]] = event["options"]
            self.drops.note_progress(event["ap"], has_joined=True)
            self.batches.links.repeats_pilots[event["ap"]] = SHARED_PILOTS not in event["options"]
        elif event["event"] == "ap_lost":
            del self.joined[event["ap"]]
            self.batches.stop_awaiting(event["ap"])
            is_external = event["ap"] in self._network.scenario.run.external_aps
            if is_external and event["reason"].startswith("silent") and is_overloaded():
                event["reason"] += _OVERLOADED
        elif event["event"] == "epoch_started":
            fields = {name: event[name] for name in event.keys() - {"event", "data_powers_w"}}
            self.epoch = self._scorer.start_epoch(EpochRecord(**fields))
            routes = self._network.topology.bypassing(set(self.epoch.nodes))
            self.batches.accounts.reroute(routes)
            self.outside_relays.note_epoch(self.epoch.parents, routes)
            for fault in self.relay_faults.reroute(routes):
                self.tell_cpu(fault)
            event.pop("answers", None)
            event.pop("revision", None)
            event["design_s"] = self.epoch.design_s
        self._log.add(**event)

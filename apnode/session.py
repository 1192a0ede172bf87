"""A node's session with one CPU: its reports, its epochs, and the batches that it serves."""

from collections import deque
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from apnode import downlink, uplink
from apnode.baseband import BasebandProcessor
from apnode.batch_handler import NodeBatchHandler
from apnode.config import (
    NodeConfig,
    NodeLinks,
    read_downlink_csi,
    read_equalizer,
    read_stage_configs,
    read_transform,
)
from apnode.emulated_radio import EmulatedRadio
from protocol import messages as wire
from protocol.codec import most_blocks
from protocol.errors import ProtocolError
from protocol.payloads import Array, LoadCodec, Payloads
from protocol.relay.batches import BatchHandler
from protocol.relay.children import Children
from protocol.reports import pack_report
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import Direction
from radio.phy.interface import AirInterface
from radio.phy.symbols import BITS_PER_SYMBOL
from radio.schemes.families.network import NetworkScheme

REMEMBERED_BATCHES = 256

_HANDLERS: dict[type[wire.Message], type[NodeBatchHandler]] = {
    wire.UplinkGrant: uplink.SoftEstimatesUp,
    wire.RawGrant: uplink.RawSamplesUp,
    wire.DownlinkSymbols: downlink.SymbolsDown,
    wire.CovarianceGrant: downlink.CovariancesUp,
    wire.PilotGrant: downlink.PilotSamplesUp,
    wire.DownlinkSamples: downlink.PrecodedSamplesDown,
}


class Ports(Protocol):
    """What a session needs of a node's links to other nodes. `LinkPorts` has the real sockets."""

    window: int | None

    def listen(self, request: wire.Listen, air: str) -> tuple[str, str | None]:
        """Open the socket that a parent dials. Return its endpoint and any public key."""

    def rewire(self, parent_key: str | None, children: Sequence[wire.Child]) -> None:
        """Admit this parent, and keep links to these children alone."""

    def on_time(self, request: wire.BatchMessage) -> Array | None:
        """Return which nodes' blocks the modelled links let through, (B, nodes), unless all."""

    def renew_faults(self, batch: int) -> None:
        """Learn whether the faults on the children's links have ended, while a batch is open."""


class Session:
    """A node's work for one CPU, from `welcome` on: it installs epochs, and serves their batches.

    This is all that a hub does. `ApSession` adds the antennas. Each method takes one type of
    message, and raises ProtocolError or leaves what is to be sent in `outbox`.
    """

    def __init__(
        self,
        welcome: wire.Welcome,
        interface: AirInterface,
        scheme: NetworkScheme,
        ports: Ports,
        load_codec: LoadCodec | None,
    ) -> None:
        self._welcome = welcome
        self._interface = interface
        self._scheme = scheme
        self._ports = ports
        self._payloads = Payloads.of(vars(welcome), BITS_PER_SYMBOL[welcome.modulation], load_codec)
        self._sender: dict[str, Any] = {"ap": welcome.ap, "session": welcome.session}
        self.outbox: list[wire.Message] = []
        self._config: NodeConfig | None = None
        self._epoch = 0
        self._parent: int | None = None
        self.children = Children(welcome.ap, (), self.outbox, self._answer)
        self._served: deque[tuple[str, int]] = deque(maxlen=REMEMBERED_BATCHES)
        self._echoes: deque[tuple[list[BatchHandler], wire.Heartbeat]] = deque()
        self._since_probe_s = 0.0

    def report(self, request: wire.ReportRequest) -> None:
        """Answer a `report_request`."""
        raise ProtocolError("unexpected", "a hub has nothing to report")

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
            links = self._links(update, self._scheme.carries)
            config = self._configure(update, links)
            if self._scheme.needs_filter and update.filter is None:
                raise ProtocolError("malformed", "equalizer.filter is needed with this scheme")
            self._config = config
            self._epoch = update.epoch
            self._parent = update.parent_id
            self._adopt_children(update)
        self.outbox.append(wire.EqualizerAck(**self._sender, epoch=update.epoch))

    def _links(self, update: wire.EqualizerUpdate, carries: str) -> NodeLinks:
        mixes = self._scheme.mixes(at_cpu=False)
        return NodeLinks.of(update, self._payloads, carries=carries, mixes=mixes)

    def _configure(self, update: wire.EqualizerUpdate, links: NodeLinks) -> NodeConfig:
        basebands = {
            direction: BasebandProcessor(self._scheme, self._interface, stage_config)
            for direction, stage_config in read_stage_configs(update, self._payloads, links).items()
        }
        return NodeConfig(update, self._payloads, links, basebands, antennas=None)

    def _adopt_children(self, update: wire.EqualizerUpdate) -> None:
        children = update.children or ()
        probe = self.children.probe
        self.children = Children(update.ap, children, self.outbox, self._answer, self._ports.window)
        self.children.probe = probe  # An echo of the last epoch must prove nothing in this one.
        self._ports.rewire(update.parent_key, children)

    def serve(self, request: wire.BatchMessage) -> None:
        """Start on one batch, once, in the current epoch."""
        config = self._config
        if config is None or request.epoch != self._epoch:
            raise ProtocolError("stale_epoch", f"{request.type} of epoch {request.epoch}")
        if (request.type, request.batch) in self._served:
            raise ProtocolError("duplicate", f"{request.type} of batch {request.batch}")
        payloads = self._payloads
        if request.blocks > most_blocks(payloads.ues, payloads.antennas, self._welcome.tau_c):
            raise ProtocolError("oversized", f"{request.type} for {request.blocks} blocks")
        kind = _HANDLERS.get(type(request))
        if kind is None or request.parent != self._parent or request.batch in self.children.batches:
            raise ProtocolError("unexpected", f"this node does not take {request.type} now")
        if kind.carries != config.links.carries:  # A test may ask any AP for either kind of row.
            config = replace(config, links=self._links(config.update, kind.carries))
        on_time = self._ports.on_time(request) if config.update.children else None
        self.children.batches.start(kind(config, request, on_time))
        self._served.append((request.type, request.batch))

    def work_ahead(self) -> None:
        """Use the wait for the children."""
        for handler in self.children.batches.open.values():
            assert isinstance(handler, NodeBatchHandler)
            handler.work_ahead()

    def _answer(self, handler: NodeBatchHandler) -> None:
        nodes = handler.nodes if handler.config.update.children else None
        fields = self._sender | handler.batch_fields | handler.answer
        self.outbox.append(handler.reply(**fields, parent=self._parent, nodes=nodes))

    def from_child(self, message: wire.Message) -> None:
        """Take in a child's answer to a batch, or its echo of a probe."""
        self.children.receive(message, self._epoch)

    def prune(self, message: wire.Prune) -> None:
        """Stop waiting for children that the CPU has given up on."""
        if message.epoch == self._epoch:
            self.children.prune(message.lost)

    def echo(self, probe: wire.Heartbeat) -> None:
        """Echo a probe. The parent's is echoed only after the batches that came before it."""
        before = list(self.children.batches.open.values()) if probe.parent == self._parent else []
        if before:
            self._echoes.append((before, probe))
        self.outbox.append(probe.model_copy(update={"probe": 0}) if before else probe)

    def tick(self, elapsed_s: float) -> None:
        """Let time pass."""
        self._since_probe_s = self._since_probe_s + elapsed_s if self.children.batches else 0
        if self._since_probe_s >= self._welcome.heartbeat_s:
            self._since_probe_s = 0
            self._ports.renew_faults(min(self.children.batches.open))
            for child in self.children.ask_after(self._welcome.heartbeat_s):
                self.outbox.append(wire.Unreachable(**self._sender, epoch=self._epoch, child=child))

    def take_messages(self) -> list[wire.Message]:
        """Return what is to be sent, with the echoes whose turn has come."""
        still_open = self.children.batches.open.values()
        while self._echoes and not any(handler in still_open for handler in self._echoes[0][0]):
            self.outbox.append(self._echoes.popleft()[1])
        messages = self.outbox.copy()
        self.outbox.clear()
        return messages


def interface_of(welcome: wire.Welcome) -> AirInterface:
    """Return the air interface that a `welcome` describes, or raise ProtocolError."""
    ues = len(welcome.pilots)
    data = max(welcome.tau_u, welcome.tau_d)
    if (
        len(welcome.powers_w) != ues
        or max(welcome.pilots) >= welcome.tau_p
        or welcome.tau_p + data > welcome.tau_c
    ):
        raise ProtocolError("bad_value", "welcome: the pilots, powers and frame do not agree")
    if not most_blocks(max(ues, welcome.tau_p), welcome.antennas, welcome.tau_c):
        raise ProtocolError("oversized", "welcome: one block would not fit in a message")
    return AirInterface.from_announced(vars(welcome))


class ApSession(Session):
    """The session of a node with antennas: it also reports its links, and keeps its matrices W."""

    def __init__(
        self,
        welcome: wire.Welcome,
        interface: AirInterface,
        scheme: NetworkScheme,
        radio: EmulatedRadio,
        ports: Ports,
        load_codec: LoadCodec | None,
    ) -> None:
        super().__init__(welcome, interface, scheme, ports, load_codec)
        self._radio = radio
        self._report: wire.Statistics | wire.MomentsReport | None = None
        self._learned: tuple[StatisticalCsi, Equalizer | None] | None = None

    def report(self, request: wire.ReportRequest) -> None:
        """Learn the links as of a block, and report them. A repeated request costs nothing."""
        last = self._report
        kind = request.kind
        if last and request.block < last.block:
            raise ProtocolError("late", f"report_request for the past block {request.block}")
        if last is None or (request.block, kind) != (last.block, last.type):
            csi = self._radio.csi(request.block)
            report, own = self._scheme.report(kind, csi, self._radio.training(), request.ap)
            message = wire.Statistics if kind == "statistics" else wire.MomentsReport
            arrays = pack_report(kind, vars(report))
            self._report = last = message(**self._sender, block=request.block, **arrays)
            self._learned = csi, own
        self.outbox.append(last)

    def install(self, update: wire.EqualizerUpdate) -> None:
        """Enter the epoch, and keep its matrices W. The AP must have reported first."""
        if self._learned is None and update.epoch:
            raise ProtocolError("unexpected", "equalizer before any report")
        super().install(update)

    def _configure(self, update: wire.EqualizerUpdate, links: NodeLinks) -> NodeConfig:
        assert self._learned is not None
        csi, own_equalizer = self._learned
        powers_w = self._interface.data_powers_w
        if update.data_powers_w is not None:
            powers_w = self._payloads.data_powers(update, powers_w)
        serving = np.isin(range(self._interface.ues), update.ues)
        csi = replace(csi, data_powers_w=powers_w, serving=serving)
        if isinstance(self._report, wire.Statistics):
            own_equalizer = self._scheme.own_equalizer(csi)
        equalizer = read_equalizer(update, self._payloads) or own_equalizer
        for_downlink = read_equalizer(update, self._payloads, "downlink_") or equalizer
        stages = read_stage_configs(update, self._payloads, links)
        baseband = partial(BasebandProcessor, self._scheme, self._interface)
        basebands: dict[Direction, BasebandProcessor] = {
            "uplink": baseband(stages["uplink"], csi, equalizer),
            "downlink": baseband(stages["downlink"], read_downlink_csi(update, csi), for_downlink),
        }
        self._radio.data_powers_w = powers_w
        only_relays = update.children and not update.ues
        antennas = None if only_relays else self._radio
        transform = read_transform(update, self._payloads, links)
        return NodeConfig(update, self._payloads, links, basebands, antennas, transform)

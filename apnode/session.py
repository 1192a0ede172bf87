"""An AP's own part in a session: its reports, and the equalizer that it applies."""

from dataclasses import replace

import numpy as np

from apnode.emulated_radio import EmulatedRadio
from protocol import messages as wire
from protocol.codec import most_blocks
from protocol.errors import ProtocolError
from protocol.member.duty import Duty
from protocol.member.session import Ports, Session
from protocol.member.trips import Workplace
from protocol.reports import pack_report
from radio.arrays import ComplexArray
from radio.equalizer import Equalizer
from radio.estimators import Knowledge
from radio.interface import AirInterface
from radio.schemes.families import NetworkScheme
from radio.station import Station
from radio.symbols import BITS_PER_SYMBOL


def interface_of(welcome: wire.Welcome) -> AirInterface:
    """Return the air interface that a `welcome` describes."""
    ues, data = len(welcome.pilots), max(welcome.tau_u, welcome.tau_d)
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
    def __init__(
        self,
        welcome: wire.Welcome,
        interface: AirInterface,
        scheme: NetworkScheme,
        radio: EmulatedRadio,
        ports: Ports,
    ) -> None:
        super().__init__(welcome, BITS_PER_SYMBOL[welcome.modulation], scheme.carries, ports)
        self._interface, self._scheme, self._radio = interface, scheme, radio
        self._report: wire.Statistics | wire.MomentsReport | None = None
        self._learned: tuple[Knowledge, Equalizer | None] | None = None

    def report(self, request: wire.ReportRequest) -> None:
        """Learn the links as of a block, and report them. A repeated request costs nothing."""
        last, kind = self._report, request.kind
        if last and request.block < last.block:
            raise ProtocolError("late", f"report_request for the past block {request.block}")
        if last is None or (request.block, kind) != (last.block, last.type):
            knowledge = self._radio.knowledge(request.block)
            report, own = self._scheme.report(kind, knowledge, self._radio.training(), request.ap)
            message = wire.Statistics if kind == "statistics" else wire.MomentsReport
            arrays = pack_report(kind, vars(report))
            self._report = last = message(**self._sender, block=request.block, **arrays)
            self._learned = knowledge, own
        self.outbox.append(last)

    def install(self, update: wire.EqualizerUpdate) -> None:
        if self._learned is None and update.epoch:
            raise ProtocolError("unexpected", "equalizer before any report")
        super().install(update)

    def _workplace(self, duty: Duty) -> Workplace:
        assert self._learned is not None
        (knowledge, own), update = self._learned, duty.update
        powers_w = self._interface.data_powers_w
        if update.data_powers_w is not None:
            powers_w = self._payloads.data_powers(update, powers_w)
        serving = np.isin(range(self._interface.ues), update.ues)
        knowledge = replace(knowledge, data_powers_w=powers_w, serving=serving)
        if isinstance(self._report, wire.Statistics):
            own = self._scheme.own_equalizer(knowledge)
        station = Station.of(self._scheme, self._interface, **duty.design())
        station = replace(station, knowledge=knowledge, equalizer=self._equalizer(update) or own)
        self._radio.data_powers_w = powers_w
        only_relays = update.children and not update.ues
        return Workplace(duty, station, None if only_relays else self._radio)

    def _equalizer(self, update: wire.EqualizerUpdate) -> Equalizer | None:
        def for_all_ues(field: str, axes: int) -> ComplexArray:
            shape = (self._welcome.antennas,) * axes
            served = update.unpack(field, "complex128", (len(update.ues), *shape))
            values = np.zeros((self._interface.ues, *shape), complex)
            values[list(update.ues)] = served
            return values

        if update.matrices is None:
            return None
        offsets = None if update.offsets is None else for_all_ues("offsets", 1)
        return Equalizer(for_all_ues("matrices", 2), offsets)

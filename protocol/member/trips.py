"""One batch's trip through an AP or a hub: what it asks of its children, and what it answers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.member.duty import Antennas, Duty, Station
from protocol.payloads import Array, Lane
from protocol.relay import samples, streams
from protocol.relay.batches import Exchange, Request
from protocol.samples.tensor import Tensor

KEPT_JUNCTIONS = 8


@dataclass(frozen=True)
class Workplace:
    """A node in one epoch. A hub has no antennas, nor has an AP that only relays."""

    duty: Duty
    station: Station
    antennas: Antennas | None
    junctions: dict[int, streams.Junction] = field(default_factory=dict)
    """Those of downlink batches whose covariances have gone up, and whose data is still to come."""


class Trip(Exchange):
    """Making one checks the request. When the rounds are over, `answer` has the reply's arrays."""

    direction: ClassVar[wire.Direction]
    carries: ClassVar[str] = "streams"

    def __init__(self, place: Workplace, request: wire.BatchMessage, on_time: Array | None) -> None:
        super().__init__(request.epoch, request.batch, request.block_range, request.ask_emulator)
        self.place, self.request, self.payloads = place, request, place.duty.payloads
        self.lane, self.children = (
            place.duty.own[self.direction],
            place.duty.children[self.direction],
        )
        addends = () if place.station.mixes(at_cpu=False) else self.children
        self._inflow = streams.Inflow(self.payloads, request.blocks, on_time, addends)
        self.answer: dict[str, Any] = {}
        self._check()

    def _check(self) -> None:
        pass

    @property
    def nodes(self) -> tuple[int, ...]:
        """This node, and then those that its children spoke for."""
        return self.request.ap, *(node for c in sorted(self.reached) for node in self.reached[c])

    def work_ahead(self) -> None:
        """Do the antennas' part while the children do theirs."""
        _ = self._heard

    @cached_property
    def _heard(self) -> tuple[Array, Array | None] | tuple[None, None]:
        """The pilots, and in the uplink the data."""
        if (antennas := self.place.antennas) is None:
            return None, None
        pilots = antennas.pilot_samples(self.direction, self.blocks)
        return pilots, antennas.data_samples(self.blocks) if self.direction == "uplink" else None

    def _grants(self) -> list[Request]:
        return [(child, type(self.request), {}) for child in self.children]

    def _junction(self) -> streams.Junction:
        station = self.place.station
        return station.junction(self.direction, self._heard[0], self._inflow.covariances)


class _Gathering(Trip):
    def accept(self, message: wire.BatchMessage) -> None:
        has_covariance = self.place.station.sends_covariance
        self._inflow.add(message, self.children[message.ap], has_covariance=has_covariance)

    def _gathered(self) -> streams.Junction:
        junction = self._junction()
        if self.place.station.sends_covariance:
            ues, known = self.payloads.ues, junction.covariance
            values = np.eye(ues) if known is None else known
            each_block = np.broadcast_to(values, (len(self.blocks), ues, ues))
            self.answer["covariance"] = Tensor.pack(each_block, "hermitian")
        return junction


class StreamsUp(_Gathering):
    direction, reply = "uplink", wire.SoftEstimates

    def _rounds(self) -> Iterator[list[Request]]:
        yield self._grants()
        fused = self._inflow.fused(self._gathered(), self.lane.rows, self._heard[1])
        self.answer["symbols"] = Tensor.pack(fused, self.payloads.uplink, self.lane.widths)


class CovariancesUp(_Gathering):
    direction, reply = "downlink", wire.Covariances

    def _check(self) -> None:
        if not self.place.station.sends_covariance:
            raise ProtocolError("unexpected", "this scheme sends no covariances")

    def _rounds(self) -> Iterator[list[Request]]:
        yield self._grants()
        kept = self.place.junctions
        kept[self.batch] = self._gathered()
        if len(kept) > KEPT_JUNCTIONS:
            del kept[next(iter(kept))]


class StreamsDown(Trip):
    direction, reply = "downlink", wire.DownlinkAck
    request: wire.DownlinkSymbols

    def _check(self) -> None:
        station, payloads = self.place.station, self.payloads
        format = payloads.symbols_format(mixed=station.mixes(self.request.parent is None))
        shape = len(self.blocks), len(self.lane.rows), payloads.tau_d
        data = self.request.unpack("symbols", format, shape)
        self._streams = data if format == payloads.downlink else station.modulated(data)
        if station.sends_covariance and self.batch not in self.place.junctions:
            raise ProtocolError("unexpected", "dl_symbols with no covariance_grant before it")

    def _rounds(self) -> Iterator[list[Request]]:
        rows, format = self.lane.rows, self.payloads.downlink
        if self.place.station.mixes(at_cpu=False):
            yield list(streams.mixed_down(self._step, self._streams, rows, self.children, format))
        else:
            yield list(streams.handed_down(self.request.symbols, rows, self.children))
        self.work_ahead()

    @cached_property
    def _step(self) -> streams.Junction:
        return self.place.junctions.pop(self.batch, None) or self._junction()

    def work_ahead(self) -> None:
        _ = self._transmitted

    @cached_property
    def _transmitted(self) -> None:
        if (antennas := self.place.antennas) is not None:
            radiated = self._step.radiated(self.lane.rows, self._streams, self.payloads.dtype)
            antennas.transmit(self.batch, self.blocks, radiated)


class SamplesUp(Trip):
    carries = "samples"
    direction: ClassVar[wire.Direction] = "uplink"
    reply: type[wire.BatchMessage] = wire.RawSamples

    def _rounds(self) -> Iterator[list[Request]]:
        self._parts: dict[int, dict[str, Tensor]] = {}
        yield self._grants()
        parts = [self._own, *(self._parts[child] for child in sorted(self._parts))]
        self.answer = {name: Tensor.join_rows([part[name] for part in parts]) for name in parts[0]}

    def accept(self, message: wire.BatchMessage) -> None:
        samples.unpacked(self.payloads, message, self.children[message.ap])
        self._parts[message.ap] = {name: getattr(message, name) for name in self._own}

    def work_ahead(self) -> None:
        _ = self._own

    @cached_property
    def _own(self) -> dict[str, Tensor]:
        lane, payloads = self.lane.only([self.request.ap]), self.payloads
        if lane.rows and self.place.antennas is not None:
            heard = [part for part in self._heard if part is not None]
            values = np.concatenate(heard, axis=-1, dtype=payloads.dtype)
        else:
            lane = Lane((), ())
            values = np.zeros((len(self.blocks), 0, payloads.tau_p + payloads.tau_u), complex)
        return samples.packed(payloads, self.reply, values, lane)


class PilotsUp(SamplesUp):
    direction, reply = "downlink", wire.PilotSamples


class SamplesDown(Trip):
    carries = "samples"
    direction, reply = "downlink", wire.DownlinkAck
    request: wire.DownlinkSamples

    def _check(self) -> None:
        self._present, self._samples = samples.unpacked(self.payloads, self.request, self.lane)

    def _rounds(self) -> Iterator[list[Request]]:
        aps, antennas = self._present.rows, self.place.antennas
        if antennas is not None and self.request.ap in aps:
            antennas.transmit(self.batch, self.blocks, self._samples[:, aps.index(self.request.ap)])
        yield list(samples.handed_down(self.request.samples, aps, self.children))

    def work_ahead(self) -> None:
        pass


TRIPS: dict[type[wire.Message], type[Trip]] = {
    wire.UplinkGrant: StreamsUp,
    wire.CovarianceGrant: CovariancesUp,
    wire.DownlinkSymbols: StreamsDown,
    wire.RawGrant: SamplesUp,
    wire.PilotGrant: PilotsUp,
    wire.DownlinkSamples: SamplesDown,
}

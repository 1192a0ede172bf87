"""One batch's trip over the fronthaul: what the CPU sends, and what it makes of the answers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from protocol import messages as wire
from protocol.emulator import RunBatch
from protocol.samples.tensor import Tensor, working_dtype
from radio.arrays import ComplexArray
from radio.design import Design
from radio.frame import Direction
from radio.interface import AirInterface
from radio.symbols import SymbolSource

Request = tuple[int, type[wire.BatchMessage], dict[str, Any]]
"""An AP, the type of message to send it, and that message's arrays."""


@dataclass(frozen=True)
class DataPlane:
    """What every batch needs, whatever the epoch."""

    interface: AirInterface
    antennas: int
    format: str
    downlink_data: SymbolSource
    kept_pilots: dict[range, dict[int, ComplexArray]] = field(default_factory=dict)


@dataclass(frozen=True)
class Epoch:
    """A design with its number, and the options that each of its APs has."""

    number: int
    design: Design
    options: dict[int, tuple[str, ...]]

    @cached_property
    def rows(self) -> dict[int, int]:
        """The design's row for each AP that serves a UE. No other AP exchanges data."""
        busy = np.flatnonzero(self.design.serving.any(axis=1))
        return dict(zip(self.design.aps[busy].tolist(), busy.tolist(), strict=True))

    @cached_property
    def streams(self) -> dict[int, Any]:
        """For each such AP, an index that selects its served UEs, and their number."""
        served = {ap: np.flatnonzero(self.design.serving[row]) for ap, row in self.rows.items()}
        everyone = self.design.serving.shape[1]
        return {
            ap: (slice(None) if len(ues) == everyone else ues, len(ues))
            for ap, ues in served.items()
        }

    def equalizer_fields(self, row: int) -> dict[str, Any]:
        """Return one AP's `equalizer` message: its served UEs' share of the design."""
        design, ues = self.design, np.flatnonzero(self.design.serving[row])
        arrays = {name: getattr(design.equalizer, name, None) for name in ("matrices", "offsets")}
        return {
            "ues": tuple(ues.tolist()),
            "scales": Tensor.pack(design.precoder_scales[row, ues], "float64"),
        } | {n: Tensor.pack(v[row, ues], "complex128") for n, v in arrays.items() if v is not None}


class Exchange:
    """A batch in flight. Each round of requests is answered or given up before the next."""

    reply: type[wire.BatchMessage]
    """The answer to the current round."""

    def __init__(self, plane: DataPlane, epoch: Epoch, order: RunBatch) -> None:
        self.plane, self.epoch, self.order = plane, epoch, order
        self.blocks = range(order.first_block, order.first_block + order.blocks)
        mask = order.on_time
        self._on_time = None if mask is None else mask.unpack("uint1", mask.shape).astype(bool)
        self.batch_fields = {"epoch": epoch.number, "batch": order.batch}
        self.batch_fields |= {"first_block": order.first_block, "blocks": order.blocks}
        self.waiting: dict[int, int] = {}
        """The APs that owe an answer, each with the last probe sent before the request."""
        self.answered: set[int] = set()
        self.fused: ComplexArray | None = None
        self.rounds = self._rounds()

    def _rounds(self) -> Iterator[list[Request]]:
        raise NotImplementedError

    def accept(self, message: Any) -> None:
        """Take in one AP's answer. Nothing changes if it raises ProtocolError."""

    def _unpack(self, message: wire.Message, field: str, rows: int, columns: int) -> ComplexArray:
        return message.unpack(field, self.plane.format, (len(self.blocks), rows, columns))


class SoftUplink(Exchange):
    """The APs combine, and the CPU adds up their soft estimates as they arrive."""

    reply = wire.SoftEstimates

    def _rounds(self) -> Iterator[list[Request]]:
        interface = self.plane.interface
        shape = (len(self.blocks), interface.ues, interface.frame.tau_u)
        self.fused = self._sum = np.zeros(shape, working_dtype(self.plane.format))
        yield [(ap, wire.UplinkGrant, {}) for ap in self.epoch.rows]

    def accept(self, message: wire.SoftEstimates) -> None:
        ues, count = self.epoch.streams[message.ap]
        soft = self._unpack(message, "symbols", count, self.plane.interface.frame.tau_u)
        weights = self.epoch.design.fusion_weights
        if weights is not None:
            soft = soft * weights[self.epoch.rows[message.ap], ues, None].conj().astype(soft.dtype)
        if self._on_time is not None and not self._on_time[:, message.ap].all():
            soft = soft * self._on_time[:, message.ap, None, None]
        self._sum[:, ues] += soft


class SymbolDownlink(Exchange):
    """The CPU sends each AP its UEs' data, and the APs precode."""

    reply = wire.DownlinkAck

    def _rounds(self) -> Iterator[list[Request]]:
        source, blocks = self.plane.downlink_data, self.blocks
        data = source.labels(blocks) if source.bits else source.symbols(blocks)
        everyone = Tensor.pack(data, wire.downlink_format(self.plane.format, source.bits))
        yield [
            (ap, wire.DownlinkSymbols, {"symbols": everyone.select_rows(ues)})
            for ap, (ues, _) in self.epoch.streams.items()
        ]


class _RawExchange(Exchange):
    """The APs forward antenna samples, and the CPU forms the combiners."""

    def _expect_samples(self, columns: int) -> None:
        shape = (len(self.blocks), len(self.epoch.design.aps), self.plane.antennas, columns)
        self._samples = np.zeros(shape, working_dtype(self.plane.format))

    def accept(self, message: wire.BatchMessage) -> None:
        if isinstance(message, wire.RawSamples | wire.PilotSamples):
            samples = self._unpack(message, "samples", *self._samples.shape[2:])
            self._samples[:, self.epoch.rows[message.ap]] = samples

    def _combiners(self) -> ComplexArray:
        """v from the pilots in hand, shape (B, M, K, N)."""
        design, pilots = self.epoch.design, self.plane.interface.pilots
        assert design.from_pilots is not None
        heard = np.tile(np.isin(design.aps, list(self.answered)), (len(self.blocks), 1))
        if self._on_time is not None:
            heard &= self._on_time[:, design.aps]
        return design.from_pilots(pilots.despread(self._samples[..., : pilots.length]), heard)


class RawUplink(_RawExchange):
    reply = wire.RawSamples

    def _rounds(self) -> Iterator[list[Request]]:
        frame, blocks = self.plane.interface.frame, len(self.blocks)
        self._expect_samples(frame.tau_p + frame.tau_u)
        yield [(ap, wire.RawGrant, {}) for ap in self.epoch.rows]
        if self.order.keep_pilots:
            pilots, rows = self._samples[..., : frame.tau_p].copy(), self.epoch.rows
            kept = {ap: pilots[:, rows[ap]] for ap in self.answered}
            self.plane.kept_pilots[self.blocks] = kept
        combiners = self._combiners().swapaxes(1, 2).reshape(blocks, self.plane.interface.ues, -1)
        data = self._samples[..., frame.tau_p :].reshape(blocks, -1, frame.tau_u)
        self.fused = combiners.conj().astype(data.dtype) @ data


class RawDownlink(_RawExchange):
    reply: type[wire.BatchMessage] = wire.PilotSamples

    def _rounds(self) -> Iterator[list[Request]]:
        self._expect_samples(self.plane.interface.frame.tau_p)
        for ap, pilots in self.plane.kept_pilots.pop(self.blocks, {}).items():
            if ap in self.epoch.rows and wire.SHARED_PILOTS in self.epoch.options[ap]:
                self._samples[:, self.epoch.rows[ap]] = pilots
                self.answered.add(ap)
        yield [(ap, wire.PilotGrant, {}) for ap in self.epoch.rows if ap not in self.answered]
        precoders = self._combiners() * self.epoch.design.precoder_scales[..., None]
        symbols = self.plane.downlink_data.symbols(self.blocks)
        samples = precoders.swapaxes(2, 3).astype(self._samples.dtype) @ symbols[:, None]
        heard, self.answered, self.reply = sorted(self.answered), set(), wire.DownlinkAck
        rows, format = self.epoch.rows, self.plane.format
        packed = {ap: Tensor.pack(samples[:, rows[ap]], format) for ap in heard}
        yield [(ap, wire.DownlinkSamples, {"samples": packed[ap]}) for ap in heard]


EXCHANGES: dict[str, dict[Direction, type[Exchange]]] = {
    "streams": {"uplink": SoftUplink, "downlink": SymbolDownlink},
    "samples": {"uplink": RawUplink, "downlink": RawDownlink},
}
"""By what the scheme says that links carry."""

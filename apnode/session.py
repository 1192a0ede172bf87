"""An AP's work for one CPU: reports, epochs and batches."""

from collections import deque
from dataclasses import dataclass
from typing import Any

import numpy as np

from apnode.emulated_radio import EmulatedRadio
from protocol import messages as wire
from protocol.codec import most_blocks
from protocol.errors import ProtocolError
from protocol.reports import pack_report
from protocol.samples.tensor import Tensor, working_dtype
from radio.arrays import ComplexArray, IntArray, RealArray
from radio.equalizer import Equalizer
from radio.estimators import Knowledge
from radio.frame import Direction
from radio.interface import AirInterface
from radio.schemes.families import NetworkScheme
from radio.symbols import BITS_PER_SYMBOL, constellation

REMEMBERED_BATCHES = 256


@dataclass(frozen=True)
class _Epoch:
    number: int
    ues: IntArray
    scales: RealArray
    knowledge: Knowledge
    equalizer: Equalizer | None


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


class Session:
    """Answers the CPU's requests. Each method returns the reply, or raises ProtocolError."""

    def __init__(
        self,
        welcome: wire.Welcome,
        interface: AirInterface,
        scheme: NetworkScheme,
        radio: EmulatedRadio,
    ) -> None:
        self._welcome, self._interface = welcome, interface
        self._scheme, self._radio = scheme, radio
        self._sender: dict[str, Any] = {"ap": welcome.ap, "session": welcome.session}
        self._dtype = working_dtype(welcome.format)
        self._report: wire.Statistics | wire.MomentsReport | None = None
        self._learned: tuple[Knowledge, Equalizer | None] | None = None
        self._epoch: _Epoch | None = None
        self._answered: deque[tuple[str, int]] = deque(maxlen=REMEMBERED_BATCHES)

    def report(self, request: wire.ReportRequest) -> wire.Message:
        """Learn the links as of a block, and report them. A repeated request costs nothing."""
        if self._report and request.block < self._report.block:
            raise ProtocolError("late", f"report_request for the past block {request.block}")
        if self._report and (request.block, request.kind) == (
            self._report.block,
            self._report.type,
        ):
            return self._report
        kind, knowledge = request.kind, self._radio.knowledge(request.block)
        report, equalizer = self._scheme.report(kind, knowledge, self._radio.training(), request.ap)
        message = wire.Statistics if kind == "statistics" else wire.MomentsReport
        arrays = pack_report(kind, vars(report))
        self._report = message(**self._sender, block=request.block, **arrays)
        self._learned = knowledge, equalizer
        return self._report

    def install(self, update: wire.EqualizerUpdate) -> wire.Message:
        """Enter the epoch. One that is already installed is acknowledged again."""
        current = self._epoch.number if self._epoch else 0
        if update.epoch < max(current, 1):
            raise ProtocolError("stale_epoch", f"equalizer of epoch {update.epoch} in {current}")
        if self._learned is None:
            raise ProtocolError("unexpected", "equalizer before any report")
        if update.epoch > current:
            if list(update.ues) != sorted(set(update.ues) & set(range(self._interface.ues))):
                raise ProtocolError("bad_value", "equalizer.ues must rise, and stay below K")
            ues = np.array(update.ues, int)
            knowledge, own = self._learned
            scales = update.unpack("scales", "float64", ues.shape)
            equalizer = self._unpack_equalizer(update, ues) or own
            self._epoch = _Epoch(update.epoch, ues, scales, knowledge, equalizer)
        return wire.EqualizerAck(**self._sender, epoch=update.epoch)

    def _unpack_equalizer(self, update: wire.EqualizerUpdate, ues: IntArray) -> Equalizer | None:
        def for_all_ues(field: str, axes: int) -> ComplexArray:
            shape = (self._welcome.antennas,) * axes
            served = update.unpack(field, "complex128", (len(ues), *shape))
            values = np.zeros((self._interface.ues, *shape), complex)
            values[ues] = served
            return values

        if update.matrices is None:
            return None
        offsets = None if update.offsets is None else for_all_ues("offsets", 1)
        return Equalizer(for_all_ues("matrices", 2), offsets)

    def serve(self, request: wire.BatchMessage) -> wire.Message:
        """Process one batch, once, in the current epoch."""
        epoch = self._epoch
        if epoch is None or request.epoch != epoch.number:
            raise ProtocolError("stale_epoch", f"{request.type} of epoch {request.epoch}")
        if (request.type, request.batch) in self._answered:
            raise ProtocolError("duplicate", f"{request.type} of batch {request.batch}")
        if request.blocks > most_blocks(
            self._interface.ues, self._welcome.antennas, self._welcome.tau_c
        ):
            raise ProtocolError("oversized", f"{request.type} for {request.blocks} blocks")
        reply = self._process(request, epoch)
        self._answered.append((request.type, request.batch))
        return reply

    def _process(self, request: wire.BatchMessage, epoch: _Epoch) -> wire.Message:
        blocks, radio, format = request.block_range, self._radio, self._welcome.format
        echo = {name: getattr(request, name) for name in wire.BatchMessage.model_fields}
        match request:
            case wire.UplinkGrant():
                combiners = self._combiners(epoch, "uplink", blocks).conj()
                soft = combiners.astype(self._dtype, order="C") @ radio.data_samples(blocks)
                return wire.SoftEstimates(**echo, symbols=Tensor.pack(soft, format))
            case wire.RawGrant():
                parts = radio.pilot_samples("uplink", blocks), radio.data_samples(blocks)
                samples = np.concatenate(parts, axis=-1, dtype=self._dtype)
                return wire.RawSamples(**echo, samples=Tensor.pack(samples, format))
            case wire.PilotGrant():
                samples = radio.pilot_samples("downlink", blocks)
                return wire.PilotSamples(**echo, samples=Tensor.pack(samples, format))
            case wire.DownlinkSymbols():
                symbols = self._symbols(request, len(epoch.ues))
                precoders = self._combiners(epoch, "downlink", blocks) * epoch.scales[:, None]
                samples = precoders.swapaxes(1, 2).astype(self._dtype, order="C") @ symbols
            case wire.DownlinkSamples():
                shape = (len(blocks), self._welcome.antennas, self._interface.frame.tau_d)
                samples = request.unpack("samples", format, shape)
            case _:
                raise ProtocolError("unexpected", f"an AP does not receive {request.type}")
        radio.transmit(request.batch, blocks, samples)
        return wire.DownlinkAck(**echo)

    def _combiners(self, epoch: _Epoch, direction: Direction, blocks: range) -> ComplexArray:
        """v for the served UEs, (B, S, N), in double precision: W can be badly scaled."""
        despread = self._interface.pilots.despread(self._radio.pilot_samples(direction, blocks))
        estimates = epoch.knowledge.estimate(despread)
        combiners = self._scheme.combine(epoch.knowledge, epoch.equalizer, estimates)
        return combiners if len(epoch.ues) == self._interface.ues else combiners[:, epoch.ues]

    def _symbols(self, request: wire.DownlinkSymbols, streams: int) -> ComplexArray:
        bits = BITS_PER_SYMBOL[self._interface.modulation]
        data = request.unpack(
            "symbols",
            wire.downlink_format(self._welcome.format, bits),
            (request.blocks, streams, self._interface.frame.tau_d),
        )
        return constellation(bits).take(data) if bits else data

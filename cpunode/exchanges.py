"""One batch's trip over the fronthaul: what the CPU sends, and what it makes of the answers."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from cpunode.epoch import Epoch
from protocol import messages as wire
from protocol.emulator import BatchDone, RunBatch, unpacked_mask
from protocol.errors import ProtocolError
from protocol.payloads import Lane, Payloads
from protocol.relay import samples, streams
from protocol.relay.batches import Exchange, Request
from protocol.samples.tensor import Tensor, scaled_bits
from radio.arrays import ComplexArray
from radio.frame import Direction
from radio.interface import AirInterface
from radio.junction import Junction
from radio.schemes.families import NetworkScheme
from radio.symbols import SymbolSource
from radio.tree import ROOT


@dataclass(frozen=True)
class DataPlane:
    """What every batch needs, whatever the epoch."""

    interface: AirInterface
    scheme: NetworkScheme
    payloads: Payloads
    downlink_data: SymbolSource
    kept_pilots: dict[range, dict[int, ComplexArray]] = field(default_factory=dict)


class CpuExchange(Exchange):
    """It asks the CPU's children alone, each of which answers for its subtree."""

    direction: ClassVar[Direction]

    def __init__(self, plane: DataPlane, epoch: Epoch, order: RunBatch) -> None:
        super().__init__(epoch.number, order.batch, order.block_range, order.ask_emulator)
        self.plane, self.epoch, self.order, self._payloads = plane, epoch, order, plane.payloads
        self._branches, self._on_time = epoch.branches[self.direction], unpacked_mask(order.on_time)
        self._inflow = streams.Inflow(plane.payloads, order.blocks, self._on_time)
        self._asked = epoch.active[self.direction]
        self._relays: list[int] = []
        self._fused: ComplexArray | None = None

    def accept(self, message: wire.BatchMessage) -> None:
        if any(self.epoch.branch_of.get(node) != message.ap for node in message.speaks_for):
            detail = f"{message.type}.nodes has an id from outside its subtree"
            raise ProtocolError("bad_value", detail)
        if not isinstance(message, wire.DownlinkAck):
            self._take(message, self._branches[message.ap])
        self._relays += self.epoch.relays.intersection(message.speaks_for)

    def _take(self, message: wire.BatchMessage, lane: Lane) -> None:
        self._inflow.add(message, lane, has_covariance=True)

    @property
    def _answered(self) -> set[int]:
        """The APs whose part of the latest round has come."""
        return self._asked & {node for nodes in self.reached.values() for node in nodes}

    def _junction(self) -> Junction:
        post = self.epoch.design.post(ROOT, self.direction)
        return self.plane.scheme.junction(post, None, self._inflow.covariances)

    def outcome(self) -> BatchDone:
        """Return what the lab is to hear of the finished batch."""
        answered, fused = self._answered, self._fused
        return BatchDone(
            batch=self.batch,
            epoch=self.epoch.number,
            answered=tuple(sorted(answered)),
            missing=tuple(self.epoch.active[self.direction] - answered),
            relays=tuple(self._relays),
            fused=None if fused is None else Tensor.pack(fused, fused.dtype.name),
        )


class SoftUplink(CpuExchange):
    """The APs combine, and the CPU adds up what its children send as it arrives."""

    direction, reply = "uplink", wire.SoftEstimates

    def _rounds(self) -> Iterator[list[Request]]:
        shape = (len(self.blocks), self._payloads.ues, self._payloads.tau_u)
        self._fused = self._sum = np.zeros(shape, self._payloads.dtype)
        yield [(child, wire.UplinkGrant, {}) for child in self._branches]

    def _take(self, message: wire.BatchMessage, lane: Lane) -> None:
        soft, child = self._payloads.streams(message, lane), message.ap
        ues = slice(None) if len(lane.rows) == self._payloads.ues else list(lane.rows)
        weights = self.epoch.design.fusion_weights
        if weights is not None and self.epoch.is_alone(child):
            soft = soft * weights[self.epoch.rows[child], ues][:, None].conj().astype(soft.dtype)
        self._sum[:, ues] += self._inflow.timely(child, soft)


class MergingUplink(CpuExchange):
    """Each child's weight depends on the others' covariances, so all must be in first."""

    direction, reply = "uplink", wire.SoftEstimates

    def _rounds(self) -> Iterator[list[Request]]:
        yield [(child, wire.UplinkGrant, {}) for child in self._branches]
        self._fused = self._inflow.fused(self._junction(), range(self._payloads.ues), None)


class SymbolDownlink(CpuExchange):
    """The CPU sends each child the data of its subtree's UEs, and the APs precode."""

    direction, reply = "downlink", wire.DownlinkAck

    def _rounds(self) -> Iterator[list[Request]]:
        source, blocks, payloads = self.plane.downlink_data, self.blocks, self._payloads
        data = source.labels(blocks) if source.bits else source.symbols(blocks)
        everyone = Tensor.pack(data, payloads.symbols_format(mixed=False))
        yield list(streams.handed_down(everyone, range(payloads.ues), self._branches))


class MergingDownlink(CpuExchange):
    """The covariances come up, and then the data goes down by the adjoint of their merging."""

    direction = "downlink"
    reply: type[wire.BatchMessage] = wire.Covariances

    def _rounds(self) -> Iterator[list[Request]]:
        yield [(child, wire.CovarianceGrant, {}) for child in self._branches]
        self.reply, payloads = wire.DownlinkAck, self._payloads
        symbols = self.plane.downlink_data.symbols(self.blocks).astype(payloads.dtype, copy=False)
        step, ues = self._junction(), range(payloads.ues)
        yield list(streams.mixed_down(step, symbols, ues, self._branches, payloads.downlink))


class _RawExchange(CpuExchange):
    """The APs forward antenna samples, and the CPU forms the combiners."""

    def _expect_samples(self, columns: int) -> None:
        shape = (len(self.blocks), len(self.epoch.design.aps), self._payloads.antennas, columns)
        self._samples = np.zeros(shape, self._payloads.dtype)

    def _take(self, message: wire.BatchMessage, lane: Lane) -> None:
        present, values = samples.unpacked(self._payloads, message, lane)
        self._samples[:, [self.epoch.rows[ap] for ap in present.rows]] = values

    def _combiners(self, in_hand: set[int]) -> ComplexArray:
        """v from these APs' pilots, shape (B, M, K, N)."""
        design, pilots = self.epoch.design, self.plane.interface.pilots
        heard = np.tile(np.isin(design.aps, list(in_hand)), (len(self.blocks), 1))
        if self._on_time is not None:
            heard &= self._on_time[:, design.aps]
        despread = pilots.despread(self._samples[..., : pilots.length])
        return design.combining.from_pilots[self.direction](despread, heard)


class RawUplink(_RawExchange):
    direction, reply = "uplink", wire.RawSamples

    def _rounds(self) -> Iterator[list[Request]]:
        frame, blocks = self.plane.interface.frame, len(self.blocks)
        self._expect_samples(frame.tau_p + frame.tau_u)
        yield [(child, wire.RawGrant, {}) for child in self._branches]
        if self.order.keep_pilots:
            pilots, rows = self._samples[..., : frame.tau_p].copy(), self.epoch.rows
            self.plane.kept_pilots[self.blocks] = {ap: pilots[:, rows[ap]] for ap in self._answered}
        combiners = self._combiners(self._answered).swapaxes(1, 2)
        data = self._samples[..., frame.tau_p :].reshape(blocks, -1, frame.tau_u)
        self._fused = (
            combiners.reshape(blocks, self._payloads.ues, -1).conj().astype(data.dtype) @ data
        )


class RawDownlink(_RawExchange):
    direction = "downlink"
    reply: type[wire.BatchMessage] = wire.PilotSamples

    def _rounds(self) -> Iterator[list[Request]]:
        epoch, in_hand = self.epoch, set()
        self._expect_samples(self._payloads.tau_p)
        for ap, pilots in self.plane.kept_pilots.pop(self.blocks, {}).items():
            if ap in self._asked and wire.SHARED_PILOTS in epoch.members[ap].options:
                self._samples[:, epoch.rows[ap]] = pilots
                in_hand.add(ap)
        lacking = (child for child, lane in self._branches.items() if set(lane.rows) - in_hand)
        yield [(child, wire.PilotGrant, {}) for child in lacking]
        self._asked, self.reply = in_hand | self._answered, wire.DownlinkAck
        precoders = self._combiners(self._asked) * epoch.design.precoder_scales[..., None]
        symbols = self.plane.downlink_data.symbols(self.blocks)
        sent = precoders.swapaxes(2, 3).astype(self._samples.dtype) @ symbols[:, None]
        format = self._payloads.downlink
        has_gain_error = bool(self._payloads.label_bits and scaled_bits(format))  # For QAM.
        requests: list[Request] = []
        for child, lane in self._branches.items():
            if aps := [ap for ap in lane.rows if ap in self._asked]:
                rows = np.concatenate([sent[:, epoch.rows[ap]] for ap in aps], axis=1)
                share = Tensor.pack(rows, format, unit_gain=has_gain_error)
                requests.append(samples.request_for(child, share, aps))
        yield requests


def exchange_for(scheme: NetworkScheme, direction: Direction) -> type[CpuExchange]:
    """Return the exchange for what the scheme says that links carry."""
    return _EXCHANGES[scheme.carries, scheme.sends_covariance][direction]


_EXCHANGES: dict[tuple[str, bool], dict[Direction, type[CpuExchange]]] = {
    ("streams", False): {"uplink": SoftUplink, "downlink": SymbolDownlink},
    ("streams", True): {"uplink": MergingUplink, "downlink": MergingDownlink},
    ("samples", False): {"uplink": RawUplink, "downlink": RawDownlink},
}

"""What the uplink's and the downlink's batch handlers have in common, at the CPU."""

from dataclasses import dataclass, field
from typing import ClassVar

import numpy as np

from cpunode.epoch import Epoch
from protocol import messages as wire
from protocol.emulator import BatchDone, RunBatch, unpacked_mask
from protocol.errors import ProtocolError
from protocol.payloads import Payloads, StreamAllocation
from protocol.relay import samples
from protocol.relay.batches import BatchHandler, Request
from protocol.relay.streams import ChildAnswers
from protocol.samples.tensor import Tensor
from radio.arrays import ComplexArray
from radio.combining.stage import CombiningStage
from radio.network.tree import ROOT
from radio.phy.frame import Direction
from radio.phy.interface import AirInterface
from radio.phy.symbols import SymbolSource
from radio.schemes.families.network import NetworkScheme


@dataclass(frozen=True)
class DataPlane:
    """What every batch needs, whatever the epoch."""

    interface: AirInterface
    scheme: NetworkScheme
    payloads: Payloads
    downlink_data: SymbolSource
    kept_pilots: dict[range, dict[int, ComplexArray]] = field(default_factory=dict)
    """By blocks and AP, the raw pilots of an uplink batch that a downlink batch will use again."""


class CpuBatchHandler(BatchHandler):
    """The CPU's work on one batch that the emulator has ordered.

    It asks the CPU's children alone, each of which answers for its subtree. A subclass writes its
    steps in `_rounds`, and takes in each answer's arrays in `_take`.
    """

    direction: ClassVar[Direction]

    def __init__(self, plane: DataPlane, epoch: Epoch, order: RunBatch) -> None:
        super().__init__(epoch.number, order.batch, order.block_range, order.ask_emulator)
        self._plane = plane
        self._epoch = epoch
        self._order = order
        self._payloads = plane.payloads
        self._child_links = epoch.branches[self.direction]
        self._on_time = unpacked_mask(order.on_time)
        self._from_children = ChildAnswers(plane.payloads, order.blocks, self._on_time)
        self._asked = epoch.active[self.direction]
        self._relays: list[int] = []
        self._fused: ComplexArray | None = None

    def accept(self, message: wire.BatchMessage) -> None:
        """Take in one child's answer, if it speaks only for that child's subtree."""
        if any(self._epoch.branch_of.get(node) != message.ap for node in message.speaks_for):
            detail = f"{message.type}.nodes has an id from outside its subtree"
            raise ProtocolError("bad_value", detail)
        if not isinstance(message, wire.DownlinkAck):
            self._take(message, self._child_links[message.ap])
        self._relays += self._epoch.relays.intersection(message.speaks_for)

    def outcome(self) -> BatchDone:
        """Return what the emulator is to hear of the finished batch."""
        answered = self._answered
        fused = self._fused
        return BatchDone(
            batch=self.batch,
            epoch=self._epoch.number,
            answered=tuple(sorted(answered)),
            missing=tuple(self._epoch.active[self.direction] - answered),
            relays=tuple(self._relays),
            fused=None if fused is None else Tensor.pack(fused, fused.dtype.name),
        )

    def _grants(self, kind: type[wire.BatchMessage]) -> list[Request]:
        return [(child, kind, {}) for child in self._child_links]

    def _take(self, message: wire.BatchMessage, link: StreamAllocation) -> None:
        is_omitted = self.direction == "uplink" and self._epoch.design.inputs.omits_covariance
        self._from_children.add(message, link, has_covariance=not is_omitted)

    @property
    def _answered(self) -> set[int]:
        """The APs whose part of the latest round has come."""
        return self._asked & {node for nodes in self.reached.values() for node in nodes}

    def _combining_stage(self) -> CombiningStage:
        """The CPU's own stage, from the error covariances that its children have sent."""
        config = self._epoch.design.stage_config(ROOT, self.direction)
        return self._plane.scheme.combining_stage(config, None, self._from_children.covariances)


class RawSamplesHandler(CpuBatchHandler):
    """A batch of a centralized scheme, whose APs forward samples for the CPU to form combiners."""

    def _expect_samples(self, columns: int) -> None:
        """Make room for (B, M, N, columns). The samples of an AP that does not answer stay zero."""
        shape = (len(self.blocks), len(self._epoch.design.aps), self._payloads.antennas, columns)
        self._samples = np.zeros(shape, self._payloads.dtype)

    def _take(self, message: wire.BatchMessage, link: StreamAllocation) -> None:
        present, values = samples.unpacked(self._payloads, message, link)
        self._samples[:, [self._epoch.rows[ap] for ap in present.rows]] = values

    def _combiners(self, in_hand: set[int]) -> ComplexArray:
        """The combiners v (B, M, K, N), from the pilots of these APs that came in time."""
        design = self._epoch.design
        pilots = self._plane.interface.pilots
        heard = np.tile(np.isin(design.aps, list(in_hand)), (len(self.blocks), 1))
        if self._on_time is not None:
            heard &= self._on_time[:, design.aps]
        despread = pilots.despread(self._samples[..., : pilots.length])
        return design.combining.from_pilots[self.direction](despread, heard)

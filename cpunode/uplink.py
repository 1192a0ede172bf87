"""An uplink batch at the CPU, in the order in which things happen.

The emulator's order starts a handler. When its `_rounds` are over, the fused estimates (B, K, τ_u)
go to the emulator, which scores them. OBE and most other schemes use `SoftEstimatesUplink`.
"""

from collections.abc import Iterator

import numpy as np

from cpunode.batch_handler import CpuBatchHandler, RawSamplesHandler
from protocol import messages as wire
from protocol.payloads import StreamAllocation
from protocol.relay.batches import Request


class SoftEstimatesUplink(CpuBatchHandler):
    """Fuses soft estimates that the APs have combined: ŝ_k = Σ_m a*_mk ŝ_mk."""

    direction = "uplink"
    reply = wire.SoftEstimates

    def _rounds(self) -> Iterator[list[Request]]:
        # 1. Start the sum at zero.
        shape = (len(self.blocks), self._payloads.ues, self._payloads.tau_u)
        self._fused = np.zeros(shape, self._payloads.dtype)

        # 2. Grant the batch to each child, and wait. `_take` gets each answer as it comes.
        yield self._grants(wire.UplinkGrant)

    def _take(self, message: wire.BatchMessage, link: StreamAllocation) -> None:
        # 3. Unpack a child's soft estimates.
        child = message.ap
        soft = self._payloads.streams(message, link)
        ues = slice(None) if len(link.rows) == self._payloads.ues else list(link.rows)

        # 4. Apply any fusion weights a. A relay and the APs behind it have applied their own.
        weights = self._epoch.design.fusion_weights
        if weights is not None and self._epoch.is_alone(child):
            soft = soft * weights[self._epoch.rows[child], ues][:, None].conj().astype(soft.dtype)

        # 5. Add them to the sum, except for blocks that a modelled link made late.
        assert self._fused is not None
        self._fused[:, ues] += self._from_children.timely(child, soft)


class SequentialUplink(CpuBatchHandler):
    """Merges estimates that come with their error covariances, as in sequential MMSE."""

    direction = "uplink"
    reply = wire.SoftEstimates

    def _rounds(self) -> Iterator[list[Request]]:
        # 1. Grant the batch, and wait for all: each child's weight depends on the others.
        yield self._grants(wire.UplinkGrant)

        # 2. Weight each child's estimate by the inverse of its covariance, and add them.
        children = self._from_children
        ues = range(self._payloads.ues)
        self._fused = self._combining_stage().combine(ues, None, children.streams, children.silence)


class RawSamplesUplink(RawSamplesHandler):
    """Combines all APs' raw samples at the CPU: ŝ_k = v_kᴴ y over all MN antennas."""

    direction = "uplink"
    reply = wire.RawSamples

    def _rounds(self) -> Iterator[list[Request]]:
        # 1. Grant the batch, and wait for the pilots and data of every AP.
        frame = self._plane.interface.frame
        self._expect_samples(frame.tau_p + frame.tau_u)
        yield self._grants(wire.RawGrant)

        # 2. In a split frame, keep the pilots for the downlink of the same blocks.
        if self._order.keep_pilots:
            pilots = self._samples[..., : frame.tau_p].copy()
            each_ap = {ap: pilots[:, self._epoch.rows[ap]] for ap in self._answered}
            self._plane.kept_pilots[self.blocks] = each_ap

        # 3. Estimate the channels, and form the combiners, (B, K, MN).
        blocks = len(self.blocks)
        by_ue = self._combiners(self._answered).swapaxes(1, 2)
        combiners = by_ue.reshape(blocks, self._payloads.ues, -1)

        # 4. Apply them to the data, (B, MN, τ_u).
        data = self._samples[..., frame.tau_p :].reshape(blocks, -1, frame.tau_u)
        self._fused = combiners.conj().astype(data.dtype) @ data

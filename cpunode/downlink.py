"""A downlink batch at the CPU, in the order in which things happen.

The emulator's order starts a handler. When its `_rounds` are over, the emulator is told which APs
have transmitted. OBE and most other schemes use `SymbolsDownlink`.
"""

from collections.abc import Iterator

import numpy as np

from cpunode.batch_handler import CpuBatchHandler, RawSamplesHandler
from protocol import messages as wire
from protocol.options import SHARED_PILOTS
from protocol.relay import samples, streams
from protocol.relay.batches import Request
from protocol.samples.tensor import Tensor
from radio.arrays import ComplexArray


class SymbolsDownlink(CpuBatchHandler):
    """Sends each child the data of its subtree's UEs, for the APs to precode."""

    direction = "downlink"
    reply = wire.DownlinkAck

    def _rounds(self) -> Iterator[list[Request]]:
        # 1. Draw the UEs' data. QAM travels as labels.
        source = self._plane.downlink_data
        data = source.labels(self.blocks) if source.bits else source.symbols(self.blocks)

        # 2. Send each child its rows, and wait for the acknowledgements.
        format = self._payloads.symbols_format(mixed=False)
        yield list(streams.packed_down(data, self._child_links, format))


class SequentialDownlink(CpuBatchHandler):
    """Sends the data down by the adjoint of the uplink's merging, as in sequential MMSE."""

    direction = "downlink"
    reply: type[wire.BatchMessage] = wire.Covariances

    def _rounds(self) -> Iterator[list[Request]]:
        # 1. Ask for the error covariances of these blocks, and wait for all of them.
        yield self._grants(wire.CovarianceGrant)

        # 2. Draw the UEs' symbols, and mix them for each child.
        payloads = self._payloads
        symbols = self._plane.downlink_data.symbols(self.blocks).astype(payloads.dtype, copy=False)
        mixtures = self._combining_stage().mix_for_children(range(payloads.ues), symbols)

        # 3. Send the mixtures, and wait for the acknowledgements.
        self.reply = wire.DownlinkAck
        yield list(streams.mixed_down(mixtures, self._child_links, payloads.downlink))


class PrecodedDownlink(RawSamplesHandler):
    """Precodes at the CPU, and sends each AP the samples for its antennas: x = Σ_k η_k v_k s_k."""

    direction = "downlink"
    reply: type[wire.BatchMessage] = wire.PilotSamples

    def _rounds(self) -> Iterator[list[Request]]:
        # 1. Ask for the pilots that the uplink has not brought already, and wait for them.
        self._expect_samples(self._payloads.tau_p)
        in_hand = self._take_kept_pilots()
        lacking = (child for child, link in self._child_links.items() if set(link.rows) - in_hand)
        yield [(child, wire.PilotGrant, {}) for child in lacking]
        self._asked = in_hand | self._answered

        # 2. Estimate the channels, form the precoders, and apply them to the UEs' symbols.
        precoders = self._combiners(self._asked) * self._epoch.design.precoder_scales[..., None]
        symbols = self._plane.downlink_data.symbols(self.blocks)
        precoded = precoders.swapaxes(2, 3).astype(self._samples.dtype) @ symbols[:, None]

        # 3. Send each child the samples of its subtree, and wait for the acknowledgements.
        self.reply = wire.DownlinkAck
        yield list(self._requests_with(precoded))

    def _take_kept_pilots(self) -> set[int]:
        """Fill in the pilots that came with the uplink of these blocks. Return whose they are."""
        in_hand = set()
        for ap, pilots in self._plane.kept_pilots.pop(self.blocks, {}).items():
            if ap in self._asked and SHARED_PILOTS in self._epoch.members[ap].options:
                self._samples[:, self._epoch.rows[ap]] = pilots
                in_hand.add(ap)
        return in_hand

    def _requests_with(self, precoded: ComplexArray) -> Iterator[Request]:
        """Each child's `dl_samples`, from the samples (B, M, N, τ_d) of all APs."""
        payloads = self._payloads
        # Rows of QAM are not Gaussian, and a format that assumes so would change their gain.
        unit_gain = bool(payloads.label_bits) and payloads.codec("downlink").assumes_gaussian
        for child, link in self._child_links.items():
            if aps := [ap for ap in link.rows if ap in self._asked]:
                rows = np.concatenate([precoded[:, self._epoch.rows[ap]] for ap in aps], axis=1)
                widths = payloads.row_widths(link.only(aps))
                packed = Tensor.pack(rows, payloads.downlink, widths, unit_gain=unit_gain)
                yield samples.request_for(child, packed, aps)

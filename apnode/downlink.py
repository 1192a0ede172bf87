"""A downlink batch at an AP or a hub, in the order in which things happen.

Most schemes need only `SymbolsDown`. With sequential MMSE, `CovariancesUp` comes before it. A
centralized scheme has `PilotSamplesUp`, and then `PrecodedSamplesDown`.
"""

from collections.abc import Iterator
from functools import cached_property

from apnode.batch_handler import NodeBatchHandler
from apnode.uplink import RawSamplesUp
from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.relay import samples, streams
from protocol.relay.batches import Request
from protocol.relay.rows import Rows
from radio.combining.stage import CombiningStage

KEPT_STAGES = 8
"""The most batches that a node keeps between their covariances and their data."""


class SymbolsDown(NodeBatchHandler):
    """Takes `dl_symbols`: the node hands its children their rows, and transmits its own."""

    direction = "downlink"
    reply = wire.DownlinkAck
    request: wire.DownlinkSymbols

    def _check(self) -> None:
        # 1. Unpack the UEs' symbols s. QAM comes as labels, unless the parent has mixed the rows.
        payloads = self._payloads
        is_mixed = self._scheme.mixes(at_cpu=self.request.parent is None)
        format = payloads.symbols_format(mixed=is_mixed)
        shape = (len(self.blocks), len(self._parent_link.rows), payloads.tau_d)
        data = self.request.unpack("symbols", format, shape, self._parent_link.widths)
        self._rows = Rows(data, format, packed=self.request.symbols)
        self._symbols = data if format == payloads.downlink else self._baseband.modulate(data)
        if self._scheme.sends_covariance and self.batch not in self.config.kept_stages:
            raise ProtocolError("unexpected", "dl_symbols with no covariance_grant before it")

    def _rounds(self) -> Iterator[list[Request]]:
        # 2. Hand any children their rows, and wait for their acknowledgements.
        rows = self._parent_link.rows
        if self._scheme.mixes(at_cpu=False):
            mixtures = self._stage.mix_for_children(rows, self._symbols)
            yield list(streams.mixed_down(mixtures, self._child_links, self._payloads.downlink))
        else:
            yield list(streams.handed_down(self._rows, rows, self._child_links))

        # A relay has taken the next steps during that wait, and does not take them again.
        self.work_ahead()

    @cached_property
    def _stage(self) -> CombiningStage:
        # 3. Estimate the channels from the pilots, and form the precoders w = η W ĝ.
        if (kept := self.config.kept_stages.pop(self.batch, None)) is not None:
            return kept
        local = self._baseband.form_combiners(self._received.pilots)
        return self._baseband.combining_stage(local, {})

    @cached_property
    def _transmitted(self) -> None:
        # 4. Send x = Σ_k w_k s_k from the antennas.
        if (antennas := self.config.antennas) is not None:
            sent = self._stage.precode(self._parent_link.rows, self._symbols, self._payloads.dtype)
            antennas.transmit(self.batch, self.blocks, sent)

    def work_ahead(self) -> None:
        """Transmit, unless that has been done."""
        _ = self._transmitted


class CovariancesUp(NodeBatchHandler):
    """Answers a `covariance_grant`: the node forms its precoders before the data comes."""

    direction = "downlink"
    reply = wire.Covariances

    def _check(self) -> None:
        if not self._scheme.sends_covariance:
            raise ProtocolError("unexpected", "this scheme sends no covariances")

    def _rounds(self) -> Iterator[list[Request]]:
        # 1. Pass the grant on, and wait for any children's error covariances.
        yield self._grants()

        # 2. Form the stage from those and from this AP's pilots, and send its covariance up.
        local = self._baseband.form_combiners(self._received.pilots)
        stage = self._baseband.combining_stage(local, self._from_children.covariances)
        self.answer["covariance"] = self._packed_covariance(stage)

        # 3. Keep the stage for the batch's `dl_symbols`.
        kept = self.config.kept_stages
        kept[self.batch] = stage
        if len(kept) > KEPT_STAGES:
            del kept[next(iter(kept))]

    def accept(self, message: wire.BatchMessage) -> None:
        """Keep a child's error covariances."""
        self._from_children.add(message, self._child_links[message.ap], has_covariance=True)


class PilotSamplesUp(RawSamplesUp):
    """Answers a `pilot_grant`: the node forwards the pilots, so that the CPU can precode."""

    direction = "downlink"
    reply = wire.PilotSamples


class PrecodedSamplesDown(NodeBatchHandler):
    """Takes `dl_samples`, which the CPU has precoded: the node sends or passes them on."""

    carries = "samples"
    direction = "downlink"
    reply = wire.DownlinkAck
    request: wire.DownlinkSamples

    def _check(self) -> None:
        # 1. Unpack the samples of each AP in this node's subtree.
        present, self._samples = samples.unpacked(self._payloads, self.request, self._parent_link)
        self._aps = present.rows

    def _rounds(self) -> Iterator[list[Request]]:
        # 2. Send this AP's own from its antennas.
        antennas = self.config.antennas
        if antennas is not None and self.request.ap in self._aps:
            own = self._samples[:, self._aps.index(self.request.ap)]
            antennas.transmit(self.batch, self.blocks, own)

        # 3. Hand any children theirs, and wait for their acknowledgements.
        values = self._samples.reshape(self.request.samples.shape)
        rows = Rows(values, self._payloads.downlink, packed=self.request.samples)
        yield list(samples.handed_down(rows, self._aps, self._child_links))

    def work_ahead(self) -> None:
        """Do nothing, since it has transmitted already."""

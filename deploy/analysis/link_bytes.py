"""The bytes that one block puts on each link, for soft estimates and for raw samples."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from protocol import messages as wire
from protocol.payloads import Payloads, StreamAllocation
from protocol.samples.codecs import payload_bytes
from protocol.samples.custom import Encoding
from protocol.samples.scaled import MAX_BITS
from protocol.topology.graph import CPU, Topology
from radio.arrays import IntArray
from radio.bits.budget import Budget
from radio.design.result import Design
from radio.network.tree import ROOT
from radio.phy.frame import Direction
from radio.schemes.families.network import NetworkScheme

BytesByType = dict[type[wire.Message], IntArray]
"""For each type of message, its payload on the link of each row of a design's tree."""
_WIDTHS = range(1, MAX_BITS + 1)


@dataclass(frozen=True)
class LinkBytes(ABC):
    """The analytic count of payload, for whatever a scheme's links carry."""

    payloads: Payloads
    scheme: NetworkScheme

    row_name: ClassVar[str]
    """What a message to the user calls the unit that a budget buys."""

    @staticmethod
    def of(payloads: Payloads, scheme: NetworkScheme) -> "LinkBytes":
        """Return the count that suits a scheme."""
        return _COUNTS[scheme.carries](payloads, scheme)

    @property
    def overhead_bytes(self) -> int:
        """What goes up each link in a block beside its rows."""
        if not self.scheme.sends_covariance:
            return 0
        return payload_bytes(self.payloads.covariance_format, (self.payloads.ues,) * 2)

    @property
    def cpu_gets_all_pilots(self) -> bool:
        """Whether the uplink brings the CPU the pilots of every AP that the downlink uses."""
        return False

    @abstractmethod
    def costs(self, direction: Direction) -> Budget:
        """Return what rows of each width take, as a budget that has no limits or distortions."""

    @abstractmethod
    def in_a_block(self, design: Design, direction: Direction) -> BytesByType:
        """Return the payload of one block of this design."""

    @abstractmethod
    def most_rows(self, topology: Topology, tau_c: int) -> float:
        """Return the most rows of τ_c samples, or their worth, that one block puts on a link."""


class _StreamBytes(LinkBytes):
    row_name = "stream"

    def costs(self, direction: Direction) -> Budget:
        payloads = self.payloads
        if direction == "uplink":
            return _unlimited(
                payloads.uplink, 1, payloads.tau_u, overhead_bytes=self.overhead_bytes
            )
        costs = _unlimited(payloads.downlink, 1, payloads.tau_d)
        if not payloads.label_bits or self.scheme.mixes(at_cpu=True):
            return costs
        return replace(
            costs,
            labels_on="the CPU's links" if self.scheme.mixes(at_cpu=False) else "all links",
            label_width=payloads.label_bits // 2,
            label_bytes=payload_bytes(payloads.symbols_format(mixed=False), (payloads.tau_d,)),
        )

    def in_a_block(self, design: Design, direction: Direction) -> BytesByType:
        payload = design.link_payload[direction]
        # A fixed format has one size at every width, so a row that is sent counts as width 1.
        widths = payload.sent + 0 if payload.widths is None else payload.widths
        rows = self.costs(direction).payloads(widths, design.tree)
        covariances = self.overhead_bytes * np.asarray(payload.sent.any(axis=1))
        if direction == "uplink":
            is_spared = design.inputs.omits_covariance & (design.tree.parents == ROOT)
            return {wire.SoftEstimates: rows + covariances * ~is_spared}
        sizes: BytesByType = {wire.Covariances: covariances} if self.overhead_bytes else {}
        return sizes | {wire.DownlinkSymbols: rows}

    def most_rows(self, topology: Topology, tau_c: int) -> float:
        ues = self.payloads.ues
        covariance_rows = ues**2 / tau_c if self.overhead_bytes else 0
        return max(ues + covariance_rows, self.payloads.antennas)


class _SampleBytes(LinkBytes):
    row_name = "AP's samples"

    @property
    def cpu_gets_all_pilots(self) -> bool:
        """A budget leaves some APs silent in the uplink."""
        return not self.payloads.codec("uplink").has_widths

    def costs(self, direction: Direction) -> Budget:
        payloads = self.payloads
        widths = max(payloads.widths_for_each_id(direction), 1)
        rows = payloads.antennas // widths
        if direction == "downlink":
            return _unlimited(payloads.downlink, rows, payloads.tau_d, widths_at_an_ap=widths)
        is_apart = payloads.sends_pilots_apart
        return _unlimited(
            payloads.uplink,
            rows,
            payloads.tau_u + (0 if is_apart else payloads.tau_p),
            widths_at_an_ap=widths,
            pilot_bytes=self._pilot_bytes if is_apart else 0,
        )

    def in_a_block(self, design: Design, direction: Direction) -> BytesByType:
        payload = design.link_payload[direction]
        widths = payload.active[:, None] + 0 if payload.widths is None else payload.widths
        rows = self.costs(direction).payloads(widths, design.tree)
        if direction == "uplink":
            return {wire.RawSamples: rows}
        pilots = self._pilot_bytes * payload.sent.sum(axis=1)
        return {wire.PilotSamples: pilots, wire.DownlinkSamples: rows}

    @property
    def _pilot_bytes(self) -> int:
        """One AP's pilots, as an array of their own."""
        arrays = self.payloads.sample_shapes(wire.PilotSamples, 1, StreamAllocation((0,)))
        return payload_bytes(*arrays["samples"])

    def most_rows(self, topology: Topology, tau_c: int) -> float:
        branches = ([node, *topology.below(node)] for node in topology.children[CPU])
        aps = max(sum(node < topology.aps for node in branch) for branch in branches)
        return max(self.payloads.ues, aps * self.payloads.antennas)


_COUNTS: dict[str, type[LinkBytes]] = {"streams": _StreamBytes, "samples": _SampleBytes}


def _unlimited(format: Encoding, rows: int, samples: int, **more: Any) -> Budget:
    """The costs where each width stands for so many rows of so many samples."""
    row_bytes = (rows * payload_bytes(format, (1, 1, samples), [width]) for width in _WIDTHS)
    return Budget((0, *row_bytes), (), None, None, **more)

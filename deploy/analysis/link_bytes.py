"""The bytes that one block puts on each link, for soft estimates and for raw samples."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from protocol import messages as wire
from protocol.payloads import Payloads, StreamAllocation
from protocol.samples.codecs import payload_bytes
from protocol.samples.scaled import MAX_BITS
from protocol.topology.graph import CPU, Topology
from radio.arrays import IntArray
from radio.design.result import Design, LinkPayload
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
        return payload_bytes("hermitian", (self.payloads.ues, self.payloads.ues))

    @property
    def cpu_gets_all_pilots(self) -> bool:
        """Whether the uplink brings the CPU the pilots of every AP that the downlink uses."""
        return False

    @abstractmethod
    def uplink_row_bytes(self) -> tuple[int, ...]:
        """Return the bytes of one stream, or of one AP's samples, by width from 0."""

    @abstractmethod
    def in_a_block(self, design: Design, direction: Direction) -> BytesByType:
        """Return the payload of one block of this design."""

    @abstractmethod
    def most_rows(self, topology: Topology, tau_c: int) -> float:
        """Return the most rows of τ_c samples, or their worth, that one block puts on a link."""


class _StreamBytes(LinkBytes):
    row_name = "stream"

    def uplink_row_bytes(self) -> tuple[int, ...]:
        shape = (1, 1, self.payloads.tau_u)
        return 0, *(payload_bytes(self.payloads.uplink, shape, [width]) for width in _WIDTHS)

    def in_a_block(self, design: Design, direction: Direction) -> BytesByType:
        payload = design.link_payload[direction]
        rows = payload.sent.sum(axis=1)
        covariances = self.overhead_bytes * (rows > 0)
        if direction == "uplink":
            return {wire.SoftEstimates: _summed(self.uplink_row_bytes(), payload) + covariances}
        sizes: BytesByType = {wire.Covariances: covariances} if self.overhead_bytes else {}
        from_cpu = self._downlink_row_bytes(at_cpu=True)
        from_relay = self._downlink_row_bytes(at_cpu=False)
        each_row = np.where(design.tree.parents == ROOT, from_cpu, from_relay)
        return sizes | {wire.DownlinkSymbols: rows * each_row}

    def _downlink_row_bytes(self, *, at_cpu: bool) -> int:
        format = self.payloads.symbols_format(mixed=self.scheme.mixes(at_cpu))
        return payload_bytes(format, (self.payloads.tau_d,))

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

    def uplink_row_bytes(self) -> tuple[int, ...]:
        return self._bytes_by_width(wire.RawSamples)

    def in_a_block(self, design: Design, direction: Direction) -> BytesByType:
        kinds: tuple[type[wire.Message], ...] = (wire.RawSamples,)
        if direction == "downlink":
            kinds = (wire.PilotSamples, wire.DownlinkSamples)
        payload = design.link_payload[direction]
        return {kind: _summed(self._bytes_by_width(kind), payload) for kind in kinds}

    def _bytes_by_width(self, kind: type[wire.Message]) -> tuple[int, ...]:
        def of_one_ap(width: int) -> int:
            arrays = self.payloads.sample_shapes(kind, 1, StreamAllocation((0,), (width,)))
            return sum(payload_bytes(*array) for array in arrays.values())

        return 0, *map(of_one_ap, _WIDTHS)

    def most_rows(self, topology: Topology, tau_c: int) -> float:
        branches = ([node, *topology.below(node)] for node in topology.children[CPU])
        aps = max(sum(node < topology.aps for node in branch) for branch in branches)
        return max(self.payloads.ues, aps * self.payloads.antennas)


_COUNTS: dict[str, type[LinkBytes]] = {"streams": _StreamBytes, "samples": _SampleBytes}


def _summed(bytes_by_width: tuple[int, ...], payload: LinkPayload) -> IntArray:
    """A fixed format has one size at every width, so a row that is sent counts as width 1."""
    widths = payload.sent if payload.widths is None else payload.widths
    sizes: IntArray = np.take(bytes_by_width, widths).sum(axis=1)
    return sizes

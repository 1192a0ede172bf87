"""The load of forwarding raw samples, with which a result compares its own."""

from typing import NamedTuple

import numpy as np

from deploy.analysis.network import Network
from protocol import oran
from protocol.messages import default_downlink_format
from protocol.samples.codecs import CODECS, payload_bytes
from radio.phy.frame import Direction


class RawLoad(NamedTuple):
    """The load if every antenna's samples crossed every link between it and the CPU."""

    raw_samples_bps: float
    oran_bps: float
    oran_bits: int
    oran_resource_blocks: int


def raw_load(network: Network, direction: Direction) -> RawLoad:
    """Return the load of raw samples in this direction."""
    payloads = network.payloads
    frame = network.interface.frame
    links = network.topology.along(np.ones(network.nodes))[: network.aps].sum()
    format = payloads.uplink if direction == "uplink" else payloads.downlink
    # Only a run could tell what a user's codec makes of raw samples.
    format = default_downlink_format(format) if isinstance(format, str) else "complex64"
    antennas = links * payloads.antennas
    has_own_pilots = direction == "uplink" or not network.shares_pilots
    pilots = frame.tau_p if has_own_pilots else 0
    used = frame.symbols(direction) + pilots
    size = payload_bytes(format, (used,))
    if CODECS[format].assumes_gaussian:
        size = payload_bytes(format, (used - pilots,)) + payload_bytes("complex64", (pilots,))
    bits = CODECS[format].oran_bits or oran.DEFAULT_BITS
    resource_blocks = oran.resource_blocks(network.scenario.channel.bandwidth_hz)
    to_bps = 8 * network.scenario.channel.bandwidth_hz / frame.tau_c
    return RawLoad(
        raw_samples_bps=antennas * size * to_bps,
        oran_bps=antennas * oran.antenna_bps(resource_blocks, bits) * used / frame.tau_c,
        oran_bits=bits,
        oran_resource_blocks=resource_blocks,
    )

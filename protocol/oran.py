"""The load of raw samples over O-RAN split 7.2, for NR at 30 kHz.

docs/reference/results.md has the model.
"""

import math

import numpy as np

from protocol.samples.bfp import row_bytes

DEFAULT_BITS = 9
_SYMBOLS_PER_S = 28_000
_HEADER_BYTES = 34
_PACKET_BYTES = 9000
_SUBCARRIERS = 12
# 3GPP TS 38.101-1, table 5.3.2-1.
_CARRIERS_MHZ = (0, 5, 10, 15, 20, 25, 30, 40, 50, 60, 80, 90, 100)
_RESOURCE_BLOCKS = (0, 11, 24, 38, 51, 65, 78, 106, 133, 162, 217, 245, 273)


def resource_blocks(bandwidth_hz: float) -> int:
    """Return NR's count. Between its carriers it is interpolated, and beyond them they repeat."""
    whole, rest_mhz = divmod(bandwidth_hz / 1e6, _CARRIERS_MHZ[-1])
    count = whole * _RESOURCE_BLOCKS[-1] + np.interp(rest_mhz, _CARRIERS_MHZ, _RESOURCE_BLOCKS)
    return max(1, int(count))


def antenna_bps(blocks: int, bits: int) -> float:
    """Return the load of one antenna with this many resource blocks, headers included."""
    block_bytes = row_bytes(_SUBCARRIERS, bits)
    packets = math.ceil(blocks / ((_PACKET_BYTES - _HEADER_BYTES) // block_bytes))
    return 8.0 * _SYMBOLS_PER_S * (blocks * block_bytes + packets * _HEADER_BYTES)

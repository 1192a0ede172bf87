"""The analytic count of fronthaul payload, and the load of forwarding raw samples."""

import math

import numpy as np

from deploy.analysis.plan import Plan
from protocol import messages as wire
from protocol.samples.bfp import row_bytes
from protocol.samples.tensor import payload_bytes
from radio.arrays import IntArray
from radio.frame import Direction
from radio.symbols import BITS_PER_SYMBOL

ORAN_SYMBOLS_PER_S = 28_000
ORAN_HEADER_BYTES = 34
ORAN_FRAME_BYTES = 9000
ORAN_DEFAULT_BITS = 9
_SUBCARRIERS_IN_A_RESOURCE_BLOCK = 12


def block_payloads(plan: Plan, direction: Direction) -> dict[str, IntArray]:
    """Return each AP's payload bytes in one block, shape (all APs,), by message type."""
    network = plan.network
    format, frame = network.scenario.fronthaul.format, network.interface.frame
    streams = _for_all_aps(plan, plan.design.serving.sum(axis=1))
    if plan.scheme.carries == "samples":
        antennas = network.scenario.network.antennas * (streams > 0)
        columns = {wire.RawSamples.type: frame.tau_p + frame.tau_u}
        if direction == "downlink":
            columns = {wire.PilotSamples.type: frame.tau_p, wire.DownlinkSamples.type: frame.tau_d}
        return {name: antennas * payload_bytes(format, (size,)) for name, size in columns.items()}
    if direction == "uplink":
        return {wire.SoftEstimates.type: streams * payload_bytes(format, (frame.tau_u,))}
    sent_as = wire.downlink_format(format, BITS_PER_SYMBOL[network.interface.modulation])
    return {wire.DownlinkSymbols.type: streams * payload_bytes(sent_as, (frame.tau_d,))}


def link_payload(plan: Plan, direction: Direction) -> IntArray:
    """Return the bytes of one block that each AP's link carries in this direction."""
    payloads = block_payloads(plan, direction)
    payloads.pop(wire.PilotSamples.type, None)  # They travel against the downlink.
    return next(iter(payloads.values()))


def setup_payloads(plan: Plan) -> dict[str, IntArray]:
    """Return each AP's payload bytes for one report and one equalizer, by message type."""
    ues, antennas = plan.knowledge.statistics.mean.shape[1:]
    if plan.scheme.report_kind == "statistics":
        name, report = wire.Statistics.type, ues * (16 * antennas + 24 * antennas**2)
    else:
        name, report = wire.MomentsReport.type, 24 * ues**2 + 16 * ues
    each_stream, equalizer = 8, plan.design.equalizer
    if equalizer is not None:
        each_stream += 16 * antennas**2 + (0 if equalizer.offsets is None else 16 * antennas)
    return {
        name: _for_all_aps(plan, np.full(len(plan.design.aps), report)),
        wire.EqualizerUpdate.type: _for_all_aps(
            plan, plan.design.serving.sum(axis=1) * each_stream
        ),
    }


def _for_all_aps(plan: Plan, of_members: IntArray) -> IntArray:
    values = np.zeros(plan.network.aps, np.int64)
    values[plan.design.aps] = of_members
    return values


def oran_antenna_bps(resource_blocks: int, bits: int) -> float:
    """Return one antenna's load over O-RAN split 7.2, headers included."""
    block_bytes = row_bytes(_SUBCARRIERS_IN_A_RESOURCE_BLOCK, bits)
    packets = math.ceil(resource_blocks / ((ORAN_FRAME_BYTES - ORAN_HEADER_BYTES) // block_bytes))
    return 8.0 * ORAN_SYMBOLS_PER_S * (resource_blocks * block_bytes + packets * ORAN_HEADER_BYTES)


def oran_resource_blocks(bandwidth_hz: float) -> int:
    """Return the resource blocks that carry as many samples a second as the emulated band."""
    return math.ceil(bandwidth_hz / ORAN_SYMBOLS_PER_S / _SUBCARRIERS_IN_A_RESOURCE_BLOCK)

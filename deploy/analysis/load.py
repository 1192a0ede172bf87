"""The analytic count of fronthaul payload, link by link."""

import numpy as np

from deploy.analysis.plan import Plan
from protocol import messages as wire
from protocol.reports import report_arrays
from protocol.samples.tensor import payload_bytes
from radio.arrays import IntArray
from radio.frame import Direction
from radio.symbols import BITS_PER_SYMBOL


def block_payloads(plan: Plan, direction: Direction) -> dict[str, IntArray]:
    """Return the payload bytes of one block on each link, shape (all APs,), by message type."""
    network, frame = plan.network, plan.network.interface.frame
    format, bits = network.scenario.fronthaul.format, BITS_PER_SYMBOL[network.interface.modulation]
    streams = _on_all_links(plan, plan.design.serving.sum(axis=1))
    antennas = network.scenario.network.antennas * (streams > 0)
    arrays: list[tuple[str, type[wire.Message], IntArray, str, int]] = [
        ("streams", wire.SoftEstimates, streams, format, frame.tau_u),
        ("streams", wire.DownlinkSymbols, streams, wire.downlink_format(format, bits), frame.tau_d),
        ("samples", wire.RawSamples, antennas, format, frame.tau_p + frame.tau_u),
        ("samples", wire.PilotSamples, antennas, format, frame.tau_p),
        ("samples", wire.DownlinkSamples, antennas, format, frame.tau_d),
    ]
    return {
        kind.type: rows * payload_bytes(sent_as, (columns,))
        for carries, kind, rows, sent_as, columns in arrays
        if (carries, kind.phase) == (plan.scheme.carries, direction)
    }


def needed_payloads(plan: Plan, direction: Direction) -> dict[str, IntArray]:
    """Return the same without the pilots that the CPU already has from the uplink."""
    spared = wire.PilotSamples.type if plan.network.shares_pilots else None
    return {name: size for name, size in block_payloads(plan, direction).items() if name != spared}


def setup_payloads(plan: Plan) -> dict[str, IntArray]:
    """Return the payload bytes of one report and one equalizer on each link, by message type."""
    kind, (aps, ues, antennas) = plan.scheme.report_kind, plan.knowledge.statistics.mean.shape
    report = sum(payload_bytes(*array[1:]) for array in report_arrays(kind, ues, antennas))
    each_stream, equalizer = 8, plan.design.equalizer
    if equalizer is not None:
        each_stream += 16 * antennas**2 + (0 if equalizer.offsets is None else 16 * antennas)
    return {
        kind: _on_all_links(plan, np.full(aps, report)),
        wire.EqualizerUpdate.type: _on_all_links(plan, plan.design.serving.sum(1) * each_stream),
    }


def _on_all_links(plan: Plan, of_members: IntArray) -> IntArray:
    values = np.zeros(plan.network.aps, np.int64)
    values[plan.design.aps] = of_members
    return values

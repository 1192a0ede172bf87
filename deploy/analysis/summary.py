"""The parts of a result that `run` and `analyze` put together in the same way."""

import math
import platform
from collections import defaultdict
from dataclasses import dataclass
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from deploy import result as model
from deploy.analysis import load as counts
from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from deploy.analysis.spans import Span, block_shares
from protocol.messages import MESSAGE_TYPES
from protocol.samples.tensor import payload_bytes
from radio.arrays import RealArray
from radio.frame import Direction

_AMORTISED_SHARE = 0.01
_FAINT_SNR = 1e-3


@dataclass(frozen=True)
class Carried:
    """Bytes in a block for each AP, (M,), and the largest total of any block."""

    mean: RealArray
    peak: RealArray
    total_peak: float
    wire: RealArray | None = None


def predicted_bytes(spans: list[Span]) -> Carried:
    """Return the analytic count over these spans."""
    each = np.array([sum(span.payloads.values()) for span in spans], float)
    return Carried(block_shares(spans) @ each, each.max(axis=0), each.sum(axis=1).max())


def phase_of(message_type: str) -> str:
    """Return what a message type is for. What could not be decoded counts as upkeep."""
    return MESSAGE_TYPES[message_type].phase if message_type in MESSAGE_TYPES else "liveness"


def total(rows: list[model.ApTraffic], metered: bool) -> dict[str, Any]:
    """Add up rows of traffic. Only a run knows counts and wire bytes."""
    names = model.Traffic.model_fields if metered else ["payload_bytes"]
    return {name: sum(getattr(row, name) for row in rows) for name in names}


def traffic_tables(rows: list[model.ApTraffic], metered: bool) -> dict[str, Any]:
    """Return the `by_ap`, `messages` and `setup` parts of a result."""
    by_type = defaultdict(list)
    for row in rows:
        by_type[row.type].append(row)
    order = [name for name in (*MESSAGE_TYPES, *by_type) if name in by_type]
    return {
        "by_ap": sorted(rows, key=lambda row: (row.ap, row.type, row.direction)),
        "messages": {
            name: {"phase": phase_of(name), **total(by_type[name], metered)} for name in order
        },
        "setup": total([row for row in rows if phase_of(row.type) == "setup"], metered),
    }


def direction_load(
    network: Network,
    direction: Direction,
    spans: list[Span],
    carried: Carried,
    *,
    efficiency: list[float],
    setup_bytes: int,
    epochs: int,
) -> model.Load:
    """Express one direction's bytes as load, with the figures to compare it with."""
    scenario, frame, to_bps = network.scenario, network.interface.frame, 8 / network.block_s
    format, antennas = scenario.fronthaul.format, network.aps * scenario.network.antennas
    block_bytes = float(carried.mean.sum())
    user_bits = sum(efficiency) * frame.tau_c
    used = frame.symbols(direction) + frame.tau_p
    bits = int(format[3:]) if format.startswith("bfp") else counts.ORAN_DEFAULT_BITS
    resource_blocks = counts.oran_resource_blocks(scenario.channel.bandwidth_hz)
    wire = [None] * network.aps if carried.wire is None else (carried.wire * to_bps).tolist()
    return model.Load(
        payload_bps=block_bytes * to_bps,
        peak_payload_bps=carried.total_peak * to_bps,
        wire_bps=None if carried.wire is None else carried.wire.sum() * to_bps,
        per_ap=[
            model.Rates(payload_bps=mean * to_bps, peak_payload_bps=peak * to_bps, wire_bps=rate)
            for mean, peak, rate in zip(carried.mean, carried.peak, wire, strict=True)
        ],
        payload_bytes_per_block=block_bytes,
        predicted_payload_bytes_per_block=predicted_bytes(spans).mean.sum(),
        bits_per_user_bit=8 * block_bytes / user_bits if user_bits > 1e-100 else None,
        setup_bps=setup_bytes / sum(span.blocks for span in spans) * to_bps,
        setup_amortised_blocks=(
            math.floor(setup_bytes / epochs * (1 / _AMORTISED_SHARE - 1) / block_bytes) + 1
            if block_bytes
            else None
        ),
        raw_samples_bps=antennas * payload_bytes(format, (used,)) * to_bps,
        oran_bps=antennas * counts.oran_antenna_bps(resource_blocks, bits) * used / frame.tau_c,
        oran_bits=bits,
    )


def describe(first: Plan) -> dict[str, Any]:
    """Return the `network`, `scenario` and `versions` parts, from the plan for all APs."""
    network, channels = first.network, first.network.channels
    scenario = network.scenario.model_dump()
    links = scenario["links"]
    links["ap"] = [
        {name: links.get(name) for name in type(link).model_fields}
        | link.model_dump(exclude_unset=True)
        for link in network.scenario.links.ap
    ]
    return {
        "network": model.NetworkResult(
            ap_positions=None if channels.ap_positions is None else channels.ap_positions.tolist(),
            ue_positions=None if channels.ue_positions is None else channels.ue_positions.tolist(),
            pilots=network.interface.pilots.assignment.tolist(),
            serving=[np.flatnonzero(row).tolist() for row in first.design.serving],
            block_s=network.block_s,
            replayed_samples=None if channels.samples is None else len(channels.samples),
        ),
        "scenario": scenario,
        "versions": _versions(),
    }


def coverage_warnings(first: Plan) -> list[str]:
    """Name the UEs whose SE is 0, and say why."""
    network = first.network
    snr = network.truth(0).gains.sum(axis=0) * network.interface.data_powers_w
    unserved, faint = (snr > 0) & ~first.reached, first.reached & (snr < _FAINT_SNR)
    causes = {
        "no coverage: every link to it is zero, so its SE is 0": snr == 0,
        "no AP that serves it, so its SE is 0. Check [clusters] and the estimator": unserved,
        "almost no coverage: its SNR over all APs is under -30 dB, so its SE is near 0": faint,
    }
    return [
        f"{'UE' if ues.sum() == 1 else 'each of UEs'} {_listed(np.flatnonzero(ues).tolist())} "
        f"has {cause}."
        for cause, ues in causes.items()
        if ues.any()
    ]


def _listed(ids: list[int], most: int = 8) -> str:
    """Return "1, 2, 3", cut short if there are many."""
    rest = f" and {len(ids) - most} more" if len(ids) > most else ""
    return ", ".join(map(str, ids[:most])) + rest


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("cellfree-testbed", "numpy", "pyzmq", "msgpack", "pydantic"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions

"""The parts of a result that `run` and `analyze` put together in the same way."""

import math
import platform
from collections import defaultdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from deploy import result as model
from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from deploy.analysis.spans import EpochRecord, Span
from protocol import oran
from protocol.messages import MESSAGE_TYPES, flow_of
from protocol.meter import INVALID_TYPE, UNKNOWN_LINK, Meter, Tally
from protocol.samples.tensor import payload_bytes
from protocol.wording import listed
from radio.frame import Direction

_AMORTISED_SHARE = 0.01
_FAINT_SNR = 1e-3


def counted(spans: list[Span], links: int) -> dict[str, Tally]:
    """Return the analytic count over these spans, by flow."""
    tallies: dict[str, Tally] = defaultdict(lambda: Tally(links))
    for span in spans:
        for name, each_link in span.payloads.items():
            tallies[flow_of(name)].add(span.blocks, each_link * float(span.blocks))
    return tallies


def traffic_tables(meter: Meter, *, metered: bool) -> dict[str, Any]:
    """Return the `by_ap`, `messages` and `setup` parts. Only a run knows counts and wire bytes."""
    names = ("count", "payload_bytes", "wire_bytes") if metered else ("payload_bytes",)
    by_type, by_ap = defaultdict(list), []
    for link, kind, way, _, count, payload, wire in sorted(meter.rows()):
        sizes = {"count": count, "payload_bytes": payload, "wire_bytes": wire}
        by_ap.append({"ap": link, "type": kind, "direction": way} | {n: sizes[n] for n in names})
        by_type[kind].append(sizes)

    def total(*kinds: str) -> dict[str, int]:
        return {name: sum(row[name] for kind in kinds for row in by_type[kind]) for name in names}

    phases = {kind: message.phase for kind, message in MESSAGE_TYPES.items()}
    phases[INVALID_TYPE] = "liveness"
    messages = {kind: {"phase": phases[kind], **total(kind)} for kind in phases if kind in by_type}
    setup = total(*(kind for kind in messages if phases[kind] == "setup"))
    return {"by_ap": by_ap, "messages": messages, "setup": setup}


def _rates(flow: str, tally: Tally, meter: Meter, block_s: float) -> dict[str, Any]:
    wire, to_bps, rows = np.zeros_like(tally.total), 8 / block_s, meter.rows()
    for link, kind, *_, wire_bytes in rows:
        if link != UNKNOWN_LINK and flow_of(kind) == flow:
            wire[link] += wire_bytes
    is_metered = any(wire_bytes for *_, wire_bytes in rows)

    def rates(payload: float, peak: float, on_the_wire: float) -> dict[str, float | None]:
        return {
            "payload_bps": payload / tally.blocks * to_bps,
            "peak_payload_bps": peak * to_bps,
            "wire_bps": on_the_wire / tally.blocks * to_bps if is_metered else None,
        }

    per_ap = list(map(rates, tally.total, tally.peak, wire))
    return rates(tally.total.sum(), tally.peak_of_all, wire.sum()) | {"per_ap": per_ap}


def direction_load(
    network: Network,
    direction: Direction,
    spans: list[Span],
    tallies: dict[str, Tally],
    meter: Meter,
    *,
    efficiency: list[float],
    epochs: int,
) -> model.Load:
    """Express one direction's bytes as load, with the figures to compare it with."""
    scenario, frame, to_bps = network.scenario, network.interface.frame, 8 / network.block_s
    format, antennas = scenario.fronthaul.format, network.aps * scenario.network.antennas
    own, pilot_flow, pilots = tallies[direction], f"{direction}_pilots", None
    spent_bytes = float(own.total.sum()) / own.blocks
    if pilot_flow in tallies and (pilot_bytes := float(tallies[pilot_flow].total.sum())):
        pilots = model.FlowRates(**_rates(pilot_flow, tallies[pilot_flow], meter, network.block_s))
        spent_bytes += pilot_bytes / own.blocks
    setup_bytes = sum(size for _, kind, *_, size, _ in meter.rows() if flow_of(kind) == "setup")
    user_bits = sum(efficiency) * frame.tau_c
    has_own_pilots = direction == "uplink" or not network.shares_pilots
    used = frame.symbols(direction) + frame.tau_p * has_own_pilots
    bits = int(format[3:]) if format.startswith("bfp") else oran.DEFAULT_BITS
    resource_blocks = oran.resource_blocks(scenario.channel.bandwidth_hz)
    count = counted(spans, network.aps)[direction]
    return model.Load(
        **_rates(direction, own, meter, network.block_s),
        pilots=pilots,
        payload_bytes_per_block=own.total.sum() / own.blocks,
        predicted_payload_bytes_per_block=count.total.sum() / count.blocks,
        bits_per_user_bit=8 * spent_bytes / user_bits if user_bits > 1e-100 else None,
        setup_bps=setup_bytes / own.blocks * to_bps,
        setup_amortised_blocks=(
            math.floor(setup_bytes / epochs * (1 / _AMORTISED_SHARE - 1) / spent_bytes) + 1
            if spent_bytes
            else None
        ),
        raw_samples_bps=antennas * payload_bytes(format, (used,)) * to_bps,
        oran_bps=antennas * oran.antenna_bps(resource_blocks, bits) * used / frame.tau_c,
        oran_bits=bits,
        oran_resource_blocks=resource_blocks,
    )


def result_of(
    first: Plan, epochs: list[EpochRecord], warnings: list[str], **parts: Any
) -> model.ResultData:
    """Complete a result with what follows from the plan for all APs at block 0."""
    network, channels = first.network, first.network.channels
    scenario = network.scenario.model_dump()
    links = scenario["links"]
    links["ap"] = [
        {name: links.get(name) for name in type(link).model_fields}
        | link.model_dump(exclude_unset=True)
        for link in network.scenario.links.ap
    ]
    return model.ResultData(
        warnings=[*network.warnings, *_coverage_warnings(first), *warnings],
        epochs=[epoch.result() for epoch in epochs],
        network=model.NetworkResult(
            ap_positions=None if channels.ap_positions is None else channels.ap_positions.tolist(),
            ue_positions=None if channels.ue_positions is None else channels.ue_positions.tolist(),
            pilots=network.interface.pilots.assignment.tolist(),
            serving=[np.flatnonzero(row).tolist() for row in first.design.serving],
            block_s=network.block_s,
            replayed_samples=None if channels.samples is None else len(channels.samples),
            variables=list(network.variables) or None,
        ),
        scenario=scenario,
        versions=_versions(),
        **parts,
    )


def _coverage_warnings(first: Plan) -> list[str]:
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
        f"{'UE' if ues.sum() == 1 else 'each of UEs'} {listed(np.flatnonzero(ues).tolist(), 8)} "
        f"has {cause}."
        for cause, ues in causes.items()
        if ues.any()
    ]


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("cellfree-testbed", "numpy", "pyzmq", "msgpack", "pydantic"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions

"""The parts of a result that `run` and `analyze` put together in the same way."""

import math
import platform
from collections import defaultdict
from functools import cache
from importlib import metadata
from typing import Any

import numpy as np

from deploy import result as model
from deploy.analysis.energy import energy_figures
from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from deploy.scoring.intervals import EpochRecord, StationarityInterval, block_shares, se_by_use
from protocol.load_series import Stretch
from protocol.messages import MESSAGE_TYPES, flow_of
from protocol.meter import INVALID_TYPE, UNKNOWN_LINK, Meter, Tally
from radio.arrays import IntArray, RealArray
from radio.phy.frame import Direction

_AMORTISED_SHARE = 0.01


def counted(
    intervals: list[StationarityInterval], links: int, first_block: int = 0
) -> dict[str, Tally]:
    """Return the analytic count over these intervals, laid end to end, by flow."""
    tallies: dict[str, Tally] = defaultdict(lambda: Tally(links, first_block))
    blocks = range(first_block)
    for interval in intervals:
        blocks = range(blocks.stop, blocks.stop + interval.blocks)
        for name, each_link in interval.payloads.items():
            tallies[flow_of(name)].add(blocks, each_link * float(len(blocks)), interval.cpu_links)
    return tallies


def is_counted(intervals: list[StationarityInterval]) -> bool:
    """Return whether the analytic count has all of these intervals' load."""
    return not any(interval.has_varying_load for interval in intervals)


def traffic_tables(meter: Meter, *, metered: bool) -> dict[str, Any]:
    """Return the `by_ap`, `messages` and `setup` parts. Only a run knows counts and wire bytes."""
    names = ("count", "payload_bytes", "wire_bytes") if metered else ("payload_bytes",)
    by_type = defaultdict(list)
    by_ap = []
    for link, kind, way, _, count, payload, wire in sorted(meter.rows()):
        sizes = {"count": count, "payload_bytes": payload, "wire_bytes": wire}
        by_ap.append({"ap": link, "type": kind, "direction": way} | {n: sizes[n] for n in names})
        by_type[kind].append(sizes)

    def total(*kinds: str) -> dict[str, int]:
        return {name: sum(row[name] for kind in kinds for row in by_type[kind]) for name in names}

    phases: dict[str, str] = {kind: message.phase for kind, message in MESSAGE_TYPES.items()}
    phases[INVALID_TYPE] = "liveness"
    phases |= dict.fromkeys(sorted(by_type.keys() - phases), "extension")
    messages = {kind: {"phase": phases[kind], **total(kind)} for kind in phases if kind in by_type}
    setup = total(*(kind for kind in messages if phases[kind] == "setup"))
    return {"by_ap": by_ap, "messages": messages, "setup": setup}


def _rates(flow: str, tally: Tally, meter: Meter, to_bps: float) -> dict[str, Any]:
    wire = np.zeros_like(tally.total)
    rows = meter.rows()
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

    return rates(tally.total.sum(), tally.peak_of_all, wire.sum()) | {
        "per_ap": list(map(rates, tally.total, tally.peak, wire)),
        "cpu_bps": tally.at_cpu / tally.blocks * to_bps,
        "busiest_link_bps": tally.total.max() / tally.blocks * to_bps,
        "over_time": list(map(_load_stretch, tally.series.stretches())),
    }


def _load_stretch(stretch: Stretch) -> model.LoadStretch:
    return model.LoadStretch(
        first_block=stretch.blocks.start,
        blocks=len(stretch.blocks),
        payload_bytes=list(map(int, stretch.each_link.tolist())),
        cpu_payload_bytes=int(stretch.at_cpu),
        is_averaged=stretch.is_averaged,
    )


def direction_load(
    network: Network,
    direction: Direction,
    intervals: list[StationarityInterval],
    tallies: dict[str, Tally],
    meter: Meter,
    *,
    efficiency: list[float],
    epochs: int,
) -> model.Load:
    """Express one direction's bytes as load, with the figures to compare it with."""
    scenario = network.scenario
    frame = network.interface.frame
    to_bps = 8 * scenario.channel.bandwidth_hz / frame.tau_c
    own = tallies[direction]
    pilot_flow = f"{direction}_pilots"
    pilots = None
    spent_bytes = float(own.total.sum()) / own.blocks
    pilot_bytes = float(tallies[pilot_flow].total.sum()) if pilot_flow in tallies else 0
    if pilot_bytes:
        pilots = model.FlowRates(**_rates(pilot_flow, tallies[pilot_flow], meter, to_bps))
        spent_bytes += pilot_bytes / own.blocks
    setup_bytes = sum(size for _, kind, *_, size, _ in meter.rows() if flow_of(kind) == "setup")
    user_bits = sum(efficiency) * frame.tau_c
    predicted_bytes = None
    if is_counted(intervals):
        count = counted(intervals, network.nodes)[direction]
        predicted_bytes = count.total.sum() / count.blocks
    return model.Load(
        **_rates(direction, own, meter, to_bps),
        pilots=pilots,
        payload_bytes_per_block=own.total.sum() / own.blocks,
        predicted_payload_bytes_per_block=predicted_bytes,
        bits_per_user_bit=8 * spent_bytes / user_bits if user_bits > 1e-100 else None,
        setup_bps=setup_bytes / own.blocks * to_bps,
        setup_over_blocks=own.blocks,
        setup_amortised_blocks=(
            math.floor(setup_bytes / epochs * (1 / _AMORTISED_SHARE - 1) / spent_bytes) + 1
            if spent_bytes
            else None
        ),
        **_raw_samples(intervals),
    )


def direction_figures(
    network: Network,
    intervals: list[StationarityInterval],
    part: model.Performance,
    load: model.Load | None,
) -> dict[str, Any]:
    """Return one direction's performance, with the figures that only a whole result has."""
    circuits_w = block_shares(intervals) @ [interval.circuits_w for interval in intervals]
    energy = energy_figures(network.scenario, part, load, float(circuits_w)) if load else {}
    return part.model_dump() | energy | {"se_by_use": se_by_use(intervals)}


def _raw_samples(intervals: list[StationarityInterval]) -> dict[str, Any]:
    """An update can change the format, so the rates are means. Steady ones stay exact."""
    first = intervals[0].raw_load
    rates = np.array(
        [(each.raw_load.raw_samples_bps, each.raw_load.oran_bps) for each in intervals]
    )
    raw_samples_bps, oran_bps = rates[0] + block_shares(intervals) @ (rates - rates[0])
    return first._replace(raw_samples_bps=raw_samples_bps, oran_bps=oran_bps)._asdict()


def result_of(
    first: Plan, epochs: list[EpochRecord], warnings: list[str], first_block: int, **parts: Any
) -> model.ResultData:
    """Complete a result with what follows from the plan for its first block."""
    network = first.network
    channels = first.network.channels
    cabling = network.cabling
    scenario = network.scenario.model_dump()
    links = scenario["links"]
    links["ap"] = [
        {name: links.get(name) for name in type(link).model_fields}
        | link.model_dump(exclude_unset=True)
        for link in network.scenario.links.ap
    ]
    return model.ResultData(
        warnings=warnings,
        epochs=[epoch.result() for epoch in epochs],
        network=model.NetworkResult(
            ap_positions=_listed(channels.ap_positions),
            ue_positions=_listed(channels.ue_positions_at(network.step_at(first_block))),
            pilots=network.interface.pilots.assignment.tolist(),
            serving=[
                np.flatnonzero(row).tolist() for row in first.at_all_aps(first.design.serving)
            ],
            block_s=network.block_s,
            replayed_samples=None if channels.samples is None else len(channels.samples),
            variables=list(network.variables) or None,
            parents=list(network.topology.parents),
            cable_m=None if cabling.lengths_m is None else cabling.lengths_m.sum(),
            cpu_position=_listed(cabling.cpu_position),
            hub_positions=_listed(cabling.hub_positions),
            widths=_listed(_widths(first, "uplink")),
            downlink_widths=_listed(_widths(first, "downlink")),
            doppler_hz=_listed(network.doppler_hz),
        ),
        scenario=scenario,
        versions=_versions(),
        **parts,
    )


def _widths(plan: Plan, direction: Direction) -> IntArray | None:
    """A row for each link's streams, or for each AP's samples."""
    payload = plan.design.link_payload[direction]
    if payload.widths is None:
        return None
    return (plan.at_all_aps if payload.has_widths_by_ap else plan.on_all_links)(payload.widths)


def _listed(values: RealArray | IntArray | None) -> Any:
    return None if values is None else values.tolist()


@cache
def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version()}
    for package in ("cellfree-testbed", "numpy", "pyzmq", "msgpack", "pydantic"):
        try:
            versions[package] = metadata.version(package)
        except metadata.PackageNotFoundError:
            versions[package] = "not installed"
    return versions

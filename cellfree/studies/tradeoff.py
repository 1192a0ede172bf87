"""What each setting buys for its load: the Pareto front, and the best that fits a budget."""

import math
import re
from collections.abc import Collection
from decimal import Decimal
from itertools import groupby
from statistics import fmean
from typing import Any, Literal

from cellfree.studies.model import Estimate, Point, Setting, Study, Sweep
from cellfree.studies.summary import estimate
from deploy.analysis.channels import given_positions, read_channel_file, settled
from deploy.errors import InputError
from deploy.result import Part
from deploy.scenario.model import Scenario

SCHEME_KEY = "processing.scheme"
FORMAT_KEY = "fronthaul.format"
_CLUSTER_KEY = "clusters.aps_per_ue"
_DEFAULT_AXES: dict[str, list[Any]] = {
    SCHEME_KEY: ["obe", "lmmse", "centralized_mmse"],
    FORMAT_KEY: ["bfp2", "bfp3", "bfp4", "bfp6", "bfp9", "complex64"],
    _CLUSTER_KEY: [1, 4, 12, None],
}
_RATE = re.compile(r"([\d.]+(?:[eE][-+]?\d+)?)\s*([kKMGT]?)(?:bit/s|b/s|bps)?")
_POWERS = {"": 0, "k": 3, "K": 3, "M": 6, "G": 9, "T": 12}


class Candidate(Part):
    """One setting. SE is a mean over UEs, directions and layouts; the busiest AP is the worst."""

    setting: Setting
    se_measured: Estimate
    se_uplink: float | None
    se_downlink: float | None
    busiest_ap_bps: float
    payload_bps: float
    pareto: bool = False
    fits: bool | None = None


class Tradeoff(Part):
    """Attributes mirror the keys of tradeoff.json. The candidates are in order of load."""

    format_version: Literal[1] = 1
    command: Literal["tradeoff"] = "tradeoff"
    study: Study
    warnings: list[str]
    budget_bps: float | None
    best: Candidate | None
    candidates: list[Candidate]


def parse_budget(text: str) -> float:
    """Return the bit/s of "2.5e9", "2.5G" or "2.5 Gbit/s"."""
    match = _RATE.fullmatch(text.strip())
    try:
        rate = float(Decimal(match[1]).scaleb(_POWERS[match[2]])) if match else 0.0
    except ArithmeticError:
        rate = 0.0
    if not 0 < rate < math.inf:
        raise InputError(
            f"--budget {text!r} is not a rate above 0. Give bit/s for each AP, such as 2.5e9, "
            "2.5G or 400M."
        )
    return rate


def tradeoff_axes(
    scenario: Scenario, over: dict[str, list[Any]], fixed: Collection[str]
) -> dict[str, list[Any]]:
    """Add the default values of each of the three keys that the user neither sweeps nor fixes."""
    named = {*over, *fixed}
    axes = {
        key: values
        for key, values in _DEFAULT_AXES.items()
        if key in over or not named & {key, key.partition(".")[0]}
    } | over
    if _CLUSTER_KEY in axes and _CLUSTER_KEY not in over:
        # A cluster of every AP is no cluster, and would be measured twice.
        aps = _most_aps(scenario, over)
        axes[_CLUSTER_KEY] = [size for size in axes[_CLUSTER_KEY] if size is None or size < aps]
    return axes


def _most_aps(scenario: Scenario, over: dict[str, list[Any]]) -> float:
    if {"network", "network.aps", "network.ap_positions", "channel.file", "channel.aps"} & {*over}:
        return math.inf
    file = read_channel_file(scenario)
    return settled(scenario, file, given_positions(scenario, file)).network.aps


def weigh(sweep: Sweep, budget_bps: float | None) -> Tradeoff:
    """Rank the settings. One that failed on any layout is left out: its mean is not comparable."""
    groups = [list(group) for _, group in groupby(sweep.points, lambda point: point.setting)]
    measured = [_candidate(group) for group in groups if all(map(_is_measured, group))]
    candidates, highest = [], -math.inf
    for each in sorted(measured, key=lambda c: (c.busiest_ap_bps, -c.se_measured.mean)):
        fits = None if budget_bps is None else each.busiest_ap_bps <= budget_bps
        marks = {"pareto": each.se_measured.mean > highest, "fits": fits}
        candidates.append(each.model_copy(update=marks))
        highest = max(highest, each.se_measured.mean)
    affordable = [each for each in candidates if each.pareto and each.fits]
    warnings = list(sweep.warnings)
    if left_out := len(groups) - len(measured):
        warnings.insert(0, f"{left_out} of {len(groups)} settings lack a measurement: left out.")
    return Tradeoff(
        study=sweep.study,
        warnings=warnings,
        budget_bps=budget_bps,
        best=affordable[-1] if affordable else None,
        candidates=candidates,
    )


def _is_measured(point: Point) -> bool:
    return point.error is None and all(part.se_measured for part in point.directions().values())


def _candidate(points: list[Point]) -> Candidate:
    efficiency = [
        {name: fmean(part.se_measured or []) for name, part in point.directions().items()}
        for point in points
    ]
    means = {name: fmean(layout[name] for layout in efficiency) for name in efficiency[0]}
    parts = [part for point in points for part in point.directions().values()]
    return Candidate(
        setting=points[0].setting,
        se_measured=estimate([fmean(layout.values()) for layout in efficiency]),
        se_uplink=means.get("uplink"),
        se_downlink=means.get("downlink"),
        busiest_ap_bps=max(part.busiest_ap_bps for part in parts),
        payload_bps=fmean(part.payload_bps for part in parts),
    )

"""What each setting buys for its load: the Pareto fronts, and the best that fit each budget."""

import math
import re
from collections import defaultdict
from decimal import Decimal
from itertools import groupby
from statistics import fmean
from typing import Literal

from pydantic import Field

from cellfree.studies.model import (
    BUDGET_KEYS,
    SCHEME_KEY,
    Estimate,
    Load,
    Point,
    Setting,
    Study,
    Sweep,
    identity,
)
from cellfree.studies.summary import estimate
from deploy.errors import InputError
from deploy.result import Part

_RATE = re.compile(r"([\d.]+(?:[eE][-+]?\d+)?)\s*([kKMGT]?)(?:bit/s|b/s|bps)?")
_POWERS = {"": 0, "k": 3, "K": 3, "M": 6, "G": 9, "T": 12}
_FILLED = 0.95
_LOAD_KEYS = {"link": "busiest_ap_bps", "total": "total_bps", "cpu": "cpu_bps"}


class Candidate(Part):
    """One setting. SE is a mean over UEs, directions and layouts; each `load` is the worst."""

    setting: Setting
    se_measured: Estimate | None
    se_predicted: Estimate | None = None
    se_uplink: float | None
    se_downlink: float | None
    busiest_ap_bps: float
    total_bps: float | None = None
    cpu_bps: float | None = None
    payload_bps: float
    cable_m: float | None = None
    pareto: bool = False
    fits: bool | None = None
    wins_at_bps: list[float] = Field(default_factory=list)

    @property
    def se(self) -> Estimate:
        """Measured in a run, and otherwise predicted."""
        known = self.se_measured or self.se_predicted
        assert known is not None
        return known

    def load(self, load: Load) -> float:
        return float(getattr(self, _LOAD_KEYS[load]))


class Tradeoff(Part):
    """Attributes mirror the keys of tradeoff.json. The candidates are in order of load."""

    format_version: Literal[1] = 1
    command: Literal["tradeoff"] = "tradeoff"
    study: Study
    warnings: list[str]
    load: Load = "link"
    budget_bps: float | None
    best: Candidate | None
    candidates: list[Candidate]

    def budgets(self) -> list[float]:
        """Return --budget and the study's own budgets for the load that is compared, rising."""
        own = self.study.values(BUDGET_KEYS[self.load]) if self.load in BUDGET_KEYS else []
        return sorted(set(map(float, filter(None, [self.budget_bps, *own]))))

    def topology_keys(self) -> list[str]:
        return [key for key in self.study.varied() if key.partition(".")[0] == "topology"]

    def topologies(self) -> list[tuple[Setting, list[Candidate]]]:
        """Return the values of the varied [topology] keys with their candidates, in grid order."""
        keys, groups, settings = self.topology_keys(), defaultdict(list), {}
        for each in self.candidates:
            setting = {key: each.setting[key] for key in keys if key in each.setting}
            groups[identity(setting)].append(each)
            settings[identity(setting)] = setting
        named = [(settings[name], group) for name, group in groups.items()]
        return sorted(named, key=lambda pair: self.study.place(pair[0]))

    def leaders(self, candidates: list[Candidate], budget_bps: float) -> list[Candidate]:
        """Return the best of each scheme within a budget, by falling SE."""
        fitting = (each for each in candidates if each.load(self.load) <= budget_bps)
        by_scheme: dict[str | None, Candidate] = {}
        for each in sorted(fitting, key=lambda each: -each.se.mean):
            by_scheme.setdefault(each.setting.get(SCHEME_KEY), each)
        return list(by_scheme.values())


def parse_budget(text: str) -> float:
    """Return the bit/s of "2.5e9", "2.5G" or "2.5 Gbit/s"."""
    match = _RATE.fullmatch(text.strip())
    try:
        rate = float(Decimal(match[1]).scaleb(_POWERS[match[2]])) if match else 0.0
    except ArithmeticError:
        rate = 0.0
    if not 0 < rate < math.inf:
        raise InputError(
            f"--budget {text!r} is not a rate above 0. Give bit/s, such as 2.5e9, 2.5G or 400M."
        )
    return rate


def weigh(sweep: Sweep, budget_bps: float | None, load: Load) -> Tradeoff:
    """Rank the settings. One that lacks any layout is left out: its mean is not comparable."""
    groups = [list(group) for _, group in groupby(sweep.points, lambda point: point.setting)]
    whole = [_candidate(group) for group in groups if all(point.directions() for point in group)]
    warnings = list(sweep.warnings)
    if left_out := len(groups) - len(whole):
        warnings.insert(0, f"{left_out} of {len(groups)} settings lack a result: left out.")
    whole.sort(key=lambda each: (_nominal_load(each, load, sweep.study), -each.se.mean))
    unmarked = Tradeoff(
        study=sweep.study,
        warnings=warnings,
        load=load,
        budget_bps=budget_bps,
        best=None,
        candidates=whole,
    )
    candidates = _marked(unmarked)
    leaders = [] if budget_bps is None else unmarked.leaders(candidates, budget_bps)
    return unmarked.model_copy(update={"candidates": candidates, "best": next(iter(leaders), None)})


def _nominal_load(candidate: Candidate, load: Load, study: Study) -> float:
    """Settings that fill one budget cost the same, whatever crumbs each leaves of it."""
    key, used = BUDGET_KEYS.get(load, ""), candidate.load(load)
    fixed = study.scenario.get("fronthaul", {}).get(key.partition(".")[2])
    budget = candidate.setting.get(key, fixed)
    return float(budget) if budget and _FILLED * budget <= used <= budget else used


def _marked(tradeoff: Tradeoff) -> list[Candidate]:
    """Each topology has its own front and winners, since its cable is a cost on neither axis."""
    marked, budget_bps = {}, tradeoff.budget_bps
    for _, rivals in tradeoff.topologies():
        highest = -math.inf
        winners = {bps: tradeoff.leaders(rivals, bps)[:1] for bps in tradeoff.budgets()}
        for each in rivals:
            marks = {
                "pareto": each.se.mean > highest,
                "fits": None if budget_bps is None else each.load(tradeoff.load) <= budget_bps,
                "wins_at_bps": [bps for bps, winner in winners.items() if each in winner],
            }
            marked[identity(each.setting)] = each.model_copy(update=marks)
            highest = max(highest, each.se.mean)
    return [marked[identity(each.setting)] for each in tradeoff.candidates]


def _candidate(points: list[Point]) -> Candidate:
    layouts = [point.directions() for point in points]
    parts = [part for layout in layouts for part in layout.values()]
    means = {name: fmean(fmean(layout[name].se) for layout in layouts) for name in layouts[0]}
    cables = [point.cable_m for point in points if point.cable_m is not None]

    def over_layouts(key: str) -> Estimate | None:
        if not all(getattr(part, key) for part in parts):
            return None
        return estimate([fmean(fmean(getattr(p, key)) for p in one.values()) for one in layouts])

    return Candidate(
        setting=points[0].setting,
        se_measured=over_layouts("se_measured"),
        se_predicted=over_layouts("se_predicted"),
        se_uplink=means.get("uplink"),
        se_downlink=means.get("downlink"),
        busiest_ap_bps=max(part.busiest_ap_bps for part in parts),
        total_bps=max(part.payload_bps for part in parts),
        # A journal that lacks the key is from a release that knew only the star.
        cpu_bps=max(part.payload_bps if part.cpu_bps is None else part.cpu_bps for part in parts),
        payload_bps=fmean(part.payload_bps for part in parts),
        cable_m=fmean(cables) if len(cables) == len(points) else None,
    )

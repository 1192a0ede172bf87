"""What each setting buys for its load: the Pareto fronts, and the best that fit each budget."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import groupby, pairwise
from statistics import fmean
from typing import Literal

from pydantic import Field

from cellfree.studies.budgets import (
    Budget,
    budget_keys,
    compared_directions,
    counts_pilots,
    own_budgets,
)
from cellfree.studies.model import (
    SCHEME_KEY,
    Estimate,
    Load,
    Loads,
    Point,
    Setting,
    Study,
    Sweep,
    identity,
)
from cellfree.studies.summary import estimate
from deploy.errors import InputError
from deploy.result import Part
from radio.phy.frame import DIRECTIONS

_RATE = re.compile(r"([\d.]+(?:[eE][-+]?\d+)?)\s*([kKMGT]?)(?:bit/s|b/s|bps)?")
_POWERS = {"": 0, "k": 3, "K": 3, "M": 6, "G": 9, "T": 12}
_FILLED = 0.95
_LOAD_KEYS: dict[Load, str] = {"link": "busiest_ap_bps", "total": "total_bps", "cpu": "cpu_bps"}
_LEAST_LEAD = 1e-6
"""In bit/s/Hz. Schemes that are the same differ by less, through rounding."""
_ONE_LAYOUT = (
    "one layout gives no confidence intervals, so no winner can be told from its rivals: the order "
    "may be chance. Use --layouts 5 or more."
)


class Lead(Part):
    """A winner's SE minus a rival's, layout by layout. One layout leaves `tied` unknown."""

    rival: Setting
    se: Estimate
    tied: bool | None


class Candidate(Part):
    """One setting. SE is a mean over UEs, directions and layouts; each `load` is the worst.

    `loads_bps` has each direction's own, and `pilots_bps` is what they leave out on all links.
    """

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
    se_uplink_ci95: float | None = None
    se_downlink_ci95: float | None = None
    se_error: float | None = None
    se_constellation: Estimate | None = None
    peak_ap_power_w: float | None = None
    leads: list[Lead] = Field(default_factory=list)
    loads_bps: dict[str, Loads] = Field(default_factory=dict)
    pilots_bps: float | None = None
    wins_within_bps: list[dict[str, float]] = Field(default_factory=list)

    @property
    def se(self) -> Estimate:
        """The SE that is compared: with QAM, what the constellation carries."""
        return self.se_constellation or self.se_gaussian

    @property
    def se_gaussian(self) -> Estimate:
        """The SE with Gaussian symbols: measured in a run, and otherwise predicted."""
        known = self.se_measured or self.se_predicted
        assert known is not None
        return known

    def load(self, load: Load) -> float:
        return float(getattr(self, _LOAD_KEYS[load]))

    def is_within(self, budget: Budget, load: Load) -> bool:
        limits = ((name, bps) for name, bps in budget.limits if name in self.loads_bps)
        keeps_limits = all(self.loads_bps[name].of(load) <= bps for name, bps in limits)
        return keeps_limits and self.load(load) <= budget.bps


@dataclass(frozen=True)
class Contest:
    """A setting that is named as the best among some rivals."""

    winner: Candidate
    rivals: list[Candidate]

    def leads(self) -> list[Lead]:
        """Return the winner's leads over these rivals, the smallest first."""
        names = {identity(each.setting) for each in self.rivals}
        return [lead for lead in self.winner.leads if identity(lead.rival) in names]

    def ties(self) -> list[Lead]:
        """Return the leads that are within their confidence intervals, the smallest first."""
        return [lead for lead in self.leads() if lead.tied]


class Tradeoff(Part):
    """The result of a trade-off between SE and load.

    Attributes mirror the keys of tradeoff.json. The candidates are in order of load.
    """

    format_version: Literal[1] = 1
    command: Literal["tradeoff"] = "tradeoff"
    study: Study
    warnings: list[str]
    load: Load = "link"
    budget_bps: float | None
    best: Candidate | None
    candidates: list[Candidate]

    @property
    def budget(self) -> Budget | None:
        """That of --budget."""
        return None if self.budget_bps is None else Budget(self.budget_bps)

    def budgets(self) -> list[Budget]:
        """Return --budget and the study's own budgets for the load that is compared, rising."""
        return sorted(set(filter(None, [self.budget, *own_budgets(self.study, self.load)])))

    def topology_keys(self) -> list[str]:
        return [key for key in self.study.varied() if key.partition(".")[0] == "topology"]

    def topologies(self) -> list[tuple[Setting, list[Candidate]]]:
        """Return the values of the varied [topology] keys with their candidates, in grid order."""
        keys = self.topology_keys()
        groups = defaultdict(list)
        settings = {}
        for each in self.candidates:
            setting = {key: each.setting[key] for key in keys if key in each.setting}
            groups[identity(setting)].append(each)
            settings[identity(setting)] = setting
        named = [(settings[name], group) for name, group in groups.items()]
        return sorted(named, key=lambda pair: self.study.place(pair[0]))

    def leaders(self, candidates: list[Candidate], budget: Budget) -> list[Candidate]:
        """Return the best of each scheme within a budget, by falling SE."""
        by_scheme: dict[str | None, Candidate] = {}
        for each in self._fitting(candidates, budget):
            by_scheme.setdefault(each.setting.get(SCHEME_KEY), each)
        return list(by_scheme.values())

    def contest(self, candidates: list[Candidate], budget: Budget | None) -> Contest | None:
        """Return the best within a budget and the others that fit, or None if none does."""
        fitting = [] if budget is None else self._fitting(candidates, budget)
        return Contest(fitting[0], fitting[1:]) if fitting else None

    def _fitting(self, candidates: list[Candidate], budget: Budget) -> list[Candidate]:
        fitting = (each for each in candidates if each.is_within(budget, self.load))
        return sorted(fitting, key=lambda each: -each.se.mean)

    def front(self, candidates: list[Candidate]) -> list[Contest]:
        """Return a topology's front. Each on it is the best of all that come before the next."""
        places = [place for place, each in enumerate(candidates) if each.pareto]
        return [
            Contest(candidates[place], [*candidates[:place], *candidates[place + 1 : end]])
            for place, end in pairwise([*places, len(candidates)])
        ]

    def contests(self) -> Iterator[Contest]:
        """Yield every claim that one setting is better than others."""
        for _, rivals in self.topologies():
            yield from self.front(rivals)
            yield from filter(None, (self.contest(rivals, each) for each in self.budgets()))
        if overall := self.contest(self.candidates, self.budget):
            yield overall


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
    complete = [group for group in groups if all(point.directions() for point in group)]
    whole = [_candidate(group, sweep.study, load) for group in complete]
    if any(_has_qam(each.setting, sweep.study) and not each.se_constellation for each in whole):
        # An earlier release saved some points without it, and all must be compared alike.
        whole = [each.model_copy(update={"se_constellation": None}) for each in whole]
    samples = {
        identity(each.setting): _by_layout(
            group, "se_constellation" if each.se_constellation else "se"
        )
        for each, group in zip(whole, complete, strict=True)
    }
    warnings = list(sweep.warnings)
    if sweep.study.layouts == 1 and len(whole) > 1:
        warnings.insert(0, _ONE_LAYOUT)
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
    marked = unmarked.model_copy(update={"candidates": _marked(unmarked)})
    candidates = _with_leads(marked, samples)
    overall = marked.contest(candidates, marked.budget)
    return marked.model_copy(update={"candidates": candidates, "best": overall and overall.winner})


def _has_qam(setting: Setting, study: Study) -> bool:
    key = "run.modulation"
    return setting.get(key, study.values(key)[0]) not in (None, "gaussian")


def _with_leads(tradeoff: Tradeoff, samples: dict[str, list[float]]) -> list[Candidate]:
    """Compare in pairs: layouts differ far more than settings do, but all settings share them."""
    beaten: dict[str, dict[str, Setting]] = defaultdict(dict)
    for contest in tradeoff.contests():
        rivals = {identity(each.setting): each.setting for each in contest.rivals}
        beaten[identity(contest.winner.setting)] |= rivals
    candidates = []
    for each in tradeoff.candidates:
        own = identity(each.setting)
        leads = [_lead(samples[own], samples[name], rival) for name, rival in beaten[own].items()]
        leads.sort(key=lambda lead: lead.se.mean)
        candidates.append(each.model_copy(update={"leads": leads}))
    return candidates


def _lead(own: list[float], others: list[float], rival: Setting) -> Lead:
    se = estimate([mine - theirs for mine, theirs in zip(own, others, strict=True)])
    tied = None if se.ci95 is None else se.mean <= max(se.ci95, _LEAST_LEAD)
    return Lead(rival=rival, se=se, tied=tied)


def _nominal_load(candidate: Candidate, load: Load, study: Study) -> float:
    """Settings that fill one budget cost the same, whatever crumbs each leaves of it."""
    used = candidate.load(load)
    fixed = study.scenario.get("fronthaul", {})
    budgets = (
        candidate.setting.get(key, fixed.get(key.partition(".")[2]))
        for key in budget_keys(load).values()
    )
    filled = [float(bps) for bps in budgets if bps and _FILLED * bps <= used <= bps]
    return min(filled, default=used)


def _marked(tradeoff: Tradeoff) -> list[Candidate]:
    """Each topology has its own front and winners, since its cable is a cost on neither axis."""
    marked = {}
    budget_bps = tradeoff.budget_bps
    for _, rivals in tradeoff.topologies():
        highest = -math.inf
        winners = {budget: tradeoff.leaders(rivals, budget)[:1] for budget in tradeoff.budgets()}
        for each in rivals:
            won = [budget for budget, winner in winners.items() if each in winner]
            marks = {
                "pareto": each.se.mean > highest,
                "fits": None if budget_bps is None else each.load(tradeoff.load) <= budget_bps,
                "wins_at_bps": sorted({budget.bps for budget in won}),
                "wins_within_bps": [dict(budget.limits) for budget in won if budget.limits],
            }
            marked[identity(each.setting)] = each.model_copy(update=marks)
            highest = max(highest, each.se.mean)
    return [marked[identity(each.setting)] for each in tradeoff.candidates]


def _by_layout(points: list[Point], key: str) -> list[float]:
    """Return a figure's mean over UEs and directions on each layout, or [] if any lacks it."""
    layouts = [[getattr(part, key) for part in point.directions().values()] for point in points]
    return [fmean(map(fmean, one)) for one in layouts] if all(map(all, layouts)) else []


def _heaviest(loads: list[Loads]) -> Loads:
    return Loads(**{name: max(each.of(name) for each in loads) for name in _LOAD_KEYS})


def _candidate(points: list[Point], study: Study, load: Load) -> Candidate:
    layouts = [point.directions() for point in points]
    parts = [part for layout in layouts for part in layout.values()]
    uplink, downlink = (
        estimate([fmean(layout[name].se) for layout in layouts]) if name in layouts[0] else None
        for name in DIRECTIONS
    )
    peaks_w = [max(part.ap_power_w) for part in parts if part.ap_power_w]
    errors = _by_layout(points, "se_error")
    cables = [point.cable_m for point in points if point.cable_m is not None]
    has_pilots = counts_pilots(study)
    loads = {
        name: _heaviest([layout[name].loads(counts_pilots=has_pilots) for layout in layouts])
        for name in layouts[0]
    }
    compared = [loads[name] for name in compared_directions(study, load) if name in loads]
    worst = _heaviest(compared or list(loads.values()))
    left_out = [part.payload_bps - part.loads(counts_pilots=has_pilots).total for part in parts]

    def over_layouts(key: str) -> Estimate | None:
        return estimate(values) if (values := _by_layout(points, key)) else None

    return Candidate(
        setting=points[0].setting,
        se_measured=over_layouts("se_measured"),
        se_predicted=over_layouts("se_predicted"),
        se_constellation=over_layouts("se_constellation"),
        se_uplink=uplink.mean if uplink else None,
        se_downlink=downlink.mean if downlink else None,
        se_uplink_ci95=uplink.ci95 if uplink else None,
        se_downlink_ci95=downlink.ci95 if downlink else None,
        # However the UEs' errors are correlated, that of their mean is at most this.
        se_error=errors[0] if len(errors) == 1 else None,
        peak_ap_power_w=fmean(peaks_w) if len(peaks_w) == len(points) else None,
        busiest_ap_bps=worst.link,
        total_bps=worst.total,
        cpu_bps=worst.cpu,
        loads_bps=loads,
        pilots_bps=max(left_out) or None,
        payload_bps=fmean(part.payload_bps for part in parts),
        cable_m=fmean(cables) if len(cables) == len(points) else None,
    )

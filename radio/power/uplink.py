"""The UEs' data powers q ≤ p, and the combiners that go with them. Pilots keep their power."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray, ratio
from radio.clusters import neighbours
from radio.couplings import Couplings, max_min_factors, sum_rate_factors
from radio.design import Brief, Combining, Control
from radio.power.coverage import covered, ids, raised
from radio.power.own_rule import Uplink, own_powers
from radio.reports import Report
from radio.schemes.families import NetworkScheme

UPLINK_RULES = ("full", "fractional", "max_min", "sum_se")
SILENCE = 1e-12
"""The share of p that stands for no power, since the combiners' formulas divide by q."""
MOST_ROUNDS = 60
_ALLOCATING_ROUNDS = 2
"""Widths are whole numbers, and would keep the powers from settling if they went on changing."""
_EXACT_TOLERANCE, _SAMPLED_TOLERANCE = 1e-6, 1e-3


@dataclass(frozen=True)
class UplinkRule:
    """One of UPLINK_RULES or an import path, and the exponent of `fractional`."""

    name: str = "full"
    exponent: float = -0.5

    @property
    def controls(self) -> bool:
        return self.name != "full"


class _Point(NamedTuple):
    brief: Brief
    combining: Combining


@dataclass(frozen=True)
class _Problem:
    scheme: NetworkScheme
    report: Report
    brief: Brief

    @property
    def most_w(self) -> RealArray:
        return self.brief.interface.pilots.powers_w

    def at(self, powers_w: RealArray, widths: IntArray | None = None) -> _Point:
        """Design for these powers."""
        powers_w = powers_w.clip(SILENCE * self.most_w, self.most_w)
        interface = replace(self.brief.interface, data_powers_w=powers_w)
        brief = replace(self.brief, interface=interface, widths=widths)
        return _Point(brief, self.scheme.combining(self.report, brief))

    def couplings(self, point: _Point) -> Couplings:
        design = self.scheme.completed(*point, np.zeros((1, len(self.most_w))))
        return self.scheme.expected_sums(self.report, design, "uplink").couplings("uplink")


def controlled(
    rule: UplinkRule, scheme: NetworkScheme, report: Report, brief: Brief
) -> tuple[Brief, Combining, Control | None]:
    """Return the brief with the rule's powers in it, and the combiners for those."""
    if not rule.controls:
        return brief, scheme.combining(report, brief), None
    problem, gains = _Problem(scheme, report, brief), report.gains
    if rule.name not in UPLINK_RULES:
        view = Uplink(
            gains.copy(),
            brief.serving.copy(),
            brief.interface.pilots.assignment.copy(),
            problem.most_w.copy(),
            lambda powers_w: problem.couplings(problem.at(powers_w)).sinr(),
        )
        return *problem.at(own_powers(rule.name, view)), Control()
    ues = covered(gains, brief.serving, problem.most_w)
    if rule.name == "fractional":
        shares = fractional_shares(gains, brief.serving, ues, rule.exponent)
        return *problem.at(problem.most_w * shares), Control(ids(~ues))
    point, control = _alternate(problem, ues, equalise=rule.name == "max_min")
    return *point, control


def fractional_shares(
    gains: RealArray, serving: BoolArray, ues: BoolArray, exponent: float
) -> RealArray:
    """Return q_k / p_k = β_k^ν / max_{i∈S_k} β_i^ν, with β_k summed over k's APs.

    After Nikbakht and Lozano, in the textbook's form. Only `ues` get any power.
    """
    claims = raised((gains * serving).sum(axis=0), exponent, ues)
    return ratio(claims, (neighbours(serving) * claims).max(axis=1))


def _alternate(problem: _Problem, ues: BoolArray, *, equalise: bool) -> tuple[_Point, Control]:
    """Design for the powers, and find the best powers for that design, until neither moves.

    It seeks the largest least SINR if it is to `equalise`, and otherwise the largest sum of SEs.
    """
    tolerance = _EXACT_TOLERANCE if problem.scheme.has_closed_form else _SAMPLED_TOLERANCE
    best = point = problem.at(problem.most_w * ues)
    merits: list[float] = []
    for done in range(1, MOST_ROUNDS + 1):
        couplings, powers_w = problem.couplings(point), point.brief.interface.data_powers_w
        if (ues & (couplings.wanted <= 0)).any():
            ues, merits = ues & (couplings.wanted > 0), []
        if not ues.any():
            return point, Control(ids(~ues))
        couplings, room = couplings.among(ues), (problem.most_w / powers_w)[ues]
        sinr, record = couplings.sinr(), max(merits, default=-np.inf)
        merits.append(merit := sinr.min() if equalise else np.log1p(sinr).sum())
        best = point if merit > record else best
        if equalise and sinr.max() <= merit * (1 + tolerance):
            # Combiners that are not optimal can come to rest below where they began.
            is_better = merit >= merits[0]
            return point if is_better else best, Control(ids(~ues), is_better)
        if not equalise and merit <= record + tolerance * merit:
            return best, Control(ids(~ues))
        factors = np.zeros(len(ues))
        factors[ues] = (
            max_min_factors(couplings, np.diag(1 / room))
            if equalise
            else sum_rate_factors(couplings, room)
        )
        widths = point.combining.widths if done >= _ALLOCATING_ROUNDS else None
        point = problem.at(powers_w * factors, widths)
    return best, Control(ids(~ues), has_settled=False)

"""The UEs' data powers q ≤ p, and the combiners that go with them. Pilots keep their power."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray, ratio
from radio.clusters import neighbours
from radio.couplings import Couplings, max_min_factors, sum_rate_factors
from radio.design import Brief, Combining, Control
from radio.power.coverage import covered, ids, raised, worth_equalising
from radio.power.own_rule import Uplink, own_powers
from radio.reports import Report
from radio.schemes.families import NetworkScheme

UPLINK_RULES = ("full", "fractional", "max_min", "sum_se")
SILENCE = 1e-12
"""The share of p that stands for no power, since the combiners' formulas divide by q."""
MOST_ROUNDS = 60
_ALLOCATING_ROUNDS = 2
"""Widths are whole numbers, and would keep the powers from settling if they went on changing."""
_SWING = 0.5
"""A step that undoes this much of the last one shows that the steps are too long."""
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

    @property
    def powers_w(self) -> RealArray:
        return self.brief.interface.data_powers_w


@dataclass(frozen=True)
class _Problem:
    scheme: NetworkScheme
    report: Report
    brief: Brief

    @property
    def most_w(self) -> RealArray:
        return self.brief.interface.pilots.powers_w

    @property
    def tolerance(self) -> float:
        return _EXACT_TOLERANCE if self.scheme.has_closed_form else _SAMPLED_TOLERANCE

    def next_after(self, point: _Point, powers_w: RealArray, rounds: int) -> _Point:
        return self.at(powers_w, point.combining.widths if rounds >= _ALLOCATING_ROUNDS else None)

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
    rule: UplinkRule,
    scheme: NetworkScheme,
    report: Report,
    brief: Brief,
    chosen_w: RealArray | None = None,
) -> tuple[Brief, Combining, Control | None]:
    """Return the brief with the rule's powers in it, and the combiners for those.

    `chosen_w` stands in for the rule, if that has been called elsewhere.
    """
    if not rule.controls:
        return brief, scheme.combining(report, brief), None
    problem, gains = _Problem(scheme, report, brief), report.gains
    if chosen_w is not None:
        return *problem.at(chosen_w), Control()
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
    point, control = _max_min(problem, ues) if rule.name == "max_min" else _sum_se(problem)
    return *point, control


def fractional_shares(
    gains: RealArray, serving: BoolArray, ues: BoolArray, exponent: float
) -> RealArray:
    """Return q_k / p_k = β_k^ν / max_{i∈S_k} β_i^ν, with β_k summed over k's APs.

    After Nikbakht and Lozano, in the textbook's form. Only `ues` get any power.
    """
    claims = raised((gains * serving).sum(axis=0), exponent, ues)
    return ratio(claims, (neighbours(serving) * claims).max(axis=1))


def _max_min(problem: _Problem, ues: BoolArray) -> tuple[_Point, Control]:
    """Design for the powers, and equalise that design's SINRs, until they are equal as they are."""
    point = problem.at(problem.most_w * ues)
    couplings = problem.couplings(point)
    if (ues != (hopeful := ues & worth_equalising(couplings.alone(ues * 1.0)))).any():
        return _max_min(problem, hopeful)
    best, stride, last_step = point, 1.0, np.zeros(len(ues))
    worsts: list[float] = []
    for done in range(1, MOST_ROUNDS + 1):
        if (ues & (couplings.wanted <= 0)).any():  # The budget has starved one.
            ues, worsts = ues & (couplings.wanted > 0), []
        if not ues.any():
            return point, Control(ids(~ues))
        among, shares = couplings.among(ues), point.powers_w / problem.most_w
        worsts.append((sinr := among.sinr()).min())
        best = point if worsts[-1] == max(worsts) else best
        if sinr.max() <= worsts[-1] * (1 + problem.tolerance):
            # Combiners that are not optimal can come to rest below where they began.
            is_better = worsts[-1] >= worsts[0]
            return point if is_better else best, Control(ids(~ues), is_better)
        step = np.zeros(len(ues))
        step[ues] = np.log(max_min_factors(among, np.diag(shares[ues])))
        if step @ last_step < -_SWING * (last_step @ last_step):
            stride /= 2
        shares, last_step = ues * shares * np.exp(stride * step), step
        point = problem.next_after(point, problem.most_w * shares / shares.max(), done)
        couplings = problem.couplings(point)
    return best, Control(ids(~ues), has_settled=False)


def _sum_se(problem: _Problem) -> tuple[_Point, Control]:
    """Design for the powers, and raise that design's sum of SEs, until it no longer grows."""
    best = point = problem.at(problem.most_w)
    record = -np.inf
    for done in range(1, MOST_ROUNDS + 1):
        couplings = problem.couplings(point)
        total, ues = np.log1p(couplings.sinr()).sum(), couplings.wanted > 0
        best = point if total > record else best
        if total * (1 - problem.tolerance) <= record or not ues.any():
            return best, Control()
        record, factors = total, np.zeros(len(ues))
        room = problem.most_w / point.powers_w
        factors[ues] = sum_rate_factors(couplings.among(ues, 0), room[ues])
        point = problem.next_after(point, point.powers_w * factors, done)
    return best, Control(has_settled=False)

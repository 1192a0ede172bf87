"""Uplink power control: the UEs' data powers q ≤ p. Pilots keep their power."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray, ratio
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Control
from radio.network.clusters import neighbours
from radio.power.coverage import covered, ids, raised, worth_equalising
from radio.power.own_rule import Uplink, own_powers
from radio.power.solvers import max_min_factors, sum_rate_factors
from radio.prediction.sinr import Couplings
from radio.schemes.families.network import NetworkScheme

UPLINK_RULES = ("full", "fractional", "max_min", "sum_se")
SILENCE = 1e-12
"""The share of p that stands for no power, since the combiners' formulas divide by q."""
MOST_ROUNDS = 60
_ALLOCATING_ROUNDS = 2
"""Widths are whole numbers, and would keep the powers from settling if they went on changing."""
_SWING = 0.5
"""A step that undoes this much of the last one shows that the steps are too long."""
_EXACT_TOLERANCE = 1e-6
_SAMPLED_TOLERANCE = 1e-3


@dataclass(frozen=True)
class UplinkRule:
    """The scenario's choice of how the UEs' data powers are set: `uplink.power`.

    `name` is one of UPLINK_RULES or an import path, and `exponent` is the ν of `fractional`.
    """

    name: str = "full"
    exponent: float = -0.5

    @property
    def controls(self) -> bool:
        """Whether the rule may have a UE send its data at less than full power."""
        return self.name != "full"


class UplinkPowers(NamedTuple):
    """What a power rule has chosen."""

    inputs: DesignInput
    """The design input, with the rule's data powers in it."""
    control: Control | None = None
    """How the rule fared, unless the powers are not controlled."""
    combining: Combining | None = None
    """The combiners, weights and widths for those powers, if the rule has had to design them."""


def choose_uplink_powers(
    rule: UplinkRule, scheme: NetworkScheme, inputs: DesignInput, chosen_w: RealArray | None = None
) -> UplinkPowers:
    """Return the UEs' data powers q under a rule.

    `max_min`, `sum_se` and a user's rule judge powers by trial designs. The first two hand back
    their best trial. `chosen_w` (K,) stands in for the rule, if that has been called elsewhere.
    docs/explanation/power.md defines the rules under "Uplink".
    """
    if not rule.controls:
        return UplinkPowers(inputs)
    trials = _Trials(scheme, inputs)
    if chosen_w is not None:
        return UplinkPowers(trials.input_for(chosen_w), Control())
    gains = inputs.report.gains
    if rule.name not in UPLINK_RULES:
        view = Uplink(
            gains.copy(),
            inputs.serving.copy(),
            inputs.interface.pilots.assignment.copy(),
            trials.most_w.copy(),
            lambda powers_w: trials.at(powers_w).couplings.sinr(),
        )
        return UplinkPowers(trials.input_for(own_powers(rule.name, view)), Control())
    ues = covered(gains, inputs.serving, trials.most_w)
    if rule.name == "fractional":
        shares = fractional_shares(gains, inputs.serving, ues, rule.exponent)
        return UplinkPowers(trials.input_for(trials.most_w * shares), Control(ids(~ues)))
    best, control = _max_min(trials, ues) if rule.name == "max_min" else _sum_se(trials)
    return UplinkPowers(best.inputs, control, best.combining)


class _Trial(NamedTuple):
    """A design for some powers: what it was made from, its combining, and the terms of its SINR."""

    inputs: DesignInput
    combining: Combining
    couplings: Couplings

    @property
    def powers_w(self) -> RealArray:
        return self.inputs.interface.data_powers_w


@dataclass(frozen=True)
class _Trials:
    """Designs the uplink for whichever powers a rule wants to try."""

    scheme: NetworkScheme
    inputs: DesignInput

    @property
    def most_w(self) -> RealArray:
        return self.inputs.interface.pilots.powers_w

    @property
    def tolerance(self) -> float:
        return _EXACT_TOLERANCE if self.scheme.has_closed_form else _SAMPLED_TOLERANCE

    def input_for(self, powers_w: RealArray, widths: IntArray | None = None) -> DesignInput:
        powers_w = powers_w.clip(SILENCE * self.most_w, self.most_w)
        interface = replace(self.inputs.interface, data_powers_w=powers_w)
        return replace(self.inputs, interface=interface, widths=widths)

    def at(self, powers_w: RealArray, widths: IntArray | None = None) -> _Trial:
        scheme = self.scheme
        inputs = self.input_for(powers_w, widths)
        combining = scheme.design_combiners(inputs)
        combining = scheme.design_weights(inputs, combining)
        combining = scheme.design_widths(inputs, combining)
        no_downlink = np.zeros((1, len(self.most_w)))
        sums = scheme.expected_sums(
            scheme.complete_design(inputs, combining, no_downlink), "uplink"
        )
        return _Trial(inputs, combining, sums.couplings("uplink"))

    def next_after(self, last: _Trial, powers_w: RealArray, rounds: int) -> _Trial:
        """Return the next round's trial. After the first rounds it keeps the last widths."""
        return self.at(powers_w, last.combining.widths if rounds >= _ALLOCATING_ROUNDS else None)


def fractional_shares(
    gains: RealArray, serving: BoolArray, ues: BoolArray, exponent: float
) -> RealArray:
    """Return the share (K,) of its full power at which each UE sends under `fractional`.

        q_k / p_k = β_k^ν / max_{i∈S_k} β_i^ν

    β_k sums `gains` (M, K) over UE k's APs in `serving` (M, K), and S_k holds the UEs that have an
    AP in common with it. Only `ues` (K,) get any power. The rule is Nikbakht and Lozano's, in the
    textbook's form: see "Fractional uplink power" in docs/explanation/power.md.
    """
    claims = raised((gains * serving).sum(axis=0), exponent, ues)
    return ratio(claims, (neighbours(serving) * claims).max(axis=1))


def _max_min(trials: _Trials, ues: BoolArray) -> tuple[_Trial, Control]:
    """Design for the powers, and equalise that design's SINRs, until they stay equal."""
    trial = trials.at(trials.most_w * ues)
    couplings = trial.couplings
    hopeful = ues & worth_equalising(couplings.alone(ues.astype(float)))
    if (ues != hopeful).any():
        return _max_min(trials, hopeful)
    best = trial
    stride = 1.0
    last_step = np.zeros(len(ues))
    worsts: list[float] = []
    for done in range(1, MOST_ROUNDS + 1):
        if (ues & (couplings.wanted <= 0)).any():  # The budget has starved one.
            ues = ues & (couplings.wanted > 0)
            worsts = []
        if not ues.any():
            return trial, Control(ids(~ues))
        among = couplings.among(ues)
        shares = trial.powers_w / trials.most_w
        sinr = among.sinr()
        worsts.append(sinr.min())
        best = trial if worsts[-1] == max(worsts) else best
        if sinr.max() <= worsts[-1] * (1 + trials.tolerance):
            # Combiners that are not optimal can come to rest below where they began.
            is_better = worsts[-1] >= worsts[0]
            return (trial if is_better else best), Control(ids(~ues), is_better)
        step = np.zeros(len(ues))
        step[ues] = np.log(max_min_factors(among, np.diag(shares[ues])))
        if step @ last_step < -_SWING * (last_step @ last_step):
            stride /= 2
        shares = ues * shares * np.exp(stride * step)
        last_step = step
        trial = trials.next_after(trial, trials.most_w * shares / shares.max(), done)
        couplings = trial.couplings
    return best, Control(ids(~ues), has_settled=False)


def _sum_se(trials: _Trials) -> tuple[_Trial, Control]:
    """Design for the powers, and raise that design's sum of SEs, until it no longer grows."""
    best = trial = trials.at(trials.most_w)
    record = -np.inf
    for done in range(1, MOST_ROUNDS + 1):
        couplings = trial.couplings
        total = np.log1p(couplings.sinr()).sum()
        ues = couplings.wanted > 0
        best = trial if total > record else best
        if total * (1 - trials.tolerance) <= record or not ues.any():
            return best, Control()
        record = total
        factors = np.zeros(len(ues))
        room = trials.most_w / trial.powers_w
        factors[ues] = sum_rate_factors(couplings.among(ues, 0), room[ues])
        trial = trials.next_after(trial, trial.powers_w * factors, done)
    return best, Control(has_settled=False)

"""The rules for the UEs' data powers q ≤ p: `uplink.power`. Pilots keep their power.

docs/explanation/power.md defines them under "Uplink".
"""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from radio.arrays import BoolArray, RealArray, ratio
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Control
from radio.network.clusters import neighbours
from radio.power.coverage import covered, ids, raised, worth_equalising
from radio.power.power_input import power_input
from radio.power.solvers import max_min_factors, sum_rate_factors
from radio.power.uplink_input import Trial, Trials, UplinkInput, checked_powers
from radio.runtime.generators import Purpose
from radio.runtime.hooks import Hook
from radio.schemes.families.network import NetworkScheme

MOST_ROUNDS = 60
_SWING = 0.5
"""A step that undoes this much of the last one shows that the steps are too long."""


@dataclass(frozen=True)
class UplinkRule:
    """The scenario's choice of how the UEs' data powers are set.

    `choice` is a rule's name, an import path, or watts. `exponent` is the ν of `fractional`.
    """

    choice: str | list[float] = "full"
    exponent: float = -0.5

    @property
    def name(self) -> str:
        """The rule's name, or its import path."""
        return self.choice if isinstance(self.choice, str) else "given"

    @property
    def controls(self) -> bool:
        """Whether the rule may have a UE send its data at less than full power."""
        return self.name != "full"

    @property
    def searches(self) -> bool:
        """Whether it is a built-in rule whose powers follow the SINR, and so the widths."""
        return self.name in ("max_min", "sum_se")


class Outcome(NamedTuple):
    """A built-in rule's watts, with how it fared, and its trial of them if it has made one."""

    powers_w: RealArray
    control: Control = Control()
    trial: Trial | None = None


class UplinkPowers(NamedTuple):
    """What a power rule has chosen."""

    inputs: DesignInput
    """The design input, with the rule's data powers in it."""
    control: Control | None = None
    """How the rule fared, unless the powers are not controlled."""
    combining: Combining | None = None
    """The combiners, weights and widths for those powers, if the rule has had to design them."""


def fractional(uplink: UplinkInput) -> Outcome:
    """Have each UE's power follow its gain, raised to the exponent ν:

        q_k / p_k = β_k^ν / max_{i∈S_k} β_i^ν

    β_k is summed over UE k's APs, and S_k holds the UEs that have an AP in common with it. The rule
    is Nikbakht and Lozano's, in the textbook's form: see "Fractional uplink power" in
    docs/explanation/power.md.
    """
    ues = covered(uplink.gains, uplink.serving, uplink.max_powers_w)
    claims = raised((uplink.gains * uplink.serving).sum(axis=0), uplink.parameters["exponent"], ues)
    shares = ratio(claims, (neighbours(uplink.serving) * claims).max(axis=1))
    return Outcome(uplink.max_powers_w * shares, Control(ids(~ues)))


def max_min(uplink: UplinkInput) -> Outcome:
    """Make the worst UE's SINR as large as can be."""
    ues = covered(uplink.gains, uplink.serving, uplink.max_powers_w)
    best, control = _max_min(uplink.trials, ues)
    return Outcome(best.powers_w, control, best)


def sum_se(uplink: UplinkInput) -> Outcome:
    """Climb to a local optimum of the sum of the SEs."""
    best, control = _sum_se(uplink.trials)
    return Outcome(best.powers_w, control, best)


def given(uplink: UplinkInput) -> RealArray:
    """Take the scenario's watts."""
    return np.array(uplink.parameters["watts"], float)


NAMED_RULES = ("full", "fractional", "max_min", "sum_se")
"""What a scenario can name. "full" is the absence of any control."""
_RULES = fractional, max_min, sum_se, given
UPLINK_POWER = Hook("uplink.power", {rule.__name__: rule for rule in _RULES})


def choose_uplink_powers(
    rule: UplinkRule, scheme: NetworkScheme, inputs: DesignInput
) -> UplinkPowers:
    """Return the UEs' data powers q under a rule."""
    if not rule.controls:
        return UplinkPowers(inputs)
    trials = Trials(scheme, inputs)
    own_keys = {"exponent": rule.exponent, "watts": rule.choice}
    uplink = UplinkInput(
        **power_input(UPLINK_POWER, rule.name, Purpose.UPLINK_RULE, inputs, own_keys),
        max_powers_w=trials.most_w.copy(),
        trials=trials,
    )
    checked = partial(checked_powers, most_w=trials.most_w, source=f"{uplink.source} returned")
    answer = inputs.context.ask(UPLINK_POWER, rule.name, uplink, checked)
    powers_w, control, trial = answer if isinstance(answer, Outcome) else Outcome(answer)
    if trial is not None:
        return UplinkPowers(trial.inputs, control, trial.combining)
    return UplinkPowers(trials.input_for(powers_w), control)


def _max_min(trials: Trials, ues: BoolArray) -> tuple[Trial, Control]:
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


def _sum_se(trials: Trials) -> tuple[Trial, Control]:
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

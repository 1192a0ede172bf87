"""The rules that design the downlink's precoders together with its powers.

They are `downlink.power = "joint_max_min"`, `"joint_sum_se"` and `"joint_fair"`. This file starts
their rounds, which are in joint_rounds.py, and makes a design of the best that they find. See
docs/explanation/joint-downlink.md.
"""

from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from radio.arrays import BoolArray, RealArray
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Control, Design
from radio.power.coverage import ids
from radio.power.downlink import SHORT_OF_ROUNDING, DownlinkRule, Outcome, design_with, outcome_of
from radio.power.downlink_input import Precoders
from radio.power.joint_rounds import OBJECTIVES, max_min_rounds, weighted_mmse_rounds
from radio.power.virtual_uplink import VirtualUplink, positive
from radio.schemes.families.network import NetworkScheme


class Candidate(NamedTuple):
    """Precoders, and watts for them that keep the limit."""

    precoders: Precoders
    outcome: Outcome

    @property
    def control(self) -> Control:
        """How its rule fared."""
        return self.outcome.control or Control()

    @property
    def ue_powers_w(self) -> RealArray:
        """Each UE's watts over all APs, (K,)."""
        totals_w: RealArray = np.atleast_2d(self.outcome.powers_w).sum(axis=0)
        return totals_w

    @property
    def sinr(self) -> RealArray:
        """The SINR (K,) that the CPU expects."""
        return self.precoders.evaluate(self.outcome.powers_w).couplings.sinr()


def design_joint_downlink(
    rule: DownlinkRule, scheme: NetworkScheme, inputs: DesignInput, combining: Combining
) -> Design:
    """Return a design for the downlink alone, with precoders of its own.

    The rounds start from an uplink at full power, so `uplink.power` does not steer them. The rules
    that only scale the real uplink's combiners compete, so the result is never below theirs.
    """
    real = at_full_power = Precoders(scheme, inputs, replace(combining, exact_weights=None))
    pilot_powers_w = inputs.interface.pilots.powers_w
    if (inputs.interface.data_powers_w != pilot_powers_w).any():
        full = replace(inputs, interface=replace(inputs.interface, data_powers_w=pilot_powers_w))
        at_full_power = Precoders(scheme, full, scheme.design_combiners(full))
    rivals = {name: _scaled(rule, name, real) for name in ("duality", "max_min", "fractional")}
    name = "max_min" if rule.name == "joint_max_min" else "duality"
    best = rivals[name] if at_full_power is real else _scaled(rule, name, at_full_power)
    ues = ~np.isin(range(inputs.interface.ues), best.control.left_out)
    if ues.any():
        best = _best(rule, best, rivals.values(), ues)
    return replace(design_with(best.outcome, best.precoders), is_joint=True)


def _scaled(rule: DownlinkRule, name: str, precoders: Precoders) -> Candidate:
    return Candidate(precoders, outcome_of(replace(rule, choice=name), precoders))


def _best(
    rule: DownlinkRule, start: Candidate, rivals: Iterable[Candidate], ues: BoolArray
) -> Candidate:
    """Search from the start. If a rival beats what that finds, search from the rival too."""

    def value(candidate: Candidate) -> float:
        return OBJECTIVES[rule.name](candidate.sinr[ues])

    searched = _searched(rule, start, ues)
    best = max(searched, *rivals, key=value)
    if best is not searched and rule.name != "joint_max_min":  # That rule has only one optimum.
        searched = _searched(rule, best, ues)
        best = max(searched, best, key=value)
    is_powered = best.ue_powers_w > 0
    control = replace(
        searched.control, left_out=ids(~ues & ~is_powered), silenced=ids(ues & ~is_powered)
    )
    return best._replace(outcome=best.outcome._replace(control=control))


def _searched(rule: DownlinkRule, start: Candidate, ues: BoolArray) -> Candidate:
    """Run the rule's rounds for the UEs in a mask, and scale its best powers to the limit."""
    scheme = start.precoders.scheme
    inputs = start.precoders.inputs
    virtual = VirtualUplink(scheme, inputs, ues, rule.limit_w)
    powers_w = positive(start.ue_powers_w[ues])
    first = virtual.evaluated(start.precoders, powers_w)
    if rule.name == "joint_max_min":
        found = max_min_rounds(virtual, first, powers_w)
        why_no_bound = scheme.why_not_optimal(inputs)
        sinr_bound = None if why_no_bound else found.sinr_bound
        control = Control(sinr_bound=sinr_bound, why_no_bound=why_no_bound)
    else:
        found = weighted_mmse_rounds(virtual, first, powers_w, OBJECTIVES[rule.name])
        control = Control()
    # Scaling all powers alike is exact, even with quantisation noise.
    powers_w = virtual.for_all_ues(found.powers_w)
    radiated_w = found.precoders.ap_power_w(powers_w)
    scale = rule.limit_w * SHORT_OF_ROUNDING / radiated_w.max()
    control = replace(control, has_settled=found.has_settled)
    return Candidate(found.precoders, Outcome(scale * powers_w, control, scale * radiated_w))

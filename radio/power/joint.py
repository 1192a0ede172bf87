"""The rules that design the downlink's precoders together with its powers.

They are `downlink.power = "joint_max_min"`, `"joint_sum_se"` and `"joint_fair"`. This file starts
their rounds, which are in joint_rounds.py, and makes a design of the best that they find. See
docs/explanation/joint-downlink.md.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from radio.arrays import BoolArray, RealArray
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Control, Design
from radio.power.coverage import ids
from radio.power.downlink import SHORT_OF_ROUNDING, DownlinkRule, Outcome, design_with, outcome_of
from radio.power.downlink_input import Precoders
from radio.power.joint_rounds import OBJECTIVES, max_min_rounds, positive, weighted_mmse_rounds
from radio.power.virtual_uplink import VirtualUplink
from radio.schemes.families.network import NetworkScheme


class Candidate(NamedTuple):
    """Precoders, and watts for them that keep the limit."""

    precoders: Precoders
    outcome: Outcome

    @property
    def sinr(self) -> RealArray:
        """The SINR (K,) that the CPU expects."""
        return self.precoders.evaluate(self.outcome.powers_w).couplings.sinr()


def design_joint_downlink(
    rule: DownlinkRule, scheme: NetworkScheme, inputs: DesignInput, combining: Combining
) -> Design:
    """Return the whole design: the uplink's `combining`, and precoders of the downlink's own.

    The rules that only scale the uplink's combiners compete, so the result is never below theirs.
    """
    from_the_uplink = Precoders(scheme, inputs, replace(combining, exact_weights=None))
    scaled = {
        name: outcome_of(replace(rule, choice=name), from_the_uplink)
        for name in ("duality", "max_min", "fractional")
    }
    start = scaled["max_min" if rule.name == "joint_max_min" else "duality"]
    assert start.control is not None
    ues = ~np.isin(range(inputs.interface.ues), start.control.left_out)
    best = Candidate(from_the_uplink, start)
    if ues.any():
        searched = _searched(rule, best, ues)
        rivals = [Candidate(from_the_uplink, outcome) for outcome in scaled.values()]
        objective = OBJECTIVES[rule.name]
        precoders, outcome = max(searched, *rivals, key=lambda one: objective(one.sinr[ues]))
        is_powered = (outcome.powers_w * inputs.serving).any(axis=0)
        control = replace(
            searched.outcome.control or Control(),
            left_out=ids(~ues & ~is_powered),
            silenced=ids(ues & ~is_powered),
        )
        best = Candidate(precoders, outcome._replace(control=control))
    return _with_downlink(scheme, inputs, combining, design_with(best.outcome, best.precoders))


def _searched(rule: DownlinkRule, start: Candidate, ues: BoolArray) -> Candidate:
    """Run the rule's rounds for the UEs in a mask, and scale its best powers to the limit."""
    scheme = start.precoders.scheme
    inputs = start.precoders.inputs
    virtual = VirtualUplink(scheme, inputs, ues, rule.limit_w)
    powers_w = positive(start.outcome.powers_w[ues])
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


def _with_downlink(
    scheme: NetworkScheme, inputs: DesignInput, combining: Combining, downlink: Design
) -> Design:
    """Return the design that has the uplink's `combining`, and another design's downlink."""
    design = scheme.complete_design(inputs, combining, downlink.precoder_scales)
    up = design.combining
    down = downlink.combining
    combining = replace(
        up,
        from_pilots=up.from_pilots and {**up.from_pilots, "downlink": down.from_pilots["downlink"]},
        filters=up.filters and {**up.filters, "downlink": down.filters["downlink"]},
    )
    return replace(
        design,
        combining=combining,
        radiated_w=downlink.radiated_w,
        control=downlink.control,
        virtual_uplink=downlink,
    )

"""What a plan is predicted to deliver on the true channel, still or ageing."""

from functools import partial
from typing import NamedTuple, cast

import numpy as np

from deploy.analysis.plan import Plan, explained
from deploy.analysis.relayed_rounding import Expected, trial_blocks, with_real_rounding
from deploy.analysis.trial_air import TrialAir
from deploy.analysis.waits import fixed_waits_s
from radio.arrays import ComplexArray, RealArray
from radio.channel.ageing import STILL, Ageing, Ages
from radio.channel.statistics import LinkStatistics
from radio.phy.frame import Direction
from radio.prediction.along_block import along_the_block, instants_of
from radio.prediction.sinr import SinrSums


class Forecast(NamedTuple):
    """One direction's SINR and mean gain, and the power of each UE or each AP.

    The first two are (K, τ), by UE and data use, or (K, 1) if the channel does not age. `waits_s`
    is each AP's fixed wait for its downlink samples, if the channel ages during one.
    """

    sinr: RealArray
    gain: ComplexArray
    sent_w: RealArray
    ergodic_bits: RealArray | None
    waits_s: RealArray | None


def forecasts(plan: Plan, block: int) -> dict[Direction, Forecast]:
    """Evaluate a plan's design on the true channel as it is at this block."""
    network = plan.network
    truth = network.truth(block)[plan.design.aps]
    ageing = network.ageing(block)
    waits_s = {"uplink": None, "downlink": fixed_waits_s(plan)}
    found = {}
    with explained(network):
        for directions in _predicted_together(plan, has_waits=waits_s["downlink"] is not None):
            first = directions[0]
            ages = STILL if ageing is None else _ages(plan, ageing, first, waits_s[first])
            own = cast(Plan, plan.of(first))
            sums = own.aged_sums(truth, network.evaluation_draws, directions, ages)
            for direction in directions:
                uses = 1 if ageing is None else network.interface.frame.symbols(direction)
                expected = Expected(
                    along_the_block(sums, direction, uses), _sent_w(plan, direction, sums[0], truth)
                )
                if trial_blocks(network, direction):
                    air_of = partial(TrialAir, own, direction, truth, ageing, waits_s[direction])
                    expected = with_real_rounding(expected, own, direction, air_of)
                (sinr, gain), sent_w = expected
                if not np.isfinite(sinr).all():
                    raise FloatingPointError("the SINR is not finite")
                ergodic_bits = sums[0].ergodic_bits if direction == "uplink" else None
                found[direction] = Forecast(sinr, gain, sent_w, ergodic_bits, waits_s[direction])
    return found


def _predicted_together(plan: Plan, *, has_waits: bool) -> list[tuple[Direction, ...]]:
    """Group the directions. They share their moments if they have the same combiners and ages."""
    network = plan.network
    follow_each_other = network.doppler_hz is not None and network.interface.frame.split
    if plan.design.own_downlink or has_waits or follow_each_other:
        return [(direction,) for direction in network.directions]
    return [network.directions]


def _ages(plan: Plan, ageing: Ageing, direction: Direction, waits_s: RealArray | None) -> Ages:
    aps = plan.design.aps
    uses = plan.network.interface.frame.data_uses(direction)
    instants = instants_of(uses, ageing.doppler_hz.max() * ageing.use_s)
    own_waits_s = np.zeros(len(aps)) if waits_s is None else waits_s[aps]
    return ageing[aps].at_instants(own_waits_s, instants)


def _sent_w(plan: Plan, direction: Direction, sums: SinrSums, truth: LinkStatistics) -> RealArray:
    design = plan.design
    if direction == "uplink":
        return design.data_powers_w * design.inputs.sending
    # While the CPU's statistics hold, its own figure is as good as a second sample.
    if design.radiated_w is not None and plan.csi.is_true_of(truth):
        return plan.at_all_aps(design.radiated_w)
    return plan.at_all_aps(sums.radiated_w.sum(axis=1))

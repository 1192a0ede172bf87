"""What a plan is predicted to deliver on the true channel, still or ageing."""

from functools import partial
from typing import NamedTuple

import numpy as np

from deploy.analysis.plan import Plan, explained
from deploy.analysis.relayed_rounding import trial_blocks
from deploy.analysis.waits import fixed_waits_s
from radio.arrays import ComplexArray, RealArray
from radio.channel.ageing import STILL, Ageing, Ages
from radio.channel.statistics import LinkStatistics
from radio.phy.frame import Direction
from radio.prediction.along_block import along_the_block, instants_of
from radio.prediction.sinr import Prediction, SinrSums
from radio.trials.air import TrialAir, TrialChannel
from radio.trials.trial import Trial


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
            own = plan.of(first)
            sums = own.aged_sums(truth, network.evaluation_draws, directions, ages)
            for direction in directions:
                uses = 1 if ageing is None else network.interface.frame.symbols(direction)
                predicted = along_the_block(sums, direction, uses)
                sent_w = _sent_w(plan, direction, sums[0], truth)
                if trial_blocks(network, direction):
                    trial = _trial(plan, direction, truth, ageing, waits_s[direction])
                    predicted, sent_w = _corrected(plan, direction, trial, predicted, sent_w)
                sinr, gain = predicted
                if not np.isfinite(sinr).all():
                    raise FloatingPointError("the SINR is not finite")
                ergodic_bits = sums[0].ergodic_bits if direction == "uplink" else None
                found[direction] = Forecast(sinr, gain, sent_w, ergodic_bits, waits_s[direction])
    return found


def _trial(
    plan: Plan,
    direction: Direction,
    truth: LinkStatistics,
    ageing: Ageing | None,
    waits_s: RealArray | None,
) -> Trial:
    """`ageing` and `waits_s` are those of all APs."""
    own = plan.of(direction)
    aps = plan.design.aps
    channel = TrialChannel(
        own.csi,
        own.equalizer,
        truth,
        plan.network.evaluation_draws,
        ageing and ageing[aps],
        None if waits_s is None else waits_s[aps],
    )
    air_of = partial(TrialAir, plan.scheme, own.design, direction, channel)
    return Trial(plan.scheme, own.design, trial_blocks(plan.network, direction), air_of)


def _corrected(
    plan: Plan, direction: Direction, trial: Trial, predicted: Prediction, sent_w: RealArray
) -> tuple[Prediction, RealArray]:
    if direction == "uplink":
        return trial.uplink(predicted), sent_w
    predicted, factors = trial.downlink(predicted)
    really_w = sent_w * plan.at_all_aps(factors)
    rule = plan.network.designer.settings.downlink
    if rule.has_limit:
        # Rounding again adds less than new noise would, so only chance lifts an AP over its limit.
        really_w = np.minimum(really_w, np.maximum(sent_w, rule.limit_w))
    return predicted, really_w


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

"""What rounding does where relays round again, found from a few trial blocks.

The formulas take each link's rounding error as new noise. But a relay that changes a row little
rounds it to nearly the same levels again. So trial blocks go through the nodes' own stages, with
the real codec and without it, and the difference corrects the formulas.
"""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from deploy.analysis.trial_air import TrialAir
from deploy.analysis.trial_downlink import TrialDownlink
from deploy.analysis.trial_uplink import TrialUplink
from radio.arrays import RealArray, ratio
from radio.phy.frame import Direction
from radio.prediction.rounding import RoundingCorrection
from radio.prediction.sinr import Prediction

AirOf = Callable[[range], TrialAir]
"""It gives the air of some trial blocks."""

_SYMBOLS_FOR_A_DRAW = 8
"""A trial block has a whole row of symbols for each UE, and so stands for several draws."""
_MOST_DRAWS_FOR_A_BLOCK = 25
"""However long its rows are, a block shows only one draw of the fading."""
_FEWEST_BLOCKS = 4
_NUMBERS_IN_A_CHUNK = 2**21
_COPIES_OF_CHANNELS = 4


class Expected(NamedTuple):
    """One direction's prediction, and the power of each UE or of each of all APs."""

    predicted: Prediction
    sent_w: RealArray


def trial_blocks(network: Network, direction: Direction) -> int:
    """Return how many trial blocks correct a direction's prediction, or 0 if none do."""
    scheme = network.designer.scheme
    # Plain symbols go down as the bytes that came.
    rounds_again = (
        scheme.relays_round_again if direction == "uplink" else scheme.mixes(at_cpu=False)
    )
    is_modelled = network.payloads.codec(direction).assumes_gaussian
    if network.topology.is_star or not (rounds_again and is_modelled):
        return 0
    draws_each = math.ceil(network.interface.frame.symbols(direction) / _SYMBOLS_FOR_A_DRAW)
    blocks = network.evaluation_draws.count / min(draws_each, _MOST_DRAWS_FOR_A_BLOCK)
    return max(_FEWEST_BLOCKS, math.ceil(blocks))


def with_real_rounding(
    expected: Expected, plan: Plan, direction: Direction, air_of: AirOf
) -> Expected:
    """Correct what the formulas expect of a plan, which must be the direction's own."""
    correct = _corrected_uplink if direction == "uplink" else _corrected_downlink
    return correct(expected, plan, air_of)


def _corrected_uplink(expected: Expected, plan: Plan, air_of: AirOf) -> Expected:
    correction = RoundingCorrection(expected.predicted, plan.network.payloads.tau_u)
    held = TrialUplink.numbers_for_a_ue(plan, len(correction.spans))
    for air in map(air_of, _chunks(plan, "uplink", held)):
        correction.add(air.symbols, TrialUplink(plan, air, correction.spans).received())
    return Expected(correction.corrected(), expected.sent_w)


def _corrected_downlink(expected: Expected, plan: Plan, air_of: AirOf) -> Expected:
    correction = RoundingCorrection(expected.predicted, plan.network.payloads.tau_d, later_noise=1)
    radiated_w = np.zeros((2, len(plan.design.aps)))
    for air in map(air_of, _chunks(plan, "downlink", TrialDownlink.numbers_for_a_ue(plan))):
        trial = TrialDownlink(plan, air)
        correction.add(air.symbols, trial.received(correction.spans))
        radiated_w += trial.radiated_w
    sent_w = expected.sent_w * plan.at_all_aps(ratio(*radiated_w))
    rule = plan.network.designer.settings.downlink
    if rule.has_limit:
        # Rounding again adds less than new noise would, so only chance lifts an AP over its limit.
        sent_w = np.minimum(sent_w, np.maximum(expected.sent_w, rule.limit_w))
    return Expected(correction.corrected(), sent_w)


def _chunks(plan: Plan, direction: Direction, held_for_a_ue: int) -> Iterator[range]:
    """Split the trial blocks, so that the memory does not grow with their number."""
    payloads = plan.network.payloads
    in_channels = _COPIES_OF_CHANNELS * len(plan.design.aps) * payloads.antennas
    size = max(1, _NUMBERS_IN_A_CHUNK // (payloads.ues * (held_for_a_ue + in_channels)))
    blocks = range(trial_blocks(plan.network, direction))
    return (blocks[first : first + size] for first in blocks[::size])

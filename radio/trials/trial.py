"""A trial of one direction of a design, and the prediction that it corrects.

See "Rounding again at relays" in docs/explanation/mathematics.md.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from radio.arrays import RealArray, ratio
from radio.bits.fusion import Streams
from radio.design.reports import MomentsReport
from radio.design.result import Design
from radio.phy.frame import Direction
from radio.prediction.sinr import Prediction, SinrSums
from radio.schemes.families.network import NetworkScheme
from radio.trials.air import Air, SoftEstimateAir, TrialAir, TrialChannel
from radio.trials.correction import RoundingCorrection
from radio.trials.downlink import TrialDownlink
from radio.trials.uplink import TrialUplink

_NUMBERS_IN_A_CHUNK = 2**21
_NUMBERS_FOR_A_LINK = 16
"""About what a block holds of one AP's channel to one UE."""
_BLOCKS_IN_A_DESIGN = 24


def rounds_again(scheme: NetworkScheme, direction: Direction) -> bool:
    """Return whether a relay rounds a direction's rows anew. Plain symbols go down as they came."""
    return scheme.relays_round_again if direction == "uplink" else scheme.mixes(at_cpu=False)


@dataclass(frozen=True)
class Trial:
    """So many `blocks` of a design. `air_of` gives the air of some of them."""

    scheme: NetworkScheme
    design: Design
    blocks: int
    air_of: Callable[[range], Air]

    def uplink(self, predicted: Prediction) -> Prediction:
        """Return the formulas' prediction, corrected."""
        correction = RoundingCorrection(predicted, self.design.inputs.interface.frame.tau_u)
        for air in self._airs(
            TrialUplink.numbers_for_a_ue(self.scheme, self.design, len(correction.spans))
        ):
            trial = TrialUplink(self.scheme, self.design, air, correction.spans)
            correction.add(air.symbols, trial.received())
        return correction.corrected()

    def downlink(self, predicted: Prediction) -> tuple[Prediction, RealArray]:
        """Return the same, and the factor (M,) that corrects each AP's power."""
        uses = self.design.inputs.interface.frame.tau_d
        correction = RoundingCorrection(predicted, uses, later_noise=1)
        radiated_w = np.zeros((2, len(self.design.aps)))
        for air in self._airs(TrialDownlink.numbers_for_a_ue(self.design)):
            assert isinstance(air, TrialAir)
            trial = TrialDownlink(self.scheme, self.design, air)
            correction.add(air.symbols, trial.received(correction.spans))
            radiated_w += trial.radiated_w
        return correction.corrected(), ratio(*radiated_w)

    def _airs(self, held_for_a_ue: int) -> Iterator[Air]:
        """Split the trial blocks, so that the memory does not grow with their number."""
        aps, ues = self.design.serving.shape
        size = max(1, _NUMBERS_IN_A_CHUNK // (ues * (held_for_a_ue + _NUMBERS_FOR_A_LINK * aps)))
        blocks = range(self.blocks)
        return (self.air_of(blocks[first : first + size]) for first in blocks[::size])


def sinr_at_the_cpu(
    scheme: NetworkScheme, design: Design, direction: Direction, sums: SinrSums
) -> RealArray:
    """Return the SINR (K,) of the formulas' `sums`, corrected as well as the reports allow."""
    inputs = design.inputs
    sinr, gain = sums.prediction(direction)
    if not _is_worth_trying(scheme, design, direction):
        return sinr
    air_of: Callable[[range], Air]
    if isinstance(inputs.report, MomentsReport):
        streams = Streams.of(inputs.report, design.data_powers_w)
        air_of = partial(SoftEstimateAir, design, streams, inputs.draws)
    else:
        csi = replace(inputs.csi, serving=inputs.serving)
        equalizer = design.combining.own or design.equalizer
        channel = TrialChannel(csi, equalizer, csi.statistics, inputs.draws)
        air_of = partial(TrialAir, scheme, design, direction, channel)
    trial = Trial(scheme, design, _BLOCKS_IN_A_DESIGN, air_of)
    predicted = Prediction(sinr[:, None], gain[:, None])
    corrected = trial.uplink(predicted) if direction == "uplink" else trial.downlink(predicted)[0]
    return corrected.sinr[:, 0]


def _is_worth_trying(scheme: NetworkScheme, design: Design, direction: Direction) -> bool:
    """Return whether the CPU can try a design within a budget, and would learn from it."""
    inputs = design.inputs
    has_relays = not inputs.tree.is_star_of(len(inputs.aps))
    has_rows = bool(design.link_payload[direction].sent.any())
    return (
        inputs.formats is not None and has_relays and has_rows and rounds_again(scheme, direction)
    )

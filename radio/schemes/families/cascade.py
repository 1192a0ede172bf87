"""Schemes whose nodes filter the streams that pass them."""

from collections.abc import Collection
from dataclasses import replace

from radio.channel.ageing import STILL, Ages
from radio.channel.statistics import LinkStatistics
from radio.combining.equalizer import Equalizer
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Design
from radio.phy.estimators import StatisticalCsi
from radio.phy.frame import DIRECTIONS, Direction
from radio.prediction.moments import Draws
from radio.prediction.sinr import SinrSums
from radio.schemes.families.cascade_sums import cascade_sums
from radio.schemes.families.network import NetworkScheme, Scales


class CascadeScheme(NetworkScheme):
    """A scheme in which each node multiplies the streams that pass it by K × K matrices.

    A subclass supplies `design_combiners`, `width_model`, `combining_stage` and `mixes`, and
    `quantised` if its matrices allow for the links' noise.

    The matrices mix the streams, so an AP's antennas reach every stream on its link. For the same
    reason the downlink has one scale η for each UE, and not one for each AP and UE.
    """

    fusions = ()
    has_closed_form = False
    scales_each_ap = False
    has_joint_downlink = True

    def complete_design(self, inputs: DesignInput, combining: Combining, scales: Scales) -> Design:
        """Return a design in which each AP serves every UE whose stream is on its link."""
        widened = replace(inputs, serving=inputs.streams[: len(inputs.aps)])
        return super().complete_design(widened, combining, scales)

    def sinr_sums(
        self,
        design: Design,
        csi: StatisticalCsi,
        equalizer: Equalizer | None,
        truth: LinkStatistics,
        draws: Draws,
        directions: Collection[Direction] = DIRECTIONS,
        ages: Ages = STILL,
    ) -> list[SinrSums]:
        """Evaluate a design by Monte Carlo, through the nodes' own combining stages."""
        return cascade_sums(self, design, csi, truth, draws, directions, ages, traces_noise=False)

    def expected_sums(self, design: Design, direction: Direction) -> SinrSums:
        """Evaluate a design likewise on the reported statistics, with the training draws."""
        csi = design.inputs.csi
        draws = design.inputs.draws
        return cascade_sums(
            self, design, csi, csi.statistics, draws, [direction], STILL, traces_noise=True
        )[0]

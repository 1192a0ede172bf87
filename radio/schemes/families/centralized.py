"""Schemes whose APs forward their raw samples, for the CPU to combine."""

from collections.abc import Callable, Collection
from dataclasses import replace
from functools import cache, partial

import numpy as np

from radio.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
)
from radio.bits.antennas import allocate_antennas, antenna_grams
from radio.bits.budget import Budget
from radio.channel.ageing import STILL, Ages
from radio.channel.statistics import LinkStatistics
from radio.combining.equalizer import Equalizer
from radio.design.inputs import DesignInput
from radio.design.result import Combining, Design, JointCombiner, LinkPayload
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.phy.frame import DIRECTIONS, Direction
from radio.prediction.moments import Draws
from radio.prediction.sinr import SinrSums
from radio.runtime.cache import cached
from radio.schemes.families.centralized_sums import central_sums
from radio.schemes.families.network import NetworkScheme

Combiners = Callable[
    [StatisticalCsi, Estimates, BoolArray, BoolArray, RealArray | None], ComplexArray
]
"""A function that forms the combiners v (B, M, K, N), as `centralized_mmse` does.

It takes the CSI, the estimates (B, M, K, N), which AP serves which UE (M, K), whose samples have
arrived (B, M), and any distortions ρ (M,) of those samples.
"""


class CentralizedScheme(NetworkScheme):
    """A scheme whose combiners the CPU forms in each block, over all antennas of a UE's APs.

    A subclass supplies `combiners`, as a static method. The APs only forward their samples.
    """

    carries = "samples"
    fusions = ()
    has_closed_form = False
    scales_each_ap = False
    has_joint_downlink = True
    combiners: Combiners

    def design_combiners(self, inputs: DesignInput) -> Combining:
        """Return the function with which the CPU forms each block's combiners from the pilots."""
        exact = partial(_from_pilots, self.combiners, inputs.csi, inputs.serving, None)
        from_pilots: dict[Direction, JointCombiner] = {"uplink": exact, "downlink": exact}
        norms = cache(lambda: joint_norms(inputs, self.combiners))
        return Combining(norms, from_pilots=from_pilots)

    def quantised(self, inputs: DesignInput, combining: Combining) -> Combining:
        """Give each AP's samples a width, and have the uplink's combiners allow for their noise."""

        def allocate(budget: Budget) -> IntArray:
            grams = antenna_grams(inputs.csi, budget.distortions)
            return allocate_antennas(grams, inputs.serving, inputs.tree, budget)

        widths = inputs.allocated(allocate)
        distortions = inputs.quantisation.distortions(inputs.busy, widths)
        uplink = partial(_from_pilots, self.combiners, inputs.csi, inputs.serving, distortions)
        from_pilots: dict[Direction, JointCombiner] = {**combining.from_pilots, "uplink": uplink}
        return replace(combining, widths=widths, from_pilots=from_pilots)

    def link_payload(self, inputs: DesignInput, widths: IntArray | None) -> LinkPayload:
        """Return what each link carries: the samples of every active AP in its subtree."""
        active = inputs.busy if widths is None else widths > 0
        sent = inputs.tree.gathered(np.diag(active))
        return LinkPayload(inputs.aps, sent, None if widths is None else sent * widths, active)

    def heard(self, design: Design) -> BoolArray:
        """Return whether any AP that serves UE k sends its samples, shape (K,)."""
        return np.asarray(design.serving[design.link_payload["uplink"].active].any(axis=0))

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
        """Evaluate a design by Monte Carlo, with all antennas counted as one AP."""
        return central_sums(design, csi, truth, draws, directions, ages)


def _from_pilots(
    combiners: Combiners,
    csi: StatisticalCsi,
    serving: BoolArray,
    distortions: RealArray | None,
    despread: ComplexArray,
    heard: BoolArray,
) -> ComplexArray:
    return combiners(csi, csi.estimate(despread), serving, heard, distortions)


def joint_norms(inputs: DesignInput, combiners: Combiners) -> RealArray:
    """Return the combiners' mean squared norms, which the downlink's scales need, shape (1, K).

    That is Σ_m E{‖v_mk‖²}, with the mean taken over the training draws.
    """
    if not (rows := np.flatnonzero(inputs.busy)).size:
        return np.zeros((1, inputs.interface.ues))
    serving = inputs.serving[rows]
    aps = inputs.aps[rows]
    return _joint_norms(combiners, inputs.csi[rows], serving, aps, inputs.draws)


@cached
def _joint_norms(
    combiners: Combiners, csi: StatisticalCsi, serving: BoolArray, aps: IntArray, draws: Draws
) -> RealArray:
    links = csi.statistics
    norms = np.zeros(serving.shape[1])
    for chunk in draws.chunks(links.mean.size):
        despread = draws.channels_and_pilots(links, csi.pilots, aps, chunk)[1]
        everyone = np.ones(despread.shape[:2], bool)
        values = _from_pilots(combiners, csi, serving, None, despread, everyone)
        norms += np.vecdot(values, values).real.sum(axis=(0, 1))
    return norms[None] / draws.count

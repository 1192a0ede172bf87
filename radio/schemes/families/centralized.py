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
from radio.bits.antenna_prices import antenna_grams
from radio.bits.antennas import AntennaModel
from radio.bits.model import WidthModel
from radio.bits.transform import RowModel, klt_matrices
from radio.channel.ageing import STILL, Ages
from radio.channel.statistics import LinkStatistics
from radio.combining.equalizer import Equalizer
from radio.combining.rounded_samples import RoundedSamples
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
    [StatisticalCsi, Estimates, BoolArray, BoolArray, RoundedSamples | None], ComplexArray
]
"""A function that forms the combiners v (B, M, K, N), as `centralized_mmse` does.

It takes the CSI, the estimates (B, M, K, N), which AP serves which UE (M, K), whose samples have
arrived (B, M), and any rounding of those samples. The combiners are for the rows that arrive.
"""
_DRAWS_FOR_THE_WIDTHS = 100
_DRAWS_FOR_WHOLE_APS = 40
_FEWEST_DRAWS = 8
_MOST_NUMBERS = 2**22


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

    def transformed(self, inputs: DesignInput, combining: Combining) -> Combining:
        """Add each AP's KLT, if there is to be one."""
        transforms = None
        if inputs.quantisation.has_transform:
            channels = _drawn_channels(inputs.csi, inputs.aps, inputs.draws)
            transforms = klt_matrices(channels, inputs.csi.error_and_noise, inputs.serving)
        exact = np.zeros(inputs.csi.noise.shape[:2])
        return replace(combining, rounded_samples=RoundedSamples(exact, transforms))

    def width_model(self, inputs: DesignInput, combining: Combining) -> WidthModel:
        """Return the model of each transformed row, or else of each AP's antennas together."""
        assert combining.rounded_samples is not None
        if (transforms := combining.rounded_samples.transforms) is not None:
            channels = _drawn_channels(inputs.csi, inputs.aps, inputs.draws)
            return RowModel.of(transforms @ channels, inputs.worth_bits, inputs.tree)
        assert inputs.quantisation.budget is not None
        grams = antenna_grams(inputs.csi, inputs.quantisation.budget.distortions)
        draws = inputs.draws.at_most(_DRAWS_FOR_WHOLE_APS)
        channels = _drawn_channels(inputs.csi, inputs.aps, draws)
        noise = inputs.csi.error_and_noise
        return AntennaModel(grams, channels, noise, inputs.worth_bits, inputs.tree)

    def quantised(self, inputs: DesignInput, combining: Combining) -> Combining:
        """Have the uplink's combiners allow for the rounding of the samples."""
        exact = combining.rounded_samples
        assert exact is not None
        distortions = inputs.quantisation.distortions(inputs.busy[:, None], combining.widths)
        rounded = replace(exact, distortions=exact.distortions + distortions)
        uplink = partial(_from_pilots, self.combiners, inputs.csi, inputs.serving, rounded)
        from_pilots: dict[Direction, JointCombiner] = {**combining.from_pilots, "uplink": uplink}
        return replace(combining, rounded_samples=rounded, from_pilots=from_pilots)

    def link_payload(self, inputs: DesignInput, widths: IntArray | None) -> LinkPayload:
        """Return what each link carries: the samples of every active AP in its subtree."""
        active = inputs.busy if widths is None else np.asarray(widths.any(axis=1))
        wanted = inputs.tree.gathered(np.diag(inputs.busy))
        sent = wanted & active
        return LinkPayload(inputs.aps, wanted, sent, widths, active, has_widths_by_ap=True)

    def has_rows(self, design: Design, direction: Direction) -> BoolArray:
        """Return whether the samples of any AP that serves UE k are sent, shape (K,)."""
        design = design.own_downlink if direction == "downlink" and design.own_downlink else design
        return np.asarray(design.serving[design.link_payload[direction].active].any(axis=0))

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
    rounded: RoundedSamples | None,
    despread: ComplexArray,
    heard: BoolArray,
) -> ComplexArray:
    return combiners(csi, csi.estimate(despread), serving, heard, rounded)


@cached
def _drawn_channels(csi: StatisticalCsi, aps: IntArray, draws: Draws) -> ComplexArray:
    """A few training draws of each AP's F = [√q_l ĝ_l], shape (D, M, N, K)."""
    links = csi.statistics
    affordable = max(_FEWEST_DRAWS, _MOST_NUMBERS // links.mean.size)
    chunk = range(min(draws.count, _DRAWS_FOR_THE_WIDTHS, affordable))
    despread = draws.channels_and_pilots_at_the_cpu(links, csi, aps, chunk)[1]
    return csi.estimate(despread).channels.swapaxes(2, 3) * np.sqrt(csi.data_powers_w)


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
        despread = draws.channels_and_pilots_at_the_cpu(links, csi, aps, chunk)[1]
        everyone = np.ones(despread.shape[:2], bool)
        values = _from_pilots(combiners, csi, serving, None, despread, everyone)
        norms += np.vecdot(values, values).real.sum(axis=(0, 1))
    return norms[None] / draws.count

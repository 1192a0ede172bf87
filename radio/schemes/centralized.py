"""Combining at the CPU, from raw samples."""

from collections.abc import Callable, Collection
from functools import cache, partial
from typing import Any

import numpy as np

from radio.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    times_each_block,
)
from radio.bits.antennas import allocate_antennas, antenna_grams
from radio.clusters import shared_clusters
from radio.design import Brief, Cargo, Combining, Design, JointCombiner
from radio.equalizer import Equalizer
from radio.estimators import Estimates, Knowledge
from radio.frame import DIRECTIONS, Direction
from radio.memo import remembered
from radio.moments import Draws
from radio.prediction import SinrSums
from radio.refinement import diagonal
from radio.schemes.central_sums import central_sums, sample_noise, side_by_side
from radio.schemes.families import NetworkScheme
from radio.statistics import LinkStatistics

Combiners = Callable[[Knowledge, Estimates, BoolArray, BoolArray, RealArray | None], ComplexArray]


def centralized_mmse(
    knowledge: Knowledge,
    estimates: Estimates,
    serving: BoolArray,
    heard: BoolArray,
    distortions: RealArray | None = None,
) -> ComplexArray:
    """Return v_k = q_k (Σ_l q_l (ĝ_l ĝ_lᴴ + C_l) + I)⁻¹ ĝ_k over k's APs, shape (B, M, K, N).

    With Z = Σ_l q_l C_l + I block-diagonal, V = Z⁻¹ Ĝ (P⁻¹ + Ĝᴴ Z⁻¹ Ĝ)⁻¹, a K × K solve.
    Samples quantised with ρ (M,) add ρ / (1 - ρ) times each antenna's power to Z.
    """
    blocks, _, ues, antennas = estimates.channels.shape
    noise, powers_w = knowledge.error_and_noise, knowledge.data_powers_w
    if distortions is None:
        channels = estimates.channels * heard[..., None, None]
        whitened = times_each_block(np.linalg.inv(noise)[:, None], channels)
    else:
        channels = estimates.channels * (heard & (distortions < 1))[..., None, None]
        noise = noise + diagonal(sample_noise(knowledge, channels, distortions))
        whitened = channels @ np.linalg.inv(noise).swapaxes(2, 3)
    combiners = np.zeros(channels.shape, complex)
    for cluster, together in shared_clusters(serving, range(ues)):
        left, right = (side_by_side(part[:, cluster]) for part in (channels, whitened))
        gram = left.conj() @ right.swapaxes(1, 2) + np.diag(1 / powers_w)
        mixtures = np.linalg.solve(gram, np.eye(ues)[None, :, together])
        stacked = (mixtures.swapaxes(1, 2) @ right).reshape(blocks, len(together), -1, antennas)
        combiners[:, np.flatnonzero(cluster)[:, None], together] = stacked.swapaxes(1, 2)
    return combiners


class CentralizedMmse(NetworkScheme):
    """MMSE combining over all antennas of a UE's APs, which forward their samples to the CPU."""

    carries = "samples"
    fusions = ()
    has_closed_form = False
    scales_each_ap = False
    combiners = staticmethod(centralized_mmse)

    def combining(self, report: Any, brief: Brief) -> Combining:
        knowledge, quantisation = report.knowledge(brief.interface), brief.quantisation
        over_links = partial(_from_pilots, self.combiners, knowledge, brief.serving)
        uplink = exact = partial(over_links, None)
        widths = brief.allocated(
            lambda budget: allocate_antennas(
                antenna_grams(knowledge, budget.distortions), brief.serving, brief.tree, budget
            )
        )
        if quantisation.affects_uplink:
            uplink = partial(over_links, quantisation.distortions(brief.busy, widths))
        from_pilots: dict[Direction, JointCombiner] = {"uplink": uplink, "downlink": exact}
        norms = cache(lambda: joint_norms(knowledge, brief, self.combiners))
        return Combining(norms, widths=widths, from_pilots=from_pilots)

    def cargo(self, brief: Brief, widths: IntArray | None) -> Cargo:
        """Samples cannot be added, so a link carries those of every AP in its subtree."""
        active = brief.busy if widths is None else widths > 0
        sent = brief.tree.gathered(np.diag(active))
        return Cargo(brief.aps, sent, None if widths is None else sent * widths, active)

    def heard(self, design: Design) -> BoolArray:
        return np.asarray(design.serving[design.cargo["uplink"].active].any(axis=0))

    def sinr_sums(
        self,
        design: Design,
        knowledge: Knowledge,
        equalizer: Equalizer | None,
        truth: LinkStatistics,
        draws: Draws,
        directions: Collection[Direction] = DIRECTIONS,
    ) -> SinrSums:
        return central_sums(design, knowledge, truth, draws, directions)


def _from_pilots(
    combiners: Combiners,
    knowledge: Knowledge,
    serving: BoolArray,
    distortions: RealArray | None,
    despread: ComplexArray,
    heard: BoolArray,
) -> ComplexArray:
    return combiners(knowledge, knowledge.estimate(despread), serving, heard, distortions)


def joint_norms(
    knowledge: Knowledge, brief: Brief, combiners: Combiners = centralized_mmse
) -> RealArray:
    """Return E‖v_k‖² over all APs and the training draws, shape (1, K)."""
    if not (rows := np.flatnonzero(brief.busy)).size:
        return np.zeros((1, brief.interface.ues))
    serving, aps = brief.serving[rows], brief.aps[rows]
    return _joint_norms(combiners, knowledge[rows], serving, aps, brief.draws)


@remembered
def _joint_norms(
    combiners: Combiners, knowledge: Knowledge, serving: BoolArray, aps: IntArray, draws: Draws
) -> RealArray:
    links, norms = knowledge.statistics, np.zeros(serving.shape[1])
    for chunk in draws.chunks(links.mean.size):
        despread = draws.channels_and_pilots(links, knowledge.pilots, aps, chunk)[1]
        everyone = np.ones(despread.shape[:2], bool)
        values = _from_pilots(combiners, knowledge, serving, None, despread, everyone)
        norms += np.vecdot(values, values).real.sum(axis=(0, 1))
    return norms[None] / draws.count

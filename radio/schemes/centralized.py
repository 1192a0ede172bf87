"""Centralized MMSE combining, and its moments."""

from typing import Any

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, times_each_block
from radio.clusters import shared_clusters
from radio.design import Combining, Design, JointCombiner
from radio.equalizer import Equalizer
from radio.estimators import Estimates, Knowledge
from radio.interface import AirInterface
from radio.moments import Draws, Moments, MomentSums
from radio.pilots import PilotPlan
from radio.prediction import SinrSums
from radio.schemes.families import NetworkScheme
from radio.statistics import LinkStatistics


def centralized_mmse(
    knowledge: Knowledge, estimates: Estimates, serving: BoolArray, heard: BoolArray
) -> ComplexArray:
    """Return v_k = q_k (Σ_l q_l (ĝ_l ĝ_lᴴ + C_l) + I)⁻¹ ĝ_k over k's APs, shape (B, M, K, N).

    With Z = Σ_l q_l C_l + I block-diagonal, V = Z⁻¹ Ĝ (P⁻¹ + Ĝᴴ Z⁻¹ Ĝ)⁻¹, a K × K solve.
    """
    blocks, _, ues, antennas = estimates.channels.shape
    channels = estimates.channels * heard[..., None, None]
    whitened = times_each_block(np.linalg.inv(knowledge.error_and_noise)[:, None], channels)
    combiners = np.zeros(channels.shape, complex)
    for cluster, together in shared_clusters(serving, range(ues)):
        left, right = (side_by_side(part[:, cluster]) for part in (channels, whitened))
        gram = left.conj() @ right.swapaxes(1, 2) + np.diag(1 / knowledge.data_powers_w)
        mixtures = np.linalg.solve(gram, np.eye(ues)[None, :, together])
        stacked = (mixtures.swapaxes(1, 2) @ right).reshape(blocks, len(together), -1, antennas)
        combiners[:, np.flatnonzero(cluster)[:, None], together] = stacked.swapaxes(1, 2)
    return combiners


def side_by_side(vectors: ComplexArray) -> ComplexArray:
    """Join the APs' antennas into one array: (B, M, K, N) to (B, K, MN)."""
    blocks, aps, ues, antennas = vectors.shape
    return vectors.swapaxes(1, 2).reshape(blocks, ues, aps * antennas)


class CentralizedMmse(NetworkScheme):
    """MMSE combining over all antennas of a UE's APs, which forward their samples to the CPU."""

    carries = "samples"
    fusions = ()
    has_closed_form = False

    def combining(
        self, report: Any, interface: AirInterface, aps: IntArray, serving: BoolArray, draws: Draws
    ) -> Combining:
        knowledge = report.knowledge(interface)

        def from_pilots(despread: ComplexArray, heard: BoolArray) -> ComplexArray:
            return centralized_mmse(knowledge, knowledge.estimate(despread), serving, heard)

        moments = _joint_moments(from_pilots, knowledge.pilots, knowledge.statistics, draws, aps)
        return Combining(moments.norm, lambda: moments, from_pilots=from_pilots)

    def precoder_scales(self, powers_w: RealArray, norms: RealArray) -> RealArray:
        # One scale a UE: a scale for each AP would undo the joint interference nulling.
        return super().precoder_scales(powers_w.sum(axis=0), norms)

    def sinr_sums(
        self,
        design: Design,
        knowledge: Knowledge,
        equalizer: Equalizer | None,
        truth: LinkStatistics,
        draws: Draws,
    ) -> SinrSums:
        assert design.from_pilots is not None
        sums, scales = SinrSums(knowledge.data_powers_w), design.precoder_scales.max(0)[None]
        moments = _joint_moments(design.from_pilots, knowledge.pilots, truth, draws, design.aps)
        sums.add(moments, np.ones(scales.shape, complex), scales)
        return sums


def _joint_moments(
    combine: JointCombiner, pilots: PilotPlan, truth: LinkStatistics, draws: Draws, aps: IntArray
) -> Moments:
    """The moments as those of one AP that has all the antennas."""
    sums = MomentSums(len(pilots.assignment))
    for chunk in draws.chunks(truth.mean.size):
        channels, despread = draws.channels_and_pilots(truth, pilots, aps, chunk)
        combiners = combine(despread, np.ones((len(chunk), len(aps)), bool))
        sums.add(side_by_side(combiners), side_by_side(channels))
    return sums.moments()[None]

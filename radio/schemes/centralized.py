"""Centralized MMSE combining, and its moments."""

from collections.abc import Collection
from functools import partial
from typing import Any

import numpy as np

from radio.arrays import (
    BoolArray,
    ComplexArray,
    IntArray,
    RealArray,
    power,
    ratio,
    times_each_block,
)
from radio.bits.antennas import allocate_antennas, antenna_grams
from radio.clusters import shared_clusters
from radio.design import Brief, Cargo, Combining, Design, JointCombiner
from radio.equalizer import Equalizer
from radio.estimators import Estimates, Knowledge
from radio.frame import DIRECTIONS, Direction
from radio.memo import remembered
from radio.moments import Draws, MomentSums
from radio.prediction import SinrSums
from radio.refinement import diagonal
from radio.schemes.families import NetworkScheme
from radio.statistics import LinkStatistics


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
        received = powers_w @ power(channels) + np.einsum("mii->mi", noise).real
        noise = noise + diagonal(ratio(distortions, 1 - distortions)[:, None] * received)
        whitened = channels @ np.linalg.inv(noise).swapaxes(2, 3)
    combiners = np.zeros(channels.shape, complex)
    for cluster, together in shared_clusters(serving, range(ues)):
        left, right = (side_by_side(part[:, cluster]) for part in (channels, whitened))
        gram = left.conj() @ right.swapaxes(1, 2) + np.diag(1 / powers_w)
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

    def combining(self, report: Any, brief: Brief) -> Combining:
        knowledge, quantisation = report.knowledge(brief.interface), brief.quantisation
        uplink = exact = partial(_from_pilots, knowledge, brief.serving, None)
        busy, widths = brief.busy, None
        if (budget := quantisation.budget) is not None:
            grams = antenna_grams(knowledge, budget.distortions)
            widths = allocate_antennas(grams, brief.serving, brief.tree, budget)
        if quantisation.affects_uplink:
            distortions = quantisation.distortions(busy, widths)
            uplink = partial(_from_pilots, knowledge, brief.serving, distortions)
        from_pilots: dict[Direction, JointCombiner] = {"uplink": uplink, "downlink": exact}
        return Combining(joint_norms(knowledge, brief), widths=widths, from_pilots=from_pilots)

    def completed(self, brief: Brief, combining: Combining, powers_w: RealArray) -> Design:
        # One scale a UE: a scale for each AP would undo the joint interference nulling.
        return super().completed(brief, combining, powers_w.sum(axis=0))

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
        powers_w, quantisation = knowledge.data_powers_w, design.brief.quantisation
        sums, scales = SinrSums(powers_w), design.precoder_scales.max(0)[None]
        combiners_of = {
            direction: design.combining.from_pilots[direction] for direction in directions
        }
        moments = {combine: MomentSums(len(powers_w)) for combine in combiners_of.values()}
        distortions = np.diagonal(design.distortions["uplink"])
        for chunk in draws.chunks(truth.mean.size):
            channels, despread = draws.channels_and_pilots(
                truth, knowledge.pilots, design.aps, chunk
            )
            everyone = np.ones((len(chunk), len(design.aps)), bool)
            combiners = {combine: combine(despread, everyone) for combine in moments}
            for combine, values in combiners.items():
                moments[combine].add(side_by_side(values), side_by_side(channels))
            if quantisation.affects_uplink and "uplink" in directions:
                noise = ratio(distortions, 1 - distortions)[:, None] * (
                    powers_w @ power(channels) + 1
                )
                heard = np.einsum("dmkn,dmn->k", power(combiners[combiners_of["uplink"]]), noise)
                sums.add_to("uplink", 0, heard / draws.count)
            if quantisation.downlink and "downlink" in directions:
                sent = scales[0] ** 2 @ power(combiners[combiners_of["downlink"]])
                heard = np.einsum("dmkn,dmn->k", power(channels), sent)
                sums.add_to("downlink", 0, quantisation.downlink_noise * heard / draws.count)
        for direction, combine in combiners_of.items():
            is_uplink = direction == "uplink"
            weights = np.full(scales.shape, is_uplink, complex)
            sums.add(moments[combine].moments()[None], weights, scales * (not is_uplink))
        return sums


def _from_pilots(
    knowledge: Knowledge,
    serving: BoolArray,
    distortions: RealArray | None,
    despread: ComplexArray,
    heard: BoolArray,
) -> ComplexArray:
    return centralized_mmse(knowledge, knowledge.estimate(despread), serving, heard, distortions)


def joint_norms(knowledge: Knowledge, brief: Brief) -> RealArray:
    """Return E‖v_k‖² of centralized MMSE over the training draws, shape (1, K)."""
    if not (rows := np.flatnonzero(brief.busy)).size:
        return np.zeros((1, brief.interface.ues))
    return _joint_norms(knowledge[rows], brief.serving[rows], brief.aps[rows], brief.draws)


@remembered
def _joint_norms(
    knowledge: Knowledge, serving: BoolArray, aps: IntArray, draws: Draws
) -> RealArray:
    links, norms = knowledge.statistics, np.zeros(serving.shape[1])
    for chunk in draws.chunks(links.mean.size):
        despread = draws.channels_and_pilots(links, knowledge.pilots, aps, chunk)[1]
        everyone = np.ones(despread.shape[:2], bool)
        combiners = _from_pilots(knowledge, serving, None, despread, everyone)
        norms += np.vecdot(combiners, combiners).real.sum(axis=(0, 1))
    return norms[None] / draws.count

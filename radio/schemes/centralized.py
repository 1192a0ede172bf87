"""Centralized MMSE combining, and its moments."""

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, times_each_block
from radio.clusters import shared_clusters
from radio.estimators import Estimates, Knowledge
from radio.moments import Draws, Moments, MomentSums, channels_and_estimates
from radio.schemes.base import CentralizedScheme
from radio.statistics import LinkStatistics


def centralized_mmse(
    knowledge: Knowledge, estimates: Estimates, serving: BoolArray, heard: BoolArray
) -> ComplexArray:
    """Return v_k = p_k (Σ_l p_l (ĝ_l ĝ_lᴴ + C_l) + I)⁻¹ ĝ_k over k's APs, shape (B, M, K, N).

    With Z = Σ_l p_l C_l + I block-diagonal, V = Z⁻¹ Ĝ (P⁻¹ + Ĝᴴ Z⁻¹ Ĝ)⁻¹, a K × K solve.
    """
    blocks, _, ues, _ = estimates.channels.shape
    channels = estimates.channels * heard[..., None, None]
    whitened = times_each_block(np.linalg.inv(knowledge.error_and_noise)[:, None], channels)
    combiners = np.zeros(channels.shape, complex)
    for cluster, together in shared_clusters(serving, range(ues)):
        left, right = (side_by_side(part[:, cluster]) for part in (channels, whitened))
        gram = left.conj() @ right.swapaxes(1, 2) + np.diag(1 / knowledge.pilots.powers_w)
        mixtures = np.linalg.solve(gram, np.eye(ues)[None, :, together])
        stacked = (mixtures.swapaxes(1, 2) @ right).reshape(
            blocks, len(together), cluster.sum(), channels.shape[-1]
        )
        combiners[:, np.flatnonzero(cluster)[:, None], together] = stacked.swapaxes(1, 2)
    return combiners


def side_by_side(vectors: ComplexArray) -> ComplexArray:
    """Join the APs' antennas into one array: (B, M, K, N) to (B, K, MN)."""
    blocks, aps, ues, antennas = vectors.shape
    return vectors.swapaxes(1, 2).reshape(blocks, ues, aps * antennas)


def joint_moments(
    scheme: CentralizedScheme,
    knowledge: Knowledge,
    truth: LinkStatistics,
    serving: BoolArray,
    draws: Draws,
    aps: IntArray,
) -> Moments:
    """Return the moments of a centralized scheme, as those of one AP with all antennas."""
    sums = MomentSums(serving.shape[1])
    for chunk in draws.chunks(truth.mean.size):
        white = np.stack([draws.white(int(ap), chunk, knowledge) for ap in aps], axis=1)
        channels, estimates = channels_and_estimates(knowledge, truth, white)
        heard = np.ones((len(chunk), len(aps)), bool)
        combiners = scheme.combine_jointly(knowledge, estimates, serving, heard)
        sums.add(side_by_side(combiners), side_by_side(channels))
    return sums.moments()[None]

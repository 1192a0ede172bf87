"""Centralized MMSE combining."""

import numpy as np

from radio.arrays import (
    BoolArray,
    ComplexArray,
    RealArray,
    times_each_block,
)
from radio.combining.refinement import diagonal
from radio.network.clusters import shared_clusters
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.schemes.families.centralized import CentralizedScheme
from radio.schemes.families.centralized_sums import sample_noise, side_by_side


def centralized_mmse(
    csi: StatisticalCsi,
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
    noise = csi.error_and_noise
    powers_w = csi.data_powers_w
    if distortions is None:
        channels = estimates.channels * heard[..., None, None]
        whitened = times_each_block(np.linalg.inv(noise)[:, None], channels)
    else:
        channels = estimates.channels * (heard & (distortions < 1))[..., None, None]
        noise = noise + diagonal(sample_noise(csi, channels, distortions))
        whitened = channels @ np.linalg.inv(noise).swapaxes(2, 3)
    combiners = np.zeros(channels.shape, complex)
    for cluster, together in shared_clusters(serving, range(ues)):
        left, right = (side_by_side(part[:, cluster]) for part in (channels, whitened))
        gram = left.conj() @ right.swapaxes(1, 2) + np.diag(1 / powers_w)
        mixtures = np.linalg.solve(gram, np.eye(ues)[None, :, together])
        stacked = (mixtures.swapaxes(1, 2) @ right).reshape(blocks, len(together), -1, antennas)
        combiners[:, np.flatnonzero(cluster)[:, None], together] = stacked.swapaxes(1, 2)
    return combiners


class CentralizedMmse(CentralizedScheme):
    """MMSE combining over all antennas of a UE's APs, which forward their samples to the CPU."""

    combiners = staticmethod(centralized_mmse)

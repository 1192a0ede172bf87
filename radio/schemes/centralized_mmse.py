"""Centralized MMSE combining: `processing.scheme = "centralized_mmse"`.

The APs forward their raw samples. In each block the CPU forms, over all antennas of UE k's APs,

    v_k = q_k (Σ_l q_l (ĝ_l ĝ_lᴴ + C_l) + I)⁻¹ ĝ_k

This is the MMSE scheme of the textbook (docs/explanation/textbook.md). Under an estimator other
than `mmse` it is a heuristic. See "Centralized MMSE" in docs/explanation/mathematics.md.
"""

import numpy as np

from radio.arrays import (
    BoolArray,
    ComplexArray,
    times_each_block,
)
from radio.combining.refinement import diagonal
from radio.combining.rounded_samples import RoundedSamples
from radio.network.clusters import shared_clusters
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.schemes.families.centralized import CentralizedScheme
from radio.schemes.families.centralized_sums import side_by_side


def centralized_mmse(
    csi: StatisticalCsi,
    estimates: Estimates,
    serving: BoolArray,
    heard: BoolArray,
    rounded: RoundedSamples | None = None,
) -> ComplexArray:
    """Return the module's combiners v (B, M, K, N), from the estimates ĝ (B, M, K, N).

    E = Σ_l q_l C_l + I is block-diagonal over the APs, so a K × K solve is enough:

        V = E⁻¹ Ĝ (P⁻¹ + Ĝᴴ E⁻¹ Ĝ)⁻¹

    `serving` (M, K) gives each UE's APs, and `heard` (B, M) those whose samples have arrived.
    For `rounded` samples, Ĝ and E are those of their rows, and E has the rounding noise too.
    """
    blocks, _, ues, antennas = estimates.channels.shape
    noise = csi.error_and_noise
    powers_w = csi.data_powers_w
    channels = estimates.channels * heard[..., None, None]
    if rounded is None:
        whitened = times_each_block(np.linalg.inv(noise)[:, None], channels)
    else:
        channels = rounded.rows(channels)
        added = diagonal(rounded.expected_noise(csi, channels))
        noise = rounded.covariance(noise, slice(None)) + added
        whitened = channels @ np.linalg.inv(noise).swapaxes(2, 3)
    combiners = np.zeros(channels.shape, complex)
    for cluster, together in shared_clusters(serving, range(ues)):
        left = side_by_side(channels[:, cluster])  # The columns of Ĝ, as rows.
        right = side_by_side(whitened[:, cluster])  # Those of E⁻¹ Ĝ.
        gram = left.conj() @ right.swapaxes(1, 2) + np.diag(1 / powers_w)
        mixtures = np.linalg.solve(gram, np.eye(ues)[None, :, together])
        stacked = (mixtures.swapaxes(1, 2) @ right).reshape(blocks, len(together), -1, antennas)
        combiners[:, np.flatnonzero(cluster)[:, None], together] = stacked.swapaxes(1, 2)
    return combiners


class CentralizedMmse(CentralizedScheme):
    """MMSE combining over all antennas of a UE's APs, which forward their samples to the CPU."""

    is_optimal_in_clusters = True
    combiners = staticmethod(centralized_mmse)

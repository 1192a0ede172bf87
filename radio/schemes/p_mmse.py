"""Partial MMSE combining: `processing.scheme = "p_mmse"`.

This is `centralized_mmse` with a sum over only S_k, the UEs that have an AP in common with UE k.
Over all antennas of UE k's APs,

    v_k = q_k (Σ_{l∈S_k} q_l (ĝ_l ĝ_lᴴ + C_l) + I)⁻¹ ĝ_k

It is the P-MMSE of Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive
MIMO". See docs/explanation/textbook.md.
"""

from functools import partial

import numpy as np

from radio.arrays import BoolArray, ComplexArray, adjoint
from radio.combining.refinement import diagonal
from radio.combining.rounded_samples import RoundedSamples
from radio.network.clusters import shared_clusters
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.schemes.families.centralized import CentralizedScheme


def partial_combiners(
    csi: StatisticalCsi,
    estimates: Estimates,
    serving: BoolArray,
    heard: BoolArray,
    rounded: RoundedSamples | None = None,
    *,
    with_errors: bool,
) -> ComplexArray:
    """Return the module's combiners v (B, M, K, N), from the estimates ĝ (B, M, K, N).

    With the estimates of S_k in Ĝ, and E = Σ_{l∈S_k} q_l C_l + I, v_k is UE k's column of

        E⁻¹ Ĝ (P⁻¹ + Ĝᴴ E⁻¹ Ĝ)⁻¹

    If not `with_errors`, E = I, which gives partial regularized zero-forcing. `serving` (M, K)
    gives each UE's APs, and `heard` (B, M) those whose samples have arrived. For `rounded` samples,
    Ĝ and E are those of their rows, and E has the rounding noise too.
    """
    blocks, _, ues, antennas = estimates.channels.shape
    channels = estimates.channels * heard[..., None, None]
    powers_w = csi.data_powers_w
    if rounded is not None:
        channels = rounded.rows(channels)
        added = rounded.expected_noise(csi, channels)
    combiners = np.zeros(channels.shape, complex)
    # With the blocks inside, whitening takes one product an AP, and not one a block.
    by_antenna = np.ascontiguousarray(channels.transpose(1, 3, 0, 2))
    for cluster, together in shared_clusters(serving, np.flatnonzero(serving.any(axis=0))):
        aps = np.flatnonzero(cluster)
        near = np.flatnonzero(serving[cluster].any(axis=0))
        noise = csi.noise[aps]
        if with_errors:
            noise += np.einsum("l,mlij->mij", powers_w[near], csi.errors[aps[:, None], near])
        if rounded is not None:
            noise = rounded.covariance(noise, aps) + diagonal(added[:, aps])
        whitening = np.asarray(np.linalg.inv(np.linalg.cholesky(noise)), complex)
        known = by_antenna[aps] if len(near) == ues else by_antenna[aps].take(near, axis=-1)
        if rounded is None:
            white = whitening @ known.reshape(len(aps), antennas, -1)
            white = white.reshape(-1, blocks, len(near)).swapaxes(0, 1)
        else:
            white = (whitening @ known.transpose(2, 0, 1, 3)).reshape(blocks, -1, len(near))
        gram = adjoint(white) @ white + np.diag(1 / powers_w[near])
        mixed = white @ np.linalg.solve(gram, np.eye(ues)[None, near[:, None], together])
        coloured = adjoint(whitening) @ mixed.reshape(blocks, len(aps), antennas, -1)
        combiners[:, aps[:, None], together] = coloured.swapaxes(2, 3)
    return combiners


class PartialMmse(CentralizedScheme):
    """MMSE combining at the CPU, against only the UEs that share an AP with the wanted one."""

    combiners = staticmethod(partial(partial_combiners, with_errors=True))

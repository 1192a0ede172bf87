"""The optimal affine equalizer: `processing.scheme = "affine"`.

Each AP combines with v_k = u + T ỹ_k, where ỹ_k is the despread pilot less its mean. The CPU
designs u and T for the largest uplink SINR of all APs together. At each AP they are

    u = Σ_l c_l Z⁻¹ ḡ_l        T = Σ_l c_l [l∈P_k] √p_l (Z + L)⁻¹ R_l Ψ_k⁻¹

All APs share the coefficients c = (G + P⁻¹)⁻¹ e_k / √q_k. Every bilinear equalizer is affine too,
so OBE does no better under any estimator. docs/explanation/mathematics.md derives it under "The
affine equalizer", and obe.py defines the letters.
"""

import numpy as np

from radio.arrays import BoolArray, adjoint
from radio.channel.statistics import UnknownPhase
from radio.combining.equalizer import Equalizer
from radio.network.clusters import shared_clusters
from radio.phy.estimators import StatisticalCsi
from radio.schemes.families.joint import OptimalScheme
from radio.schemes.optimal import unknown_phase
from radio.schemes.optimal.joining import joining_coefficients
from radio.schemes.optimal.whitening import (
    WhitenedProblem,
    gram_of,
    mixed_correlations,
)


def optimal_affine(csi: StatisticalCsi, serving: BoolArray) -> Equalizer:
    """Return the offsets u (M, K, N) and matrices T (M, K, N, N) with the largest uplink SINR.

    `csi` is that of M APs, and `serving` (M, K) says which of them serve each UE. The module's
    formulas are worked out as v = Y x, with x = [1; C⁻¹ ỹ] and Y = [u, T C]:

        X_l = D⁻¹ B_l        G_jl = Σ_m tr(B_jᴴ X_l)        Y = Σ_l c_l X_l

    D⁻¹ multiplies the first column by Z⁻¹, and the others by (Z + L)⁻¹.
    """
    if isinstance(links := csi.statistics, UnknownPhase):
        return unknown_phase.optimal_affine(csi, links, serving)
    problem = WhitenedProblem(csi)
    aps, ues, antennas = csi.statistics.mean.shape
    assignment = csi.pilots.assignment
    # The square root of D⁻¹, entry by entry. In this basis Z + L = I and Z⁻¹ = diag(1 + λ).
    metric = np.ones((aps, 1, antennas, antennas + 1))
    metric[:, 0, :, 0] = np.sqrt(1 + problem.los_power)
    mixed = np.zeros((aps, ues, antennas, antennas + 1), complex)
    for pilot in sorted(set(assignment.tolist())):
        correlations = problem.correlations(pilot) * metric
        senders = np.flatnonzero((assignment == pilot) & serving.any(axis=0))
        for cluster, together in shared_clusters(serving, senders):
            own = correlations[cluster]
            # The APs are one group, unless a calibration error gives each a phase of its own.
            groups = len(own) if csi.calibration_rad else 1
            rows = own.swapaxes(0, 1).reshape(ues, groups, -1).swapaxes(0, 1)
            coefficients = joining_coefficients(
                gram_of(rows)[:, None], csi.data_powers_w, together, csi.calibration_rad
            )
            mixed[np.ix_(cluster, together)] = mixed_correlations(coefficients, own)
    # Y, back in the basis of the antennas, (M, K, N, N+1).
    combiners = adjoint(problem.basis)[:, None] @ (mixed * metric)
    matrices = combiners[..., 1:] @ problem.pilot_whitening[:, assignment]
    return Equalizer(matrices, offsets=combiners[..., 0])


class Affine(OptimalScheme):
    """The optimal affine equalizer, which no choice of estimator can improve on."""

    def design(self, knowledge: StatisticalCsi, serving: BoolArray) -> Equalizer:
        """Return the u (M, K, N) and T (M, K, N, N) of `optimal_affine`, for `serving` (M, K)."""
        return optimal_affine(knowledge, serving)

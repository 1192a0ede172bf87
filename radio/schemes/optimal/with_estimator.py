"""The equalizer W and the estimator A chosen together."""

import numpy as np

from radio.arrays import ComplexArray, adjoint, ratio
from radio.phy.estimators import StatisticalCsi


def best_attainable(csi: StatisticalCsi) -> tuple[ComplexArray, ComplexArray]:
    """Return the best u (M, K, N) and T (M, K, N, N) that some W and A give as W ḡ and W A.

    This is the optimal affine equalizer, except that u must be zero wherever ḡ is. With
    a_l = Z⁻¹ ḡ_l, X_l = [l∈P_k] √p_l (Z+L)⁻¹ R_l Ψ⁻¹ and c = (G + P⁻¹)⁻¹ e_k / √q_k, it is
    u = Σ_l c_l a_l and T = Σ_l c_l X_l. docs/explanation/mathematics.md has G.
    """
    statistics = csi.statistics
    pilots = csi.pilots
    powers = csi.data_powers_w
    mean = statistics.mean
    covariance = statistics.covariance
    columns = mean.swapaxes(1, 2)
    amplitudes = np.sqrt(powers)
    scattered = np.einsum("l,mlij->mij", powers, covariance) + np.eye(mean.shape[-1])
    received = scattered + (columns * powers) @ mean.conj()
    constants = np.linalg.solve(scattered, columns)
    psi_inverse = np.linalg.inv(pilots.covariance(statistics))[:, pilots.assignment]
    scaled = np.sqrt(pilots.powers_w)[:, None, None] * covariance
    gains = np.linalg.solve(received[:, None], scaled @ psi_inverse)
    los_grams = mean.conj() @ constants
    pilot_gram = pilots.length * np.einsum("mjab,mlba->jl", scaled, gains, optimize=True)
    has_los = np.count_nonzero(mean, axis=-1) > 0
    offsets = np.empty_like(mean)
    matrices = np.empty_like(covariance)
    for ue, sharing in enumerate(pilots.shared):
        gram = los_grams[has_los[:, ue]].sum(axis=0) + pilot_gram * np.outer(sharing, sharing)
        target = np.eye(len(powers))[ue] / amplitudes[ue]
        weights = np.linalg.solve(gram + np.diag(1 / powers), target)
        offsets[:, ue] = constants @ weights * has_los[:, ue, None]
        matrices[:, ue] = np.einsum("l,mlij->mij", weights * sharing, gains)
    return offsets, matrices


def jointly_optimal(csi: StatisticalCsi) -> tuple[ComplexArray, ComplexArray]:
    """Return a pair (W, A), each (M, K, N, N), whose uplink SINR no other pair exceeds.

    Any invertible W with W ḡ = u will do, with A = W⁻¹ T. This W is a multiple of a Householder
    reflection, so its condition number is 1. Where there is no LoS it is the identity.
    """
    mean = csi.statistics.mean
    (offsets, matrices) = best_attainable(csi)
    mean_length, offset_length = (
        np.linalg.norm(vectors, axis=-1, keepdims=True) for vectors in (mean, offsets)
    )
    start = ratio(mean, mean_length)
    end = ratio(offsets, offset_length)
    phase = np.exp(1j * np.angle(np.vecdot(start, end)))[..., None]
    normal = phase * start + end
    normal = ratio(normal, np.linalg.norm(normal, axis=-1, keepdims=True))
    identity = np.eye(normal.shape[-1])
    reflection = 2 * normal[..., :, None] * normal.conj()[..., None, :] - identity
    turns = (offset_length > 0)[..., None]
    unitary = np.where(turns, phase[..., None] * reflection, identity)
    scale = np.where(turns, ratio(offset_length, mean_length)[..., None], 1)
    return scale * unitary, adjoint(unitary) @ matrices / scale

"""The equalizer W and the estimator A chosen together, for `cellfree.theory`.

The paper leaves open which estimator is best under Rician fading. docs/explanation/mathematics.md
derives the answer under "The optimal pair".
"""

import numpy as np

from radio.arrays import ComplexArray, adjoint, ratio
from radio.phy.estimators import StatisticalCsi


def best_attainable(csi: StatisticalCsi) -> tuple[ComplexArray, ComplexArray]:
    """Return the best u (M, K, N) and T (M, K, N, N) that some W and A give as W ḡ and W A.

    This is the optimal affine equalizer, except that u must be zero wherever ḡ is:

        u = Σ_l c_l Z⁻¹ ḡ_l        T = Σ_l c_l [l∈P_k] √p_l (Z + L)⁻¹ R_l Ψ_k⁻¹

    with c = (G + P⁻¹)⁻¹ e_k / √q_k. docs/explanation/mathematics.md has G under "The affine
    equalizer". An AP that has no LoS to UE k leaves its term ḡ_jᴴ Z⁻¹ ḡ_l out of that UE's G.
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

    With the u and T of `best_attainable`, any invertible W with W ḡ = u will do, with A = W⁻¹ T.
    This W is a multiple of a Householder reflection, so its condition number is 1:

        W = (‖u‖ / ‖ḡ‖) exp(jφ) (2 n nᴴ - I)

    Here φ = arg(ḡᴴ u), and n is the unit vector along exp(jφ) ḡ / ‖ḡ‖ + u / ‖u‖. Where there is no
    LoS, W is the identity. See "The optimal pair" in docs/explanation/mathematics.md.
    """
    mean = csi.statistics.mean
    offsets, matrices = best_attainable(csi)
    mean_length = np.linalg.norm(mean, axis=-1, keepdims=True)
    offset_length = np.linalg.norm(offsets, axis=-1, keepdims=True)
    start = ratio(mean, mean_length)
    end = ratio(offsets, offset_length)
    phase = np.exp(1j * np.angle(np.vecdot(start, end)))[..., None]
    normal = phase * start + end
    normal = ratio(normal, np.linalg.norm(normal, axis=-1, keepdims=True))
    identity = np.eye(normal.shape[-1])
    reflection = 2 * normal[..., :, None] * normal.conj()[..., None, :] - identity
    has_offset = (offset_length > 0)[..., None]
    unitary = np.where(has_offset, phase[..., None] * reflection, identity)
    scale = np.where(has_offset, ratio(offset_length, mean_length)[..., None], 1)
    return scale * unitary, adjoint(unitary) @ matrices / scale

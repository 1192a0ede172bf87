"""Large-scale fading decoding: a weight for each AP's soft estimates."""

import numpy as np

from radio.arrays import BoolArray, ComplexArray, RealArray, adjoint, ratio
from radio.clusters import neighbours
from radio.moments import Moments


def lsfd_weights(moments: Moments, powers_w: RealArray, serving: BoolArray) -> ComplexArray:
    """Return the a (M, K) for which Σ_m a*_mk ŝ_mk has the largest uplink SINR.

    With D = diag(Σ_l p_l var_kl + norm_k) and B = [mean_kl] over APs and l, the weights are
    D⁻¹ B (Bᴴ D⁻¹ B + P⁻¹)⁻¹ e_k / √p_k: one K × K solve a UE, whatever the number of APs.
    """
    inverse_noise = ratio(serving, moments.variance @ powers_w + moments.norm)
    weights = np.empty(serving.shape, complex)
    for ue, unit in enumerate(np.eye(len(powers_w))):
        means = moments.mean[:, ue]
        scaled = inverse_noise[:, ue, None] * means
        mixture = np.linalg.solve(adjoint(means) @ scaled + np.diag(1 / powers_w), unit)
        weights[:, ue] = scaled @ mixture / np.sqrt(powers_w[ue])
    return weights


def among_neighbours(moments: Moments, serving: BoolArray) -> Moments:
    """Return the moments that partial LSFD counts: those of UEs with an AP in common."""
    near = neighbours(serving)
    return Moments(moments.mean * near, moments.variance * near, moments.norm)

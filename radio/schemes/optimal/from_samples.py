"""The optimal bilinear equalizer from sample averages: the paper's Corollary 1."""

import numpy as np

from radio.arrays import ComplexArray, RealArray
from radio.schemes.optimal.whitening import whitened_estimate

_ELEMENTS_IN_A_CHUNK = 2**20


def bilinear_from_samples(
    channels: ComplexArray, estimates: ComplexArray, powers_w: RealArray
) -> ComplexArray:
    """Return the W (M, K, N, N) with the largest uplink SINR over S samples of the channel.

    `channels` g and their `estimates` ĝ are (S, M, K, N), and `powers_w` p is (K,). Let w_k stack
    vec(W_mk) over the APs, and q_kl stack vec(g_ml ĝ_mkᴴ). By the paper's Corollary 1,

        w_k = √p_k (Σ_l p_l E{q_kl q_klᴴ} + Ξ_k)⁻¹ E{q_kk}

    where w_kᴴ Ξ_k w_k = Σ_m E{‖W_mk ĝ_mk‖²} is the noise, and E is the mean over the samples. The
    paper also subtracts UE k's own mean term, which changes only the length of w_k. Nothing is
    assumed of the samples, not even that the APs are independent, so the solve is MN² × MN².
    """
    count, aps, ues, antennas = channels.shape
    unknowns = aps * antennas**2
    received = (channels * np.sqrt(powers_w)[:, None]).swapaxes(1, 2)
    matrices = np.empty((aps, ues, antennas, antennas), complex)
    step = max(1, _ELEMENTS_IN_A_CHUNK // (ues * unknowns))
    for ue in range(ues):
        # For whitened estimates Ξ is the identity.
        columns = np.moveaxis(estimates[:, :, ue], 0, -1) / np.sqrt(count)
        transform, unit = whitened_estimate(columns)
        whitened = np.moveaxis(unit, -1, 0) * np.sqrt(count)
        second = np.zeros((unknowns, unknowns), complex)
        first = np.zeros(unknowns, complex)
        for start in range(0, count, step):
            part = slice(start, start + step)
            products = received[part, ..., None] * whitened[part, None, :, None].conj()
            rows = products.reshape(-1, unknowns)
            second += rows.T @ rows.conj()
            first += products[:, ue].sum(axis=0).ravel()
        solution = np.linalg.solve(second / count + np.eye(unknowns), first / count)
        matrices[:, ue] = solution.reshape(aps, antennas, antennas) @ transform
    return matrices

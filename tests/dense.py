"""The paper's Theorem 2 term by term, with Kronecker products and one MN² × MN² solve a UE.

Three misprints are corrected: b_mlk is vec(B_mlk) with its LoS part, ḡ_mlk is vec(Ḡ_mlk), and
Γ⁽⁵⁾ is the Ξ_k of Corollary 1. Noise has unit power. Pilots have the power p, and data q.
It shares no formula with the product.
"""

import numpy as np
from scipy.linalg import block_diag


def vec(matrix):
    return matrix.ravel(order="F")


def outer(left, right=None):
    return np.outer(left, np.conj(left if right is None else right))


def theorem_2_system(csi, k, aps):
    """The matrix and the vector r̄_k of UE k's Rayleigh quotient, over the listed APs."""
    g = csi.statistics.mean
    R = csi.statistics.covariance
    A = csi.estimator
    p = csi.pilots.powers_w
    tau_p = csi.pilots.length
    pilot = csi.pilots.assignment
    q = csi.data_powers_w
    (_, ues, antennas) = g.shape
    identity = np.eye(antennas)
    sharing = [j for j in range(ues) if pilot[j] == pilot[k]]
    psi = {m: sum(p[j] * tau_p * R[m, j] for j in sharing) + identity for m in aps}
    spread = {m: A[m, k] @ psi[m] @ A[m, k].conj().T for m in aps}

    def gamma_1(m, j):
        return q[j] * (
            np.kron(outer(g[m, k]).T, outer(g[m, j]))
            + np.kron(outer(g[m, k]).T, R[m, j])
            + tau_p * np.kron(spread[m].T, outer(g[m, j]))
            + tau_p * np.kron(spread[m].T, R[m, j])
        )

    def g_bar(m, j):
        return vec(outer(g[m, j], g[m, k]))

    def r_tilde(m, j):
        return vec(R[m, j] @ A[m, k].conj().T)

    def b(m, j):
        return g_bar(m, j) + np.sqrt(p[j]) * tau_p * r_tilde(m, j)

    def gamma_2(m, j):
        return q[j] * (
            np.sqrt(p[j]) * tau_p * outer(g_bar(m, j), r_tilde(m, j))
            + np.sqrt(p[j]) * tau_p * outer(r_tilde(m, j), g_bar(m, j))
            + p[j] * tau_p**2 * outer(r_tilde(m, j))
        )

    def between_aps(term, j):
        parts = [term(m, j) for m in aps]
        return outer(np.concatenate(parts)) - block_diag(*map(outer, parts))

    r_bar = np.concatenate([b(m, k) for m in aps])
    gamma_5 = block_diag(*(np.kron((outer(g[m, k]) + tau_p * spread[m]).T, identity) for m in aps))
    matrix = gamma_5 - q[k] * outer(r_bar)
    for j in range(ues):
        matrix += block_diag(*(gamma_1(m, j) for m in aps))
        matrix += q[j] * between_aps(g_bar, j)
    for j in sharing:
        matrix += block_diag(*(gamma_2(m, j) for m in aps))
        matrix += q[j] * (between_aps(b, j) - between_aps(g_bar, j))
    return matrix, r_bar


def theorem_2(csi, serving=None):
    """W (M, K, N, N) and the SINR (K,). An AP that does not serve a UE leaves its problem."""
    aps, ues, antennas = csi.statistics.mean.shape
    matrices = np.zeros((aps, ues, antennas, antennas), complex)
    sinr = np.zeros(ues)
    for k in range(ues):
        cluster = [m for m in range(aps) if serving is None or serving[m, k]]
        if cluster:
            matrix, r_bar = theorem_2_system(csi, k, cluster)
            w = np.linalg.solve(matrix, r_bar)
            matrices[cluster, k] = w.reshape(-1, antennas, antennas).swapaxes(1, 2)
            sinr[k] = csi.data_powers_w[k] * np.vdot(r_bar, w).real
    return matrices, sinr


def mutual_information(points, sinr):
    """h(y) - h(n) in bits, for y = √SINR x + n, by a sum over a grid on the plane."""
    centres = np.sqrt(sinr) * points.astype(complex)
    step = 0.25
    axis = np.arange(centres.real.min() - 6, centres.real.max() + 6, step)
    plane = (axis[:, None] + 1j * axis).ravel()
    density = (
        sum(np.exp(-(np.abs(plane - centre) ** 2)) for centre in centres) / len(points) / np.pi
    )
    density = density[density > 0]
    return -(density @ np.log2(density)) * step**2 - np.log2(np.pi * np.e)

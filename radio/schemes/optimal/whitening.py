"""The whitening that the optimal equalizers share.

`whitened_estimate` whitens a channel estimate of any rank. `WhitenedProblem` whitens the pilots
and the received signal, and gives the correlations B_l. The letters are those of
docs/explanation/mathematics.md, "The optimal equalizers", which derives it all.
"""

import numpy as np

from radio.arrays import ComplexArray, adjoint, power, ratio
from radio.phy.estimators import StatisticalCsi

SINGULAR_VALUE_CUTOFF = 1e-7


def whitened_estimate(factors: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return the J that whitens an estimate ĝ = F x, where x is white, and also Q = J F.

    F and Q are (..., N, columns), and J is (..., N, N). Q's rows are orthonormal or zero. This is
    step 1 of "The bilinear equalizer" in docs/explanation/mathematics.md.

    Directions whose singular value is under the cutoff are dropped, which is what makes a
    singular A, a zero R or a dead link harmless. Gram-Schmidt across all links at once is much
    faster than their SVDs, so the SVD is kept for the links that may have such a direction.
    """
    *links, antennas, columns = factors.shape
    flat = factors.reshape(-1, antennas, columns)
    # The row operations that turn F into Q turn [F, I] into [Q, J]. The links are the last axis.
    rows = np.zeros((antennas, columns + antennas, len(flat)), complex)
    rows[:, :columns] = flat.transpose(1, 2, 0)
    rows[:, columns:] = np.eye(antennas)[..., None]
    size = np.sqrt(power(rows[:, :columns]).sum((0, 1)))
    doubtful = np.zeros(len(flat), bool)
    for index, row in enumerate(rows):
        earlier = rows[:index]
        for _ in range(2 if index else 0):  # The second pass restores orthogonality.
            overlap = (earlier[:, :columns].conj() * row[:columns]).sum(1)
            row -= (overlap[:, None] * earlier).sum(0)
        length = np.sqrt(power(row[:columns]).sum(0))
        doubtful |= length <= SINGULAR_VALUE_CUTOFF * size
        row *= ratio(np.ones(1), length * ~doubtful)
    doubtful |= np.sqrt(power(rows[:, columns:]).sum((0, 1))) * size > 1 / SINGULAR_VALUE_CUTOFF
    orthonormal = np.ascontiguousarray(rows[:, :columns].transpose(2, 0, 1))
    transform = np.ascontiguousarray(rows[:, columns:].transpose(2, 0, 1))
    if doubtful.any():
        left, values, right = np.linalg.svd(flat[doubtful], full_matrices=False)
        kept = values > SINGULAR_VALUE_CUTOFF * values[:, :1]
        orthonormal[doubtful] = right * kept[..., None]
        transform[doubtful] = adjoint(left) * ratio(kept, values)[..., None]
    return transform.reshape(*links, antennas, antennas), orthonormal.reshape(factors.shape)


class WhitenedProblem:
    """The design problem of M APs, each in a basis in which Z + L = I and L is diagonal.

    Z = Σ_l q_l R_l + I is the scattered power and the noise, and L = Σ_l q_l ḡ_l ḡ_lᴴ the LoS
    power. With λ the eigenvalues of Z⁻¹ L, they become diag(1 / (1 + λ)) and diag(λ / (1 + λ)), so
    no matrix has to be inverted anew for each UE.

        los_power         λ, (M, N)
        basis             takes a channel into the basis, and its adjoint a combiner back, (M, N, N)
        pilot_root        each pilot's C, with C Cᴴ = τ_p Ψ, (M, τ_p, N, N)
        pilot_whitening   C⁻¹, (M, τ_p, N, N)
    """

    def __init__(self, csi: StatisticalCsi) -> None:
        statistics = csi.statistics
        self.pilots = csi.pilots
        aps, ues, antennas = statistics.mean.shape
        powers = csi.data_powers_w
        scattered = (powers @ statistics.covariance.reshape(aps, ues, -1)).reshape(
            aps, antennas, antennas
        )
        whitening = np.linalg.inv(np.linalg.cholesky(scattered + csi.noise))
        means = whitening @ statistics.mean.swapaxes(1, 2)
        eigenvalues, rotation = np.linalg.eigh((means * powers) @ adjoint(means))
        self.los_power = eigenvalues.clip(0)
        # Rows are divided by √(1+λ) here, so that (Z+L)⁻¹ becomes the identity.
        self.basis = adjoint(rotation) @ whitening / np.sqrt(1 + self.los_power)[..., None]
        self.pilot_root = np.linalg.cholesky(
            self.pilots.length * self.pilots.covariance(statistics)
        )
        self.pilot_whitening = np.linalg.inv(self.pilot_root)
        self._means = statistics.mean @ self.basis.swapaxes(1, 2)
        self._covariances = self.basis[:, None] @ statistics.covariance

    def correlations(self, pilot: int) -> ComplexArray:
        """Return how each UE's channel correlates with one whitened pilot, shape (M, K, N, N+1).

        With x = [1; C⁻¹ ỹ], and the channels in this problem's basis:

            B_l = E{g_l xᴴ} = [ḡ_l, [l sends the pilot] √p_l τ_p R_l C⁻ᴴ]

        docs/explanation/mathematics.md derives it under "The problem at one AP".
        """
        aps, ues, antennas = self._means.shape
        result = np.zeros((aps, ues, antennas, antennas + 1), complex)
        result[..., 0] = self._means
        senders = np.flatnonzero(self.pilots.assignment == pilot)
        scaled = self._covariances[:, senders] * self.pilots.amplitudes[pilot, senders, None, None]
        whitened = scaled.reshape(aps, -1, antennas) @ adjoint(self.pilot_whitening[:, pilot])
        result[:, senders, :, 1:] = whitened.reshape(scaled.shape)
        return result


def mixed_correlations(coefficients: ComplexArray, correlations: ComplexArray) -> ComplexArray:
    """Return Σ_l c_l B_l for U UEs, (M, U, N, N+1), from c (M or 1, U, K), B (M, K, N, N+1)."""
    aps, ues, *matrix = correlations.shape
    return (coefficients @ correlations.reshape(aps, ues, -1)).reshape(aps, -1, *matrix)


def gram_of(rows: ComplexArray) -> ComplexArray:
    """Return the inner products G_jl = r_jᴴ r_l, (..., K, K), of the rows r (..., K, length)."""
    return rows.conj() @ rows.swapaxes(-1, -2)

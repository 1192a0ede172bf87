"""Estimates made white, whatever their rank."""

import numpy as np

from radio.arrays import ComplexArray, IntArray, adjoint, power, ratio
from radio.phy.estimators import StatisticalCsi

SINGULAR_VALUE_CUTOFF = 1e-7


def whitened_estimate(factors: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return (J, Q) with J F = Q, for F (..., N, C). Q's rows are orthonormal or zero.

    Directions whose singular value is under the cutoff are dropped, which is what makes a
    singular A, a zero R or a dead link harmless. Gram-Schmidt across all links at once is much
    faster than their SVDs, so the SVD is kept for the links that may have such a direction.
    """
    *links, antennas, columns = factors.shape
    flat = factors.reshape(-1, antennas, columns)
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
    """The problem of M APs in coordinates where Z = I and L = diag(λ) at each."""

    def __init__(self, csi: StatisticalCsi) -> None:
        statistics = csi.statistics
        self.pilots = csi.pilots
        aps, ues, antennas = statistics.mean.shape
        self._powers = powers = csi.data_powers_w
        scattered = (powers @ statistics.covariance.reshape(aps, ues, -1)).reshape(
            aps, antennas, antennas
        )
        whitening = np.linalg.inv(np.linalg.cholesky(scattered + np.eye(antennas)))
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
        """B_l = E{g_l xᴴ} for the x of one pilot, shape (M, K, N, N+1)."""
        aps, ues, antennas = self._means.shape
        result = np.zeros((aps, ues, antennas, antennas + 1), complex)
        result[..., 0] = self._means
        senders = np.flatnonzero(self.pilots.assignment == pilot)
        scaled = self._covariances[:, senders] * self.pilots.amplitudes[pilot, senders, None, None]
        whitened = scaled.reshape(aps, -1, antennas) @ adjoint(self.pilot_whitening[:, pilot])
        result[:, senders, :, 1:] = whitened.reshape(scaled.shape)
        return result

    def weights(self, grams: ComplexArray, ues: IntArray) -> ComplexArray:
        """c = (G + P⁻¹)⁻¹ e_k for each UE k, scaled so that the sum estimates a unit symbol."""
        powers = self._powers
        targets = np.eye(len(powers))[ues] / np.sqrt(powers[ues, None])
        matrices = grams + np.diag(1 / powers)
        if matrices.ndim == 2:
            return np.linalg.solve(matrices, targets.T + 0j).T
        return np.linalg.solve(matrices, targets[..., None] + 0j)[..., 0]


def mixed_correlations(weights: ComplexArray, correlations: ComplexArray) -> ComplexArray:
    """Σ_l c_l B_l for each row of weights (U, K), shape (M, U, N, N+1)."""
    aps, ues, *matrix = correlations.shape
    return (weights @ correlations.reshape(aps, ues, -1)).reshape(aps, -1, *matrix)


def gram_of(rows: ComplexArray) -> ComplexArray:
    return rows.conj() @ rows.swapaxes(-1, -2)

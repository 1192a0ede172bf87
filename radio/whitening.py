"""Estimates made white, whatever their rank."""

import numpy as np

from radio.arrays import ComplexArray, adjoint, power, ratio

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

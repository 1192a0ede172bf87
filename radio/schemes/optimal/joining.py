"""Joining the APs: the K × K solve that couples their parts of an optimal equalizer.

docs/explanation/mathematics.md derives it under "Joining the APs".
"""

import numpy as np

from radio.arrays import ComplexArray, IntArray, RealArray


def joining_coefficients(
    grams: ComplexArray, powers_w: RealArray, ues: IntArray, calibration_rad: float
) -> ComplexArray:
    """Return the coefficients c (A, U, K) of the U UEs k in `ues`, for A groups of APs.

    `grams` (A, U or 1, K, K) has each group's part of G, and P = diag(`powers_w`). Without a
    calibration error all APs share one c, so A is 1 in the result:

        c = (G + P⁻¹)⁻¹ e_k / √q_k

    At this scale the sum over the APs estimates the unit symbol.

    With an error, each AP must be a group of its own. The share κ = exp(-φ²) of its mean gains'
    power adds up coherently, and the rest counts as its own variance. Then

        D_m = (I + (1 - κ) P G_m)⁻¹        c_m = D_m (κ Σ_n G_n D_n + P⁻¹)⁻¹ e_k √(κ / q_k)

    See "With a calibration error" in docs/explanation/joint-downlink.md.
    """
    identity = np.eye(len(powers_w), dtype=complex)
    targets = identity[ues, :, None] / np.sqrt(powers_w[ues, None, None])
    inverse_powers = np.diag(1 / powers_w)
    if not calibration_rad:
        matrices = grams.sum(axis=0) + inverse_powers
        if len(matrices) == 1:  # One solve serves all the UEs.
            return np.linalg.solve(matrices[0], targets[..., 0].T).T[None]
        return np.linalg.solve(matrices, targets)[None, ..., 0]
    coherent = np.exp(-(calibration_rad**2))
    damping = np.linalg.inv(identity + (1 - coherent) * powers_w[:, None] * grams)
    matrices = coherent * (grams @ damping).sum(axis=0) + inverse_powers
    each_ap: ComplexArray = damping @ np.linalg.solve(matrices, np.sqrt(coherent) * targets)
    return each_ap[..., 0]

"""The steps of team and sequential MMSE, which merge and refine estimates on their way to the CPU.

    s   the K unit symbols
    ŝ   a node's estimate of s, whose error has the K × K covariance Q
    ŝ⁻  its estimate from its children alone, whose error has the covariance Π (`prior`)
    F   an AP's N × K matrix of scaled channel estimates, so that its samples are y = F s + e
    E   the N × N covariance of e, which holds the estimation errors and the noise
    A   the K × K gain of an estimate that is written as A s + n, with noise n

Source: docs/explanation/mathematics.md, "Team and sequential MMSE", after Miretti,
Björnson and Gesbert, and Shaik, Björnson and Larsson (arXiv:2012.13928).
"""

import numpy as np

from radio.arrays import ComplexArray, RealArray, adjoint, power, ratio
from radio.phy.estimators import Estimates, StatisticalCsi

_ROUNDING = 1e-12
"""Noise of this share of a row's power makes dependent rows harmless."""
_FAINT = 1e-14
"""Gains come from I - Q, so a row with less power than this holds only rounding errors."""


def channel_matrix(csi: StatisticalCsi, estimates: Estimates) -> ComplexArray:
    """Return the estimated channel from the unit symbols to one AP's antennas, shape (B, N, K).

        F = [√q_1 ĝ_1, ..., √q_K ĝ_K]

    The estimates ĝ are (B, K, N). Source: docs/explanation/mathematics.md, "The recursion".
    """
    return np.ascontiguousarray(estimates.channels.swapaxes(1, 2)) * np.sqrt(csi.data_powers_w)


def own_gain(prior: ComplexArray, channel: ComplexArray, noise: ComplexArray) -> ComplexArray:
    """Return the gain with which an AP refines ŝ⁻ by its own samples y, shape (B, K, N).

        gain = Π Fᴴ (F Π Fᴴ + E)⁻¹,  ŝ = ŝ⁻ + gain (y - F ŝ⁻)

    `prior` is Π, (K, K) or (B, K, K). `channel` is F (B, N, K), and `noise` is E (N, N).

    Source: docs/explanation/mathematics.md, "The recursion", where the gain is called B.
    """
    blocks, antennas, ues = channel.shape
    # One product for all blocks, where they share their Π.
    rows = channel.reshape(-1, ues) if prior.ndim == 2 else channel
    projected = (rows @ prior).reshape(blocks, antennas, ues)
    return adjoint(np.linalg.inv(projected @ adjoint(channel) + noise) @ projected)


def hermitian(matrices: ComplexArray) -> ComplexArray:
    """Undo the rounding in Hermitian matrices (..., K, K), by taking (X + Xᴴ) / 2."""
    return (matrices + adjoint(matrices)) / 2


def diagonal(values: RealArray) -> RealArray:
    """Return the diagonal matrices (..., K, K) that hold these values (..., K)."""
    return values[..., None] * np.eye(values.shape[-1])


def row_powers(gain: ComplexArray, noise: ComplexArray) -> RealArray:
    """Return the power of each row of A s + n, shape (..., K).

        power_k = Σ_l |A_kl|² + [Cov n]_kk

    `gain` is A and `noise` is Cov n, each (..., K, K).
    """
    powers: RealArray = power(gain).sum(-1) + np.einsum("...kk->...k", noise).real.clip(0)
    return powers


def after_link(
    gain: ComplexArray, noise: ComplexArray, distortions: RealArray
) -> tuple[ComplexArray, ComplexArray]:
    """Return the A and Cov n of an estimate A s + n, once a link has quantised its rows.

    Both are (..., K, K), in and out. The distortions ρ (K,) leave A as it is, and add noise:

        Cov n ← Cov n + diag(ε_k power_k),  ε_k = ρ_k / (1 - ρ_k)

    power_k is that of `row_powers`. A row with ρ_k = 1 is not sent, and becomes zero.

    Source: docs/explanation/mathematics.md, "Quantisation".
    """
    sent = distortions < 1
    added = ratio(distortions, 1 - distortions) * row_powers(gain, noise)
    return gain * sent[:, None], noise * np.outer(sent, sent) + diagonal(added)


def gain_and_noise(covariance: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Write a linear MMSE estimate as A s + n, and return A and Cov n.

        A = I - Q,  Cov n = Q - Q²

    `covariance` is Q, that of the estimate's error. All three are (..., K, K).
    """
    gain = np.eye(covariance.shape[-1]) - covariance
    return gain, hermitian(gain @ covariance)


def best_estimate(gain: ComplexArray, noise: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return the L for which L (A s + n) is the linear MMSE estimate of s, and that estimate's Q.

        L = Aᴴ (A Aᴴ + Cov n)⁻¹
        Q = (I - L A) (I - L A)ᴴ + L (Cov n) Lᴴ

    `gain` is A and `noise` is Cov n. All four are (..., K, K). The rows are scaled to unit power
    and given a trace of noise first, so that empty or dependent rows do no harm.

    Source: docs/explanation/mathematics.md, "Team MMSE".
    """
    identity = np.eye(gain.shape[-1])
    noise = noise + _FAINT * identity
    scales = row_powers(gain, noise)[..., None] ** -0.5
    gain = scales * gain
    noise = scales * noise * scales.swapaxes(-1, -2) + _ROUNDING * identity
    estimator = adjoint(np.linalg.solve(gain @ adjoint(gain) + noise, gain))
    miss = identity - estimator @ gain
    covariance = miss @ adjoint(miss) + estimator @ noise @ adjoint(estimator)
    return estimator * scales.swapaxes(-1, -2), hermitian(covariance)


def merged(inverses: list[ComplexArray], ues: int) -> ComplexArray:
    """Return the error covariance of the estimate ŝ⁻ that merges those of a node's children c.

        Π = (I + Σ_c (Q_c⁻¹ - I))⁻¹

    `inverses` are the Q_c⁻¹, each (..., K, K) as Π is. With no children, Π is I (K, K).

    Source: docs/explanation/mathematics.md, "The recursion".
    """
    identity = np.eye(ues, dtype=complex)
    if not inverses:
        return identity
    return hermitian(np.linalg.inv(sum((inverse - identity for inverse in inverses), identity)))

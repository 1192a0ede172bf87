"""Estimates of the K unit symbols that are merged and refined on their way to the CPU.

An estimate ŝ has the error covariance Q. F = [√q_l ĝ_l] is an AP's N × K matrix, and E the
covariance of its estimation errors and noise. docs/explanation/mathematics.md has the recursion.
"""

import numpy as np

from radio.arrays import ComplexArray, RealArray, adjoint, power, ratio
from radio.phy.estimators import Estimates, StatisticalCsi

_ROUNDING = 1e-12
"""Noise of this share of a row's power makes dependent rows harmless."""
_FAINT = 1e-14
"""Gains come from I - Q, so a row with less power than this holds only rounding errors."""


def channel_matrix(csi: StatisticalCsi, estimates: Estimates) -> ComplexArray:
    """Return F, shape (B, N, K)."""
    return np.ascontiguousarray(estimates.channels.swapaxes(1, 2)) * np.sqrt(csi.data_powers_w)


def own_gain(prior: ComplexArray, channel: ComplexArray, noise: ComplexArray) -> ComplexArray:
    """Return B = P Fᴴ (F P Fᴴ + E)⁻¹, shape (B, K, N), for which ŝ = ŝ⁻ + B (y - F ŝ⁻)."""
    blocks, antennas, ues = channel.shape
    # One product for all blocks, where they share their P.
    rows = channel.reshape(-1, ues) if prior.ndim == 2 else channel
    projected = (rows @ prior).reshape(blocks, antennas, ues)
    return adjoint(np.linalg.inv(projected @ adjoint(channel) + noise) @ projected)


def hermitian(matrices: ComplexArray) -> ComplexArray:
    """Return the Hermitian part, which undoes rounding."""
    return (matrices + adjoint(matrices)) / 2


def diagonal(values: RealArray) -> RealArray:
    """Return diagonal matrices (..., K, K)."""
    return values[..., None] * np.eye(values.shape[-1])


def row_powers(gain: ComplexArray, noise: ComplexArray) -> RealArray:
    """Return the power (..., K) of each row of A s + n."""
    powers: RealArray = power(gain).sum(-1) + np.einsum("...kk->...k", noise).real.clip(0)
    return powers


def after_link(
    gain: ComplexArray, noise: ComplexArray, distortions: RealArray
) -> tuple[ComplexArray, ComplexArray]:
    """Return A and Cov n of A s + n, once a link has quantised it with these ρ (K,)."""
    sent = distortions < 1
    added = ratio(distortions, 1 - distortions) * row_powers(gain, noise)
    return gain * sent[:, None], noise * np.outer(sent, sent) + diagonal(added)


def gain_and_noise(covariance: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return A = I - Q and Cov n = Q - Q², with which a linear MMSE estimate is A s + n."""
    gain = np.eye(covariance.shape[-1]) - covariance
    return gain, hermitian(gain @ covariance)


def best_estimate(gain: ComplexArray, noise: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return the L for which L (A s + n) is the linear MMSE estimate of s, and its Q."""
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
    """Return P = (I + Σ_c (Q_c⁻¹ - I))⁻¹ from the children's Q_c⁻¹."""
    identity = np.eye(ues, dtype=complex)
    if not inverses:
        return identity
    return hermitian(np.linalg.inv(sum((inverse - identity for inverse in inverses), identity)))

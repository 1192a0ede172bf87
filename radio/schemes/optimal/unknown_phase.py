"""The optimal equalizers when the LoS phase is unknown: `channel.los_phase = "unknown"`.

The channels have the mean 0 and the covariance R' = R + ḡ ḡᴴ. So v = T y, and only the UEs on k's
pilot add up across APs. With F Z Fᴴ = I and C Cᴴ = τ_p Ψ, write T = Fᴴ Y C⁻¹. Then
mean_kl = tr(Yᴴ B_l), and the variances and the noise add up to ‖Y‖² - Σ_l |tr(Yᴴ E_l)|², where

    B_l = √p_l τ_p F R'_l C⁻ᴴ        E_l = √(q_l p_l) τ_p F ḡ_l ḡ_lᴴ C⁻ᴴ

That form is the identity less a low rank, so Woodbury's identity inverts it at each AP, which turns
B_l into X_l. The APs are then joined as with a known phase, over the UEs on k's pilot:

    G_jl = Σ_m tr(B_jᴴ X_l)        c = (G + P⁻¹)⁻¹ e_k / √q_k        Y = Σ_l c_l X_l

docs/explanation/coherence.md has the model and the form, under "Unknown phase".
"""

import numpy as np

from radio.arrays import BoolArray, ComplexArray, adjoint, outer, power
from radio.channel.statistics import UnknownPhase
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import StatisticalCsi
from radio.schemes.optimal.joining import joining_coefficients
from radio.schemes.optimal.whitening import whitened_estimate


def optimal_affine(csi: StatisticalCsi, links: UnknownPhase, serving: BoolArray) -> Equalizer:
    """Return the affine equalizer with the largest uplink SINR, for `serving` (M, K).

    Its matrices (M, K, N, N) are the module's T = Fᴴ Y C⁻¹, and its offsets (M, K, N) are zero.
    """
    identity = np.broadcast_to(np.eye(links.mean.shape[-1], dtype=complex), links.covariance.shape)
    whitening = np.linalg.inv(_pilot_roots(csi))[:, csi.pilots.assignment]
    matrices = _best(csi, links, serving, identity) @ whitening
    return Equalizer(matrices, offsets=np.zeros_like(links.mean))


def optimal_bilinear(csi: StatisticalCsi, links: UnknownPhase, serving: BoolArray) -> Equalizer:
    """Return the W (M, K, N, N) with the largest uplink SINR, for `serving` (M, K).

    Let J whiten the estimate, so that Q = J A C has orthonormal rows. The module's Y is confined
    to their span, and W = Fᴴ Y Qᴴ J. Wherever A is invertible, W A is the best T.
    """
    spread = csi.estimator @ _pilot_roots(csi)[:, csi.pilots.assignment]
    transform, rows = whitened_estimate(spread)
    return Equalizer(_best(csi, links, serving, rows) @ adjoint(rows) @ transform)


def _pilot_roots(csi: StatisticalCsi) -> ComplexArray:
    """Return each pilot's C, with C Cᴴ = τ_p Ψ, shape (M, τ_p, N, N)."""
    pilots = csi.pilots
    return np.linalg.cholesky(pilots.length * pilots.covariance(csi.statistics))


def _best(
    csi: StatisticalCsi, links: UnknownPhase, serving: BoolArray, rows: ComplexArray
) -> ComplexArray:
    """Fᴴ Y (M, K, N, N), with Y's rows confined to the span of orthonormal or zero `rows`."""
    pilots = csi.pilots
    powers_w = csi.data_powers_w
    antennas = links.mean.shape[-1]
    received: ComplexArray = np.einsum("l,mlij->mij", powers_w, links.covariance)
    left = np.linalg.inv(np.linalg.cholesky(received + csi.noise))[:, None]
    right = adjoint(np.linalg.inv(_pilot_roots(csi)))[:, pilots.assignment]
    right *= pilots.amplitudes.sum(axis=0)[:, None, None]
    means = left @ links.covariance @ right  # B_l
    steady = np.sqrt(powers_w)[:, None, None] * (left @ outer(links.los) @ right)  # E_l
    # Where `rows` have full rank they confine nothing, so the UEs on a pilot share one solution.
    is_confined = serving & (power(rows).sum(axis=(2, 3)) < antennas - 0.5)
    best = np.zeros_like(means)
    for pilot in np.unique(pilots.assignment):
        senders = np.flatnonzero(pilots.assignment == pilot)
        shared = means[:, senders], steady[:, senders]
        free, free_grams = _solved(*shared)
        for place, ue in enumerate(senders):
            solutions = free
            grams = free_grams
            if (aps := is_confined[:, ue]).any():
                projector = (adjoint(rows[aps, ue]) @ rows[aps, ue])[:, None]
                solutions = free.copy()
                grams = free_grams.copy()
                solutions[aps], grams[aps] = _solved(*(each[aps] @ projector for each in shared))
            own = (grams * serving[:, ue, None, None])[:, None]
            mixture = joining_coefficients(
                own, powers_w[senders], np.array([place]), csi.calibration_rad
            )
            best[:, ue] = (mixture @ solutions).reshape(-1, antennas, antennas)
    return adjoint(left) @ (best * serving[..., None, None])


def _solved(means: ComplexArray, steady: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Return X_l = (I - E Eᴴ)⁻¹ B_l as rows (M, U, N²), and tr(B_jᴴ X_l), (M, U, U), of U UEs."""
    means, steady = (each.reshape(*each.shape[:2], -1) for each in (means, steady))
    slack = np.eye(means.shape[1]) - steady.conj() @ steady.swapaxes(1, 2)
    shares = np.linalg.solve(slack, steady.conj() @ means.swapaxes(1, 2))
    solutions = means + shares.swapaxes(1, 2) @ steady
    return solutions, means.conj() @ solutions.swapaxes(1, 2)

"""The optimal bilinear equalizer (OBE): `processing.scheme = "obe"`.

Each AP combines with v_k = W_k ĝ_k. The CPU designs the N × N matrices W from the channels'
statistics, for the largest uplink SINR of all APs together. This is Theorem 2 of the paper
(arXiv:2503.00763), which solves an MN² × MN² system for each UE.

Here the same optimum takes one K × K solve for each UE, by Woodbury's identity, because only the
K mean gains couple the APs. docs/explanation/mathematics.md derives it under "The optimal
equalizers", in the same three steps. At one AP, and for UE k:

    x = [1; C⁻¹ ỹ_k]          the whitened pilot under a constant 1, where C Cᴴ = τ_p Ψ_k
    B_l = E{g_l xᴴ}           its correlation with UE l's channel
    Z = Σ_l q_l R_l + I       the scattered power and the noise
    L = Σ_l q_l ḡ_l ḡ_lᴴ      the LoS power

The UEs send their data at the powers q, and P = diag(q). The derivation is for full power, where q
equals the pilots' power, and so writes p for both.
"""

from functools import partial

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, adjoint, power
from radio.channel.statistics import UnknownPhase
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import StatisticalCsi
from radio.schemes.families.joint import OptimalScheme
from radio.schemes.optimal import unknown_phase
from radio.schemes.optimal.joining import joining_coefficients
from radio.schemes.optimal.whitening import (
    WhitenedProblem,
    gram_of,
    mixed_correlations,
    whitened_estimate,
)

_ELEMENTS_IN_A_CHUNK = 2**14


def optimal_bilinear(csi: StatisticalCsi, serving: BoolArray) -> Equalizer:
    """Return the matrices W (M, K, N, N) that give each UE its largest uplink SINR.

    `csi` is that of M APs, and `serving` (M, K) says which of them serve each UE. W is 0 at the
    others. It is the W of the paper's Theorem 2 times √q_k / (1 + SINR_k), so that the plain sum
    over the APs is the linear MMSE estimate of the unit symbol.
    """
    if isinstance(links := csi.statistics, UnknownPhase):
        return unknown_phase.optimal_bilinear(csi, links, serving)
    problem = WhitenedProblem(csi)
    antennas = csi.statistics.mean.shape[-1]
    assignment = csi.pilots.assignment

    # Step 1: whiten the estimate. It is ĝ = F x with F = [ḡ, A C]. Find J such that Q = J F has
    # orthonormal rows. Then z = J ĝ is white, and its mean μ is the first column of Q.
    spread = csi.estimator @ problem.pilot_root[:, assignment]  # A C, (M, K, N, N)
    factors = np.concatenate([csi.statistics.mean[..., None], spread], axis=-1)  # F, (M, K, N, N+1)
    transform, rows = whitened_estimate(factors)  # J, (M, K, N, N), and Q, (M, K, N, N+1)
    rows *= serving[..., None, None]  # An AP that does not serve a UE drops out of its sums.
    mean = rows[..., 0]  # μ, (M, K, N)

    # Step 2: solve for the whitened estimate, v = Y z, whose correlation with g_l is B_l Qᴴ. In
    # the basis of `problem`, Z + L = I, so
    #
    #     X_l = B_l Qᴴ + diag(boost) B_l Qᴴ μ μᴴ
    #
    # One product of B_l with [Qᴴ, Qᴴ μ] gives what both terms need.
    boost = _boost_along_mean(problem.los_power, mean)  # (M, K, N)
    columns = adjoint(rows)
    along_mean = (columns * mean[..., None, :]).sum(-1, keepdims=True)
    extended = np.concatenate([columns, along_mean], axis=-1)  # [Qᴴ, Qᴴ μ], (M, K, N+1, N+1)

    # Step 2a: join the APs, by G_jl = Σ_m tr((B_j Qᴴ)ᴴ X_l) and c = (G + P⁻¹)⁻¹ e_k / √q_k.
    # The U UEs that send one pilot have the same B_l, and so are solved together.
    mixed = np.empty_like(factors)  # Σ_l c_l B_l, (M, K, N, N+1)
    for pilot in sorted(set(assignment.tolist())):
        senders = np.flatnonzero(assignment == pilot)
        correlations = problem.correlations(pilot)  # B_l, (M, K, N, N+1)
        coefficients = _coefficients(
            csi, correlations, extended[:, senders], boost[:, senders], senders
        )
        mixed[:, senders] = mixed_correlations(coefficients, correlations)

    # Step 2b: Y = Σ_l c_l X_l. X_l is linear in B_l, so its formula is applied once, to their sum.
    projected = mixed @ extended
    boosted = boost[..., None] * projected[..., antennas:] * mean.conj()[..., None, :]
    solution = projected[..., :antennas] + boosted  # Y, (M, K, N, N)

    # Step 3: undo the whitening. W = Y J, once Y is back in the basis of the antennas.
    return Equalizer(adjoint(problem.basis)[:, None] @ solution @ transform)


def _boost_along_mean(los_power: RealArray, mean: ComplexArray) -> RealArray:
    """Return the diagonal (M, K, N) of (Z + (1 - ‖μ‖²) L)⁻¹ L, from λ (M, N) and μ (M, K, N).

    In the basis of `WhitenedProblem` that matrix is diagonal, with λ / (1 + (1 - ‖μ‖²) λ).
    """
    slack = (1 - power(mean).sum(-1, keepdims=True)).clip(0)
    boost: RealArray = los_power[:, None] / (1 + slack * los_power[:, None])
    return boost


def _coefficients(
    csi: StatisticalCsi,
    correlations: ComplexArray,
    extended: ComplexArray,
    boost: RealArray,
    senders: IntArray,
) -> ComplexArray:
    """Return c (1, U, K) for the U `senders` of one pilot, or (M, U, K) with a calibration error.

    `correlations` is (M, K, N, N+1), `extended` (M, U, N+1, N+1), and `boost` (M, U, N).
    """
    aps, ues = correlations.shape[:2]
    join = partial(
        joining_coefficients, powers_w=csi.data_powers_w, calibration_rad=csi.calibration_rad
    )
    if csi.calibration_rad:  # It needs each AP's own G, so one UE at a time bounds the memory.
        each_ue = []
        for one in np.arange(len(senders))[:, None]:
            rows = _projected(correlations, extended[:, one], boost[:, one])
            each_ue.append(join(gram_of(rows.transpose(1, 0, 3, 2)), ues=senders[one]))
        return np.concatenate(each_ue, axis=1)
    grams = np.zeros((len(senders), ues, ues), complex)
    step = max(1, _ELEMENTS_IN_A_CHUNK // (len(senders) * correlations[0].size))
    for first in range(0, aps, step):
        part = slice(first, first + step)
        rows = _projected(correlations[part], extended[part], boost[part])
        grams += gram_of(rows.reshape(len(senders), -1, ues).swapaxes(1, 2))
    return join(grams[None], ues=senders)


def _projected(
    correlations: ComplexArray, extended: ComplexArray, boost: RealArray
) -> ComplexArray:
    """Return the matrices [B_l Qᴴ, diag(√boost) B_l Qᴴ μ] as columns, shape (U, M, N(N+1), K).

    G_jl is the inner product of columns j and l, over all APs.
    """
    aps, ues, antennas, width = correlations.shape
    stacked = correlations.transpose(0, 3, 2, 1).reshape(aps, 1, width, antennas * ues)
    projected = np.empty((extended.shape[1], aps, width, antennas * ues), complex)
    np.matmul(extended.swapaxes(-1, -2), stacked, out=projected.swapaxes(0, 1))
    rows = projected.reshape(-1, aps, width, antennas, ues)
    rows[:, :, -1] *= np.sqrt(boost).swapaxes(0, 1)[..., None]
    return rows.reshape(len(rows), aps, -1, ues)


class Obe(OptimalScheme):
    """The optimal bilinear equalizer, which the CPU designs for all APs together."""

    def design(self, knowledge: StatisticalCsi, serving: BoolArray) -> Equalizer:
        """Return the W (M, K, N, N) of `optimal_bilinear`, for `serving` (M, K)."""
        return optimal_bilinear(knowledge, serving)

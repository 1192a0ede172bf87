"""The optimal bilinear and affine equalizers, without the MN² × MN² solve.

Both maximise the uplink SINR over v = Y x, where x = [1; w] and w = C⁻¹ ỹ is the whitened
pilot. The affine equalizer leaves Y free. The bilinear one confines its rows to the row space
of F = [ḡ, A C], since ĝ = F x. The quadratic form is block-diagonal over APs plus rank K, so
Woodbury's identity leaves one K × K solve a UE. docs/explanation/mathematics.md has the derivation.
"""

import numpy as np

from radio.arrays import BoolArray, ComplexArray, adjoint, power
from radio.channel.statistics import UnknownPhase
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import StatisticalCsi
from radio.schemes.families.joint import JointScheme
from radio.schemes.optimal import unknown_phase
from radio.schemes.optimal.whitening import (
    WhitenedProblem,
    gram_of,
    mixed_correlations,
    whitened_estimate,
)

_ELEMENTS_IN_A_CHUNK = 2**14


def optimal_bilinear(csi: StatisticalCsi, serving: BoolArray) -> Equalizer:
    """Return the W (M, K, N, N) of the paper's Theorem 2, optimal over each UE's serving APs.

    W is scaled so that the sum over the APs is the linear MMSE estimate of the unit symbol.
    """
    if isinstance(links := csi.statistics, UnknownPhase):
        return unknown_phase.optimal_bilinear(csi, links, serving)
    problem = WhitenedProblem(csi)
    aps, ues, antennas = csi.statistics.mean.shape
    assignment = csi.pilots.assignment
    spread = csi.estimator @ problem.pilot_root[:, assignment]
    factors = np.concatenate([csi.statistics.mean[..., None], spread], axis=-1)
    transform, rows = whitened_estimate(factors)
    rows *= serving[..., None, None]

    # Each row's metric is the identity less a rank-one term along the mean μ of z = J ĝ.
    mean = rows[..., 0]
    slack = (1 - power(mean).sum(-1, keepdims=True)).clip(0)
    boost = problem.los_power[:, None] / (1 + slack * problem.los_power[:, None])
    columns = adjoint(rows)
    along_mean = (columns * mean[..., None, :]).sum(-1, keepdims=True)
    extended = np.concatenate([columns, along_mean], axis=-1)

    mixed = np.empty_like(factors)
    for pilot in sorted(set(assignment.tolist())):
        correlations = problem.correlations(pilot)
        senders = np.flatnonzero(assignment == pilot)
        grams = np.zeros((len(senders), ues, ues), complex)
        step = max(1, _ELEMENTS_IN_A_CHUNK // (len(senders) * correlations[0].size))
        for first in range(0, aps, step):
            part = slice(first, first + step)
            grams += _projected_grams(
                correlations[part], extended[part, senders], boost[part, senders]
            )
        mixed[:, senders] = mixed_correlations(problem.weights(grams, senders), correlations)

    projected = mixed @ extended
    boosted = boost[..., None] * projected[..., antennas:] * mean.conj()[..., None, :]
    return Equalizer(
        adjoint(problem.basis)[:, None] @ (projected[..., :antennas] + boosted) @ transform
    )


def _projected_grams(
    correlations: ComplexArray, extended: ComplexArray, boost: ComplexArray
) -> ComplexArray:
    """G_jl = Σ_m tr(B_jᴴ X_l) for each of U UEs, shape (U, K, K)."""
    aps, ues, antennas, width = correlations.shape
    stacked = correlations.transpose(0, 3, 2, 1).reshape(aps, 1, width, antennas * ues)
    projected = np.empty((extended.shape[1], aps, width, antennas * ues), complex)
    np.matmul(extended.swapaxes(-1, -2), stacked, out=projected.swapaxes(0, 1))
    rows = projected.reshape(-1, aps, width, antennas, ues)
    rows[:, :, -1] *= np.sqrt(boost).swapaxes(0, 1)[..., None]
    return gram_of(rows.reshape(len(rows), -1, ues).swapaxes(1, 2))


class Obe(JointScheme):
    """The optimal bilinear equalizer of all APs together."""

    def design(self, knowledge: StatisticalCsi, serving: BoolArray) -> Equalizer:
        return optimal_bilinear(knowledge, serving)

"""The optimal bilinear and affine equalizers, without the MN² × MN² solve.

Both maximise the uplink SINR over v = Y x, where x = [1; w] and w = C⁻¹ ỹ is the whitened
pilot. The affine equalizer leaves Y free. The bilinear one confines its rows to the row space
of F = [ḡ, A C], since ĝ = F x. The quadratic form is block-diagonal over APs plus rank K, so
Woodbury's identity leaves one K × K solve a UE. docs/explanation/mathematics.md has the derivation.
"""

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, adjoint, power
from radio.clusters import shared_clusters
from radio.equalizer import Equalizer
from radio.estimators import Knowledge
from radio.schemes import unphased
from radio.schemes.families import JointScheme, LocalScheme
from radio.statistics import UnknownPhase
from radio.whitening import whitened_estimate

_ELEMENTS_IN_A_CHUNK = 2**14


class _Whitened:
    """The problem of M APs in coordinates where Z = I and L = diag(λ) at each."""

    def __init__(self, knowledge: Knowledge) -> None:
        statistics, self.pilots = knowledge.statistics, knowledge.pilots
        aps, ues, antennas = statistics.mean.shape
        self._powers = powers = knowledge.data_powers_w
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


def _mix(weights: ComplexArray, correlations: ComplexArray) -> ComplexArray:
    """Σ_l c_l B_l for each row of weights (U, K), shape (M, U, N, N+1)."""
    aps, ues, *matrix = correlations.shape
    return (weights @ correlations.reshape(aps, ues, -1)).reshape(aps, -1, *matrix)


def _gram(rows: ComplexArray) -> ComplexArray:
    return rows.conj() @ rows.swapaxes(-1, -2)


def optimal_bilinear(knowledge: Knowledge, serving: BoolArray) -> Equalizer:
    """Return the W (M, K, N, N) of the paper's Theorem 2, optimal over each UE's serving APs.

    W is scaled so that the sum over the APs is the linear MMSE estimate of the unit symbol.
    """
    if isinstance(links := knowledge.statistics, UnknownPhase):
        return unphased.optimal_bilinear(knowledge, links, serving)
    problem = _Whitened(knowledge)
    aps, ues, antennas = knowledge.statistics.mean.shape
    assignment = knowledge.pilots.assignment
    spread = knowledge.estimator @ problem.pilot_root[:, assignment]
    factors = np.concatenate([knowledge.statistics.mean[..., None], spread], axis=-1)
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
        mixed[:, senders] = _mix(problem.weights(grams, senders), correlations)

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
    return _gram(rows.reshape(len(rows), -1, ues).swapaxes(1, 2))


def optimal_affine(knowledge: Knowledge, serving: BoolArray) -> Equalizer:
    """Return the best v = u + T ỹ: offsets u (M, K, N) and matrices T (M, K, N, N)."""
    if isinstance(links := knowledge.statistics, UnknownPhase):
        return unphased.optimal_affine(knowledge, links, serving)
    problem = _Whitened(knowledge)
    aps, ues, antennas = knowledge.statistics.mean.shape
    assignment = knowledge.pilots.assignment
    # The constant column meets Z alone, not Z + L.
    metric = np.ones((aps, 1, antennas, antennas + 1))
    metric[:, 0, :, 0] = np.sqrt(1 + problem.los_power)
    mixed = np.empty((aps, ues, antennas, antennas + 1), complex)
    for pilot in sorted(set(assignment.tolist())):
        correlations = problem.correlations(pilot) * metric
        senders = np.flatnonzero(assignment == pilot)
        for cluster, together in shared_clusters(serving, senders):
            gram = _gram(correlations[cluster].swapaxes(0, 1).reshape(ues, -1))
            mixed[:, together] = _mix(problem.weights(gram, together), correlations)
    combiners = adjoint(problem.basis)[:, None] @ (mixed * metric * serving[..., None, None])
    matrices = combiners[..., 1:] @ problem.pilot_whitening[:, assignment]
    return Equalizer(matrices, offsets=combiners[..., 0])


class LocalObe(LocalScheme):
    """The optimal bilinear equalizer of one AP on its own."""

    def design(self, knowledge: Knowledge, serving: BoolArray) -> Equalizer:
        return optimal_bilinear(knowledge, serving)


class Obe(JointScheme):
    """The optimal bilinear equalizer of all APs together."""

    def design(self, knowledge: Knowledge, serving: BoolArray) -> Equalizer:
        return optimal_bilinear(knowledge, serving)


class Affine(JointScheme):
    """The optimal affine equalizer, which no choice of estimator can improve on."""

    def design(self, knowledge: Knowledge, serving: BoolArray) -> Equalizer:
        return optimal_affine(knowledge, serving)

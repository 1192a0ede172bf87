"""The optimal affine equalizer, v = u + T ỹ."""

import numpy as np

from radio.arrays import BoolArray, adjoint
from radio.channel.statistics import UnknownPhase
from radio.combining.equalizer import Equalizer
from radio.network.clusters import shared_clusters
from radio.phy.estimators import StatisticalCsi
from radio.schemes.families.joint import JointScheme
from radio.schemes.optimal import unknown_phase
from radio.schemes.optimal.whitening import (
    WhitenedProblem,
    gram_of,
    mixed_correlations,
)


class Affine(JointScheme):
    """The optimal affine equalizer, which no choice of estimator can improve on."""

    def design(self, knowledge: StatisticalCsi, serving: BoolArray) -> Equalizer:
        return optimal_affine(knowledge, serving)


def optimal_affine(csi: StatisticalCsi, serving: BoolArray) -> Equalizer:
    """Return the best v = u + T ỹ: offsets u (M, K, N) and matrices T (M, K, N, N)."""
    if isinstance(links := csi.statistics, UnknownPhase):
        return unknown_phase.optimal_affine(csi, links, serving)
    problem = WhitenedProblem(csi)
    aps, ues, antennas = csi.statistics.mean.shape
    assignment = csi.pilots.assignment
    # The constant column meets Z alone, not Z + L.
    metric = np.ones((aps, 1, antennas, antennas + 1))
    metric[:, 0, :, 0] = np.sqrt(1 + problem.los_power)
    mixed = np.empty((aps, ues, antennas, antennas + 1), complex)
    for pilot in sorted(set(assignment.tolist())):
        correlations = problem.correlations(pilot) * metric
        senders = np.flatnonzero(assignment == pilot)
        for cluster, together in shared_clusters(serving, senders):
            gram = gram_of(correlations[cluster].swapaxes(0, 1).reshape(ues, -1))
            mixed[:, together] = mixed_correlations(problem.weights(gram, together), correlations)
    combiners = adjoint(problem.basis)[:, None] @ (mixed * metric * serving[..., None, None])
    matrices = combiners[..., 1:] @ problem.pilot_whitening[:, assignment]
    return Equalizer(matrices, offsets=combiners[..., 0])

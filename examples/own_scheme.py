"""A scheme and an estimator of one's own. Run them with: cellfree run examples/own_scheme.toml"""

import numpy as np

from cellfree import Equalizer, Scheme


def diagonal_mmse(statistics, pilots):
    """An estimator that ignores the correlation between antennas. Returns A, (K, N, N)."""
    diagonal = np.eye(statistics.mean.shape[-1])
    psi = pilots.covariance(statistics)[pilots.assignment]
    amplitudes = np.sqrt(pilots.powers_w)[:, None, None]
    return amplitudes * (statistics.covariance * diagonal) @ np.linalg.inv(psi * diagonal)


class WhitenedMaximumRatio(Scheme):
    """v = Q⁻¹ ĝ, where Q is the covariance of all that the AP receives."""

    def design(self, knowledge, serving):
        mean = knowledge.statistics.mean
        covariance = knowledge.statistics.covariance
        second_moments = covariance + mean[..., :, None] * mean[..., None, :].conj()
        received = np.einsum("k,mkij->mij", knowledge.data_powers_w, second_moments)
        whitening = np.linalg.inv(received + np.eye(mean.shape[-1]))
        return Equalizer(np.broadcast_to(whitening[:, None], covariance.shape))

"""Plugins that use every documented member, and names of their own."""

import numpy as np

from deploy import Equalizer, Scheme


class JointAffine(Scheme):
    designed_at = "cpu"

    def design(self, knowledge, serving):
        whitening = np.linalg.inv(knowledge.error_and_noise)[:, None] * serving[..., None, None]
        offsets = (whitening @ knowledge.statistics.mean[..., None])[..., 0]
        return Equalizer(whitening @ knowledge.estimator, offsets)


class Normalised(Scheme):
    report = carries = fusions = "a name of the user's own"

    def design(self, knowledge, serving):
        psi = knowledge.pilots.covariance(knowledge.statistics)[:, knowledge.pilots.assignment]
        return Equalizer(np.linalg.inv(psi) * knowledge.pilots.length)

    def combine(self, knowledge, equalizer, estimates):
        combiners = equalizer.apply(estimates) * knowledge.pilots.powers_w[:, None]
        return combiners / self.moments(estimates)

    def moments(self, estimates):
        return 1 + np.linalg.norm(estimates.innovations, axis=-1, keepdims=True)


class JointNormalised(Normalised):
    designed_at = "cpu"

"""The Monte Carlo averages from which the CPU designs team MMSE, and a cascade's widths.

They say how good each node's estimate ŝ of the K unit symbols is, on average over the fading. The
letters are those of "Team and sequential MMSE" in docs/explanation/mathematics.md.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from radio.arrays import ComplexArray, adjoint
from radio.bits.allocation import StreamModel
from radio.bits.fusion import Streams
from radio.combining import refinement
from radio.design.inputs import DesignInput
from radio.phy.estimators import StatisticalCsi, mmse_matrices
from radio.prediction.moments import Draws
from radio.runtime.cache import cached


class Estimate(NamedTuple):
    """How good a node's estimate ŝ is, on average over the fading. Each matrix is (K, K).

    `correction` times ŝ has the error `covariance` Q. The correction is I under the MMSE estimator.
    `white` is the covariance that the antennas' noise alone gives ŝ.
    """

    covariance: ComplexArray
    correction: ComplexArray
    white: ComplexArray


@dataclass(frozen=True)
class Training:
    """Averages each node's estimate over draws of the fading, from the reported statistics."""

    inputs: DesignInput

    @cached_property
    def alone(self) -> dict[int, Estimate]:
        """The estimates of APs with no children, by row, as they are worked out."""
        return {}

    @cached_property
    def _conditional_mean(self) -> StatisticalCsi | None:
        """MMSE estimation, unless that is what the APs do."""
        known = self.inputs.csi
        if known.uses_mmse:
            return None
        return replace(known, estimator=mmse_matrices(known.statistics, known.pilots))

    def of_one(self, row: int) -> Estimate:
        """Return the estimate that an AP makes from its own antennas."""
        if row not in self.alone:
            identity = np.eye(self.inputs.interface.ues, dtype=complex)
            self.alone[row] = self.refined(row, identity, 0 * identity)
        return self.alone[row]

    def local_covariances(self) -> ComplexArray:
        """Return the Q of each AP's estimate from its own antennas, (M, K, K)."""
        return np.array([self.of_one(row).covariance for row in range(len(self.inputs.aps))])

    def refined(self, row: int, prior: ComplexArray, white: ComplexArray) -> Estimate:
        """Return a node's estimate, once it has refined its children's ŝ⁻ with its own antennas.

        `prior` (K, K) is the error covariance Π of ŝ⁻, and `white` (K, K) the covariance W that the
        antennas' noise gives it. With B = Π Fᴴ (F Π Fᴴ + E)⁻¹, and means over the draws:

            Q = E{I - B F} Π        white = E{B Bᴴ + (I - B F) W (I - B F)ᴴ}

        Under another estimator than MMSE, Q is found from the true gain and noise of ŝ instead. A
        hub has no antennas, and keeps Π and W.
        """
        if row >= len(self.inputs.aps):
            return Estimate(prior, np.eye(len(prior), dtype=complex), white)
        best = None if self._conditional_mean is None else self._conditional_mean[row]
        ap = int(self.inputs.aps[row])
        return _refined(self.inputs.csi[row], best, self.inputs.draws, ap, prior, white)


@cached
def _refined(
    known: StatisticalCsi,
    best: StatisticalCsi | None,
    draws: Draws,
    ap: int,
    prior: ComplexArray,
    white: ComplexArray,
) -> Estimate:
    """Average one AP's step. `best` is its CSI with the MMSE estimator, if it uses another."""
    identity = np.eye(len(prior), dtype=complex)
    sums = np.zeros((4, *prior.shape), complex)
    for chunk in draws.chunks(prior.size):
        despread = draws.channels_and_pilots(known.statistics, known.pilots, ap, chunk)[1]
        channel = refinement.channel_matrix(known, known.estimate(despread))
        gain = refinement.own_gain(prior, channel, known.error_and_noise)
        # Σ B F and Σ B Bᴴ + (I - B F) W (I - B F)ᴴ, with no K × K matrix for each draw.
        wide = _wide(gain)
        tall = channel.reshape(-1, len(prior))
        taken = wide @ tall
        mixed = wide
        if white.any():
            mixed = wide + _wide(gain @ ((tall @ white).reshape(channel.shape) @ adjoint(channel)))
        sums[0] += len(chunk) * identity - taken
        sums[1] += (
            mixed @ adjoint(wide) + len(chunk) * white - 2 * refinement.hermitian(taken @ white)
        )
        if best:
            through = identity - gain @ channel
            miss = gain @ (channel - refinement.channel_matrix(best, best.estimate(despread)))
            miss += through @ prior
            sums[2] += miss.sum(axis=0)
            sums[3] += _summed_outer(miss) + _summed_outer(gain, best.error_and_noise)
            sums[3] += _summed_outer(through, prior - prior @ prior)
    through, white, miss, spread = sums / draws.count
    if not best:
        return Estimate(refinement.hermitian(through @ prior), identity, white)
    # With another estimator (I - B F) Π is not the error's covariance, so take the true one.
    correction, covariance = refinement.best_estimate(
        identity - miss, spread - miss @ adjoint(miss)
    )
    return Estimate(covariance, correction, white)


def _wide(matrices: ComplexArray) -> ComplexArray:
    """Put the draws' matrices side by side."""
    return matrices.swapaxes(0, 1).reshape(matrices.shape[1], -1)


def _summed_outer(matrices: ComplexArray, middle: ComplexArray | None = None) -> ComplexArray:
    """Σ_d X_d C X_dᴴ, where no C means I."""
    wide = _wide(matrices)
    left = wide if middle is None else wide.reshape(-1, len(middle)) @ middle
    return left.reshape(wide.shape) @ adjoint(wide)


def streams_of(covariances: ComplexArray, mixing: ComplexArray) -> Streams:
    """Return the gains (M, K, K) and noise (M, K) of the rows that APs send, `mixing` times ŝ.

    `covariances` Q and `mixing` are (M, K, K). A linear MMSE estimate with the error covariance Q
    is ŝ = (I - Q) s + n, with Cov n = Q - Q².
    """
    gain, noise = refinement.gain_and_noise(covariances)
    return Streams(mixing @ gain, np.vecdot(mixing, mixing @ noise).real.clip(0))


def local_model(training: Training) -> StreamModel:
    """Return the model of a weighted sum of the APs' own estimates, in a cascade's place."""
    alone = training.local_covariances()
    inputs = training.inputs
    streams = streams_of(alone, np.eye(inputs.interface.ues) + 0 * alone)
    return StreamModel(streams, inputs.worth_bits, inputs.tree)

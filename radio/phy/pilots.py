"""Pilot sequences, who sends which, and what an AP sees after despreading.

The source of every formula here is docs/explanation/mathematics.md, "Pilots and estimators".
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray
from radio.channel.statistics import LinkStatistics


@dataclass(frozen=True)
class PilotPlan:
    """Which of the τ_p orthogonal pilots each UE sends, and at what power.

    `length` is τ_p, `assignment` (K,) holds each UE's pilot t, and `powers_w` (K,) its power p.
    """

    length: int
    assignment: IntArray
    powers_w: RealArray

    @cached_property
    def sequences(self) -> ComplexArray:
        """The pilots, with φ_t[i] = exp(j 2π t i / τ_p) in row t, shape (τ_p, τ_p)."""
        index = np.arange(self.length)
        rows: ComplexArray = np.exp(2j * np.pi * np.outer(index, index) / self.length)
        return rows

    @cached_property
    def shared(self) -> BoolArray:
        """Whether UEs k and l send the same pilot, [l∈P_k], shape (K, K)."""
        same: BoolArray = self.assignment[:, None] == self.assignment
        return same

    @cached_property
    def amplitudes(self) -> RealArray:
        """The factor on UE l's channel in the despread pilot t, shape (τ_p, K).

        It is √p_l τ_p if UE l sends pilot t, and otherwise 0.
        """
        sends = np.arange(self.length)[:, None] == self.assignment
        amplitudes: RealArray = sends * np.sqrt(self.powers_w) * self.length
        return amplitudes

    def despread(self, samples: ComplexArray) -> ComplexArray:
        """Separate the received samples Y (..., N, τ_p) by pilot, into y_t, shape (..., τ_p, N).

            y_t = Y φ_t* = Σ_{l on t} √p_l τ_p g_l + n_t

        The despread noise n_t is CN(0, τ_p I).
        """
        flat = samples.reshape(-1, self.length) @ self.sequences.conj().T
        return flat.reshape(samples.shape).swapaxes(-1, -2)

    def mean(self, statistics: LinkStatistics) -> ComplexArray:
        """Return the mean of each despread pilot, shape (..., τ_p, N).

            ȳ_t = Σ_{l on t} √p_l τ_p ḡ_l

        An AP subtracts it from y_t before it estimates the channels.
        """
        return self.amplitudes @ statistics.mean

    def covariance(self, statistics: LinkStatistics) -> ComplexArray:
        """Return the covariance of each despread pilot, divided by τ_p, shape (..., τ_p, N, N).

            Ψ_t = Σ_{l on t} p_l τ_p R_l + I

        So y_t has the covariance τ_p Ψ_t. Elsewhere, Ψ_k is the Ψ_t of UE k's pilot.
        """
        *aps, ues, antennas = statistics.mean.shape
        flat = self.amplitudes**2 / self.length @ statistics.covariance.reshape(*aps, ues, -1)
        psi: ComplexArray = flat.reshape(*aps, self.length, antennas, antennas) + np.eye(antennas)
        return psi

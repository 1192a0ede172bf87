"""Pilot sequences, who sends which, and what an AP sees after despreading."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray
from radio.channel.statistics import LinkStatistics


@dataclass(frozen=True)
class PilotPlan:
    """τ_p orthogonal pilots (`length`), each UE's pilot (K,) and that pilot's power p (K,)."""

    length: int
    assignment: IntArray
    powers_w: RealArray

    @cached_property
    def sequences(self) -> ComplexArray:
        """φ_t[i] = exp(j 2π t i / τ_p) in row t, shape (τ_p, τ_p)."""
        index = np.arange(self.length)
        rows: ComplexArray = np.exp(2j * np.pi * np.outer(index, index) / self.length)
        return rows

    @cached_property
    def shared(self) -> BoolArray:
        """Whether UEs k and l send the same pilot, shape (K, K)."""
        same: BoolArray = self.assignment[:, None] == self.assignment
        return same

    @cached_property
    def amplitudes(self) -> RealArray:
        """√p_l τ_p where UE l sends pilot t, else 0, shape (τ_p, K)."""
        sends = np.arange(self.length)[:, None] == self.assignment
        amplitudes: RealArray = sends * np.sqrt(self.powers_w) * self.length
        return amplitudes

    def despread(self, samples: ComplexArray) -> ComplexArray:
        """Turn received pilot samples (..., N, τ_p) into y_t for each pilot, (..., τ_p, N)."""
        flat = samples.reshape(-1, self.length) @ self.sequences.conj().T
        return flat.reshape(samples.shape).swapaxes(-1, -2)

    def mean(self, statistics: LinkStatistics) -> ComplexArray:
        """Return ȳ_t = Σ_{l on t} √p_l τ_p ḡ_l, shape (..., τ_p, N)."""
        return self.amplitudes @ statistics.mean

    def covariance(self, statistics: LinkStatistics) -> ComplexArray:
        """Return Ψ_t = Σ_{l on t} p_l τ_p R_l + I, shape (..., τ_p, N, N)."""
        *aps, ues, antennas = statistics.mean.shape
        flat = self.amplitudes**2 / self.length @ statistics.covariance.reshape(*aps, ues, -1)
        psi: ComplexArray = flat.reshape(*aps, self.length, antennas, antennas) + np.eye(antennas)
        return psi


def round_robin_pilots(ues: int, length: int) -> IntArray:
    """Give UE k the pilot k mod τ_p."""
    return np.arange(ues) % length


def greedy_pilots(gains: RealArray, powers_w: RealArray, length: int) -> IntArray:
    """Give each UE in turn the pilot least contaminated at its strongest AP. Gains are (M, K)."""
    aps, ues = gains.shape
    assignment = round_robin_pilots(ues, length)
    contamination = np.zeros((aps, length))
    for ue in range(ues):
        if ue >= length:
            assignment[ue] = contamination[gains[:, ue].argmax()].argmin()
        contamination[:, assignment[ue]] += powers_w[ue] * gains[:, ue]
    return assignment

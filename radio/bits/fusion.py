"""Fusion of soft estimates when every link quantises the partial sum that it carries.

A link with distortion ρ adds noise of ρ / (1 - ρ) times the power of its sum, independent of all
else. Distortions are (links, K), and ρ = 1 is a stream that is not sent.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from radio.arrays import BoolArray, ComplexArray, RealArray, adjoint, power, ratio, times
from radio.network.tree import ROOT, Tree
from radio.prediction.moments import Moments

_NUMBERS_IN_A_CHUNK = 2**21


@dataclass(frozen=True)
class Streams:
    """AP m's soft estimate for UE k is Σ_l gains[m, k, l] s_l, plus noise of power noise[m, k]."""

    gains: ComplexArray
    noise: RealArray

    @classmethod
    def of(cls, moments: Moments, powers_w: RealArray) -> Self:
        return cls(moments.mean * np.sqrt(powers_w), moments.variance @ powers_w + moments.norm)

    @cached_property
    def coherent_power(self) -> RealArray:
        """Σ_l |gains|², shape (M, K)."""
        total: RealArray = power(self.gains).sum(-1)
        return total


def quantised_weights(
    streams: Streams, serving: BoolArray, tree: Tree, distortions: RealArray
) -> ComplexArray:
    """Return the a (M, K) for which Σ_m a*_mk ŝ_mk has the largest SINR, scaled for least MSE.

    A node knows G = gᴴ g / d + Σ G' about the symbols, the sum being over its children, and its
    link leaves G' = T G of that, with T = (1 - ρ)(I + ρ G)⁻¹. The CPU starts from
    c = (I + G)⁻¹ e_k, each link on the way down applies its T, and a = g c / d.
    """
    aps, ues = serving.shape
    # A leaf's G has rank one, so its link only adds to d, and it joins its parent's own term.
    leaves = np.array([not below for below in tree.children[:aps]], bool)
    rho = distortions[:aps] * leaves[:, None]
    precision = ratio(serving * (1 - rho), streams.noise + rho * streams.coherent_power)
    homes = np.where(leaves, tree.parents[:aps], np.arange(aps))
    members: dict[int, list[int]] = {row: [] for row in tree.upward if tree.children[row]}
    members[ROOT] = []
    for ap, home in enumerate(homes.tolist()):
        members[home].append(ap)

    weights = np.empty(serving.shape, complex)
    unit = np.eye(ues, dtype=complex)
    for chunk in _chunks(ues, ues * (ues * len(members) + aps)):
        gains = streams.gains[:, chunk]
        received: dict[int, ComplexArray] = {}
        transfers: dict[int, ComplexArray] = {}
        for row, own in members.items():
            rows = gains[own].swapaxes(0, 1)
            known = adjoint(rows) @ (precision[own, chunk].T[..., None] * rows)
            known += received.pop(row, 0)
            if row != ROOT:
                lost = distortions[row, chunk, None, None]
                parent = int(tree.parents[row])
                transfers[row] = np.linalg.inv(unit + lost * known)
                transfers[row] *= 1 - lost
                received[parent] = received.get(parent, 0) + transfers[row] @ known
        mixtures = np.empty((len(tree) + 1, *gains.shape[1:]), complex)
        mixtures[ROOT] = np.linalg.solve(unit + known, unit[chunk, :, None])[..., 0]
        for row in reversed(transfers):
            mixtures[row] = times(transfers[row], mixtures[tree.parents[row]])
        weights[:, chunk] = precision[:, chunk] * np.einsum("mkl,mkl->mk", gains, mixtures[homes])
    return weights


def quantisation_noise(
    streams: Streams, weights: ComplexArray, tree: Tree, distortions: RealArray
) -> RealArray:
    """Return the noise power that the links add to each fused stream, shape (K,).

    The weights must be zero below a link that does not send.
    """
    added = ratio(distortions, 1 - distortions) * link_powers(streams, weights, tree, distortions)
    noise: RealArray = added.sum(axis=0)
    return noise


def coherent_noise(
    streams: Streams, weights: ComplexArray, tree: Tree, distortions: RealArray
) -> RealArray:
    """Return the part of that noise which the mean gain of each UE l causes, (K, K) by [k, l]."""
    ues = weights.shape[1]
    excess = ratio(distortions, 1 - distortions)
    causes = np.empty((ues, ues))
    for chunk in _chunks(ues, ues * len(tree)):
        sums = tree.gathered(weights[:, chunk, None].conj() * streams.gains[:, chunk])
        causes[chunk] = np.einsum("ck,ckl->kl", excess[:, chunk], power(sums))
    return causes


def link_powers(
    streams: Streams, weights: ComplexArray, tree: Tree, distortions: RealArray
) -> RealArray:
    """Return the power of the sum that each link quantises, noise from below included."""
    ues = weights.shape[1]
    powers = tree.gathered(power(weights) * streams.noise)
    for chunk in _chunks(ues, ues * len(tree)):
        gains = weights[:, chunk, None].conj() * streams.gains[:, chunk]
        powers[:, chunk] += power(tree.gathered(gains)).sum(-1)
    excess = ratio(distortions, 1 - distortions)
    from_below = np.zeros(powers.shape)
    for level in reversed(tree.levels[1:]):
        added = excess[level] * (powers[level] + from_below[level])
        np.add.at(from_below, tree.parents[level], from_below[level] + added)
    total: RealArray = powers + from_below
    return total


def _chunks(ues: int, numbers_for_each: int) -> list[slice]:
    size = max(1, _NUMBERS_IN_A_CHUNK // max(1, numbers_for_each))
    return [slice(first, first + size) for first in range(0, ues, size)]

"""Fusion of soft estimates when every link quantises the partial sum that it carries.

A link with distortion ρ adds noise of ε = ρ / (1 - ρ) times the power of its sum, independent of
all else. Throughout, `distortions` are (links, K), and ρ = 1 is a stream that is not sent.
`weights` a and `serving` are (M, K). docs/explanation/mathematics.md derives the formulas under
"Streams on a star" and "Streams on a tree".
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from radio.arrays import BoolArray, ComplexArray, RealArray, adjoint, power, ratio, times
from radio.network.tree import ROOT, Tree
from radio.prediction.moments import Moments

_NUMBERS_IN_A_CHUNK = 2**21
_SOLVES_AT_A_RELAY = 4
_STEP_COST = 4000
"""Python's time for one relay, in products for each UE."""


@dataclass(frozen=True)
class Streams:
    """The APs' soft estimates, each as a linear function of the unit symbols s plus noise.

    AP m's estimate for UE k is Σ_l h_mkl s_l, plus noise of the power d_mk. `gains` is h,
    (M, K, K), and `noise` is d, (M, K).
    """

    gains: ComplexArray
    noise: RealArray

    @classmethod
    def of(cls, moments: Moments, powers_w: RealArray) -> Self:
        """Return the soft estimates of M APs with these moments, at the data powers q (K,).

        h_mkl = √q_l mean_mkl, and d_mk = Σ_l q_l var_mkl + norm_mk.
        """
        return cls(moments.mean * np.sqrt(powers_w), moments.variance @ powers_w + moments.norm)

    @cached_property
    def coherent_power(self) -> RealArray:
        """The power that the symbols give each soft estimate, Σ_l |h_mkl|², shape (M, K)."""
        total: RealArray = power(self.gains).sum(-1)
        return total

    @cached_property
    def total_power(self) -> RealArray:
        """The power of each soft estimate, (M, K)."""
        return self.coherent_power + self.noise

    @cached_property
    def wanted(self) -> ComplexArray:
        """The gain h_mkk of each soft estimate's own symbol, (M, K)."""
        gains: ComplexArray = np.einsum("mkk->mk", self.gains)
        return gains


def quantised_weights(
    streams: Streams, serving: BoolArray, tree: Tree, distortions: RealArray
) -> ComplexArray:
    """Return the a (M, K) for which Σ_m a*_mk ŝ_mk has the largest SINR, scaled for least MSE.

    Two methods give the same weights. One costs M³ for each UE, and the other K³ for each relay.
    """
    aps, ues = serving.shape
    relays = sum(map(bool, tree.children[:-1]))
    all_at_once = aps**2 * (ues + aps)
    relay_by_relay = ues**2 * (aps + ues) + relays * (_SOLVES_AT_A_RELAY * ues**3 + _STEP_COST)
    method = weights_all_at_once if all_at_once < relay_by_relay else weights_relay_by_relay
    return method(streams, serving, tree, distortions)


def weights_all_at_once(
    streams: Streams, serving: BoolArray, tree: Tree, distortions: RealArray
) -> ComplexArray:
    """Return the `quantised_weights` by one M × M solve for each UE.

    With κ_m the product of 1 - ρ over AP m's path to the CPU, and n the node at which the paths of
    m and m' meet, the links turn the covariance of the soft estimates into

        C_mm' = (h_m h_m'ᴴ + [m = m'] d_m) / κ_n        and a = C⁻¹ [h_mk]_m

    Its rows and columns are scaled by √κ_m, which keeps every factor between 0 and 1.
    """
    aps, ues = serving.shape
    is_sent = distortions < 1
    is_heard = serving & (tree.along(~is_sent + 0)[:aps] == 0) & (streams.total_power > 0)
    # By UE and node. The CPU comes last, so that ROOT selects it.
    log_kept = np.zeros((ues, len(tree) + 1))
    log_kept[:, :-1] = tree.along(np.log1p(-distortions * is_sent)).T
    scales = np.sqrt(ratio(is_heard, streams.total_power)).T
    each = np.arange(aps)
    weights = np.empty((ues, aps), complex)
    for chunk in _chunks(ues, aps**2):
        gains = streams.gains[:, chunk].swapaxes(0, 1) * scales[chunk, :, None]
        half = log_kept[chunk, :aps] / 2
        shared = log_kept[chunk][:, tree.meeting_rows[:aps, :aps]]
        covariance = gains @ adjoint(gains)
        covariance *= np.exp(half[:, :, None] + half[:, None] - shared)
        covariance[:, each, each] = 1
        both = scales[chunk] * np.exp(half)
        wanted = both * streams.wanted.T[chunk]
        weights[chunk] = both * np.linalg.solve(covariance, wanted[..., None])[..., 0]
    return weights.T


def weights_relay_by_relay(
    streams: Streams, serving: BoolArray, tree: Tree, distortions: RealArray
) -> ComplexArray:
    """Return the `quantised_weights` by a recursion, whose cost is linear in the APs.

    Each UE k takes one pass up the tree. A node's G (K, K) says how much it knows of the symbols,
    from its own row h and its children i, and its link lets only T G of that through:

        G = hᴴ h / d + Σ_i T_i G_i        T = (1 - ρ) (I + ρ G)⁻¹

    The pass down starts at the CPU from c = (I + G)⁻¹ e_k. Each link multiplies c by its T, and an
    AP's weight is a = h c / d.
    """
    aps, ues = serving.shape
    # A leaf's G has rank one, so its link only adds to d, and it joins its parent's own term.
    leaves = np.array([not below for below in tree.children[:aps]], bool)
    rho = distortions[:aps] * leaves[:, None]
    precision = ratio(serving * (1 - rho), streams.noise + rho * streams.coherent_power)
    # The node whose G holds each AP's term, and the APs that each such node holds.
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
        for row, own in members.items():  # Up the tree. The CPU is last, so `known` ends as its G.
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
        for row in reversed(transfers):  # Down the tree.
            mixtures[row] = times(transfers[row], mixtures[tree.parents[row]])
        weights[:, chunk] = precision[:, chunk] * np.einsum("mkl,mkl->mk", gains, mixtures[homes])
    return weights


def quantisation_noise(
    streams: Streams, weights: ComplexArray, tree: Tree, distortions: RealArray
) -> RealArray:
    """Return the noise power that the links add to each fused stream, shape (K,).

    That is Σ_links ε times `link_powers`. The weights must be zero below a link that does not send.
    """
    added = ratio(distortions, 1 - distortions) * link_powers(streams, weights, tree, distortions)
    noise: RealArray = added.sum(axis=0)
    return noise


def coherent_noise(
    streams: Streams, weights: ComplexArray, tree: Tree, distortions: RealArray
) -> RealArray:
    """Return the part of UE k's quantisation noise that UE l's mean gain causes, (K, K) by [k, l].

    That is Σ_links ε |Σ_m a*_mk h_mkl|², where m runs over the APs below the link.
    """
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
    """Return the power (links, K) of the sum that each link quantises.

    With m running over the APs below the link, it is

        Σ_l |Σ_m a*_mk h_mkl|² + Σ_m |a_mk|² d_mk + the noise that the links below have added
    """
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

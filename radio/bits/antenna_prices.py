"""A quick choice of each AP's width for raw samples, by a falling price and mean channels."""

from collections.abc import Sequence

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, power
from radio.bits.budget import Budget
from radio.network.clusters import shared_clusters
from radio.network.tree import Tree
from radio.phy.estimators import StatisticalCsi

_FIRST_PRICE = 1e9
_PRICE_FALL = 0.7
_NEGLIGIBLE_GAIN = 1e-7


def antenna_grams(csi: StatisticalCsi, distortions: Sequence[float]) -> ComplexArray:
    """Return how much each AP's samples tell of the symbols at each width, (M, widths, K, K).

    For each of the `distortions` ρ, with ε = ρ / (1 - ρ), that is the mean over the fading of

        G = Fᴴ (E + ε D)⁻¹ F

    F = [√q_l ĝ_l], E = Σ_l q_l C_l + I, and the diagonal D holds the antennas' mean powers. With W
    the inverse, the mean of ĝ_kᴴ W ĝ_l is ḡ_kᴴ W ḡ_l + [l∈P_k] τ_p tr(A_kᴴ W A_l Ψ_k). See
    "Allocation of bits" in docs/explanation/mathematics.md.
    """
    pilots = csi.pilots
    statistics = csi.statistics
    powers_w = csi.data_powers_w
    aps, ues, antennas = statistics.mean.shape
    each_ue = power(statistics.mean) + np.einsum("mkii->mki", statistics.covariance).real
    received = (1 + powers_w @ each_ue)[..., None] * np.eye(antennas)
    means = np.sqrt(powers_w)[:, None] * statistics.mean
    matrices = np.sqrt(powers_w)[:, None, None] * csi.estimator
    spread = pilots.length * matrices @ csi.pilot_covariance[:, pilots.assignment]
    same_pilot = pilots.assignment[:, None] == pilots.assignment

    grams = np.empty((aps, len(distortions), ues, ues), complex)
    for width, rho in enumerate(distortions):
        inverse = (1 - rho) * np.linalg.inv((1 - rho) * csi.error_and_noise + rho * received)
        left = matrices.reshape(aps, ues, -1)
        right = (inverse[:, None] @ spread).reshape(aps, ues, -1)
        grams[:, width] = means.conj() @ inverse @ means.swapaxes(1, 2)
        grams[:, width] += same_pilot * (left.conj() @ right.swapaxes(1, 2))
    return grams


class Clusters:
    """The distinct sets of serving APs, `aps` (clusters, M), and their `ues` (clusters, K)."""

    def __init__(self, grams: ComplexArray, serving: BoolArray) -> None:
        self.grams = grams
        ues = range(serving.shape[1])
        groups = shared_clusters(serving, ues)
        self.aps = np.array([aps for aps, _ in groups])
        self.busy: BoolArray = np.asarray(serving.any(axis=1))
        self.ues = np.array([np.isin(ues, together) for _, together in groups])

    def rates(self, widths: IntArray) -> RealArray:
        """Return each UE's log(1 + SINR), from widths (..., M) to (..., K)."""
        chosen = self.grams[np.arange(len(self.grams)), widths]
        sums = np.moveaxis(np.tensordot(self.aps, chosen, (1, -3)), 0, -3)
        rates = np.empty(chosen.shape[:-3] + chosen.shape[-1:])
        rates[..., np.nonzero(self.ues)[1]] = _rates(sums, self.ues)
        return rates

    def served_and_sum_rate(self, widths: IntArray) -> tuple[int, float]:
        """Return what widths (M,) are ranked by: the UEs served, then Σ_k log(1 + SINR_k)."""
        rates = self.rates(widths)
        return (rates > _NEGLIGIBLE_GAIN).sum(), rates.sum().round(7)


def widths_by_falling_price(
    clusters: Clusters,
    tree: Tree,
    budget: Budget,
    slopes: RealArray,
    byte_cost: IntArray,
    bonus: float,
) -> IntArray:
    """Lower the price of a byte until nothing more fits, each AP in turn taking its best width.

    `byte_cost` says how many times each AP pays that price. An AP may jump several bits, and gives
    bits back once others have made them redundant. Each UE's rate counts with its slope (K,), and
    each UE that is served at all earns the bonus.
    """
    grams = clusters.grams
    row_bytes = bytes_of_an_ap(budget)
    paths = {ap: tree.path_to_cpu(ap) for ap in np.flatnonzero(clusters.busy).tolist()}
    widths = np.zeros(len(grams), int)
    payloads = np.zeros(len(tree), int)
    sums = np.zeros((len(clusters.aps), *grams.shape[2:]), complex)
    price = _FIRST_PRICE
    while price > 0:
        best_unmet = 0.0
        for ap, path in paths.items():
            own = clusters.aps[:, ap]
            payloads -= row_bytes[widths[ap]] * path
            sums[own] -= grams[ap, widths[ap]]
            fitting = row_bytes[row_bytes <= _room(payloads, path, budget)]
            rates = _rates(sums[own] + grams[ap, : len(fitting), None], clusters.ues[own])
            weighted = rates * slopes[np.nonzero(clusters.ues[own])[1]]
            values = (weighted + bonus * (rates > _NEGLIGIBLE_GAIN)).sum(axis=-1)
            costs = byte_cost[ap] * fitting
            width = int((values - price * costs).argmax())
            widths[ap] = width
            payloads += row_bytes[width] * path
            sums[own] += grams[ap, width]
            # The highest price at which any AP would take more bits.
            gains = values[width + 1 :] - values[width]
            extra = costs[width + 1 :] - costs[width]
            best_unmet = (gains / extra).max(initial=best_unmet, where=gains > _NEGLIGIBLE_GAIN)
        price = _PRICE_FALL * min(price, best_unmet)
    return widths


def with_faint_clusters(
    widths: IntArray, clusters: Clusters, tree: Tree, budget: Budget
) -> IntArray:
    """Give each silent cluster the least width at its nearest AP that has room.

    Signals far below the noise earn no bits at any price, but only the budget may silence a UE.
    """
    widths = widths.copy()
    hops = tree.hops
    for aps in map(np.flatnonzero, clusters.aps):
        if widths[aps].any():
            continue
        for ap in sorted(aps, key=lambda ap: hops[ap]):
            widths[ap] = 1
            if budget.allows(budget.payloads(widths[:, None], tree)):
                break
            widths[ap] = 0
    return widths


def bytes_of_an_ap(budget: Budget) -> IntArray:
    """Return the bytes of one AP's samples with its pilots, by width."""
    return np.array([size + budget.pilot_bytes * bool(size) for size in budget.row_bytes])


def _room(payloads: IntArray, path: BoolArray, budget: Budget) -> float:
    """The most bytes that can be added to every link of a path."""
    loads = np.where(path, payloads + budget.overhead_bytes, budget.loads(payloads))
    in_all = (budget.total_limit - loads.sum()) / path.sum()
    return float(max(0, min(in_all, budget.link_limit - loads[path].max())))


def _rates(sums: ComplexArray, ues: BoolArray) -> RealArray:
    """log(1 + SINR) of the clusters' UEs, from the clusters' grams (..., clusters, K, K)."""
    errors = np.einsum("...kk->...k", np.linalg.inv(np.eye(sums.shape[-1]) + sums)).real
    rates: RealArray = -np.log(errors[..., ues])
    return rates

"""A width for each AP's raw samples, when the CPU combines them all by MMSE."""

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
_SERVICE_BONUS = 1e3


def antenna_grams(csi: StatisticalCsi, distortions: Sequence[float]) -> ComplexArray:
    """Return E{Fᴴ (E + ε D)⁻¹ F} for each AP and each ρ, shape (M, widths, K, K).

    F = [√q_l ĝ_l], E = Σ_l q_l C_l + I, ε = ρ / (1 - ρ), and D holds the antennas' mean powers.
    With W the inverse, E{ĝ_kᴴ W ĝ_l} = ḡ_kᴴ W ḡ_l + [l∈P_k] τ_p tr(A_kᴴ W A_l Ψ_k).
    """
    pilots = csi.pilots
    statistics = csi.statistics
    powers_w = csi.data_powers_w
    aps, ues, antennas = statistics.mean.shape
    each_ue = power(statistics.mean) + np.einsum("mkii->mki", statistics.covariance).real
    received = (1 + powers_w @ each_ue)[..., None] * np.eye(antennas)
    means = np.sqrt(powers_w)[:, None] * statistics.mean
    matrices = np.sqrt(powers_w)[:, None, None] * csi.estimator
    spread = pilots.length * matrices @ pilots.covariance(statistics)[:, pilots.assignment]
    same_pilot = pilots.assignment[:, None] == pilots.assignment

    grams = np.empty((aps, len(distortions), ues, ues), complex)
    for width, rho in enumerate(distortions):
        inverse = (1 - rho) * np.linalg.inv((1 - rho) * csi.error_and_noise + rho * received)
        left, right = (each.reshape(aps, ues, -1) for each in (matrices, inverse[:, None] @ spread))
        grams[:, width] = means.conj() @ inverse @ means.swapaxes(1, 2)
        grams[:, width] += same_pilot * (left.conj() @ right.swapaxes(1, 2))
    return grams


def allocate_antennas(
    grams: ComplexArray, serving: BoolArray, tree: Tree, budget: Budget
) -> IntArray:
    """Return widths (M,) for the largest Σ_k -log [(I + Σ_m G_m)⁻¹]_kk, 0 for a silent AP.

    The sum over m is over UE k's APs. `budget.row_bytes` is what a whole AP sends, and it loads
    every link from there to the CPU. The widths are never worse than equal ones, and serving one
    more UE comes before the objective.
    """
    useful = budget.useful_widths()
    grams = grams[:, useful]
    budget = budget.among(useful)
    clusters = _Clusters(grams, serving & np.reshape(grams.any(axis=(1, 2, 3)), (-1, 1)))
    # A byte counts once against the limit of the busiest link, and at each hop against the total.
    tolls = []
    if budget.link_bytes is not None:
        tolls.append(np.ones(len(tree), int))
    if budget.total_bytes is not None:
        tolls.append(tree.hops)
    busy = clusters.busy
    candidates = [_auction(clusters, tree, budget, toll, 0) for toll in tolls]
    candidates.append(busy * budget.equal_width(tree.gathered(busy.astype(int))))
    if clusters.merit(max(candidates, key=clusters.merit))[0] < clusters.merit(busy * 1)[0]:
        candidates += [_auction(clusters, tree, budget, toll, _SERVICE_BONUS) for toll in tolls]
    return useful[_with_faint_clusters(max(candidates, key=clusters.merit), clusters, tree, budget)]


class _Clusters:
    """The distinct sets of serving APs, `aps` (clusters, M), and their `ues` (clusters, K)."""

    def __init__(self, grams: ComplexArray, serving: BoolArray) -> None:
        self.grams = grams
        ues = range(serving.shape[1])
        groups = shared_clusters(serving, ues)
        self.aps = np.array([aps for aps, _ in groups])
        self.busy: BoolArray = np.asarray(serving.any(axis=1))
        self.ues = np.array([np.isin(ues, together) for _, together in groups])

    def merit(self, widths: IntArray) -> tuple[int, float]:
        sums = np.tensordot(self.aps, self.grams[np.arange(len(widths)), widths], 1)
        rates = _rates(sums, self.ues)
        return (rates > _NEGLIGIBLE_GAIN).sum(), rates.sum().round(7)


def _auction(
    clusters: _Clusters, tree: Tree, budget: Budget, tolls: IntArray, bonus: float
) -> IntArray:
    """Lower the price of a byte until nothing more fits, each AP in turn taking its best width.

    An AP may jump several bits, and gives bits back once others have made them redundant. Each UE
    that is served at all earns the bonus.
    """
    grams = clusters.grams
    row_bytes = np.array(budget.row_bytes)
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
            values = (rates + bonus * (rates > _NEGLIGIBLE_GAIN)).sum(axis=-1)
            costs = tolls[ap] * fitting
            width = widths[ap] = int((values - price * costs).argmax())
            payloads += row_bytes[width] * path
            sums[own] += grams[ap, width]
            gains = values[width + 1 :] - values[width]
            extra = costs[width + 1 :] - costs[width]
            best_unmet = (gains / extra).max(initial=best_unmet, where=gains > _NEGLIGIBLE_GAIN)
        price = _PRICE_FALL * min(price, best_unmet)
    return widths


def _with_faint_clusters(
    widths: IntArray, clusters: _Clusters, tree: Tree, budget: Budget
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
            if budget.allows(tree.gathered(np.take(budget.row_bytes, widths))):
                break
            widths[ap] = 0
    return widths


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

"""A width for each AP's raw samples, when the CPU combines them all by MMSE."""

from collections.abc import Sequence

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, power
from radio.bits.budget import Budget
from radio.bits.paths import hops_to_cpu, path_to_cpu
from radio.estimators import Knowledge
from radio.tree import Tree

_FIRST_PRICE = 1e9
_PRICE_FALL = 0.7
_NEGLIGIBLE_GAIN = 1e-7


def antenna_grams(knowledge: Knowledge, distortions: Sequence[float]) -> ComplexArray:
    """Return E{Fᴴ (E + ε D)⁻¹ F} for each AP and each ρ, shape (M, widths, K, K).

    F = [√q_l ĝ_l], E = Σ_l q_l C_l + I, ε = ρ / (1 - ρ), and D holds the antennas' mean powers.
    With W the inverse, E{ĝ_kᴴ W ĝ_l} = ḡ_kᴴ W ḡ_l + [l∈P_k] τ_p tr(A_kᴴ W A_l Ψ_k).
    """
    pilots, statistics, powers_w = knowledge.pilots, knowledge.statistics, knowledge.data_powers_w
    aps, ues, antennas = statistics.mean.shape
    each_ue = power(statistics.mean) + np.einsum("mkii->mki", statistics.covariance).real
    received = (1 + powers_w @ each_ue)[..., None] * np.eye(antennas)
    means = np.sqrt(powers_w)[:, None] * statistics.mean
    matrices = np.sqrt(powers_w)[:, None, None] * knowledge.estimator
    spread = pilots.length * matrices @ pilots.covariance(statistics)[:, pilots.assignment]
    same_pilot = pilots.assignment[:, None] == pilots.assignment

    grams = np.empty((aps, len(distortions), ues, ues), complex)
    for width, rho in enumerate(distortions):
        inverse = (1 - rho) * np.linalg.inv((1 - rho) * knowledge.error_and_noise + rho * received)
        left, right = (each.reshape(aps, ues, -1) for each in (matrices, inverse[:, None] @ spread))
        grams[:, width] = means.conj() @ inverse @ means.swapaxes(1, 2)
        grams[:, width] += same_pilot * (left.conj() @ right.swapaxes(1, 2))
    return grams


def allocate_antennas(
    grams: ComplexArray, serving_aps: BoolArray, tree: Tree, budget: Budget
) -> IntArray:
    """Return widths (M,) for the largest Σ_k -log [(I + Σ_m G_m)⁻¹]_kk, 0 for a silent AP.

    `budget.row_bytes` is what a whole AP sends, and it loads every link from there to the CPU.
    The widths are never worse than equal ones.
    """
    serving_aps = serving_aps & grams.any(axis=(1, 2, 3))
    # A byte counts once against the limit of the busiest link, and at each hop against the total.
    tolls = []
    if budget.link_bytes is not None:
        tolls.append(np.ones(len(tree), int))
    if budget.total_bytes is not None:
        tolls.append(hops_to_cpu(tree))
    candidates = [_auction(grams, serving_aps, tree, budget, toll) for toll in tolls]
    candidates.append(serving_aps * budget.equal_width(tree.gathered(serving_aps.astype(int))))
    aps = np.arange(len(grams))
    return max(candidates, key=lambda widths: _objective(grams[aps, widths].sum(axis=0)).round(7))


def _auction(
    grams: ComplexArray, serving_aps: BoolArray, tree: Tree, budget: Budget, tolls: IntArray
) -> IntArray:
    """Lower the price of a byte until nothing more fits, each AP in turn taking its best width.

    An AP may jump several bits, and gives bits back once others have made them redundant.
    """
    row_bytes = np.array(budget.row_bytes)
    paths = {ap: path_to_cpu(tree, ap) for ap in np.flatnonzero(serving_aps).tolist()}
    widths, payloads = np.zeros(len(grams), int), np.zeros(len(tree), int)
    gram, price = np.zeros(grams.shape[2:], complex), _FIRST_PRICE
    while price > 0:
        best_unmet = 0.0
        for ap, path in paths.items():
            payloads -= row_bytes[widths[ap]] * path
            gram -= grams[ap, widths[ap]]
            fitting = row_bytes[row_bytes <= _room(payloads, path, budget)]
            values, costs = _objective(gram + grams[ap, : len(fitting)]), tolls[ap] * fitting
            width = widths[ap] = int((values - price * costs).argmax())
            payloads += row_bytes[width] * path
            gram += grams[ap, width]
            gains, extra = values[width + 1 :] - values[width], costs[width + 1 :] - costs[width]
            best_unmet = (gains / extra).max(initial=best_unmet, where=gains > _NEGLIGIBLE_GAIN)
        price = _PRICE_FALL * min(price, best_unmet)
    return widths


def _room(payloads: IntArray, path: BoolArray, budget: Budget) -> float:
    """The most bytes that can be added to every link of a path."""
    loads = np.where(path, payloads + budget.overhead_bytes, budget.loads(payloads))
    in_all = (budget.total_limit - loads.sum()) / path.sum()
    return float(max(0, min(in_all, budget.link_limit - loads[path].max())))


def _objective(grams: ComplexArray) -> RealArray:
    errors = np.einsum("...kk->...k", np.linalg.inv(np.eye(grams.shape[-1]) + grams)).real
    values: RealArray = -np.log(errors).sum(axis=-1)
    return values

"""A width for each AP's raw samples, when the CPU combines them all by MMSE."""

from dataclasses import dataclass, field, replace

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, adjoint, power
from radio.bits.antenna_prices import (
    Clusters,
    bytes_of_an_ap,
    widths_by_falling_price,
    with_faint_clusters,
)
from radio.bits.budget import Budget
from radio.bits.model import WORTH_A_CHANGE
from radio.bits.objective import LEAST_RATE, Merit, Objective
from radio.combining.refinement import diagonal
from radio.network.clusters import shared_clusters
from radio.network.tree import Tree

_SERVICE_BONUS = 1e3
_WEIGHING_ROUNDS = 6
_STRIDE = 0.3
_MISLEADING = 0.25
_SMALLER_BUDGETS = (0.75, 0.5)
_FEW_APS = 6
_FEW_BITS = 60
_TAKERS_TRIED = 3
_PROGRESS = 0.002
_MOST_NUMBERS_KEPT = 2**22


@dataclass(frozen=True)
class AntennaModel:
    """What widths (M, 1) do to raw samples, if all of an AP's antennas share one.

    Over UE k's APs in `serving` (M, K), with the G of `antenna_grams` at each AP's width,

        1 + SINR_k = 1 / mean [(I + Σ_m G_m)⁻¹]_kk

    `channels` are D draws of F, (D, M, N, K), and `noise` is E. The search by price puts the
    means of G, `grams`, in the place of the draws. That is quick, but flatters a few APs.
    """

    grams: ComplexArray
    channels: ComplexArray
    noise: ComplexArray
    serving: BoolArray
    tree: Tree
    _drawn_grams: dict[tuple[int, float], ComplexArray] = field(default_factory=dict)

    def rates(self, widths: IntArray, budget: Budget) -> RealArray:
        """Return each UE's log(1 + SINR), (K,)."""
        ues = self.serving.shape[1]
        sending = np.flatnonzero(widths)
        rates = np.zeros(ues)
        for cluster, together in shared_clusters(self.serving[sending], range(ues)):
            known = np.eye(ues)[None] + sum(
                self._drawn_gram(ap, budget.distortions[widths[ap, 0]])
                for ap in sending[cluster].tolist()
            )
            errors = np.linalg.solve(known, np.eye(ues)[None, :, together])
            rates[together] = -np.log(errors[:, together, range(len(together))].real.mean(axis=0))
        return rates

    def _drawn_gram(self, ap: int, rho: float) -> ComplexArray:
        if (gram := self._drawn_grams.get((ap, rho))) is None:
            channels = self.channels[:, ap]
            received = power(channels).sum(axis=-1) + np.diagonal(self.noise[ap]).real
            noise = self.noise[ap] + diagonal(rho / (1 - rho) * received)
            gram = adjoint(channels) @ np.linalg.solve(noise, channels)
            if len(self._drawn_grams) * gram.size < _MOST_NUMBERS_KEPT:
                self._drawn_grams[ap, rho] = gram
        return gram

    def allocate(self, budget: Budget, objective: Objective) -> IntArray:
        """Return widths within the budget. It is a heuristic, but never worse than equal widths."""
        useful = budget.useful_widths()
        grams = self.grams[:, useful]
        has_signal = np.reshape(grams.any(axis=(1, 2, 3)), (-1, 1))
        clusters = Clusters(grams, self.serving & has_signal)
        return useful[_Search(self, clusters, budget.among(useful), objective).best_widths(), None]


@dataclass(frozen=True)
class _Search:
    """Allocates widths (M,) within a budget whose every width costs more than the one before."""

    model: AntennaModel
    clusters: Clusters
    budget: Budget
    objective: Objective
    _known_rates: dict[bytes, RealArray] = field(default_factory=dict)

    def best_widths(self) -> IntArray:
        """Start from the widths that serve most UEs, and weigh the UEs anew in each round."""
        clusters = self.clusters
        tree = self.model.tree
        log_slopes = np.zeros(clusters.ues.shape[1])
        least = clusters.busy.astype(int)
        equal = self.budget.equal_widths(clusters.busy[:, None], tree)[:, 0]
        tried = [*self._by_price(log_slopes, bonus=0), equal]
        if (
            max(map(clusters.served_and_sum_rate, tried))[0]
            < clusters.served_and_sum_rate(least)[0]
        ):
            tried += self._by_price(log_slopes, _SERVICE_BONUS)
        first = max(tried, key=clusters.served_and_sum_rate)
        tried.append(first := with_faint_clusters(first, clusters, tree, self.budget))
        is_sum = self.objective.name == "sum_se"
        for _ in range(0 if is_sum else _WEIGHING_ROUNDS):
            slopes = self.objective.slopes(self._rates(tried[-1]), self._rates(least) > LEAST_RATE)
            log_slopes += _STRIDE * (np.log(slopes) - log_slopes)
            tried += self._by_price(log_slopes, _SERVICE_BONUS)
        if clusters.rates(first).sum() > (1 + _MISLEADING) * self._rates(first).sum():
            # The means are then a poor guide, and what they choose for less may be better.
            for factor in _SMALLER_BUDGETS:
                smaller = replace(self, budget=self.budget.scaled(factor))
                tried += smaller._by_price(log_slopes, _SERVICE_BONUS)
        best = self._improved(max(tried, key=self._merit))
        is_better = self._merit(best).exceeds(self._merit(first), WORTH_A_CHANGE if is_sum else 0)
        return best if is_better else first

    def _by_price(self, log_slopes: RealArray, bonus: float) -> list[IntArray]:
        """A byte counts once against a link's limit, and at each hop against the total."""
        tree = self.model.tree
        costs = [np.ones(len(tree), int)] * (self.budget.link_bytes is not None)
        costs += [tree.hops] * (self.budget.total_bytes is not None)
        slopes = np.exp(log_slopes)
        return [
            widths_by_falling_price(self.clusters, tree, self.budget, slopes, cost, bonus)
            for cost in costs
        ]

    def _rates(self, widths: IntArray) -> RealArray:
        if (key := widths.tobytes()) not in self._known_rates:
            self._known_rates[key] = self.model.rates(widths[:, None], self.budget)
        return self._known_rates[key]

    def _merit(self, widths: IntArray) -> Merit:
        return self.objective.merit(self._rates(widths))

    def _improved(self, widths: IntArray) -> IntArray:
        """While few APs have many bits, take the best single step for as long as there is one."""
        while np.count_nonzero(widths > 1) <= _FEW_APS and 0 < widths.sum() <= _FEW_BITS:
            best = max(self._steps(widths), key=self._merit)
            if not self._merit(best).exceeds(self._merit(widths), _PROGRESS):
                break
            widths = best
        return widths

    def _steps(self, widths: IntArray) -> list[IntArray]:
        """Let the APs that send make room in a few ways, and one AP take what there then is."""
        tree = self.model.tree
        row_bytes = bytes_of_an_ap(self.budget)
        starts = [widths, (widths - 1).clip(0), (widths - 2).clip(0), (widths + 1) // 2]
        for ap in np.flatnonzero(widths).tolist():
            starts += [_with(widths, ap, less) for less in sorted({0, widths[ap] - 1})]
        paths = tree.paths_of(len(widths))
        steps = [widths]
        for start in starts:
            without_each = row_bytes[start] @ paths - row_bytes[start, None] * paths
            with_each = without_each[:, None] + row_bytes[:, None] * paths[:, None]
            widest = (self.budget.allows_each(with_each).sum(axis=1) - 1) * self.clusters.busy
            if not (takers := np.flatnonzero(widest > start)).size:
                continue
            trials = np.array([_with(start, ap, widest[ap]) for ap in takers.tolist()])
            by_the_means = list(map(self.objective.merit, self.clusters.rates(trials)))
            ranking = sorted(range(len(trials)), key=by_the_means.__getitem__, reverse=True)
            steps += list(trials[ranking[:_TAKERS_TRIED]])
        return steps


def _with(widths: IntArray, ap: int, width: int) -> IntArray:
    changed = widths.copy()
    changed[ap] = width
    return changed

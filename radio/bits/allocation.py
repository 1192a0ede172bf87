"""A width for each UE's stream on each link, for the best value of an objective within a budget.

Adding one bit at a time fails on a tree, where a far AP is worth nothing until its whole path has
bits. So every stream starts at its widest, and the budget is lowered in rounds. Each round finds
the best weights, and from them the worth of every width, and then spends the budget afresh. A
search among the UEs' parts of all these allocations follows. See "Allocation of bits" in
docs/explanation/mathematics.md.
"""

from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, power, ratio
from radio.bits.budget import Budget
from radio.bits.filling import fill, gains_of_each_bit
from radio.bits.fusion import Streams, link_powers, quantised_weights
from radio.bits.greedy import greedy_widths
from radio.bits.knapsack import best_mixture
from radio.bits.model import WORTH_A_CHANGE
from radio.bits.objective import Merit, Objective
from radio.bits.paths import least_paths, neighbours, unbroken
from radio.network.tree import Tree

_FALLING_ROUNDS = 8
_ROUNDS_AT_THE_BUDGET = 6
_MOST_SEARCHES = 12
_STRIDE = 0.3
"""How far the UEs' weights follow the objective's slopes. All links move at once, and overshoot."""
_PROGRESS = 0.003
_JUST_ABOVE = 1 + 1e-6
_FEW_BITS_A_UE = 16
"""Up to this many, each single step matters, and is tried."""
_MANY_BITS_A_UE = 200
"""Beyond this many, the rounds leave too little of the sum for a search to find."""
_NEARBY_BUDGETS = (0.25, 0.5, 0.7, 0.85, 1.0, 1.2, 1.5, 2.0, 4.0)
_LEAST_SHARE_SENT = 1e-6
"""The 1 - ρ with which a stream that is not sent is judged, since at 0 it has no weight."""
_LEAST_ERROR_RATIO = 1e-6
"""The least share of a UE's MSE that a change of one width is taken to leave."""
_LEAST_ERROR = 1e-15


@dataclass(frozen=True)
class StreamModel:
    """What widths (links, K) do to the soft estimates of M APs, which are weighted and added.

    `serving` is (M, K). A stream that is not sent has the width 0.
    """

    streams: Streams
    serving: BoolArray
    tree: Tree

    def rates(self, widths: IntArray, budget: Budget) -> RealArray:
        """Return each UE's log(1 + SINR) with the best weights, (K,)."""
        rates: RealArray = -np.log(_errors(self.streams, self.weights(widths, budget)))
        return rates

    def weights(self, widths: IntArray, budget: Budget) -> ComplexArray:
        """Return the best weights, (M, K)."""
        distortions = np.array(budget.distortions)[widths]
        return quantised_weights(self.streams, self.serving, self.tree, distortions)

    def allocate(self, budget: Budget, objective: Objective) -> IntArray:
        """Return widths within the budget. It is a heuristic, but never worse than equal widths."""
        has_signal = (self.streams.noise > 0) & (self.streams.coherent_power > 0)
        useful = budget.useful_widths()
        model = replace(self, serving=self.serving & has_signal)
        return useful[_Search(model, budget.among(useful), objective).best_widths()]


class _Search:
    """Allocates within a budget whose every width costs more bytes than the one before."""

    def __init__(self, model: StreamModel, budget: Budget, objective: Objective) -> None:
        self._model = model
        self._budget = budget
        self._objective = objective
        self._rho = np.array(budget.distortions)
        # The share of wanted signal in each soft estimate. Single precision makes ties of equals.
        clarity = ratio(model.serving * power(model.streams.wanted), model.streams.total_power)
        self._clarity = clarity.astype(np.float32)
        self._least_paths = least_paths(self._clarity, model.tree, budget)
        self._tried: dict[bytes, tuple[IntArray, RealArray]] = {}

    def best_widths(self) -> IntArray:
        """Return the better of the rounds' answer and the best mixture of all that were tried."""
        first = self._first_answer()
        if self._objective.name != "sum_se":
            return self._mixed(first)
        best = first if first.sum() > _MANY_BITS_A_UE * first.shape[1] else self._mixed(first)
        if self._saves_for_the_next_ue(best):
            return self._least_paths + 0
        return best if self._merit(best).exceeds(self._merit(first), WORTH_A_CHANGE) else first

    def _saves_for_the_next_ue(self, widths: IntArray) -> bool:
        """Whether the total budget keeps some UE from being served.

        What is left over then stays unspent. A larger budget would take it back to serve that UE,
        and the sum would fall.
        """
        if widths.any(axis=0).all():
            return False
        unlimited = replace(self._budget, total_bytes=None)
        servable = least_paths(self._clarity, self._model.tree, unlimited).any(axis=0).sum()
        return bool(widths.any(axis=0).sum() == self._least_paths.any(axis=0).sum() < servable)

    def _first_answer(self) -> IntArray:
        model = self._model
        budget = self._budget
        carried = model.tree.gathered(model.serving)
        widths = carried * budget.widest
        rounds = []
        log_slopes = np.zeros(carried.shape[1])
        for allowed in _falling(budget, widths):
            widths = self._spend(self._gains(widths, np.exp(log_slopes)), allowed)
            rounds.append(widths)
            if self._objective.name != "sum_se":
                log_slopes += _STRIDE * (np.log(self._slopes(widths)) - log_slopes)
        # Links all move at once, so the rounds may end by swinging between two answers.
        candidates = [*rounds[-2:], budget.equal_widths(carried, model.tree)]
        if model.tree.is_star_of(len(model.serving)):
            # With no path to wait for, exact steps from zero do as well, and at times better.
            greedy = greedy_widths(model.streams, model.serving, budget, self._objective)
            candidates.append(model.tree.gathered(greedy))
        if self._objective.name == "sum_se":
            return max(candidates, key=self._served_and_sum_rate)
        return max(candidates, key=self._merit)

    def _mixed(self, best: IntArray) -> IntArray:
        """Try what other budgets would buy, and mix the UEs' parts, for as long as that pays."""
        carried = self._model.tree.gathered(self._model.serving)
        if _has_few_bits(best) or self._budget.link_bytes is not None:
            for width, sent in product(range(1, len(self._rho)), (self._least_paths, carried)):
                self._rates(sent * width)
        for _ in range(_MOST_SEARCHES):
            gains = self._gains(best, self._slopes(best) ** _STRIDE)
            for factor in _NEARBY_BUDGETS:
                self._rates(self._spend(gains, self._budget.scaled(factor)))
            if _has_few_bits(best):
                for widths in neighbours(best, self._clarity, self._model.tree):
                    self._rates(widths.clip(max=self._budget.widest))
            last = best
            best = self._best_mixture(last)
            if not self._merit(best).exceeds(self._merit(last), _PROGRESS):
                break
        return best

    def _best_mixture(self, best: IntArray) -> IntArray:
        widths, rates = map(np.array, zip(*self._tried.values(), strict=True))
        merit = self._merit(best)
        floor = -1.0
        if merit.served == self._clarity.any(axis=0).sum():  # No mixture that loses a UE can win.
            floor = merit.value * _JUST_ABOVE if self._objective.name == "max_min" else 0
        mixture = best_mixture(widths, rates, floor, self._budget, self._objective)
        return best if mixture is None else max(best, mixture, key=self._merit)

    def _rates(self, widths: IntArray) -> RealArray:
        if (key := widths.tobytes()) not in self._tried:
            self._tried[key] = widths, self._model.rates(widths, self._budget)
        return self._tried[key][1]

    def _merit(self, widths: IntArray) -> Merit:
        return self._objective.merit(self._rates(widths))

    def _served_and_sum_rate(self, widths: IntArray) -> tuple[int, float]:
        """A UE with any bits counts, however faint."""
        return widths.any(axis=0).sum(), round(self._rates(widths).sum(), 7)

    def _slopes(self, widths: IntArray) -> RealArray:
        return self._objective.slopes(
            self._rates(widths), np.asarray(self._least_paths.any(axis=0))
        )

    def _gains(self, widths: IntArray, ue_weights: RealArray) -> RealArray:
        return gains_of_each_bit(self._worth(widths) * ue_weights[:, None], self._budget)

    def _worth(self, widths: IntArray) -> RealArray:
        """How far each width on each link would raise a rate over width 0: (links, K, widths).

        With the other weights fixed, a link adds about ρ P to its UE's MSE. P is the power of its
        sum without the factor 1 - ρ that the weights gave it, as the links above amplify it.
        """
        streams = self._model.streams
        tree = self._model.tree
        distortions = self._rho[widths].clip(max=1 - _LEAST_SHARE_SENT)
        weights = quantised_weights(streams, self._model.serving, tree, distortions)
        kept = np.ones((len(tree) + 1, widths.shape[1]))
        for level in tree.levels:
            kept[level] = kept[tree.parents[level]] * (1 - distortions[level])
        powers = link_powers(streams, weights, tree, distortions)
        shares = ratio(powers, kept[:-1] * (1 - distortions)) / _errors(streams, weights)
        changes = shares[..., None] * (self._rho - distortions[..., None])
        losses = np.log((1 + changes).clip(_LEAST_ERROR_RATIO))
        worth: RealArray = losses[..., :1] - losses
        return worth

    def _spend(self, gains: RealArray, budget: Budget) -> IntArray:
        """Fill a budget. If that leaves a UE unserved, reserve its fallback path and fill again."""
        serving = self._model.serving
        tree = self._model.tree
        reserved = np.zeros_like(self._least_paths)
        while True:
            widths = unbroken(fill(gains, reserved, budget), serving, tree)
            needed = self._least_paths & ~widths.any(axis=0) & ~reserved
            if not needed.any():
                return widths
            reserved |= needed


def _has_few_bits(widths: IntArray) -> bool:
    return bool(widths.sum() <= _FEW_BITS_A_UE * widths.shape[1])


def _errors(streams: Streams, weights: ComplexArray) -> RealArray:
    """Each UE's MSE, 1 / (1 + SINR), if these are the best weights."""
    errors: RealArray = 1 - (weights.conj() * streams.wanted).real.sum(axis=0)
    return errors.clip(_LEAST_ERROR)


def _falling(budget: Budget, widths: IntArray) -> list[Budget]:
    """Return each round's budget, from these widths' load to the real one, ever more slowly."""
    loads = budget.loads(np.array(budget.row_bytes)[widths].sum(axis=1))

    def eased(limit: int | None, load: int, part: float) -> int | None:
        if not limit:
            return limit
        return int(limit * max(1, load / limit) ** part)

    parts = (np.arange(_FALLING_ROUNDS, 0, -1) / (_FALLING_ROUNDS + 1)) ** 2
    falling = [
        replace(
            budget,
            link_bytes=eased(budget.link_bytes, loads.max(), part),
            total_bytes=eased(budget.total_bytes, loads.sum(), part),
        )
        for part in parts
    ]
    return falling + [budget] * _ROUNDS_AT_THE_BUDGET

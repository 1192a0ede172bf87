"""One set of widths for each UE's stream, chosen from those that have been tried.

While soft estimates are only weighted and added, a UE's rate depends on its own stream's widths
alone. So the UEs' parts of different allocations can be put together freely, which is the
multiple-choice knapsack problem.
"""

from typing import NamedTuple

import numpy as np

from radio.arrays import IntArray, RealArray
from radio.bits.budget import Budget
from radio.bits.objective import LEAST_RATE, Objective

_MOST_PARTIAL_CHOICES = 100
_CROWDING = 4
"""The power of a link's load by which a full link costs more than two half-full ones."""


class _Options(NamedTuple):
    """One UE's P different widths (P, links), with their bytes (P, links) and rates (P,)."""

    widths: IntArray
    payloads: IntArray
    rates: RealArray


def best_mixture(
    widths: IntArray, rates: RealArray, floor: float, budget: Budget, objective: Objective
) -> IntArray | None:
    """Return widths (links, K) within the budget, each UE's from one of P allocations.

    Those have the `widths` (P, links, K) and the `rates` (P, K), and need not fit the budget. Each
    UE that can be served gets a rate above the `floor`. None means that no such mixture was found.
    """
    each_ue = [_options(widths[..., ue], own, floor, budget) for ue, own in enumerate(rates.T)]
    # Those that need most go first, while there is room.
    order = np.argsort(
        [-own.payloads.sum(axis=1).min(initial=2**30) for own in each_ue], stable=True
    )
    choices = _best_choices([each_ue[ue] for ue in order], order, budget, objective)
    if choices is None:
        return None
    chosen = _spend_the_rest(choices[np.argsort(order)], each_ue, budget)
    return np.array([own.widths[at] for own, at in zip(each_ue, chosen, strict=True)]).T


def _options(widths: IntArray, rates: RealArray, floor: float, budget: Budget) -> _Options:
    distinct = {bytes(widths[0].nbytes): (0 * widths[0], 0.0)}
    distinct |= {own.tobytes(): (own, rate) for own, rate in zip(widths, rates, strict=True)}
    widths, rates = map(np.array, zip(*distinct.values(), strict=True))
    payloads = np.array(budget.row_bytes, np.int32)[widths]
    kept = budget.allows_each(payloads) & ((rates > floor) | (rates.max() <= LEAST_RATE))
    # Single precision makes ties of rates that differ in their last digits.
    return _Options(widths[kept], payloads[kept], rates[kept].astype(np.float32).astype(float))


def _best_choices(
    each_ue: list[_Options], ues: IntArray, budget: Budget, objective: Objective
) -> IntArray | None:
    """Take the UEs in turn, and keep each partial choice that no cheaper one beats."""
    payloads = np.zeros((1, each_ue[0].payloads.shape[1]), np.int32)
    choices = np.zeros((1, 0), int)
    served = np.zeros(1, int)
    scores: RealArray | None = None
    # One cost cannot tell which links are full, so a dearer choice may yet be the one that fits.
    spares = 0 if budget.link_bytes is None else _MOST_PARTIAL_CHOICES
    for ue, own in zip(ues.tolist(), each_ue, strict=True):
        joined = (payloads[:, None] + own.payloads).reshape(-1, payloads.shape[1])
        if not (fitting := np.flatnonzero(budget.allows_each(joined))).size:
            return None
        before, option = np.divmod(fitting, len(own.rates))
        rates = own.rates[option]
        scores = objective.joined(None if scores is None else scores[before], ue, rates)
        served = served[before] + (rates > LEAST_RATE)
        kept = _unbeaten(_costs(joined[fitting], budget), served, scores, spares)
        payloads = joined[fitting[kept]]
        choices = np.column_stack([choices[before[kept]], option[kept]])
        served = served[kept]
        scores = scores[kept]
    best: IntArray = choices[-1]
    return best


def _costs(payloads: IntArray, budget: Budget) -> RealArray:
    """One number (...,) for how much of the budget the payloads (..., links) use."""
    loads = budget.loads(payloads)
    costs: RealArray = loads.sum(axis=-1) / max(budget.total_limit, 1)
    if budget.link_bytes is not None:
        squares = np.square(loads / np.float32(max(budget.link_bytes, 1)), dtype=np.float32)
        costs += np.vecdot(squares, squares) ** (1 / _CROWDING)
    return costs


def _unbeaten(costs: RealArray, served: IntArray, scores: RealArray, spares: int) -> IntArray:
    """The places of those that beat all cheaper ones, and of so many that come closest to that.

    The best comes last.
    """
    ranks = np.empty(len(costs), int)
    ranks[np.lexsort((-costs, scores, served))] = np.arange(len(costs))
    by_cost = np.lexsort((-ranks, costs))
    shortfalls = np.maximum.accumulate(ranks[by_cost]) - ranks[by_cost]
    kept = by_cost[shortfalls == 0]
    closest = by_cost[np.argsort(shortfalls, kind="stable")[len(kept) :][:spares]]
    if len(kept) > _MOST_PARTIAL_CHOICES:
        kept = kept[np.linspace(0, len(kept) - 1, _MOST_PARTIAL_CHOICES).round().astype(int)]
    return np.concatenate([closest, kept])


def _spend_the_rest(chosen: IntArray, each_ue: list[_Options], budget: Budget) -> IntArray:
    """Let each UE take the best option that still fits, the worst UE first."""
    taken = list(zip(each_ue, chosen, strict=True))
    payloads = np.sum([own.payloads[at] for own, at in taken], axis=0)
    chosen = chosen.copy()
    for ue in np.argsort([own.rates[at] for own, at in taken], kind="stable").tolist():
        own = each_ue[ue]
        trials = payloads - own.payloads[chosen[ue]] + own.payloads
        chosen[ue] = np.where(budget.allows_each(trials), own.rates, -1).argmax()
        payloads = trials[chosen[ue]]
    return chosen

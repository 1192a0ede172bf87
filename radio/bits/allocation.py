"""A width for each UE's stream on each link, for the largest Σ_k log(1 + SINR_k) in a budget.

Adding one bit at a time fails on a tree, where a far AP is worth nothing until its whole path has
bits. So every stream starts at its widest, and the budget is lowered in rounds. Each round finds
the best weights, and from them the worth of every width, and then spends the budget afresh.
See "Allocation of bits" in docs/explanation/mathematics.md.
"""

from dataclasses import replace

import numpy as np

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray, power, ratio
from radio.bits.budget import Budget
from radio.bits.filling import fill
from radio.bits.fusion import Streams, link_powers, quantised_weights
from radio.bits.greedy import greedy_widths
from radio.network.tree import Tree

_FALLING_ROUNDS = 8
_ROUNDS_AT_THE_BUDGET = 6
_LEAST_SHARE_SENT = 1e-6
"""The 1 - ρ with which a stream that is not sent is judged, since at 0 it has no weight."""
_LEAST_ERROR_RATIO = 1e-6
"""The least share of a UE's MSE that a change of one width is taken to leave."""
_LEAST_ERROR = 1e-15


def allocate_streams(streams: Streams, serving: BoolArray, tree: Tree, budget: Budget) -> IntArray:
    """Return widths (links, K) that seek the largest Σ_k log(1 + SINR_k) within the budget.

    `streams` are the soft estimates of M APs, and `serving` is (M, K). A stream that is not sent
    has the width 0. The method is a heuristic, but never worse than equal widths. Serving one more
    UE comes before the objective.
    """
    useful = budget.useful_widths()
    return useful[_allocate(streams, serving, tree, budget.among(useful))]


def _allocate(streams: Streams, serving: BoolArray, tree: Tree, budget: Budget) -> IntArray:
    """Allocate within a budget whose every width costs more bytes than the one before."""
    serving = serving & (streams.noise > 0) & (streams.coherent_power > 0)
    fallback_paths = _fallback_paths(streams, serving, tree, budget)
    carried = tree.gathered(serving)
    widths = carried * (len(budget.row_bytes) - 1)
    rounds = []
    for allowed in _falling(budget, widths):
        worth = _worth(streams, serving, tree, widths, budget)
        widths = _spend(worth, fallback_paths, serving, tree, allowed)
        rounds.append(widths)
    # Links all move at once, so the rounds may end by swinging between two answers.
    candidates = [*rounds[-2:], carried * budget.equal_width(carried.sum(axis=1))]
    if tree.is_star_of(len(serving)):
        # With no path to wait for, exact steps from zero do as well, and at times better.
        candidates.append(tree.gathered(greedy_widths(streams, serving, budget)))
    rho = np.array(budget.distortions)
    return max(
        candidates, key=lambda widths: served_and_sum_rate(streams, serving, tree, rho[widths])
    )


def served_and_sum_rate(
    streams: Streams, serving: BoolArray, tree: Tree, distortions: RealArray
) -> tuple[int, float]:
    """Return what allocations are ranked by: the number of UEs served, then Σ_k log(1 + SINR_k).

    Both are for the best weights over links with the `distortions` ρ (links, K). `serving` is
    (M, K). The sum is rounded, so that rounding errors do not decide between equal allocations.
    """
    weights = quantised_weights(streams, serving, tree, distortions)
    return weights.any(axis=0).sum(), round(-np.log(_errors(streams, weights)).sum(), 7)


def _worth(
    streams: Streams, serving: BoolArray, tree: Tree, widths: IntArray, budget: Budget
) -> RealArray:
    """How far each width on each link would raise log(1 + SINR) over width 0: (links, K, widths).

    With the other weights fixed, a link adds about ρ P to its UE's MSE. P is the power of its sum
    without the factor 1 - ρ that the weights gave it, as the links above amplify it.
    """
    distortions = np.array(budget.distortions)[widths].clip(max=1 - _LEAST_SHARE_SENT)
    weights = quantised_weights(streams, serving, tree, distortions)
    kept = np.ones((len(tree) + 1, serving.shape[1]))
    for level in tree.levels:
        kept[level] = kept[tree.parents[level]] * (1 - distortions[level])
    powers = ratio(link_powers(streams, weights, tree, distortions), kept[:-1] * (1 - distortions))
    shares = powers / _errors(streams, weights)
    changes = shares[..., None] * (np.array(budget.distortions) - distortions[..., None])
    losses = np.log((1 + changes).clip(_LEAST_ERROR_RATIO))
    worth: RealArray = losses[..., :1] - losses
    return worth


def _errors(streams: Streams, weights: ComplexArray) -> RealArray:
    """Each UE's MSE, 1 / (1 + SINR), if these are the best weights."""
    errors: RealArray = 1 - np.einsum("mk,mkk->k", weights.conj(), streams.gains).real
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


def _spend(
    worth: RealArray, fallback_paths: BoolArray, serving: BoolArray, tree: Tree, budget: Budget
) -> IntArray:
    """Fill the budget. If that leaves a UE unserved, reserve its fallback path and fill again."""
    reserved = np.zeros_like(fallback_paths)
    while True:
        widths = fill(worth, reserved, budget)
        # Bits count only on an unbroken path from a serving AP to the CPU.
        reaches = widths > 0
        for level in tree.levels[1:]:
            reaches[level] &= reaches[tree.parents[level]]
        widths *= tree.gathered(serving & reaches[: len(serving)])
        needed = fallback_paths & ~widths.any(axis=0)
        if not needed.any():
            return widths
        reserved |= needed


def _fallback_paths(streams: Streams, serving: BoolArray, tree: Tree, budget: Budget) -> BoolArray:
    """Return a path (links, K) for each UE, to its nearest AP that has room for one bit.

    The objective alone would starve the weak UEs. Of APs equally near, the one is taken whose soft
    estimate has the largest share of wanted signal.
    """
    wanted = serving * power(np.einsum("mkk->mk", streams.gains))
    wanted_share = ratio(wanted, streams.noise + streams.coherent_power).astype(np.float32)
    aps, ues = np.nonzero(wanted_share)
    reserved = np.zeros((len(tree), serving.shape[1]), bool)
    payloads = np.zeros(len(tree), int)
    waiting = set(ues.tolist())
    ranking = np.lexsort((-wanted_share[aps, ues], tree.hops[aps]))
    for ap, ue in zip(aps[ranking].tolist(), ues[ranking].tolist(), strict=True):
        if ue in waiting:
            path = tree.path_to_cpu(ap)
            more = payloads + budget.row_bytes[1] * path
            if budget.allows(more):
                reserved[:, ue] = path
                payloads = more
                waiting.remove(ue)
    return reserved

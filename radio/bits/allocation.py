"""A width for each UE's stream on each link, for the largest Σ_k log(1 + SINR_k) in a budget.

Adding one bit at a time fails on a tree, where a far AP is worth nothing until its whole path has
bits. So every stream starts at its widest, and the budget is lowered in rounds. Each round finds
the best weights, and from them the worth of every width, and then spends the budget afresh.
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
_TRICKLE = 1e-6
_LEAST_ERROR = 1e-15


def allocate_streams(streams: Streams, serving: BoolArray, tree: Tree, budget: Budget) -> IntArray:
    """Return widths (links, K), 0 for a stream that is not sent.

    They are never worse than equal widths. Serving one more UE comes before the objective.
    """
    useful = budget.useful_widths()
    return useful[_allocate(streams, serving, tree, budget.among(useful))]


def _allocate(streams: Streams, serving: BoolArray, tree: Tree, budget: Budget) -> IntArray:
    """Each width of this budget costs more bytes than the one before."""
    serving = serving & (streams.noise > 0) & (streams.coherent_power > 0)
    lifelines = _lifelines(streams, serving, tree, budget)
    carried = tree.gathered(serving)
    widths = carried * (len(budget.row_bytes) - 1)
    rounds = []
    for allowed in _falling(budget, widths):
        worth = _worth(streams, serving, tree, widths, budget)
        widths = _spend(worth, lifelines, serving, tree, allowed)
        rounds.append(widths)
    # Links all move at once, so the rounds may end by swinging between two answers.
    candidates = [*rounds[-2:], carried * budget.equal_width(carried.sum(axis=1))]
    if len(tree.levels) == 1:
        # With no path to wait for, exact steps from zero do as well, and at times better.
        candidates.append(tree.gathered(greedy_widths(streams, serving, budget)))
    rho = np.array(budget.distortions)
    return max(candidates, key=lambda widths: merit(streams, serving, tree, rho[widths]))


def merit(
    streams: Streams, serving: BoolArray, tree: Tree, distortions: RealArray
) -> tuple[int, float]:
    """Return the number of UEs that get through such links, and Σ_k log(1 + SINR_k)."""
    weights = quantised_weights(streams, serving, tree, distortions)
    return weights.any(axis=0).sum(), round(-np.log(_errors(streams, weights)).sum(), 7)


def _worth(
    streams: Streams, serving: BoolArray, tree: Tree, widths: IntArray, budget: Budget
) -> RealArray:
    """How far each width on each link would raise log(1 + SINR) over width 0: (links, K, widths).

    With the other weights fixed, a link adds about ρ P to its UE's MSE. P is the power of its sum
    without the factor 1 - ρ that the weights gave it, as the links above amplify it.
    """
    # A stream that is not sent has no weight to judge it by, so a trickle of it is let through.
    distortions = np.array(budget.distortions)[widths].clip(max=1 - _TRICKLE)
    weights = quantised_weights(streams, serving, tree, distortions)
    kept = np.ones((len(tree) + 1, serving.shape[1]))
    for level in tree.levels:
        kept[level] = kept[tree.parents[level]] * (1 - distortions[level])
    powers = ratio(link_powers(streams, weights, tree, distortions), kept[:-1] * (1 - distortions))
    shares = powers / _errors(streams, weights)
    changes = shares[..., None] * (np.array(budget.distortions) - distortions[..., None])
    losses = np.log((1 + changes).clip(_TRICKLE))
    worth: RealArray = losses[..., :1] - losses
    return worth


def _errors(streams: Streams, weights: ComplexArray) -> RealArray:
    """Each UE's MSE, 1 / (1 + SINR), if these are the best weights."""
    errors: RealArray = 1 - np.einsum("mk,mkk->k", weights.conj(), streams.gains).real
    return errors.clip(_LEAST_ERROR)


def _falling(budget: Budget, widths: IntArray) -> list[Budget]:
    """Each round's budget, from what these widths take down to the real one, ever more slowly."""
    loads = budget.loads(np.array(budget.row_bytes)[widths].sum(axis=1))

    def eased(limit: int | None, load: int, part: float) -> int | None:
        return limit and int(limit * max(1, load / limit) ** part)

    return [
        replace(
            budget,
            link_bytes=eased(budget.link_bytes, loads.max(), part),
            total_bytes=eased(budget.total_bytes, loads.sum(), part),
        )
        for part in (np.arange(_FALLING_ROUNDS, 0, -1) / (_FALLING_ROUNDS + 1)) ** 2
    ] + [budget] * _ROUNDS_AT_THE_BUDGET


def _spend(
    worth: RealArray, lifelines: BoolArray, serving: BoolArray, tree: Tree, budget: Budget
) -> IntArray:
    """Fill the budget, and again with the lifelines of any UEs that this leaves unserved."""
    reserved = np.zeros_like(lifelines)
    while True:
        widths = fill(worth, reserved, budget)
        # Bits count only on an unbroken path from a serving AP to the CPU.
        reaches = widths > 0
        for level in tree.levels[1:]:
            reaches[level] &= reaches[tree.parents[level]]
        widths *= tree.gathered(serving & reaches[: len(serving)])
        needed = lifelines & ~widths.any(axis=0)
        if not needed.any():
            return widths
        reserved |= needed


def _lifelines(streams: Streams, serving: BoolArray, tree: Tree, budget: Budget) -> BoolArray:
    """For each UE, the links to its nearest AP that has room for one bit; (links, K).

    The objective alone would starve the weak UEs. Of APs equally near, the clearest is taken.
    """
    wanted = serving * power(np.einsum("mkk->mk", streams.gains))
    clarity = ratio(wanted, streams.noise + streams.coherent_power).astype(np.float32)
    aps, ues = np.nonzero(clarity)
    reserved = np.zeros((len(tree), serving.shape[1]), bool)
    payloads = np.zeros(len(tree), int)
    waiting = set(ues.tolist())
    ranking = np.lexsort((-clarity[aps, ues], tree.hops[aps]))
    for ap, ue in zip(aps[ranking].tolist(), ues[ranking].tolist(), strict=True):
        if ue in waiting:
            path = tree.path_to_cpu(ap)
            if budget.allows(more := payloads + budget.row_bytes[1] * path):
                reserved[:, ue] = path
                payloads = more
                waiting.remove(ue)
    return reserved

"""Small changes to the widths (links, K) of streams, which keep every stream's path unbroken."""

from collections.abc import Iterator

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray
from radio.bits.budget import Budget
from radio.network.tree import Tree

_APS_TRIED = 12


def unbroken(widths: IntArray, serving: BoolArray, tree: Tree) -> IntArray:
    """Return the widths without those that lie on no unbroken path from a serving AP to the CPU."""
    reaches = tree.along((widths == 0) + 0)[: len(serving)] == 0
    kept: IntArray = widths * tree.gathered(serving & reaches)
    return kept


def least_paths(clarity: RealArray, tree: Tree, budget: Budget) -> BoolArray:
    """Return a path (links, K) for each UE, to its nearest AP that has room for one bit.

    Of APs equally near, the one of most `clarity` (M, K) is taken. An AP with 0 is never taken.
    """
    aps, ues = np.nonzero(clarity)
    reserved = np.zeros((len(tree), clarity.shape[1]), bool)
    payloads = np.zeros(len(tree), int)
    waiting = set(ues.tolist())
    ranking = np.lexsort((-clarity[aps, ues], tree.hops[aps]))
    for ap, ue in zip(aps[ranking].tolist(), ues[ranking].tolist(), strict=True):
        if ue in waiting:
            path = tree.path_to_cpu(ap)
            more = payloads + budget.row_bytes[1] * path
            if budget.allows(more):
                reserved[:, ue] = path
                payloads = more
                waiting.remove(ue)
    return reserved


def neighbours(widths: IntArray, clarity: RealArray, tree: Tree) -> Iterator[IntArray]:
    """Yield widths that differ from these by one step for each UE. They may exceed the widest.

    A step adds or takes a bit on one link, cuts a link, or adds or moves to the path of one of the
    APs that have most `clarity` (M, K) for their distance.
    """
    ues = np.arange(widths.shape[1])
    serving = clarity > 0
    for links in np.argsort(-widths, axis=0, kind="stable")[: (widths > 0).sum(axis=0).max()]:
        one = np.zeros_like(widths)
        one[links, ues] = widths[links, ues] > 0
        for changed in widths + one, widths - one, widths * (1 - one):
            yield unbroken(changed, serving, tree)
    promise = clarity / tree.hops[: len(clarity), None]
    for aps in np.argsort(-promise, axis=0, kind="stable")[:_APS_TRIED]:
        chosen = np.zeros_like(serving)
        chosen[aps, ues] = serving[aps, ues]
        path = tree.gathered(chosen)
        narrowest = np.where(path, widths, widths.max()).min(axis=0)
        yield np.maximum(widths, path * (narrowest + 1))
        for width in 1, 2, widths.max(axis=0):
            yield path * width

"""The smaller clusters that an allocation tries. Each is a part (M, K) of the epoch's `serving`."""

from collections.abc import Iterator

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray, ratio
from radio.bits.budget import Budget
from radio.bits.paths import least_paths
from radio.design.inputs import DesignInput
from radio.network.clusters import ranks
from radio.prediction.sinr import SinrSums

_EVERY_SIZE_UP_TO = 12
_GROWTH = 1.25


def fixed_settings(inputs: DesignInput, budget: Budget) -> Iterator[tuple[BoolArray, IntArray]]:
    """Yield what each `clusters.aps_per_ue` serves, with the widest `scaled` format that fits.

    Of the large sizes only a few are taken, and always the largest that each format affords.
    """
    serving = inputs.serving
    places = ranks(np.where(serving, inputs.report.gains, -1), axis=0)
    largest = int(serving.sum(axis=0).max())

    def widths_of(size: int) -> IntArray:
        return budget.equal_widths(
            budget.carried(serving & (places < size), inputs.tree), inputs.tree
        )

    def beyond(size: int) -> int:
        """The first larger size that needs a narrower format, found by halving."""
        width = widths_of(size).max()
        too_large = largest + 1
        while too_large - size > 1:
            middle = (size + too_large) // 2
            size, too_large = (
                (middle, too_large) if widths_of(middle).max() == width else (size, middle)
            )
        return too_large

    sizes = set(_counts(largest))
    size = 1
    while size <= largest and widths_of(size).any():
        size = beyond(size)
        sizes.add(size - 1)
    for size in sorted(sizes):
        if (widths := widths_of(size)).any():
            yield serving & (places < size), widths


def by_usefulness(inputs: DesignInput, unlimited: SinrSums, budget: Budget) -> Iterator[BoolArray]:
    """Yield ever larger sets of the downlink's links, first those that bring a UE most power.

    `unlimited` is the downlink without a budget. Apart from the first, the sets do not depend on
    the size of the budget, so a larger budget loses none of them.
    """
    serving = inputs.serving
    tree = inputs.tree
    radiated_w = unlimited.radiated_w
    # A trace of power keeps a link that the power rule has left silent.
    received = serving * inputs.report.gains * (radiated_w + 1e-9 * radiated_w.max(initial=1e-30))
    shares = ratio(received, received.sum(axis=0))
    promise = (shares / tree.hops[: len(serving), None]).astype(np.float32)
    if budget.widths_at_an_ap:
        sinr = unlimited.couplings("downlink").sinr()
        yield from (serving & aps[:, None] for aps in _sending_aps(inputs, promise, sinr))
        return
    yield serving & least_paths(shares.astype(np.float32), tree, budget)[: len(serving)]
    is_best = ranks(promise, axis=0) == 0
    places = ranks((promise + is_best).ravel(), axis=0).reshape(serving.shape)
    chosen = [places < count for count in {*_counts(int(serving.sum())), serving.shape[1]}]
    if budget.link_bytes is not None:
        at_each_ap = ranks(promise + is_best, axis=1)
        chosen += [at_each_ap < count for count in _counts(serving.shape[1])]
    for links in chosen:
        # An AP that a stream passes anyway can send it at no cost.
        yield serving & tree.gathered(serving & links)[: len(serving)]


def _sending_aps(inputs: DesignInput, promise: RealArray, sinr: RealArray) -> Iterator[BoolArray]:
    """Yield sets (M,) of APs for precoded samples, of which one row serves all UEs."""
    aps = len(promise)
    hops = inputs.tree.hops[:aps]
    yield ranks(np.where(inputs.busy, -hops, -np.inf), axis=0) == 0

    # A UE that gets next to nothing even without a budget has no say in a sum.
    is_sum = inputs.quantisation.objective == "sum_se"
    weights = sinr / (1 + sinr) if is_sum else np.ones(len(sinr))
    places = ranks(promise @ weights, axis=0)
    yield from (places < count for count in _counts(aps))

    # A few APs must complement each other. So add the one that most raises a rough sum of rates.
    gains = inputs.serving * inputs.report.gains
    parts = sinr * ratio(gains, gains.sum(axis=0))
    chosen = np.zeros(aps, bool)
    for _ in range(min(aps, _EVERY_SIZE_UP_TO)):
        rises = np.log1p(parts / (1 + parts[chosen].sum(axis=0))) @ weights / hops
        chosen[np.where(chosen, -1, rises).argmax()] = True
        yield chosen.copy()


def _counts(most: int) -> list[int]:
    """Every small number up to `most`, and then steps of a quarter."""
    counts = list(range(1, min(most, _EVERY_SIZE_UP_TO) + 1))
    while counts and counts[-1] < most:
        counts.append(min(most, int(counts[-1] * _GROWTH)))
    return counts

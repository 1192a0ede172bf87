"""Water-filling by sorting: the widths that pay best, when the worth of each is known."""

import numpy as np

from radio.arrays import BoolArray, IntArray, RealArray
from radio.bits.budget import Budget

NEGLIGIBLE_GAIN = 1e-12
"""A smaller rise of the objective may be rounding error, and earns no bits."""


def fill(gains_a_byte: RealArray, reserved: BoolArray, budget: Budget) -> IntArray:
    """Return widths (links, K) within the budget, buying first the bits that gain most per byte.

    `gains_a_byte` are from `gains_of_each_bit`. The first bits of the `reserved` (links, K) streams
    come before all others. This is the water-filling of "Allocation of bits" in
    docs/explanation/mathematics.md.
    """
    links, ues = reserved.shape
    row_bytes = np.array(budget.row_bytes)
    rates = gains_a_byte.copy()
    rates[reserved, 0] = np.inf
    rates = rates.reshape(links, -1)
    step_bytes = np.tile(np.diff(row_bytes), ues)

    # Each link takes its best steps of one bit, as far as its own limit.
    steps = np.argsort(-rates, axis=1, kind="stable")
    rates = np.take_along_axis(rates, steps, 1)
    loads = budget.loads(step_bytes[steps].cumsum(1).T).T
    link, place = np.nonzero((loads <= budget.link_limit) & (rates > 0))

    # Of those steps, the best are bought as far as the total limit.
    ranking = np.argsort(-rates[link, place], kind="stable")
    spent = np.diff(loads, prepend=0)[link, place][ranking].cumsum()
    bought = ranking[spent <= budget.total_limit]
    widths = np.zeros(reserved.shape, int)
    bought_for_ue = steps[link, place][bought] // (len(row_bytes) - 1)
    np.add.at(widths, (link[bought], bought_for_ue), 1)
    return widths


def gains_of_each_bit(worth: RealArray, budget: Budget) -> RealArray:
    """Return each further bit's worth for a byte, on the concave hull: a poor bit may lead to good.

    `worth` (links, K, widths) is how far each width of each stream would raise the objective.
    """
    row_bytes = np.array(budget.row_bytes)
    rates = np.full(worth[..., 1:].shape, np.inf)
    for start in range(len(row_bytes) - 1):
        gains = worth[..., start + 1 :] - worth[..., start, None]
        slopes = gains * (gains > NEGLIGIBLE_GAIN) / (row_bytes[start + 1 :] - row_bytes[start])
        steepest = np.maximum.accumulate(slopes[..., ::-1], axis=-1)[..., ::-1]
        np.minimum(rates[..., start:], steepest, out=rates[..., start:])
    # Single precision makes ties of rates that differ in their last digits. Position settles them.
    return rates.astype(np.float32)

"""Adding bits in passes, for as long as any fits, when the worth of each changes with the rest."""

from collections.abc import Callable

import numpy as np

from radio.arrays import IntArray, RealArray
from radio.bits.budget import Budget
from radio.bits.filling import NEGLIGIBLE_GAIN

_SHARE_IN_A_PASS = 0.15


def add_bits(
    widths: IntArray,
    payloads: IntArray,
    next_bit: Callable[[IntArray], tuple[RealArray, IntArray]],
    budget: Budget,
) -> IntArray:
    """Return the widths (U,) with more bits, those that gain most for their bytes first.

    The given widths put `payloads` (links,) on the links. For any widths, `next_bit` gives what one
    more bit of each would gain (U,), and the bytes (U, links) that it would add.
    """
    widths = widths.copy()
    while True:
        gains, extra = next_bit(widths)
        is_open = (widths < budget.widest) & (gains > NEGLIGIBLE_GAIN)
        if not (chosen := np.flatnonzero(is_open & budget.allows_each(payloads + extra))).size:
            return widths
        costs = extra.max(axis=1) if budget.total_bytes is None else extra.sum(axis=1)
        # Single precision makes ties of gains that differ in their last digits.
        ranking = np.argsort(-(gains[chosen] / costs[chosen]).astype(np.float32), stable=True)
        chosen = chosen[ranking[: max(1, int(_SHARE_IN_A_PASS * len(chosen)))]]
        after_each = payloads + extra[chosen].cumsum(axis=0)
        fitting = budget.allows_each(after_each).sum()
        widths[chosen[:fitting]] += 1
        payloads = after_each[fitting - 1]

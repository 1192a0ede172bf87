"""Bounded queues for blocks whose lengths vary, so that the backlog does not tell their number."""

from collections import deque

import numpy as np

from protocol.links.outcomes import TOLERANCE, Floats, Limits, Mask


class CountedQueues:
    """Keeps the time at which each block on a link with a bounded queue will have been sent."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        bounded = np.flatnonzero(np.isfinite(limits.queue_blocks)).tolist()
        self._ends_s: dict[int, deque[float]] = {link: deque() for link in bounded}

    def offer(self, block: int, until_sent_s: Floats, idle: Mask) -> Mask:
        """Return which links have no room for a block. The others have sent it after this long."""
        period_s = self._limits.period_s
        is_full = np.zeros(len(idle), np.bool_)
        for link, ends_s in self._ends_s.items():
            while ends_s and ends_s[0] <= (block + TOLERANCE) * period_s:
                ends_s.popleft()
            if idle[link]:
                continue
            # One of those ahead is being sent, and the others would wait with this block.
            is_full[link] = len(ends_s) > self._limits.queue_blocks[link]
            if not is_full[link]:
                ends_s.append(block * period_s + until_sent_s[link])
        return is_full

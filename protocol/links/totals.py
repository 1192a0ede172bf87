"""What one flow's modelled links have done over some blocks, and the report that follows."""

import math

import numpy as np

from protocol.links.outcomes import (
    LATE,
    LOST,
    SENT,
    Counts,
    Fate,
    Floats,
    History,
    LatencyHistogram,
    Limits,
    LinkReport,
    Mask,
)
from protocol.links.path_terms import PathTerms


class LinkTotals:
    """Adds up the blocks from `first_block` on. `backlog_s` is the sending then left to do."""

    def __init__(self, limits: Limits, first_block: int, backlog_s: Floats) -> None:
        nodes = len(backlog_s)
        self._limits = limits
        self._first_block = first_block
        self._first_backlog_s = backlog_s
        self._offered_bytes, self._queued_bytes = np.zeros((2, nodes), np.int64)
        self._latencies = LatencyHistogram(nodes)
        self.history = History(nodes)

    def add(
        self,
        terms: PathTerms,
        fates: Counts,
        latency_s: Floats,
        overflowed: Mask,
        lost: Mask,
        *,
        varies: bool,
    ) -> None:
        """Add B blocks of the sizes in `terms`. The arrays are (B, nodes).

        `fates` and `latency_s` are of each node's path, and the two masks of its own link.
        `varies` says that the sizes are those of these blocks alone.
        """
        history = self.history
        count, nodes = fates.shape
        sizes = terms.sizes
        largest = history.largest_bytes
        in_use = np.maximum(sizes, ~terms.idle)  # A link of empty blocks must not pass for idle.
        largest[terms.topology] = np.maximum(largest.get(terms.topology, 0), in_use)
        if varies:
            history.varying_bytes += count * sizes
            history.varying_blocks += count * ~terms.idle
        else:
            history.steady_bytes = np.maximum(history.steady_bytes, sizes)
        np.add.at(history.fates.reshape(-1), (fates * nodes + np.arange(nodes)).ravel(), 1)
        history.dropped[Fate.LOST_IN_TRANSIT] += lost.sum(axis=0)
        history.dropped[Fate.OVERFLOWED] += (overflows := overflowed.sum(axis=0))
        self._latencies.add(latency_s, arrived=fates < LOST.start)
        self._offered_bytes += count * sizes
        self._queued_bytes += (count - overflows) * sizes

    def report(self, ap: int, stop_block: int, backlog_s: float) -> LinkReport:
        """Return one node's report, if its link has this backlog at this block."""
        fates = self.history.fates[:, ap]
        rate_bps = float(self._limits.rate_bps[ap])
        capacity_bits = int(fates[SENT].sum()) * self._limits.period_s * rate_bps
        limited = 0 < capacity_bits < math.inf
        run_s = max(stop_block - self._first_block, 1) * self._limits.period_s
        unsent_bits = (backlog_s - self._first_backlog_s[ap]) * rate_bps if limited else 0
        return LinkReport(
            ap=ap,
            on_time=int(fates[Fate.ON_TIME]),
            late=int(fates[LATE].sum()),
            lost=int(fates[LOST].sum()),
            overflowed=int(self.history.dropped[Fate.OVERFLOWED][ap]),
            utilisation=8 * int(self._offered_bytes[ap]) / capacity_bits if limited else None,
            latency_p50_s=self._latencies.percentile_s(ap, 50),
            latency_p95_s=self._latencies.percentile_s(ap, 95),
            latency_p99_s=self._latencies.percentile_s(ap, 99),
            latency_max_s=self._latencies.percentile_s(ap, 100),
            offered_bps=8 * int(self._offered_bytes[ap]) / run_s,
            carried_bps=(8 * int(self._queued_bytes[ap]) - unsent_bits) / run_s,
        )

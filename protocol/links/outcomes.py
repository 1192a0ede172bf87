"""What became of the blocks on each link: counts, latency percentiles, and the limit to blame."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict

from protocol.topology.graph import Topology

Floats = NDArray[np.float64]
Counts = NDArray[np.int64]
Mask = NDArray[np.bool_]

# A block that meets a limit exactly on paper must not miss it by a rounding error.
TOLERANCE = 1e-9


class Limits(NamedTuple):
    """The settings of all links, with infinity for no limit."""

    rate_bps: Floats
    queue_blocks: Floats
    delay_s: Floats
    jitter_s: Floats
    loss: Floats
    deadline_s: float
    period_s: float


class Fate(IntEnum):
    """What became of a block. A late one is charged to the first term that passes the deadline."""

    ON_TIME = 0
    LATE_BY_JITTER = 1
    LATE_BY_QUEUEING = 2
    LATE_BY_SERIALISATION = 3
    LATE_BY_DELAY = 4
    LOST_IN_TRANSIT = 5
    OVERFLOWED = 6
    NOT_SENT = 7


LATE = slice(Fate.LATE_BY_JITTER, Fate.LATE_BY_DELAY + 1)
LOST = slice(Fate.LOST_IN_TRANSIT, Fate.OVERFLOWED + 1)
SENT = slice(Fate.ON_TIME, Fate.NOT_SENT)


class History:
    """`fates` counts each node's blocks over its whole path, and `dropped` on its own link."""

    def __init__(self, nodes: int) -> None:
        self.fates = np.zeros((len(Fate), nodes), np.int64)
        self.dropped = {fate: np.zeros(nodes, np.int64) for fate in list(Fate)[LOST]}
        self.largest_bytes: dict[Topology, Counts] = {}
        """Each link's largest block, under each list of parents that has been in force."""
        self.steady_bytes = np.zeros(nodes, np.int64)
        self.varying_bytes = np.zeros(nodes, np.int64)
        self.varying_blocks = np.zeros(nodes, np.int64)

    @property
    def lasting_bytes(self) -> Floats:
        """Each link's heaviest load a block. Where lengths vary, a queue evens out their peaks."""
        mean_bytes = self.varying_bytes / np.maximum(self.varying_blocks, 1)
        lasting: Floats = np.maximum(self.steady_bytes, mean_bytes)
        return lasting


class LinkReport(BaseModel):
    """One flow of one AP or hub. on_time + late + lost is the number of blocks offered.

    Those three and the latencies are of the node's path to the CPU, and the rest of its own link.
    """

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)

    ap: int
    on_time: int
    late: int
    lost: int
    overflowed: int  # Those of the lost that found the queue full.
    utilisation: float | None  # Offered load over the rate; None with no limit or no traffic.
    latency_p50_s: float | None  # Over the blocks that arrived, late or not; None if none did.
    latency_p95_s: float | None
    latency_p99_s: float | None
    latency_max_s: float | None
    offered_bps: float | None = None  # Means over the run. Release 0.1.0 stored neither.
    carried_bps: float | None = None


# The top bits of a positive float64 rise with its value, so they serve as a logarithmic bin number.
# Keeping 7 of the 52 mantissa bits makes 128 bins an octave.
_DROPPED_BITS = 52 - 7
_SHORTEST_S = 2.0**-30
_LONGEST_S = 2.0**20
_FIRST_BIN, _LAST_BIN = np.array([_SHORTEST_S, _LONGEST_S]).view(np.int64) >> _DROPPED_BITS


class LatencyHistogram:
    """Latencies of many links in fixed memory. Percentiles are within 0.4%, from 1 ns to 10⁶ s."""

    def __init__(self, links: int) -> None:
        # Bins come first, so that the pages of bins that no link uses are never written.
        self._counts = np.zeros((_LAST_BIN - _FIRST_BIN + 1, links), np.int64)
        self._min_s = np.full(links, np.inf)
        self._max_s = np.full(links, -np.inf)

    def add(self, latency_s: NDArray[np.float64], arrived: NDArray[np.bool_]) -> None:
        """Count the latencies, shape (blocks, links), of the blocks that arrived."""
        links = len(self._min_s)
        cells = _bins(latency_s) * links + np.arange(links)
        np.add.at(self._counts.reshape(-1), cells[arrived], 1)
        self._min_s = np.minimum(self._min_s, latency_s.min(0, where=arrived, initial=np.inf))
        self._max_s = np.maximum(self._max_s, latency_s.max(0, where=arrived, initial=-np.inf))

    def percentile_s(self, link: int, percent: int) -> float | None:
        """Return the least latency that `percent` of the link's blocks kept to, if any arrived."""
        extremes_s = np.array([self._min_s[link], self._max_s[link]])
        if extremes_s[0] > extremes_s[1]:
            return None
        if percent == 100:
            return float(extremes_s[1])
        first, last = _bins(extremes_s)
        running = self._counts[first : last + 1, link].cumsum()
        found = _FIRST_BIN + first + np.searchsorted(100 * running, percent * running[-1])
        centre_s = np.int64((2 * found + 1) << (_DROPPED_BITS - 1)).view(np.float64)
        # This makes a constant latency exact.
        return float(np.clip(centre_s, *extremes_s))


def _bins(latency_s: NDArray[np.float64]) -> NDArray[np.int64]:
    bits = latency_s.clip(_SHORTEST_S, _LONGEST_S).view(np.int64)
    bins: NDArray[np.int64] = (bits >> _DROPPED_BITS) - _FIRST_BIN
    return bins

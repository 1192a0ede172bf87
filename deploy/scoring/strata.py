"""The sampling error of a sum over blocks whose distributions differ by a fixed schedule."""

from collections import defaultdict

import numpy as np

from radio.arrays import IntArray, RealArray

_MOST_STRATA = 1024


class Strata:
    """Groups blocks by the chances of the links, since only the spread within a group is random.

    `gains` (M, K) say how much each AP matters to each UE.
    """

    def __init__(self, gains: RealArray, size: int) -> None:
        self._gains = gains
        # Sums of [1, x] [1, x]ᵀ for each UE, which hold the count, the sum and the products.
        self._open: dict[bytes, RealArray] = {}
        self._closed: RealArray = np.zeros((gains.shape[1], size, size))

    def add(self, values: RealArray, chances: RealArray) -> None:
        """Add blocks' values (B, K, size), with the chance of each crossing of a link (B, C, M)."""
        groups = defaultdict(list)
        # A block that cannot arrive has no spread, and tells nothing of the others'.
        for block in np.flatnonzero(chances.prod(axis=1).sum(axis=1)):
            groups[chances[block].astype(np.float32).tobytes()].append(block)
        rows = np.dstack([np.ones(values.shape[:2]), values]).swapaxes(0, 1)
        for key, blocks in groups.items():
            if key not in self._open and len(self._open) == _MOST_STRATA:
                self.close()
            own = rows[:, blocks]
            self._open[key] = self._open.get(key, 0) + own.swapaxes(1, 2) @ own

    def close(self) -> None:
        """Keep the covariance so far, and free the groups' memory."""
        self._closed = self.covariance()
        self._open = {}

    def covariance(self) -> RealArray:
        """Return the covariance of the sum of all values, shape (K, size, size)."""
        if not self._open:
            return self._closed
        moments = np.array(list(self._open.values()))
        counts = moments[:, 0, 0, 0]
        means = moments[..., 0, 1:] / counts[:, None, None]
        scatter = moments[..., 1:, 1:] - moments[..., 1:, :1] * means[..., None, :]
        total: RealArray = np.tensordot(counts / np.maximum(counts - 1, 1), scatter, 1)
        # A block alone in its group is compared with the group most like it, which errs high.
        if (alone := np.flatnonzero(counts == 1)).size:
            chances = np.array([np.frombuffer(key, np.float32) for key in self._open], float)
            for ue, gains in enumerate(self._gains.T):
                nearest = _nearest(chances * np.resize(np.sqrt(gains), chances.shape[1]), alone)
                gaps = means[alone, ue] - means[nearest, ue]
                total[ue] += gaps.T * (counts / (counts + 1))[nearest] @ gaps
        return self._closed + total


def _nearest(points: RealArray, chosen: IntArray) -> IntArray:
    """For each chosen point, the nearest of the others."""
    distances = (points**2).sum(axis=1) - 2 * points[chosen] @ points.T
    distances[range(len(chosen)), chosen] = np.inf
    nearest: IntArray = distances.argmin(axis=1)
    return nearest

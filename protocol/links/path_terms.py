"""What is the same for all blocks that have one topology and one payload on each link."""

import numpy as np

from protocol.links.outcomes import Counts, Floats, Limits, Mask
from protocol.topology.graph import Topology

# A chance of 0 says that a block cannot arrive, so a long product must not underflow to it.
_LEAST_CHANCE = 1e-50


class PathTerms:
    """Each link's sending time, delay, jitter and loss, and their totals over each node's path.

    `sizes` are the bytes of one block on each link. An idle link adds nothing. Unless
    `idle` marks them, those are the links with no bytes.
    """

    def __init__(
        self, topology: Topology, sizes: Counts, limits: Limits, idle: Mask | None = None
    ) -> None:
        self.topology = topology
        self.sizes = sizes
        self.idle = sizes == 0 if idle is None else idle
        self.sending_s = 8 * sizes / limits.rate_bps
        delay_s, self.jitter_s, self.loss = (
            np.where(self.idle, 0, term) for term in (limits.delay_s, limits.jitter_s, limits.loss)
        )
        self.path_delay_s = topology.along(delay_s)
        self.path_unqueued_s = topology.along(delay_s + self.sending_s)
        self.path_jitter_s = topology.along(self.jitter_s)
        survival = np.maximum(topology.along(1 - self.loss, np.multiply), _LEAST_CHANCE)
        self._survival = survival * topology.along(self.loss < 1, np.logical_and)
        squares = topology.along(self.jitter_s**2)
        self._summed = np.flatnonzero(
            (topology.along(1.0 * (self.jitter_s > 0)) > 1) & (squares > 0)
        )
        equal_terms = self.path_jitter_s[self._summed] ** 2 / squares[self._summed]
        self._steepness = np.sqrt(2 * np.maximum(equal_terms, 1) - 1)

    def chances(self, slack_s: Floats) -> Floats:
        """Return the probability that no link loses a block, and that jitter fits in its slack.

        With x the slack over the most jitter, it fits with probability x for one uniform term. For
        a sum like that of n equal terms, xᵃ / (xᵃ + (1 - x)ᵃ) with a = √(2n - 1) is within 0.02.
        """
        most_s = self.path_jitter_s
        fits = np.divide(slack_s, most_s, out=1.0 * (slack_s >= 0), where=most_s > 0).clip(0, 1)
        if self._summed.size:
            x = fits[:, self._summed]
            below = x**self._steepness
            above = (1 - x) ** self._steepness
            fits[:, self._summed] = np.maximum(below / (below + above), _LEAST_CHANCE * (x > 0))
        chances: Floats = fits * self._survival
        return chances

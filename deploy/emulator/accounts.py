"""The bytes that crossed each link, added up from the meters of the CPU and the relays."""

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from protocol.messages import is_data
from protocol.meter import NO_BATCH, UNKNOWN_LINK, Meter, MeterRow, Way
from protocol.topology.graph import CPU, Topology


class Accounts:
    """Adds up the nodes' meters, link by link.

    A control message goes straight over its node's own socket. In a real network it would be
    relayed, so it counts on every link between that node and the CPU.
    """

    def __init__(self, topology: Topology) -> None:
        self._routes = topology
        self._by_link = Meter()
        self._by_node = Meter()

    def add(self, rows: Iterable[MeterRow], *, at_the_cpu: bool) -> None:
        for link, kind, way, _, *sizes in rows:
            is_control = at_the_cpu and link != UNKNOWN_LINK and not is_data(kind)
            meter = self._by_node if is_control else self._by_link
            meter.add(link, kind, way, NO_BATCH, *sizes)

    def reroute(self, routes: Topology) -> None:
        """Let control messages take these paths from now on."""
        if routes != self._routes:
            self.meter()
            self._routes = routes

    def meter(self) -> Meter:
        """Return the totals so far."""
        routes = self._routes
        totals: dict[tuple[str, Way], np.ndarray] = defaultdict(
            lambda: np.zeros((routes.nodes + 1, 3), np.int64)
        )
        for node, kind, way, _, *sizes in self._by_node.take():
            totals[kind, way][node] = sizes
        upward = routes.below(CPU)[::-1]
        for (kind, way), each_link in totals.items():
            for node in upward:
                each_link[routes.parents[node]] += each_link[node]
                if each_link[node, 0]:
                    self._by_link.add(node, kind, way, NO_BATCH, *each_link[node].tolist())
        return self._by_link

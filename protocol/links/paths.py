"""Sums and the like along every node's path to the CPU, in log2(depth) passes over all nodes."""

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from protocol.topology.graph import CPU

Values = TypeVar("Values", bound=NDArray[Any])


class Paths:
    """The last axis of all values has one entry for each node, which is also its link."""

    def __init__(self, parents: Sequence[int]) -> None:
        # Pass i pairs each node with its ancestor 2^i links up. A star needs no pass.
        self._passes = []
        ancestors = np.array(parents, np.int64)
        while (nodes := np.flatnonzero(ancestors != CPU)).size:
            self._passes.append((nodes, ancestors[nodes]))
            ancestors[nodes] = ancestors[ancestors[nodes]]

    def along(self, values: Values, combine: np.ufunc = np.add) -> Values:
        """Combine, for each node, the values of the links on its path."""
        for nodes, ancestors in self._passes:
            before, values = values, values.copy()
            values[..., nodes] = combine(before[..., nodes], before[..., ancestors])
        return values

    def largest_below(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return, for each link, the largest value of a node whose path crosses it."""
        values = values.copy()
        for nodes, ancestors in self._passes:
            np.maximum.at(values, ancestors, values[nodes])
        return values

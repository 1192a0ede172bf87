"""The planned parents of the APs and hubs, and what is left of them when nodes are lost."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal, TypeVar

import numpy as np
from numpy.typing import NDArray

Values = TypeVar("Values", bound=NDArray[Any])

CPU = -1
OnLoss = Literal["bypass", "cut"]


@dataclass(frozen=True)
class Topology:
    """The fronthaul's cabling: a tree of APs and hubs, with the CPU at its root.

    `parents` has one id for each of the `aps` APs, and then for each hub. It has no cycle. A link
    has the id of the node at its far end from the CPU. An AP that is `asleep` has turned its
    antennas off, and takes part as a hub does.
    """

    parents: tuple[int, ...]
    aps: int
    on_loss: OnLoss = "bypass"
    asleep: tuple[int, ...] = ()

    @property
    def nodes(self) -> int:
        return len(self.parents)

    @cached_property
    def children(self) -> dict[int, list[int]]:
        """The children of the CPU, and of each node that has any."""
        children: dict[int, list[int]] = {}
        for node, parent in enumerate(self.parents):
            children.setdefault(parent, []).append(node)
        return children

    @cached_property
    def without_antennas(self) -> frozenset[int]:
        """The hubs, and the APs that are asleep."""
        return frozenset((*self.asleep, *range(self.aps, self.nodes)))

    @property
    def is_star(self) -> bool:
        return len(self.children) == 1

    def relays(self, node: int) -> bool:
        """Return whether a node has a link to another node, and not only one to the CPU."""
        return self.parents[node] != CPU or node in self.children

    def below(self, node: int) -> list[int]:
        """Return a node's descendants, or all nodes for the CPU, each after its parent."""
        found = list(self.children.get(node, ()))
        for descendant in found:
            found += self.children.get(descendant, ())
        return found

    def along(self, values: Values, combine: np.ufunc = np.add) -> Values:
        """Combine, for each node, the values (..., nodes) of the links on its path to the CPU."""
        for nodes, ancestors in self._ancestor_passes:
            before = values
            values = values.copy()
            values[..., nodes] = combine(before[..., nodes], before[..., ancestors])
        return values

    def largest_below(self, values: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return, for each link, the largest value of a node whose path crosses it."""
        values = values.copy()
        for nodes, ancestors in self._ancestor_passes:
            np.maximum.at(values, ancestors, values[nodes])
        return values

    @cached_property
    def _ancestor_passes(self) -> list[tuple[NDArray[np.intp], NDArray[np.int64]]]:
        """Pass i pairs each node with its ancestor 2^i links up, so log2(depth) passes will do."""
        passes = []
        ancestors = np.array(self.parents, np.int64)
        while (nodes := np.flatnonzero(ancestors != CPU)).size:
            passes.append((nodes, ancestors[nodes]))
            ancestors[nodes] = ancestors[ancestors[nodes]]
        return passes

    def bypassing(self, present: Collection[int]) -> "Topology":
        """Return the topology in which every node hangs on its nearest ancestor that is present."""
        parents = list(self.parents)
        for node in self.below(CPU):
            if (parent := parents[node]) != CPU and parent not in present:
                parents[node] = parents[parent]
        return Topology(tuple(parents), self.aps, self.on_loss, self.asleep)

    def repaired(self, present: Collection[int]) -> dict[int, int]:
        """Return the parent of each present node that can still reach the CPU."""
        mended = self.bypassing(present) if self.on_loss == "bypass" else self
        parents: dict[int, int] = {}
        for node in mended.below(CPU):
            if node in present and ((parent := mended.parents[node]) == CPU or parent in parents):
                parents[node] = parent
        return dict(sorted(parents.items()))

    def aps_among(self, present: Collection[int]) -> int:
        """Return how many of the present APs are awake, and can still reach the CPU."""
        reached = present if self.on_loss == "bypass" else self.repaired(present)
        return len(reached) - sum(node in reached for node in self.without_antennas)

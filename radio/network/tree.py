"""The fronthaul of one epoch, as the formulas see it."""

from collections.abc import Container, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from radio.arrays import BoolArray, IntArray

ROOT = -1
"""The CPU, in the place of a parent's row."""


@dataclass(frozen=True)
class Tree:
    """The links of one epoch, numbered like the rows of the design's arrays.

    There is a row for each node that is present: first the M APs that are awake, by rising id, and
    then the hubs and the sleeping APs, which the formulas take as hubs.
    `nodes` holds their ids, and `parents` the row of each one's parent. The link from a node to
    its parent has the node's row.

    `protocol.topology.graph.Topology` is the cabling, by id and with the lost nodes too. They are
    two classes because `radio` and `protocol` do not import each other.
    """

    nodes: IntArray
    parents: IntArray

    @classmethod
    def of(cls, parents: Mapping[int, int], without_antennas: Container[int] = ()) -> Self:
        """Return the tree in which each node, by id, has this parent."""
        nodes = sorted(parents, key=lambda node: (node in without_antennas, node))
        rows = {node: row for row, node in enumerate(nodes)} | {ROOT: ROOT}
        return cls(np.array(nodes, int), np.array([rows[parents[node]] for node in nodes], int))

    @classmethod
    def star(cls, aps: IntArray) -> Self:
        """Return the tree in which each of these APs, by id (M,), has its own link to the CPU."""
        return cls(aps, np.full(len(aps), ROOT))

    def __len__(self) -> int:
        return len(self.nodes)

    def is_star_of(self, aps: int) -> bool:
        """Return whether all M APs hang on the CPU. Hubs that have lost their APs may remain."""
        return bool((self.parents[:aps] == ROOT).all())

    @cached_property
    def rows(self) -> dict[int, int]:
        """The row of each node, by id."""
        return {node: row for row, node in enumerate(self.nodes.tolist())}

    @cached_property
    def children(self) -> list[list[int]]:
        """The rows of each row's children. The CPU's come last, so ROOT selects them."""
        children: list[list[int]] = [[] for _ in range(len(self) + 1)]
        for row, parent in enumerate(self.parents.tolist()):
            children[parent].append(row)
        return children

    @cached_property
    def levels(self) -> list[IntArray]:
        """The rows at each depth, from the CPU's children down."""
        levels = []
        level = self.children[ROOT]
        while level:
            levels.append(np.array(level))
            level = [child for row in level for child in self.children[row]]
        return levels

    @cached_property
    def upward(self) -> list[int]:
        """All rows, each after its children."""
        return [row for level in reversed(self.levels) for row in level.tolist()]

    @property
    def hops(self) -> IntArray:
        """The number of links between each node and the CPU, shape (nodes,)."""
        return self.along(np.ones(len(self), int))

    @cached_property
    def meeting_rows(self) -> IntArray:
        """The first row that lies on both of two nodes' paths, or ROOT, shape (nodes, nodes)."""
        rows = np.full((len(self), len(self)), ROOT)
        below = self.gathered(np.eye(len(self), dtype=bool))
        for row in reversed(self.upward):
            rows[np.ix_(below[row], below[row])] = row
        return rows

    def path_to_cpu(self, row: int) -> BoolArray:
        """Return whether each link lies between this node and the CPU, shape (nodes,)."""
        path = np.zeros(len(self), bool)
        while row != ROOT:
            path[row] = True
            row = self.parents[row]
        return path

    def paths_of(self, aps: int) -> IntArray:
        """Return `path_to_cpu` of all M APs as zeros and ones, shape (M, nodes)."""
        return self.gathered(np.eye(aps, dtype=np.int32)).T

    def along(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sum the links' values over each node's path to the CPU, (nodes, ...) in and out."""
        totals = values.copy()
        for level in self.levels[1:]:
            totals[level] += totals[self.parents[level]]
        return totals

    def gathered(self, values: NDArray[Any]) -> NDArray[Any]:
        """Sum the nodes' values over the subtree below each link, shape (nodes, ...).

        `values` is (nodes, ...), or (M, ...), for rows that are left out count as zero. A sum of
        booleans says whether any is true.
        """
        totals = np.zeros((len(self), *values.shape[1:]), values.dtype)
        totals[: len(values)] = values
        for level in reversed(self.levels[1:]):
            np.add.at(totals, self.parents[level], totals[level])
        return totals

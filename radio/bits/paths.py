"""The links that an AP's bytes cross."""

import numpy as np

from radio.arrays import BoolArray, IntArray
from radio.tree import ROOT, Tree


def path_to_cpu(tree: Tree, row: int) -> BoolArray:
    """Return whether each link lies between this node and the CPU."""
    path = np.zeros(len(tree), bool)
    while row != ROOT:
        path[row], row = True, tree.parents[row]
    return path


def hops_to_cpu(tree: Tree) -> IntArray:
    """Return the number of links between each node and the CPU."""
    return tree.along(np.ones(len(tree), int))

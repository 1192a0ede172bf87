"""Which worker gets which node."""

from collections import Counter

import pytest

from deploy.dask.hosts import placement
from protocol.topology.graph import Topology


def chains(*lengths):
    parents = []
    for length in lengths:
        parents += [-1, *range(len(parents), len(parents) + length - 1)]
    return parents


@pytest.mark.parametrize(
    ("parents", "workers", "loads", "crossings"),
    [
        ([-1] * 7, 3, [2, 2, 3], 0),
        (chains(10, 10, 10, 10), 2, [20, 20], 0),
        (chains(40), 4, [10] * 4, 3),
        (chains(2, 9, 3, 4), 2, [9, 9], 0),
        ([6, 7, 6, 7, 6, 7, -1, 6], 2, [4, 4], 1),
    ],
)
def test_few_links_cross_between_workers(parents, workers, loads, crossings):
    places = placement(Topology(tuple(parents), len(parents)), workers)
    assert sorted(Counter(places.values()).values()) == loads
    assert sum(p >= 0 and places[p] != places[n] for n, p in enumerate(parents)) == crossings

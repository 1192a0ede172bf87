"""The shapes, against brute force and their definitions."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import minimum_spanning_tree

from protocol.topology.graph import CPU, Topology
from protocol.topology.shapes import place_hubs, shortest_tree, stripes
from protocol.wording import name_aps, name_node

pytestmark = pytest.mark.filterwarnings("error")
quick = settings(max_examples=60)


@st.composite
def layouts(draw, most):
    """Points, a CPU and a count. A coarse grid makes points coincide and lengths tie."""
    size = draw(st.integers(1, most))
    side = draw(st.sampled_from([1, 2, 4, 1000]))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    *points, cpu = rng.integers(0, side, (size + 1, 2)) @ [0.1, 0.1j]
    return np.array(points), cpu, draw(st.integers(1, size))


def cable(points, cpu, parents):
    return np.abs(points - np.append(points, cpu)[parents]).sum(axis=-1)


def tree_of(parents, branches):
    tree = Topology(tuple(parents), len(parents))
    assert sorted(tree.below(CPU)) == list(range(len(parents)))
    assert len(tree.children[CPU]) == branches
    return tree


@quick
@given(layouts(5))
def test_the_tree_is_the_shortest_of_all_with_as_many_branches(layout):
    points, cpu, _ = layout
    size = len(points)
    every = np.array(list(itertools.product(range(-1, size), repeat=size)))
    ancestors = every
    for _ in range(size):
        ancestors = np.where(ancestors == CPU, CPU, np.take_along_axis(every, ancestors, 1))
    trees = every[(ancestors == CPU).all(axis=1)]
    for branches in range(1, size + 1):
        parents = shortest_tree(points, cpu, branches)
        tree_of(parents, branches)
        rivals = trees[(trees == CPU).sum(axis=1) == branches]
        assert cable(points, cpu, parents) == pytest.approx(cable(points, cpu, rivals).min())


@quick
@given(layouts(40))
def test_ties_never_break_the_tree(layout):
    tree_of(shortest_tree(*layout), layout[2])


@pytest.mark.parametrize("discount_m", [0, 100, 300])
def test_a_large_tree_is_scipys_when_the_cpus_links_are_discounted(discount_m):
    ends = np.random.default_rng(1).uniform(0, 1000, (201, 2)) @ [1, 1j]
    costs = np.triu(np.abs(ends[:, None] - ends) + 1000, 1)
    costs[:-1, -1] -= discount_m
    starts, stops = minimum_spanning_tree(costs).nonzero()
    parents = shortest_tree(ends[:-1], ends[-1], int((stops == 200).sum()))
    expected_m = np.abs(ends[starts] - ends[stops]).sum()
    assert cable(ends[:-1], ends[-1], parents) == pytest.approx(expected_m)


@quick
@given(layouts(20))
def test_stripes_are_even_chains_that_no_reversal_shortens(layout):
    points, cpu, branches = layout
    tree = tree_of(stripes(*layout), branches)
    assert all(len(children) == 1 for node, children in tree.children.items() if node != CPU)
    chains = [[head, *tree.below(head)] for head in tree.children[CPU]]
    assert np.ptp([len(chain) for chain in chains]) <= 1
    for chain in chains:
        length = np.abs(np.diff(points[chain], prepend=cpu)).sum()
        for i, j in itertools.combinations(range(len(chain) + 1), 2):
            rival = chain[:i] + chain[i:j][::-1] + chain[j:]
            assert np.abs(np.diff(points[rival], prepend=cpu)).sum() > length - 1e-6


def test_stripes_follow_streets_even_across_the_angle_of_pi():
    points = np.array([-2 - 0.1j, 2j, -1 + 0.1j, 1j, -3, 3j])
    assert stripes(points, 0, 2) == [2, 3, CPU, CPU, 0, 1]


@quick
@given(layouts(40))
def test_each_hub_is_amid_its_points_and_nearest_to_them(layout):
    points, _, count = layout
    hubs, owners = place_hubs(points, count)
    assert set(owners) == set(range(count))
    assert hubs == pytest.approx([points[owners == hub].mean() for hub in range(count)])
    distances = np.abs(points[:, None] - hubs)
    assert np.abs(points - hubs[owners]) == pytest.approx(distances.min(axis=1), abs=1e-8)


def test_each_building_gets_a_hub():
    buildings = np.repeat([0, 500, 900j], [30, 2, 5])
    _, owners = place_hubs(buildings + np.random.default_rng(1).uniform(0, 50, 37), 3)
    assert len(set(zip(buildings, owners, strict=True))) == 3


def test_hubs_are_named_as_hubs():
    assert (name_node(3, 40), name_node(40, 40), name_node(0, 1)) == ("AP 3", "hub 40", "AP 0")
    assert name_aps([3, 40], 40) == "AP 3 and hub 40"
    assert name_aps([1, 2], 2) == "AP 1 and hub 2"
    assert name_aps(range(5), 3) == "all 3 APs and hubs 3 and 4"

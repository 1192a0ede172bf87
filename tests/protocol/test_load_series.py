"""The series of a flow's load, against a table with a row for every block."""

from itertools import groupby, pairwise

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol.load_series import LoadSeries, Stretch, most_stretches

levels = st.tuples(st.integers(0, 3), st.integers(0, 3))
tables = st.lists(st.tuples(levels, st.integers(1, 6)), min_size=1, max_size=25).map(
    lambda runs: np.array([level for level, blocks in runs for _ in range(blocks)], float)
)


def batches(table, size):
    """Cut the blocks into batches of one load. Link 0 ends at the CPU."""
    for _, alike in groupby(range(len(table)), key=lambda block: table[block].tolist()):
        run = list(alike)
        for first in run[::size]:
            blocks = range(first, min(first + size, run[-1] + 1))
            each_link = table[blocks].sum(axis=0)
            yield Stretch(blocks, each_link, each_link[0])


def series_of(batches, most):
    series = LoadSeries(most)
    for batch in batches:
        series.add(batch)
    return [(s.blocks, s.each_link.tolist(), s.at_cpu, s.is_averaged) for s in series.stretches()]


@given(tables, st.integers(1, 4), st.integers(2, 30))
def test_each_stretch_has_the_bytes_of_its_blocks_and_says_if_they_differ(table, size, most):
    stretches = series_of(batches(table, size), most)
    assert [block for blocks, *_ in stretches for block in blocks] == list(range(len(table)))
    for blocks, each_link, at_cpu, is_averaged in stretches:
        assert (each_link, at_cpu) == (table[blocks].sum(axis=0).tolist(), table[blocks, 0].sum())
        assert is_averaged == (table[blocks] != table[blocks.start]).any()
    changes = sum((before != after).any() for before, after in pairwise(table))
    assert len(stretches) == min(changes + 1, most)


@given(tables, st.integers(2, 8), st.randoms())
def test_neither_the_size_of_the_batches_nor_their_order_matters(table, most, random):
    shuffled = list(batches(table, 1))
    random.shuffle(shuffled)
    assert series_of(shuffled, most) == series_of(batches(table, 4), most)


def test_a_short_outage_keeps_its_place_among_many_small_changes():
    table = 1000.0 + np.random.default_rng(0).integers(0, 10, (2000, 2))
    table[700:703, 1] = 0
    stretches = series_of(batches(table, 1), most=10)
    assert [blocks for blocks, each_link, *_ in stretches if not each_link[1]] == [range(700, 703)]


def test_a_missing_batch_leaves_a_gap_until_it_comes():
    first, second, third = batches(np.ones((6, 2)), 2)
    series = LoadSeries(most=5)
    series.add(first)
    series.add(third)
    assert [stretch.blocks for stretch in series.stretches()] == [range(2), range(4, 6)]
    series.add(second)
    assert [stretch.blocks for stretch in series.stretches()] == [range(6)]


def test_a_link_that_moves_to_the_cpu_starts_a_stretch():
    each_link = np.array([4.0, 4.0])
    moved = [Stretch(range(2), each_link, 4), Stretch(range(2, 4), each_link, 8)]
    assert [at_cpu for _, _, at_cpu, _ in series_of(moved, most=5)] == [4, 8]


@pytest.mark.parametrize(("links", "most"), [(1, 500), (100, 500), (1000, 50), (9000, 10)])
def test_the_limit_is_as_the_manual_states(links, most):
    assert most_stretches(links) == most

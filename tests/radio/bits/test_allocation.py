from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from cellfree import Scenario
from deploy.analysis.network import build_network
from deploy.analysis.plan import make_plan
from radio.bits.fusion import Streams
from radio.bits.greedy import greedy_widths
from radio.bits.objective import Objective
from radio.network.tree import ROOT, Tree
from radio.prediction.moments import closed_form_moments
from tests.radio.bits.fronthaul import (
    ROW_BYTES,
    allocate_streams,
    budget_of,
    chain,
    fits,
    paths,
    random_streams,
    random_tree,
    rates,
)

BUDGETS = st.builds(
    budget_of,
    st.none() | st.integers(0, 900),
    st.none() | st.integers(0, 4000),
    st.sampled_from([0, 30]),
)


def literal_greedy(streams, serving, tree, budget):
    widths = np.zeros((len(tree), serving.shape[1]), int)
    value = 0
    while True:
        trials = [widths + step.reshape(widths.shape) for step in np.eye(widths.size, dtype=int)]
        trials = [t for t in trials if t.max() <= 10 and fits(ROW_BYTES[t].sum(axis=1), budget)]
        values = [rates(streams, serving, tree, trial).sum() for trial in trials]
        if max(values, default=0) <= value + 1e-12:
            return widths
        widths = trials[np.argmax(values)]
        value = max(values)


def equal_widths(serving, tree, budget):
    carried = paths(tree)[:, : len(serving)] @ serving
    each = [carried * width for width in range(11)]
    return [widths for widths in each if fits(ROW_BYTES[widths].sum(axis=1), budget)][-1]


@cache
def default_network(seed):
    plan = make_plan(build_network(Scenario(seed=seed)), np.arange(40), 0)
    moments = closed_form_moments(plan.csi, plan.equalizer, plan.csi.statistics)
    return Streams.of(moments, plan.csi.data_powers_w), plan.design.serving


@pytest.mark.slow
@settings(max_examples=60)
@given(st.integers(0, 999), st.integers(1, 7), st.integers(0, 2), st.integers(1, 4), BUDGETS)
def test_widths_fit_the_budget_and_the_tree_and_are_no_worse_than_equal(
    seed, aps, hubs, ues, budget
):
    random = np.random.default_rng(seed)
    streams = random_streams(random, aps, ues)
    tree = random_tree(random, aps + hubs)
    serving, alive = random.random((2, aps, ues)) < 0.8
    streams = Streams(streams.gains * alive[..., None], streams.noise * alive)
    with np.errstate(over="raise", invalid="raise", divide="raise"):
        widths = allocate_streams(streams, serving, tree, budget)
    serving &= alive

    assert fits(ROW_BYTES[widths].sum(axis=1), budget)
    crosses = paths(tree)[:, :aps]
    heard = serving & ~(crosses.T @ (widths == 0))
    assert_array_equal(widths > 0, crosses @ heard)
    ours, equal = (
        rates(streams, serving, tree, each)
        for each in (widths, equal_widths(serving, tree, budget))
    )
    assert ours.sum() >= equal.sum() - 1e-6
    assert (ours > 0).sum() >= (equal > 0).sum()


@pytest.mark.parametrize(
    "budget", [budget_of(total=900), budget_of(link=220), budget_of(260, 800, overhead=30)]
)
def test_on_a_star_it_is_at_least_as_good_as_the_literal_greedy(budget):
    random = np.random.default_rng(0)
    streams = random_streams(random, 5, 3)
    serving = random.random((5, 3)) < 0.8
    case = streams, serving, Tree.star(np.arange(5))
    expected = literal_greedy(*case, budget)
    assert_array_equal(greedy_widths(streams, serving, budget, Objective()), expected)
    widths = allocate_streams(*case, budget)
    assert rates(*case, widths).sum() >= rates(*case, expected).sum() - 1e-6


def test_a_far_ap_gets_its_whole_path_where_the_greedy_stops_short():
    streams = Streams(np.ones((4, 1, 1), complex), np.array([[10], [10], [10], [0.01]]))
    case = streams, np.array([[True], [False], [False], [True]]), chain(4)
    budget = budget_of(total=4 * ROW_BYTES[5])
    assert not literal_greedy(*case, budget)[1:].any()
    assert_array_equal(allocate_streams(*case, budget), 5)


@pytest.mark.slow
@pytest.mark.parametrize("limits", [(2100, None), (None, 42_000), (1100, 42_000)])
@pytest.mark.parametrize("tree", [chain(40), random_tree(np.random.default_rng(0), 40)])
def test_on_trees_of_the_default_network_it_beats_equal_widths(tree, limits):
    case = (*default_network(1), tree)
    budget = budget_of(*limits)
    ours = rates(*case, allocate_streams(*case, budget))
    assert ours.mean() > 1.05 * rates(*case, equal_widths(*case[1:], budget)).mean()
    assert ours.all()


@pytest.mark.parametrize("tree", [chain(40), Tree.star(np.arange(40))])
def test_one_row_for_each_ue_serves_them_all_and_less_than_a_row_serves_none(tree):
    case = (*default_network(1), tree)
    widths = allocate_streams(*case, budget_of(total=10 * ROW_BYTES[1]))
    assert_array_equal(widths[tree.parents == ROOT].sum(axis=0), 1)
    assert allocate_streams(*case, budget_of(link=ROW_BYTES[1])).any()
    assert not allocate_streams(*case, budget_of(link=ROW_BYTES[1], overhead=1)).any()


@pytest.mark.parametrize(
    "tree", [Tree.star(np.arange(6)), Tree.of({n: n // 2 - 1 for n in range(6)})]
)
def test_the_last_digits_do_not_decide_between_identical_aps(tree):
    gains = np.tile(0.2 + np.eye(3, dtype=complex), (6, 1, 1))
    results = []
    for seed in range(4):
        jitter = 1 + 1e-14 * np.random.default_rng(seed).normal(size=(6, 3))
        streams = Streams(gains * jitter[..., None], 0.3 * jitter[::-1])
        results.append(allocate_streams(streams, jitter > 0, tree, budget_of(330, 1500)))
    assert_array_equal(results[1:], results[:-1])


@pytest.mark.parametrize(
    ("limits", "expected"),
    [((None, 400), 4.35), ((None, 800), 4.59), ((8, None), 4.10), ((16, None), 4.48)],
)
def test_three_default_layouts_reach_the_se_of_the_literal_greedy(limits, expected):
    budget = budget_of(*limits, row_bytes=range(11))
    star = Tree.star(np.arange(40))
    cases = [(*default_network(seed), star) for seed in range(3)]
    se = 199 / 200 * np.mean([rates(*case, allocate_streams(*case, budget)) for case in cases])
    assert expected - 0.005 <= se <= expected + 0.02


@pytest.mark.parametrize(
    ("tree", "noise", "expected"),
    [
        (Tree.star(np.arange(3)), [3, 1, 2], [0, 1, 0]),
        (Tree.of({0: ROOT, 1: 0, 2: ROOT}), [3, 1, 2], [0, 0, 1]),
        (Tree.of({0: ROOT, 1: 0, 2: ROOT}), [2, 1, 3], [1, 0, 0]),
    ],
)
def test_a_weak_ue_gets_one_row_from_the_clearest_of_its_nearest_aps(tree, noise, expected):
    # UE 0 would gladly take every byte at AP 0, and UE 1 is 60 dB below the noise.
    gains = np.tile(np.eye(2, dtype=complex), (3, 1, 1))
    streams = Streams(gains, np.array([[1e-6] * 3, 1e6 * np.array(noise)]).T)
    serving = np.array([[True, True], [False, True], [False, True]])
    widths = allocate_streams(streams, serving, tree, budget_of(total=ROW_BYTES[[1, 4]].sum()))
    assert_array_equal(widths.T, [[4, 0, 0], expected])


def test_interference_counts_against_an_aps_clarity():
    # For the weak UE 1, AP 1 has the least noise, but hears UE 0 far more strongly than that.
    gains = np.tile(np.eye(2, dtype=complex), (3, 1, 1))
    gains[1, 1, 0] = 1e4
    streams = Streams(gains, np.array([[1e-6] * 3, [3e6, 1e6, 2e6]]).T)
    serving = np.array([[True, True], [False, True], [False, True]])
    budget = budget_of(total=ROW_BYTES[[1, 4]].sum())
    widths = allocate_streams(streams, serving, Tree.star(np.arange(3)), budget)
    assert_array_equal(widths.T, [[4, 0, 0], [0, 0, 1]])

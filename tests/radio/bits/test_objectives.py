"""The three objectives, and the allocation of streams that serves each."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from radio.bits.knapsack import best_mixture
from radio.bits.objective import Objective
from radio.network.tree import Tree
from radio.power.solvers import max_min_factors, max_min_sensitivities
from radio.prediction.sinr import Couplings
from tests.radio.bits.fronthaul import (
    ROW_BYTES,
    allocate_streams,
    budget_of,
    chain,
    fits,
    random_streams,
    random_tree,
    rates,
)

VALUES = {"sum_se": np.mean, "fair": lambda each: np.prod(each) ** (1 / len(each)), "max_min": min}


@pytest.mark.parametrize(("name", "value"), [("sum_se", 2.5), ("fair", 4), ("max_min", 2)])
def test_serving_one_more_ue_comes_before_the_value(name, value):
    objective = Objective(name)
    merit = objective.merit(np.array([2.0, 0, 8, 0]))
    assert (merit.served, merit.value) == (2, pytest.approx(value))
    assert objective.merit(np.array([0.1, 0.1, 0.1, 0])) > merit


@settings(max_examples=30)
@given(st.integers(0, 999), st.sampled_from(list(VALUES)), st.integers(400, 2000))
def test_a_mixture_within_a_total_budget_is_the_best_of_all(seed, name, total):
    random = np.random.default_rng(seed)
    widths = random.integers(1, 5, (5, 2, 3))
    widths[0] = 1
    each_rate = np.sqrt(widths * random.uniform(1, 9, (2, 3))).sum(axis=1)
    budget = budget_of(total=total)

    def value(chosen):
        return VALUES[name](each_rate[chosen, range(3)])

    mixtures = [list(chosen) for chosen in product(range(5), repeat=3)]
    fitting = [one for one in mixtures if ROW_BYTES[widths[one, :, range(3)]].sum() <= total]
    found = best_mixture(widths, each_rate, 0, budget, Objective(name))
    chosen = [(widths[..., ue] == found[:, ue]).all(axis=1).argmax() for ue in range(3)]
    assert chosen in fitting
    assert value(chosen) == pytest.approx(max(map(value, fitting)), rel=1e-6)


@pytest.mark.parametrize("name", VALUES)
@pytest.mark.parametrize("limits", [(None, 520), (270, None)])
@pytest.mark.parametrize("tree", [Tree.star(np.arange(3)), chain(3)])
def test_it_is_within_2_percent_of_an_exhaustive_search(tree, limits, name):
    streams = random_streams(np.random.default_rng(1), 3, 2)
    case = streams, np.ones((3, 2), bool), tree
    budget = budget_of(*limits)
    columns = np.array(list(product(range(6), repeat=3)))
    each_rate = np.array([rates(*case, np.column_stack([one, one])) for one in columns])
    loads = ROW_BYTES[columns][:, None] + ROW_BYTES[columns]
    allowed = (loads.max(axis=2) <= budget.link_limit) & (loads.sum(axis=2) <= budget.total_limit)
    pairs = np.array(
        [each_rate[:, 0][np.nonzero(allowed)[0]], each_rate[:, 1][np.nonzero(allowed)[1]]]
    )
    best = max(map(VALUES[name], pairs.T[(pairs > 0).all(axis=0)]))
    assert VALUES[name](rates(*case, allocate_streams(*case, budget, name))) >= 0.98 * best


@pytest.mark.slow
@settings(max_examples=25)
@given(
    st.integers(0, 999), st.sampled_from(list(VALUES)), st.integers(900, 3000), st.integers(1, 300)
)
def test_the_objective_does_not_fall_by_2_percent_as_a_total_budget_rises(seed, name, total, more):
    random = np.random.default_rng(seed)
    case = random_streams(random, 6, 3), np.ones((6, 3), bool), random_tree(random, 7)
    values = []
    for budget in budget_of(total=total), budget_of(total=total + more):
        widths = allocate_streams(*case, budget, name)
        assert fits(ROW_BYTES[widths].sum(axis=1), budget)
        values.append(VALUES[name](rates(*case, widths)))
    assert values[1] >= 0.98 * values[0] > 0


def test_the_sum_does_not_fall_when_the_budget_first_serves_a_far_ue():
    streams = random_streams(np.random.default_rng(0), 6, 2)
    serving = np.zeros((6, 2), bool)
    serving[0, 0] = serving[5, 1] = True
    case = streams, serving, chain(6)
    short, enough = (
        rates(*case, allocate_streams(*case, budget_of(total=rows * ROW_BYTES[1])))
        for rows in (6, 7)
    )
    assert (short > 0).tolist() == [True, False]
    assert enough.all()
    assert enough.sum() > short.sum()


def test_the_common_sinr_follows_each_ues_own_by_its_share():
    random = np.random.default_rng(0)
    wanted, noise = random.uniform(1, 5, (2, 4))
    interference = random.uniform(0, 0.3, (4, 4))

    def equalised(gains):
        couplings = Couplings(wanted * gains, interference, noise)
        factors = max_min_factors(couplings, np.eye(4))
        return factors, couplings.sinr(factors).min()

    factors, common = equalised(1)
    at_those_powers = Couplings(wanted * factors, interference * factors, noise)
    expected = [(equalised(1 + 1e-4 * unit)[1] / common - 1) / 1e-4 for unit in np.eye(4)]
    assert max_min_sensitivities(at_those_powers, factors.argmax()) == pytest.approx(
        expected, abs=1e-3
    )

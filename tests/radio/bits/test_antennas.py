from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from radio.bits.antenna_prices import antenna_grams
from radio.bits.antennas import AntennaModel
from radio.bits.objective import Objective
from radio.network.tree import Tree
from tests.radio.bits.fronthaul import RHO, ROW_BYTES, budget_of, chain, fits, paths, random_tree
from tests.radio.networks import ESTIMATORS, assert_mean, random_csi, simulate


def objective(grams, widths, serving=None):
    """The number of UEs that are heard, and the sum of their rates, each from its own APs."""
    ues = grams.shape[-1]
    rates = []
    for ue in range(ues):
        own = [grams[ap, w] for ap, w in enumerate(widths) if serving is None or serving[ap, ue]]
        rates.append(-np.log(np.linalg.inv(np.eye(ues) + sum(own))[ue, ue].real))
    return sum(rate > 1e-7 for rate in rates), sum(rates)


class FixedChannels(AntennaModel):
    """Channels that do not fade, so that each draw's gram is the mean."""

    def _drawn_gram(self, ap, rho):
        return self.grams[ap, RHO.tolist().index(rho)]


def allocate_antennas(grams, serving, tree, budget, objective="sum_se"):
    budget = replace(budget, widths_at_an_ap=1)
    return FixedChannels(grams, None, None, serving, tree).allocate(budget, Objective(objective))[
        :, 0
    ]


def allowed(widths, tree, budget):
    return fits(paths(tree)[:, : len(widths)] @ ROW_BYTES[list(widths)], budget)


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_grams_equal_the_mean_over_draws(estimator):
    csi = random_csi(aps=2, ues=3, estimator=estimator)
    powers = csi.data_powers_w
    statistics = csi.statistics
    each_ue = np.abs(statistics.mean) ** 2 + np.diagonal(statistics.covariance, 0, 2, 3).real
    received = np.array([np.diag(1 + powers @ one_ap) for one_ap in each_ue])
    scaled = simulate(csi, 10_000)[2] * np.sqrt(powers)[:, None]
    grams = antenna_grams(csi, RHO[:3])
    assert not grams[:, 0].any()
    for width, rho in enumerate(RHO[1:3], 1):
        inverse = np.linalg.inv(csi.error_and_noise + rho / (1 - rho) * received)
        assert_mean(scaled.conj() @ inverse @ scaled.swapaxes(2, 3), grams[:, width])


@settings(max_examples=50)
@given(
    st.integers(0, 999),
    st.integers(1, 6),
    st.integers(0, 2),
    st.none() | st.integers(0, 900),
    st.none() | st.integers(0, 3000),
    st.sampled_from([0, 30]),
)
def test_widths_fit_and_are_no_worse_than_equal(seed, aps, hubs, link, total, overhead):
    random = np.random.default_rng(seed)
    budget = budget_of(link, total, overhead)
    tree = random_tree(random, aps + hubs)
    alive = random.random(aps) < 0.8
    grams = antenna_grams(random_csi(seed, aps, estimator="mmse"), RHO)
    grams[~alive] = 0
    serving = random.random((aps, grams.shape[-1])) < random.choice([0.4, 1])
    widths = allocate_antennas(grams, serving, tree, budget)
    busy = serving.any(axis=1) & alive
    assert allowed(widths, tree, budget)
    assert not widths[~busy].any()
    equal = max(width for width in range(11) if allowed(busy * width, tree, budget))
    heard, rates = objective(grams, busy * equal, serving)
    assert objective(grams, widths, serving) >= (heard, rates - 1e-6)


@pytest.mark.parametrize("limits", [(None, 450), (330, None), (330, 600)])
@pytest.mark.parametrize("tree", [Tree.star(np.arange(3)), chain(3)])
def test_it_is_close_to_an_exhaustive_search(tree, limits):
    grams = antenna_grams(random_csi(estimator="mmse"), RHO)
    budget = budget_of(*limits)
    every = [widths for widths in product(range(9), repeat=3) if allowed(widths, tree, budget)]
    widths = allocate_antennas(grams, np.ones((3, grams.shape[-1]), bool), tree, budget)
    assert objective(grams, widths)[1] >= 0.9 * max(objective(grams, each)[1] for each in every)


def test_the_last_digits_do_not_decide_between_identical_aps():
    grams = antenna_grams(random_csi(aps=1, estimator="mmse"), RHO)
    case = np.ones((6, grams.shape[-1]), bool), Tree.star(np.arange(6)), budget_of(total=750)
    jitters = 1 + 1e-14 * np.random.default_rng(0).normal(size=(4, 6, 1, 1, 1))
    results = [allocate_antennas(grams * jitter, *case) for jitter in jitters]
    assert_array_equal(results[1:], results[:-1])


def lone_antennas(snrs):
    """The grams of APs that each hear their UEs, with these SNRs (M, K), on separate antennas."""
    snrs = np.array(snrs)[:, None]
    rho = RHO[:, None]
    return (snrs * (1 - rho) / (1 + rho * snrs))[..., None] * np.eye(snrs.shape[-1])


@pytest.mark.parametrize(
    ("snrs", "total", "expected"),
    [
        # The far AP is a little stronger, but each of its bytes is paid for three times.
        ([[100], [0], [120]], ROW_BYTES[6], [6, 0, 0]),
        # UE 1 gets its one bit, although a third and a fourth would give UE 0 far more.
        ([[1e4, 0], [0, 0.01], [0, 0.01]], ROW_BYTES[2] + 2 * ROW_BYTES[1], [2, 1, 0]),
        # No bit is worth anything, so the nearest AP gets the least.
        ([[0], [1e-12], [1e-11]], 10_000, [0, 1, 0]),
    ],
)
def test_the_widths_on_a_chain_are_those_worked_out_by_hand(snrs, total, expected):
    case = lone_antennas(snrs), np.array(snrs) > 0, chain(3), budget_of(total=total)
    assert_array_equal(allocate_antennas(*case), expected)

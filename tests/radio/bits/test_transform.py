"""The KLT of raw samples, the widths of its rows, and rounded pilots, against literal formulas."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

from radio.bits.antenna_prices import antenna_grams
from radio.bits.antennas import AntennaModel
from radio.bits.objective import Objective
from radio.bits.transform import RowModel, klt_matrices
from radio.combining.rounded_samples import RoundedSamples
from radio.network.tree import Tree
from radio.phy.estimators import Estimates
from radio.schemes.table import load_scheme
from tests.radio.bits.fronthaul import RHO, ROW_BYTES, budget_of, chain, fits, paths, random_tree
from tests.radio.networks import assert_mean, everyone, gaussian, random_csi, simulate

PILOT_BYTES = 20


def drawn(csi, count=30):
    """Draws of F, (D, M, N, K)."""
    return simulate(csi, count)[2].swapaxes(2, 3) * np.sqrt(csi.data_powers_w)


def dense_rates(channels, noise, rho, serving):
    """log(1 + SINR) by one solve over all rows of each UE's APs. `rho` is (M, N)."""
    ues = channels.shape[-1]
    errors = np.empty((len(channels), ues))
    for draw, ue in np.ndindex(errors.shape):
        rows = channels[draw].reshape(-1, ues)
        covariance = rows @ rows.conj().T + block_diag(*noise)
        sent = ((rho < 1) & serving[:, [ue]]).ravel()
        covariance = covariance[np.ix_(sent, sent)]
        excess = rho.ravel()[sent] / (1 - rho.ravel()[sent])
        covariance += np.diag(excess * np.diag(covariance))
        errors[draw, ue] = (
            1 - np.vdot(rows[sent, ue], np.linalg.solve(covariance, rows[sent, ue])).real
        )
    return -np.log(errors.mean(axis=0))


def row_model(csi, serving, tree):
    channels = drawn(csi)
    transforms = klt_matrices(channels, csi.error_and_noise, serving)
    return RowModel.of(transforms @ channels, serving, tree)


def row_budget(antennas, link=None, total=None):
    return replace(budget_of(link, total), widths_at_an_ap=antennas, pilot_bytes=PILOT_BYTES)


def loads(widths, tree):
    each_ap = ROW_BYTES[widths].sum(axis=1) + PILOT_BYTES * widths.any(axis=1)
    return paths(tree)[:, : len(widths)] @ each_ap


def test_the_transform_whitens_and_orders_its_rows_by_what_the_cpu_needs():
    csi = random_csi(antennas=3, estimator="mmse")
    channels = drawn(csi)
    noise = csi.error_and_noise
    transforms = klt_matrices(channels, noise, everyone(csi))
    inverse = np.linalg.inv(block_diag(*noise))
    stacked = channels.reshape(len(channels), -1, 4)
    errors = np.array([np.linalg.inv(np.eye(4) + f.conj().T @ inverse @ f) for f in stacked])
    weighting = errors @ np.diag(1 / np.diag(errors.mean(axis=0))) @ errors
    for ap, transform in enumerate(transforms):
        assert_allclose(transform @ noise[ap] @ transform.conj().T, np.eye(3), atol=1e-10)
        rows = transform @ channels[:, ap]
        need = (rows @ weighting @ rows.conj().swapaxes(1, 2)).mean(axis=0)
        assert_allclose(need, np.diag(np.sort(np.diag(need).real)[::-1]), atol=1e-10)


def test_both_models_give_the_rates_of_a_dense_solve_with_clusters():
    csi = random_csi(aps=4, estimator="mmse")
    random = np.random.default_rng(0)
    serving = random.random((4, 4)) < 0.7
    star = Tree.star(np.arange(4))
    widths = np.array([[3, 0], [1, 2], [0, 0], [5, 1]])
    rows = row_model(csi, serving, star)
    white = [np.eye(2)] * 4
    expected = dense_rates(rows.rows.reshape(-1, 4, 2, 4), white, RHO[widths], serving)
    assert_allclose(rows.rates(widths, row_budget(2)), expected)
    antennas = AntennaModel(antenna_grams(csi, RHO), drawn(csi), csi.error_and_noise, serving, star)
    expected = dense_rates(drawn(csi), csi.error_and_noise, RHO[widths[:, [0, 0]]], serving)
    assert_allclose(antennas.rates(widths[:, :1], row_budget(1)), expected)


@settings(max_examples=25)
@given(
    st.integers(0, 999),
    st.integers(1, 5),
    st.none() | st.integers(0, 900),
    st.none() | st.integers(0, 3000),
    st.sampled_from(["sum_se", "fair", "max_min"]),
)
def test_the_rows_widths_fit_and_are_no_worse_than_equal(seed, aps, link, total, name):
    random = np.random.default_rng(seed)
    csi = random_csi(seed, aps, estimator="mmse")
    serving = random.random((aps, 4)) < random.choice([0.5, 1])
    tree = random_tree(random, aps + 1)
    model = row_model(csi, serving, tree)
    budget = row_budget(2, link, total)
    objective = Objective(name)
    with np.errstate(over="raise", invalid="raise"):
        widths = model.allocate(budget, objective)
    assert fits(loads(widths, tree), budget)
    busy = np.repeat(serving.any(axis=1, keepdims=True), 2, axis=1)
    assert not widths[~busy].any()
    equal = busy * max(width for width in range(11) if fits(loads(busy * width, tree), budget))
    assert objective.merit(model.rates(widths, budget)) >= objective.merit(
        model.rates(equal, budget)
    )


@pytest.mark.parametrize("limits", [(None, 480), (260, None)])
@pytest.mark.parametrize("tree", [Tree.star(np.arange(2)), chain(2)])
def test_the_rows_widths_are_within_2_percent_of_an_exhaustive_search(tree, limits):
    csi = random_csi(aps=2, ues=3, estimator="mmse")
    model = row_model(csi, everyone(csi), tree)
    budget = row_budget(2, *limits)
    every = (np.reshape(widths, (2, 2)) for widths in product(range(6), repeat=4))
    best = max(model.rates(each, budget).sum() for each in every if fits(loads(each, tree), budget))
    assert model.rates(model.allocate(budget, Objective()), budget).sum() >= 0.98 * best


@pytest.mark.parametrize("scheme", ["centralized_mmse", "p_mmse"])
def test_the_combiners_are_mmse_over_the_rows_that_are_sent(scheme):
    csi = random_csi(estimator="mmse")
    _, centred, estimates = simulate(csi, 1)
    transforms = gaussian(np.random.default_rng(1), 3, 2, 2)
    rho = np.array([[0.1, 1], [0.01, 0.3], [1, 1]])
    heard = np.ones((1, 3), bool)
    rounded = RoundedSamples(rho, transforms)
    found = load_scheme(scheme).combiners(
        csi, Estimates(centred, estimates), everyone(csi), heard, rounded
    )
    sent = rho.ravel() < 1
    matrix = block_diag(*transforms)[sent]
    rows = matrix @ estimates[0].swapaxes(1, 2).reshape(6, 4)
    covariance = (rows * csi.data_powers_w) @ rows.conj().T
    covariance += matrix @ block_diag(*csi.error_and_noise) @ matrix.conj().T
    covariance += np.diag(np.diag(covariance) * rho.ravel()[sent] / (1 - rho.ravel()[sent]))
    expected = np.zeros((6, 4), complex)
    expected[sent] = np.linalg.solve(covariance, rows * csi.data_powers_w)
    assert_allclose(found[0].swapaxes(1, 2).reshape(6, 4), expected, atol=1e-10)


def test_the_estimate_from_rounded_pilots_is_mmse_and_knows_its_error():
    csi = random_csi(aps=1, estimator="mmse")
    share = 0.2
    rounded = csi.with_rounded_pilots(share)
    channels, centred, _ = simulate(csi, 40_000)
    pilots = csi.pilots
    sample_power = np.mean(np.abs(channels) ** 2, axis=(0, 1, 3)) @ pilots.powers_w + 1
    noise = gaussian(np.random.default_rng(1), len(channels), 1, pilots.length, 2)
    centred = (
        centred + np.sqrt(pilots.length * share * sample_power) * noise[:, :, pilots.assignment]
    )
    errors = channels - csi.statistics.mean - (rounded.estimator @ centred[..., None])[..., 0]
    assert_mean(errors[..., None] * errors[..., None, :].conj(), rounded.errors)
    assert_mean(errors[..., None] * centred[..., None, :].conj(), 0)
    assert (np.einsum("mkii->k", rounded.errors - csi.errors).real > 0).all()

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from radio.bits import fusion
from radio.bits.fusion import Streams, quantisation_noise, quantised_weights
from radio.design.weights import lsfd_weights
from radio.prediction.moments import closed_form_moments
from tests.radio.bits.fronthaul import (
    RHO,
    dense_covariances,
    dense_weights,
    paths,
    random_streams,
    random_tree,
)
from tests.radio.networks import assert_mean, gaussian, random_csi


def case(seed, aps=6, hubs=2, ues=3):
    random = np.random.default_rng(seed)
    serving = random.random((aps, ues)) < 0.8
    distortions = random.choice([0, *RHO[:6]], (aps + hubs, ues))
    return random_streams(random, aps, ues), serving, random_tree(random, aps + hubs), distortions


@settings(max_examples=50)
@given(st.integers(0, 999), st.integers(1, 8), st.integers(0, 3), st.integers(1, 4))
def test_weights_and_noise_equal_the_dense_formulas(seed, aps, hubs, ues):
    streams, serving, tree, distortions = case(seed, aps, hubs, ues)
    expected = dense_weights(streams, serving, tree, distortions)
    for method in fusion.weights_all_at_once, fusion.weights_relay_by_relay:
        weights = method(streams, serving, tree, distortions)
        assert_allclose(weights, expected, atol=1e-10)
        assert not weights[expected == 0].any()
    weights *= gaussian(np.random.default_rng(seed), aps, ues)
    for ue, noise in enumerate(quantisation_noise(streams, weights, tree, distortions)):
        _, added = dense_covariances(streams, tree, distortions[:, ue], ue)
        assert_allclose(noise, weights[:, ue].conj() @ added @ weights[:, ue], atol=1e-12)


def test_without_distortion_the_weights_are_those_of_lsfd():
    csi = random_csi(aps=6, ues=3)
    moments = closed_form_moments(csi, None, csi.statistics)
    _, serving, tree, distortions = case(0)
    powers = csi.data_powers_w
    weights = quantised_weights(Streams.of(moments, powers), serving, tree, 0 * distortions)
    assert_allclose(weights, lsfd_weights(moments, powers, serving), atol=1e-12)


def test_chunks_of_ues_change_nothing(monkeypatch):
    streams, serving, tree, distortions = case(1)
    weights = quantised_weights(streams, serving, tree, distortions)
    noise = quantisation_noise(streams, weights, tree, distortions)
    monkeypatch.setattr(fusion, "_NUMBERS_IN_A_CHUNK", 1)
    assert_allclose(quantised_weights(streams, serving, tree, distortions), weights)
    assert_allclose(quantisation_noise(streams, weights, tree, distortions), noise)


def test_noise_equals_that_of_sums_relayed_through_noisy_links():
    streams, serving, tree, distortions = case(2)
    distortions = distortions.clip(max=RHO[1])
    weights = quantised_weights(streams, serving, tree, distortions)
    random = np.random.default_rng(0)
    count = 20_000
    soft = np.einsum("mkl,sl->msk", streams.gains, gaussian(random, count, 3))
    soft += np.sqrt(streams.noise)[:, None] * gaussian(random, *soft.shape)
    sums = np.zeros((len(tree) + 1, count, 3), complex)
    sums[:6] = weights.conj()[:, None] * soft
    clean = sums.sum(axis=0)
    for link in np.argsort(paths(tree).sum(axis=1)):
        rho = distortions[link]
        carried = (np.abs(sums[link]) ** 2).mean(axis=0)
        error = np.sqrt(rho / (1 - rho) * carried) * gaussian(random, count, 3)
        sums[tree.parents[link]] += sums[link] + error
    expected = quantisation_noise(streams, weights, tree, distortions)
    assert_mean(np.abs(sums[-1] - clean) ** 2, expected)

"""An unknown LoS phase: its draws, its closed forms, and the designs that are best for it."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

from radio.channel.statistics import LinkStatistics
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import mmse_matrices
from radio.prediction.moments import Draws, closed_form_moments
from radio.runtime.generators import Purpose
from radio.schemes.affine import optimal_affine
from radio.schemes.obe import optimal_bilinear
from tests.dense import outer, vec
from tests.radio.networks import (
    ESTIMATORS,
    assert_mean,
    everyone,
    gaussian,
    random_csi,
    uplink_sinr,
)

SEEDS = st.integers(0, 2**32)


def unphased(csi, los_factor=1):
    links = LinkStatistics(los_factor * csi.statistics.mean, csi.statistics.covariance)
    return replace(csi, statistics=links.with_phase(unknown=True))


def networks(**fixed):
    sizes = {name: st.integers(1, 4) for name in ("aps", "ues", "antennas", "tau_p")}
    return st.builds(
        random_csi, seed=SEEDS, estimator=st.sampled_from(ESTIMATORS), **sizes, **fixed
    )


def simulated(csi, count):
    """Channels and despread pilots, each (S, M, K, N), drawn without the product's code."""
    random = np.random.default_rng(1)
    links = csi.statistics
    pilots = csi.pilots
    aps, ues, antennas = links.los.shape
    roots = np.linalg.cholesky(links.scattering)
    white = gaussian(random, count, aps, ues, antennas)
    turns = np.exp(2j * np.pi * random.random((count, aps, ues, 1)))
    channels = turns * links.los + np.einsum("mkij,smkj->smki", roots, white)
    noise = np.sqrt(pilots.length) * gaussian(random, count, aps, pilots.length, antennas)
    sent = (pilots.assignment[:, None] == pilots.assignment) * np.sqrt(pilots.powers_w)
    return channels, pilots.length * sent @ channels + noise[:, :, pilots.assignment]


def test_the_closed_form_is_the_mean_over_fading_and_phases():
    csi = unphased(random_csi(2, aps=2), 3)
    random = np.random.default_rng(0)
    equalizer = Equalizer(gaussian(random, 2, 4, 2, 2), gaussian(random, 2, 4, 2))
    moments = closed_form_moments(csi, equalizer, csi.statistics)
    channels, despread = simulated(csi, 40_000)
    combiners = equalizer.offsets + np.einsum("mkij,smkj->smki", equalizer.matrices, despread)
    products = np.einsum("smki,smli->smkl", combiners.conj(), channels)
    assert_mean(products, moments.mean)
    assert_mean(abs(products - moments.mean) ** 2, moments.variance)
    assert_mean((abs(combiners) ** 2).sum(-1), moments.norm)


def test_the_phase_is_uniform_and_new_for_each_link_and_block():
    csi = random_csi(aps=2, ues=2)
    links = LinkStatistics(csi.statistics.mean, 0 * csi.statistics.covariance)
    draws = Draws(1, 1, Purpose.TRAINING)
    unknown = links.with_phase(unknown=True)
    channels = draws.channels_and_pilots(unknown, csi.pilots, np.arange(2), range(5000))[0]
    turns = channels / links.mean
    np.testing.assert_allclose(turns[..., 0], turns[..., 1])
    turns = turns[..., 0].reshape(-1, 4)
    np.testing.assert_allclose(abs(turns), 1)
    for values in turns, turns**2, turns[1:] / turns[:-1], turns[:, 1:] / turns[:, :1]:
        assert_mean(values, 0)
    later = draws.channels_and_pilots(unknown[1], csi.pilots, 1, range(70, 80))[0]
    np.testing.assert_allclose(later, channels[70:80, 1])


def dense_sinr(csi, k, aps):
    """The best SINR of v = T y over these APs, by Kronecker products and one dense solve."""
    links = csi.statistics
    pilots = csi.pilots
    q = csi.data_powers_w
    p = pilots.powers_w
    tau = pilots.length
    identity = np.eye(links.los.shape[-1])
    sharing = np.flatnonzero(pilots.assignment == pilots.assignment[k])
    total = links.scattering + np.einsum("mki,mkj->mkij", links.los, links.los.conj())
    blocks = []
    for m in aps:
        psi = sum(p[j] * tau * total[m, j] for j in sharing) + identity
        steady = sum(q[j] * p[j] * tau**2 * outer(vec(outer(links.los[m, j]))) for j in sharing)
        blocks.append(tau * np.kron(psi.T, np.tensordot(q, total[m], 1) + identity) - steady)
    means = {
        j: np.concatenate([vec(total[m, j]) for m in aps]) * p[j] ** 0.5 * tau for j in sharing
    }
    matrix = block_diag(*blocks) + sum(q[j] * outer(means[j]) for j in sharing if j != k)
    return q[k] * np.vdot(means[k], np.linalg.solve(matrix, means[k])).real


@pytest.mark.parametrize("design", [optimal_affine, optimal_bilinear])
def test_both_designs_reach_the_dense_optimum_over_each_cluster(design):
    csi = unphased(random_csi(5, aps=4, ues=5, antennas=3), 4)
    serving = np.add.outer(range(4), range(5)) % 3 > 0
    expected = [dense_sinr(csi, k, np.flatnonzero(aps)) for k, aps in enumerate(serving.T)]
    equalizer = design(csi, serving)
    assert not equalizer.matrices[~serving].any()
    np.testing.assert_allclose(uplink_sinr(csi, equalizer), expected, rtol=1e-9)


@given(networks(), st.sampled_from([optimal_affine, optimal_bilinear]), st.integers(1, 4), SEEDS)
def test_no_perturbation_improves_a_design(csi, design, rank, seed):
    random = np.random.default_rng(seed)
    matrices = csi.estimator
    estimator = matrices[..., :rank] @ gaussian(random, *matrices.shape)[..., :rank, :]
    csi = unphased(replace(csi, estimator=estimator), 3)
    best = design(csi, everyone(csi))
    sinr = uplink_sinr(csi, best)
    size = abs(best.matrices).max(axis=(2, 3), keepdims=True)
    change = size * gaussian(random, *matrices.shape)
    shift = size[..., 0] * gaussian(random, *matrices.shape[:3])
    for step in (1e-3, -1e-3, 0.3):
        offsets = None if best.offsets is None else best.offsets + step * shift
        other = uplink_sinr(csi, Equalizer(best.matrices + step * change, offsets))
        assert (other <= sinr * (1 + 1e-8)).all()


@given(networks(rician=st.just(False)), st.sampled_from([optimal_affine, optimal_bilinear]))
def test_an_unknown_phase_changes_no_design_under_rayleigh_fading(csi, design):
    known, unknown = (
        uplink_sinr(each, design(each, everyone(each))) for each in (csi, unphased(csi))
    )
    np.testing.assert_allclose(unknown, known, rtol=1e-8)


def test_a_design_that_takes_the_channel_for_gaussian_does_worse():
    csi = unphased(random_csi(3, aps=4, antennas=3, tau_p=1), 10)
    links = LinkStatistics(csi.statistics.mean, csi.statistics.covariance)
    csi = replace(csi, estimator=mmse_matrices(links, csi.pilots))
    naive, best = (
        uplink_sinr(csi, optimal_bilinear(each, everyone(each)))
        for each in (replace(csi, statistics=links), csi)
    )
    assert (naive < best).all()

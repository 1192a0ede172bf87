from dataclasses import replace

import numpy as np
import pytest

from benchmarks.dense import dense_obe
from radio.channel.propagation import local_scattering
from radio.channel.statistics import LinkStatistics
from radio.phy.estimators import mmse_matrices
from radio.schemes import obe
from radio.schemes.affine import optimal_affine
from radio.schemes.obe import optimal_bilinear
from radio.schemes.optimal.whitening import whitened_estimate
from tests.dense import theorem_2
from tests.radio.networks import (
    ESTIMATORS,
    assert_mean,
    everyone,
    gaussian,
    random_csi,
    simulate,
    uplink_sinr,
)

SIZES = [(3, 4, 2, 2), (4, 5, 3, 1), (2, 3, 4, 5), (1, 3, 2, 2), (3, 1, 2, 1), (3, 4, 1, 2)]
CLUSTERS = np.array([[1, 0, 1, 0], [1, 1, 0, 0], [0, 1, 0, 0]], bool)


def assert_equals_theorem_2(csi, serving):
    dense, sinr = theorem_2(csi, serving)
    equalizer = optimal_bilinear(csi, serving)
    # By Sherman and Morrison, this factor turns the paper's W into the linear MMSE one.
    factor = np.sqrt(csi.data_powers_w) / (1 + sinr)
    expected = dense * factor[:, None, None]
    np.testing.assert_allclose(equalizer.matrices, expected, atol=1e-9 * np.abs(expected).max())
    np.testing.assert_allclose(uplink_sinr(csi, equalizer), sinr, rtol=1e-9)


@pytest.mark.parametrize("rician", [True, False])
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("size", SIZES, ids=str)
def test_structured_design_equals_the_dense_solve(size, estimator, rician):
    csi = random_csi(1, *size, estimator, rician)
    assert_equals_theorem_2(csi, everyone(csi))


@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_design_is_optimal_for_each_cluster(estimator):
    assert_equals_theorem_2(random_csi(estimator=estimator), CLUSTERS)


def test_design_does_not_depend_on_its_chunks(monkeypatch):
    monkeypatch.setattr(obe, "_ELEMENTS_IN_A_CHUNK", 1)
    assert_equals_theorem_2(random_csi(), CLUSTERS)


@pytest.mark.parametrize("size", SIZES, ids=str)
def test_the_benchmarks_baseline_equals_the_literal_solve(size):
    csi = random_csi(2, *size)
    literal, _ = theorem_2(csi)
    np.testing.assert_allclose(dense_obe(csi), literal, atol=1e-9 * np.abs(literal).max())


def test_affine_design_for_a_cluster_is_the_design_of_those_aps_alone():
    csi = random_csi()
    equalizer = optimal_affine(csi, CLUSTERS)
    assert not equalizer.matrices[~CLUSTERS].any()
    assert not equalizer.offsets[~CLUSTERS].any()
    for ue in range(3):
        aps = np.flatnonzero(CLUSTERS[:, ue])
        alone = optimal_affine(csi[aps], everyone(csi[aps]))
        np.testing.assert_allclose(equalizer.matrices[aps, ue], alone.matrices[:, ue])
        np.testing.assert_allclose(equalizer.offsets[aps, ue], alone.offsets[:, ue])


def test_the_affine_estimates_error_is_orthogonal_to_all_that_it_could_use():
    csi = random_csi()
    random = np.random.default_rng(9)
    equalizer = optimal_affine(csi, everyone(csi))
    channels, centred, _ = simulate(csi, 40_000)
    symbols = gaussian(random, 40_000, 4)
    received = np.einsum("smki,sk->smi", channels, symbols * np.sqrt(csi.data_powers_w))
    received += gaussian(random, *received.shape)
    combiners = equalizer.offsets + np.einsum("mkij,smkj->smki", equalizer.matrices, centred)
    errors = symbols - np.einsum("smki,smi->sk", combiners.conj(), received)
    regressors = np.concatenate([np.ones_like(centred[..., :1]), centred], axis=-1)
    assert_mean(np.einsum("sk,smkj,smi->smkij", errors, regressors, received.conj()), 0)


def test_only_the_row_space_of_a_singular_estimator_matters():
    csi = random_csi(antennas=3, rician=False)
    rank_one = csi.estimator[..., :1] @ csi.estimator[..., :1, :]
    row_alone = np.zeros_like(rank_one)
    row_alone[..., 0, :] = csi.estimator[..., 0, :]
    first, second, full = (
        uplink_sinr(one, optimal_bilinear(one, everyone(one)))
        for one in (
            replace(csi, estimator=matrices) for matrices in (rank_one, row_alone, csi.estimator)
        )
    )
    np.testing.assert_allclose(first, second, rtol=1e-9)
    assert (first < full).all()


def degenerate(kind):
    csi = random_csi(antennas=16 if kind == "narrow" else 3)
    mean = csi.statistics.mean.copy()
    covariance = csi.statistics.covariance.copy()
    if kind == "no_scattering":
        covariance[:] = 0
    elif kind == "rank_one":
        covariance = mean[..., :, None] * mean[..., None, :].conj()
    elif kind == "narrow":
        covariance = local_scattering(np.angle(mean[..., 0]), np.radians(2), 16)
    else:
        dead = np.s_[:, 1] if kind == "dead_ue" else np.s_[1]
        mean[dead] = 0
        covariance[dead] = 0
    statistics = LinkStatistics(mean, covariance)
    estimator = mmse_matrices(statistics, csi.pilots)
    return replace(csi, statistics=statistics, estimator=estimator)


@pytest.mark.parametrize("kind", ["no_scattering", "rank_one", "narrow", "dead_ue", "dead_ap"])
def test_degenerate_links_keep_the_order_of_the_schemes(kind):
    csi = degenerate(kind)
    with np.errstate(all="raise", under="ignore"):
        obe, affine = (
            uplink_sinr(csi, design(csi, everyone(csi)))
            for design in (optimal_bilinear, optimal_affine)
        )
    assert (uplink_sinr(csi, None) <= obe).all()
    assert (obe <= affine * (1 + 1e-9)).all()
    assert (affine == 0).tolist() == [False, kind == "dead_ue", False, False]
    if kind == "no_scattering":
        np.testing.assert_allclose(obe, affine)


@pytest.mark.parametrize(("smallest", "rank"), [(1, 3), (1e-6, 3), (1e-8, 2), (0, 2)])
def test_whitening_drops_only_directions_under_the_cutoff(smallest, rank):
    left, _, right = np.linalg.svd(
        gaussian(np.random.default_rng(0), 50, 3, 4), full_matrices=False
    )
    factors = left * [1, 0.5, smallest] @ right
    transform, rows = whitened_estimate(factors)
    np.testing.assert_allclose(transform @ factors, rows, atol=1e-9)
    projector = right[:, :rank].conj().swapaxes(1, 2) @ right[:, :rank]
    np.testing.assert_allclose(rows.conj().swapaxes(1, 2) @ rows, projector, atol=1e-9)

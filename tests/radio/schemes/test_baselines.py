"""The baselines against their formulas, written out literally."""

import numpy as np
import pytest
from scipy.linalg import block_diag

from radio.combining.regularized import regularized_combiners
from radio.design.weights import lsfd_weights
from radio.phy.estimators import Estimates
from radio.prediction.moments import closed_form_moments
from radio.schemes.centralized_mmse import centralized_mmse
from radio.schemes.lmmse import LocalMmse
from radio.schemes.lrzf import LocalRzf
from radio.schemes.obe_local import LocalObe
from tests.dense import theorem_2
from tests.radio.networks import (
    ESTIMATORS,
    everyone,
    gaussian,
    random_csi,
    simulate,
    sinr_of,
    uplink_sinr,
)

CLUSTERS = np.array([[1, 0, 1, 0], [1, 1, 1, 0], [0, 1, 0, 0]], bool)
# Many blocks of few antennas take another route to the inverse.
shapes = pytest.mark.parametrize(("blocks", "antennas"), [(3, 4), (130, 1), (130, 4), (130, 6)])


def mmse_formula(estimates, powers_w, error_and_noise):
    matrix = error_and_noise + sum(
        p * np.outer(g, g.conj()) for p, g in zip(powers_w, estimates, strict=True)
    )
    return (np.linalg.inv(matrix) @ estimates.T * powers_w).T


@shapes
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_local_mmse(estimator, blocks, antennas):
    csi = random_csi(aps=1, ues=5, antennas=antennas, estimator=estimator)
    _, centred, estimates = (part[:, 0] for part in simulate(csi, blocks))
    combiners = LocalMmse().combine(csi[0], None, Estimates(centred, estimates))
    settings = csi.data_powers_w, csi.error_and_noise[0]
    np.testing.assert_allclose(combiners, [mmse_formula(block, *settings) for block in estimates])


@shapes
def test_local_rzf(blocks, antennas):
    csi = random_csi(aps=1, ues=5, antennas=antennas)
    _, centred, estimates = (part[:, 0] for part in simulate(csi, blocks))
    combiners = LocalRzf().combine(csi[0], None, Estimates(centred, estimates))
    for block, result in zip(estimates, combiners, strict=True):
        G = block.T
        expected = G @ np.linalg.inv(G.conj().T @ G + np.diag(1 / csi.data_powers_w))
        np.testing.assert_allclose(result.T, expected)


@pytest.mark.parametrize("blocks", [3, 130])
@pytest.mark.parametrize("snr_db", [40, 80, 100])
def test_local_combiners_lose_no_more_than_the_condition_number_allows(snr_db, blocks):
    snr = 10 ** (snr_db / 10)
    estimates = np.sqrt(snr) * gaussian(np.random.default_rng(0), blocks, 1, 4)
    energies = (np.abs(estimates) ** 2).sum(-1, keepdims=True)
    combiners = regularized_combiners(estimates, np.ones(1), np.eye(4, dtype=complex))
    errors = np.linalg.norm(combiners * (1 + energies) - estimates, axis=-1, keepdims=True)
    assert (errors <= 4 * np.finfo(float).eps * energies * np.sqrt(energies)).all()


@pytest.mark.parametrize("serving", [np.ones((3, 4), bool), CLUSTERS], ids=["all", "clusters"])
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_centralized_mmse_over_the_aps_that_serve_and_were_heard(estimator, serving):
    csi = random_csi(estimator=estimator)
    _, centred, estimates = simulate(csi, 4)
    heard = np.array([[1, 1, 1], [1, 0, 1], [0, 0, 1], [0, 0, 0]], bool)
    expected = np.zeros_like(estimates)
    for block, ue in np.ndindex(4, 4):
        aps = np.flatnonzero(serving[:, ue] & heard[block])
        if len(aps):
            stacked = np.hstack(estimates[block, aps])
            regularizer = block_diag(*csi.error_and_noise[aps])
            combiners = mmse_formula(stacked, csi.data_powers_w, regularizer)
            expected[block, aps, ue] = combiners[ue].reshape(-1, 2)
    result = centralized_mmse(csi, Estimates(centred, estimates), serving, heard)
    np.testing.assert_allclose(result, expected, atol=1e-12)


@pytest.mark.parametrize("serving", [np.ones((3, 4), bool), CLUSTERS], ids=["all", "clusters"])
def test_lsfd_maximises_the_rayleigh_quotient_over_the_aps(serving):
    csi = random_csi()
    moments = closed_form_moments(csi, None, csi.statistics)
    p = csi.data_powers_w
    weights = lsfd_weights(moments, p, serving)
    assert not weights[~serving].any()
    for ue in np.flatnonzero(serving.any(axis=0)):
        mean = moments.mean[serving[:, ue], ue]
        variance = moments.variance[serving[:, ue], ue]
        matrix = np.diag(moments.norm[serving[:, ue], ue]) + sum(
            p[j] * (np.outer(mean[:, j], mean[:, j].conj()) * (j != ue) + np.diag(variance[:, j]))
            for j in range(4)
        )
        best = np.linalg.solve(matrix, mean[:, ue])
        sinr = p[ue] * np.vdot(mean[:, ue], best).real
        assert sinr_of(moments, p, weights)[ue] == pytest.approx(sinr, rel=1e-10)
        np.testing.assert_allclose(weights[serving[:, ue], ue], best * np.sqrt(p[ue]) / (1 + sinr))


def test_lsfd_has_nothing_to_add_to_obe():
    csi = random_csi()
    equalizer = LocalObe().design(csi, everyone(csi))
    moments = closed_form_moments(csi, equalizer, csi.statistics)
    weights = lsfd_weights(moments, csi.data_powers_w, everyone(csi))
    np.testing.assert_allclose(weights, 1)


def test_local_obe_is_theorem_2_for_one_ap():
    csi = random_csi()
    equalizer = LocalObe().design_alone(csi[1])
    _, sinr = theorem_2(csi[1:2])
    np.testing.assert_allclose(uplink_sinr(csi[1:2], equalizer[None]), sinr)

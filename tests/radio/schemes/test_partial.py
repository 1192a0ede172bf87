"""The textbook's scalable schemes and the ergodic bound, against their formulas written out."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from radio.combining.rounded_samples import RoundedSamples
from radio.network.clusters import ClusterRule
from radio.phy.estimators import Estimates
from radio.schemes.families.centralized_sums import block_sinr
from radio.schemes.table import load_scheme
from tests.dense import outer
from tests.radio.networks import gaussian, random_csi, simulate

SERVING = np.array([[1, 1, 0, 0, 0], [0, 1, 1, 0, 0], [0, 0, 1, 1, 0], [1, 1, 0, 0, 0]], bool)
KNOWLEDGE = random_csi(7, aps=4, ues=5, estimator="mmse")
Q = KNOWLEDGE.data_powers_w
ESTIMATES = Estimates(*simulate(KNOWLEDGE, 2)[1:])
LINKS = KNOWLEDGE.statistics
PILOTS = KNOWLEDGE.pilots
ERRORS = LINKS.covariance - (
    np.sqrt(PILOTS.powers_w)[:, None, None] * PILOTS.length * KNOWLEDGE.estimator @ LINKS.covariance
)


def quantisation_noise(block, m, rho):
    received = sum(Q[j] * (outer(ESTIMATES.channels[block, m, j]) + ERRORS[m, j]) for j in range(5))
    return rho / (1 - rho) * np.diag(np.diag(received) + 1)


@pytest.mark.parametrize("rho", [None, 0.1])
@pytest.mark.parametrize("scheme", ["p_mmse", "p_rzf"])
def test_partial_combiners_sum_over_the_ues_with_an_ap_in_common(scheme, rho):
    heard = np.array([[True] * 4, [False, True, True, True]])
    rounded = rho and RoundedSamples(np.full((4, 2), rho))
    found = load_scheme(scheme).combiners(KNOWLEDGE, ESTIMATES, SERVING, heard, rounded)
    expected = np.zeros_like(found)
    for block, k in np.ndindex(2, 4):
        aps = np.flatnonzero(SERVING[:, k] & heard[block])
        g = [ESTIMATES.channels[block, aps, j].ravel() for j in range(5)]
        matrix = np.eye(2 * len(aps)) + block_diag(
            *(quantisation_noise(block, m, rho or 0) for m in aps)
        )
        for j in np.flatnonzero((SERVING & SERVING[:, [k]]).any(axis=0)):
            matrix += Q[j] * (outer(g[j]) + (scheme == "p_mmse") * block_diag(*ERRORS[aps, j]))
        expected[block, aps, k] = Q[k] * np.linalg.solve(matrix, g[k]).reshape(-1, 2)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_lp_mmse_sums_over_the_ues_that_the_ap_serves():
    own = Estimates(ESTIMATES.innovations[:, 1], ESTIMATES.channels[:, 1])
    found = load_scheme("lp_mmse").combine(replace(KNOWLEDGE, serving=SERVING)[1], None, own)
    for g, combiners in zip(own.channels, found, strict=True):
        matrix = np.eye(2) + sum(Q[j] * (outer(g[j]) + ERRORS[1, j]) for j in (1, 2))
        expected = np.linalg.solve(matrix, g.T * Q * SERVING[1]).T
        np.testing.assert_allclose(combiners, expected, atol=1e-12)


@pytest.mark.parametrize("rho", [0, 0.1])
def test_a_blocks_sinr_counts_errors_noise_and_quantisation(rho):
    combiners = gaussian(np.random.default_rng(0), 2, 4, 5, 2)
    rounded = RoundedSamples(np.full((4, 2), rho))
    found = block_sinr(KNOWLEDGE, ESTIMATES.channels, combiners, rounded)
    for block, k in np.ndindex(2, 5):
        v = combiners[block, :, k].ravel()
        each = [Q[j] * abs(np.vdot(v, ESTIMATES.channels[block, :, j])) ** 2 for j in range(5)]
        noise = [
            np.tensordot(Q, ERRORS[m], 1) + quantisation_noise(block, m, rho) for m in range(4)
        ]
        rest = sum(each) - each[k] + np.vdot(v, (block_diag(*noise) + np.eye(8)) @ v).real
        assert found[block, k] == pytest.approx(each[k] / rest)


def test_dcc_keeps_each_ues_strongest_ap_and_serves_no_dead_link():
    gains = np.array([[9, 8, 1, 0], [5, 6, 2, 0], [7, 0, 0, 0.0]])
    serving = ClusterRule(rule="dcc").serving(gains, np.arange(3), np.array([0, 0, 1, 2]))
    assert serving.tolist() == [[1, 1, 1, 0], [0, 1, 1, 0], [1, 0, 0, 0]]

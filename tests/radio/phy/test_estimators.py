import numpy as np
import pytest

from cellfree import analyze
from radio.channel.statistics import estimated_statistics, sample_statistics
from radio.phy.learning import Learning
from radio.runtime.generators import BlockGenerator, Purpose
from tests.radio.networks import (
    ESTIMATORS,
    assert_mean,
    gaussian,
    interface_of,
    random_csi,
    simulate,
)
from tests.support import small


def outer(left, right):
    return left[..., :, None] * right[..., None, :].conj()


def test_estimates_follow_equation_1():
    csi = random_csi()
    pilots = csi.pilots
    mean = csi.statistics.mean
    despread = gaussian(np.random.default_rng(0), 5, 3, 2, 2)
    estimates = csi.estimate(despread).channels
    for block, m, k in np.ndindex(5, 3, 4):
        sharing = pilots.assignment == pilots.assignment[k]
        expected_pilot = 2 * np.sqrt(pilots.powers_w[sharing]) @ mean[m, sharing]
        centred = despread[block, m, pilots.assignment[k]] - expected_pilot
        expected = mean[m, k] + csi.estimator[m, k] @ centred
        np.testing.assert_allclose(estimates[block, m, k], expected)


def test_the_mmse_error_is_orthogonal_to_the_pilots():
    channels, centred, estimates = simulate(random_csi(estimator="mmse"), 20_000)
    assert_mean(outer(channels - estimates, centred), 0)


def test_the_gls_error_is_independent_of_the_ues_own_channel():
    csi = random_csi(estimator="gls")
    channels, _, estimates = simulate(csi, 20_000)
    assert_mean(outer(channels - estimates, channels - csi.statistics.mean), 0)


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
def test_error_covariance_equals_the_papers_formula_and_the_simulation(estimator):
    csi = random_csi(estimator=estimator)
    pilots = csi.pilots
    R = csi.statistics.covariance
    A = csi.estimator
    p = pilots.powers_w
    expected = np.tile(np.eye(2, dtype=complex), (3, 1, 1))
    for m, k in np.ndindex(3, 4):
        psi = np.eye(2) + sum(2 * p[j] * R[m, j] for j in np.flatnonzero(pilots.shared[k]))
        a = A[m, k]
        r = R[m, k]
        amplitude = 2 * np.sqrt(p[k])
        error = r - amplitude * r @ a.conj().T - amplitude * a @ r + 2 * a @ psi @ a.conj().T
        expected[m] += csi.data_powers_w[k] * error
    np.testing.assert_allclose(csi.error_and_noise, expected)
    channels, _, estimates = simulate(csi, 20_000)
    errors = outer(channels - estimates, channels - estimates)
    assert_mean(np.einsum("k,smkij->smij", csi.data_powers_w, errors), expected - np.eye(2))


def test_sample_statistics_divide_by_the_number_of_samples():
    samples = gaussian(np.random.default_rng(0), 6, 1, 3)
    statistics = sample_statistics(samples)
    np.testing.assert_allclose(statistics.mean, samples.mean(axis=0))
    np.testing.assert_allclose(statistics.covariance[0], np.cov(samples[:, 0].T, bias=True))


def estimated(truth, seed, observations, shrinkage, noise):
    rng = BlockGenerator(seed, Purpose.OBSERVATIONS)
    return estimated_statistics(
        truth, np.full(4, noise), observations=observations, shrinkage=shrinkage, rng=rng
    )


@pytest.mark.parametrize("shrinkage", [0, 0.4])
def test_estimated_statistics_are_unbiased_but_for_the_shrinkage(shrinkage):
    truth = random_csi(spread_db=0).statistics[0]
    # The noise is too weak for any eigenvalue to be clipped.
    trials = [estimated(truth, seed, 30, shrinkage, noise=0.01) for seed in range(500)]
    assert_mean(np.array([one.mean for one in trials]), truth.mean)
    expected = truth.covariance * np.where(np.eye(2), 1, 1 - shrinkage)
    assert_mean(np.array([one.covariance for one in trials]), expected)


def test_observations_have_a_pilots_noise_and_are_new_at_each_ap_and_step():
    csi = random_csi(antennas=1, tau_p=3, spread_db=0)
    truth = csi.statistics[0]
    pilots = csi.pilots
    errors = []
    for seed in range(500):
        learning = Learning(seed, "mmse", "estimated", observations=2, shrinkage=0)
        seen = [
            learning.observed(truth, 3 * pilots.powers_w, *key) for key in ((0, 0), (1, 0), (0, 1))
        ]
        errors.append(np.hstack([one.mean - truth.mean for one in seen]))
    variances = (truth.covariance + 1 / (3 * pilots.powers_w[:, None, None])) / 2
    assert_mean(outer(np.array(errors), np.array(errors)), variances * np.eye(3))


def test_estimated_covariances_are_positive_semidefinite_in_heavy_noise():
    covariance = estimated(random_csi().statistics[0], 0, 2, 0, noise=100).covariance
    assert np.linalg.eigvalsh(covariance).min() > -1e-10


@pytest.mark.slow
def test_approximate_mmse_converges_to_mmse_as_one_over_root_n():
    exact = random_csi(aps=40, estimator="mmse")

    def scaled_squared_errors(observations):
        learning = Learning(observations, "approx_mmse", "exact", observations, shrinkage=0.0)
        learned = learning.of_many(exact.statistics, None, interface_of(exact), np.arange(40), 0)
        np.testing.assert_array_equal(learned.statistics.covariance, exact.statistics.covariance)
        return observations * (np.abs(learned.estimator - exact.estimator) ** 2).sum((1, 2, 3))

    # A bias would make the second grow a hundredfold.
    assert_mean(np.log(scaled_squared_errors(30_000) / scaled_squared_errors(300)), 0)


def test_estimated_statistics_cost_se_and_less_with_more_observations():
    def efficiency(keys):
        return np.array(analyze(small({"processing.scheme": "affine"} | keys)).uplink.se_predicted)

    estimating = {"processing.statistics": "estimated", "processing.shrinkage": 0}
    few, many = (efficiency(estimating | {"processing.observations": n}) for n in (10, 10_000))
    assert (few < many).all()
    assert (many < efficiency({})).all()

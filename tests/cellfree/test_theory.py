import re
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag

from cellfree import InputError, Scenario, analyze, theory
from radio.schemes.affine import optimal_affine
from radio.schemes.optimal.with_estimator import best_attainable
from tests.dense import outer, vec
from tests.radio import networks
from tests.radio.networks import assert_mean, gaussian, random_csi
from tests.support import EXAMPLES, ROOT, small


def model_of(csi):
    links = csi.statistics
    pilots = csi.pilots
    return theory.Model(
        g_los=links.mean,
        R=links.covariance,
        A=csi.estimator,
        p=pilots.powers_w,
        pilot=pilots.assignment,
        tau_p=pilots.length,
    )


RICIAN, RAYLEIGH = (model_of(random_csi(rician=rician)) for rician in (True, False))
W = gaussian(np.random.default_rng(3), 3, 4, 2, 2)


def best_sinr(model):
    return theory.uplink_sinr(model, theory.obe(model))


def pair_sinr(model):
    equalizer, estimator = theory.optimal_pair(model)
    return theory.uplink_sinr(replace(model, A=estimator), equalizer)


def test_a_scenarios_model_gives_the_se_of_analyze():
    scenario = small({"processing.estimator": "gls", "frame.tau_p": 2})
    sinr = best_sinr(theory.Model.from_scenario(scenario))
    np.testing.assert_allclose(0.99 * np.log2(1 + sinr), analyze(scenario).uplink.se_predicted)


def test_draws_have_the_models_moments():
    channels, estimates = theory.sample_draws(RICIAN, 20_000)
    assert_mean(channels, RICIAN.g_los)
    assert_mean(estimates, RICIAN.g_los)
    left = channels - RICIAN.g_los
    right = estimates - RICIAN.g_los
    amplitudes = 2 * np.sqrt(RICIAN.p)[:, None, None]
    expected = amplitudes * RICIAN.R @ RICIAN.A.conj().swapaxes(-1, -2)
    assert_mean(left[..., None] * right[..., None, :].conj(), expected)


def test_obe_from_samples_is_corollary_1_as_printed():
    channels, estimates = theory.sample_draws(RICIAN, 60)
    result = theory.obe_from_samples(channels, estimates, RICIAN.p)
    p = RICIAN.p
    for k in range(4):
        q = np.einsum("smli,smj->lsmji", channels, estimates[:, :, k].conj()).reshape(4, 60, -1)
        second = np.einsum("smi,smj->mij", estimates[:, :, k], estimates[:, :, k].conj()) / 60
        matrix = block_diag(*(np.kron(block.T, np.eye(2)) for block in second))
        matrix += np.einsum("l,lsa,lsb->ab", p, q, q.conj()) / 60 - p[k] * outer(q[k].mean(0))
        w = np.linalg.solve(matrix, q[k].mean(0))
        factor = np.sqrt(p[k]) / (1 + p[k] * np.vdot(q[k].mean(0), w))
        np.testing.assert_allclose(np.concatenate([vec(one) for one in result[:, k]]), factor * w)


@pytest.mark.slow
def test_corollary_1_converges_to_theorem_2_as_one_over_the_samples():
    optimum = best_sinr(RICIAN)

    def scaled_loss(count, seed):
        matrices = theory.obe_from_samples(*theory.sample_draws(RICIAN, count, seed), RICIAN.p)
        loss = 1 - theory.uplink_sinr(RICIAN, matrices) / optimum
        assert (loss > 0).all()
        return count * loss.mean()

    # A bias would make the first grow sixteenfold.
    ratios = [scaled_loss(16_000, seed) / scaled_loss(1000, 100 + seed) for seed in range(12)]
    assert_mean(np.log(ratios), 0)


def test_samples_of_dead_links_give_zero_matrices():
    model = theory.Model.from_scenario(EXAMPLES / "munich.toml")
    matrices = theory.obe_from_samples(*theory.sample_draws(model, 200), model.p)
    assert np.isfinite(matrices).all()
    assert not matrices[~model.R.any(axis=(2, 3))].any()


def test_optimal_estimator_is_equation_8_as_printed():
    result = theory.optimal_estimator(RAYLEIGH, W)
    R = RAYLEIGH.R
    p = RAYLEIGH.p
    for k in range(4):
        sharing = RAYLEIGH.pilot == RAYLEIGH.pilot[k]
        pilot = 2 * (np.einsum("l,mlij->mij", 2 * p * sharing, R) + np.eye(2))
        adjoints = W[:, k].conj().swapaxes(1, 2)
        means = [
            2 * np.sqrt(p[j]) * np.concatenate([vec(adjoints[m] @ R[m, j]) for m in range(3)])
            for j in range(4)
        ]
        received = np.einsum("l,mlij->mij", p, R) + np.eye(2)
        matrix = block_diag(*map(np.kron, pilot.swapaxes(1, 2), adjoints @ received @ W[:, k]))
        matrix += sum(p[j] * outer(means[j]) for j in np.flatnonzero(sharing) if j != k)
        a = np.linalg.solve(matrix, means[k])
        factor = np.sqrt(p[k]) / (1 + p[k] * np.vdot(means[k], a))
        np.testing.assert_allclose(np.concatenate([vec(one) for one in result[:, k]]), factor * a)


def test_with_the_optimal_estimator_any_w_is_as_good_as_obe():
    model = replace(RAYLEIGH, A=theory.optimal_estimator(RAYLEIGH, W))
    np.testing.assert_allclose(theory.uplink_sinr(model, W), best_sinr(RAYLEIGH))


@pytest.mark.parametrize("rician", [True, False])
@pytest.mark.parametrize("antennas", [1, 2, 4])
def test_the_optimal_pair_reaches_the_affine_bound_with_a_well_conditioned_w(antennas, rician):
    csi = random_csi(antennas=antennas, rician=rician)
    csi = replace(csi, data_powers_w=csi.pilots.powers_w)
    model = model_of(csi)
    affine = optimal_affine(csi, networks.everyone(csi))
    np.testing.assert_allclose(pair_sinr(model), networks.uplink_sinr(csi, affine))
    np.testing.assert_allclose(np.linalg.cond(theory.optimal_pair(model)[0]), 1)


def test_the_pair_is_the_affine_equalizer_when_data_and_pilot_powers_differ():
    csi = random_csi()
    offsets, matrices = best_attainable(csi)
    affine = optimal_affine(csi, networks.everyone(csi))
    np.testing.assert_allclose(offsets, affine.offsets)
    np.testing.assert_allclose(matrices, affine.matrices)


def test_the_pair_is_optimal_where_only_some_links_have_a_los():
    random = np.random.default_rng(0)
    model = replace(RICIAN, g_los=RICIAN.g_los * (random.random((3, 4, 1)) < 0.5))
    best = pair_sinr(model)
    (_, estimator) = theory.optimal_pair(model)
    np.testing.assert_allclose(best_sinr(replace(model, A=estimator)), best)
    for size in (1e-3, 1e-1, 10):
        other = estimator + size * gaussian(random, 3, 4, 2, 2)
        assert (best_sinr(replace(model, A=other)) <= best * (1 + 1e-9)).all()


def test_the_pair_copes_with_dead_links():
    model = theory.Model.from_scenario(Scenario.load(EXAMPLES / "munich.toml"))
    assert (pair_sinr(model) >= best_sinr(model) * (1 - 1e-9)).all()


SAMPLES = np.ones((5, 3, 4, 2))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: replace(RICIAN, g_los=np.ones((3, 4))), "g_los has shape (3, 4)"),
        (lambda: replace(RICIAN, R=RICIAN.R.T), "(M, K, N, N) = (3, 4, 2, 2)"),
        (lambda: replace(RICIAN, R=-RICIAN.R), "R[0, 0] is not Hermitian positive"),
        (lambda: replace(RICIAN, R=W), "R[0, 0] is not Hermitian positive"),
        (lambda: replace(RICIAN, A=W * np.nan), "A holds NaN"),
        (lambda: replace(RICIAN, A="mmse"), "A must be an array of numbers"),
        (lambda: replace(RICIAN, p=0.2), "(K) = (4,)"),
        (lambda: replace(RICIAN, p=[1, 1, 0, 1]), "p must be positive"),
        (lambda: replace(RICIAN, pilot=[1, 2, 1, 2]), "Count from 0"),
        (lambda: replace(RICIAN, tau_p=1.5), "tau_p is 1.5"),
        (lambda: theory.obe(small()), "Use Model.from_scenario"),
        (lambda: theory.sample_draws(RICIAN, 0), "count is 0"),
        (lambda: theory.sample_draws(RICIAN, 5, seed=-1), "seed is -1"),
        (lambda: theory.uplink_sinr(RICIAN, W[0]), "W has shape (4, 2, 2)"),
        (lambda: theory.obe_from_samples(SAMPLES, SAMPLES[1:], RICIAN.p), "estimates has shape"),
        (lambda: theory.obe_from_samples(SAMPLES[:1], SAMPLES[:1], RICIAN.p), "fewer samples"),
        (lambda: theory.obe_from_samples(*np.ones((2, 65, 1, 1, 65)), [1]), "MN² = 4225"),
        (lambda: theory.optimal_estimator(RICIAN, W), "`optimal_pair`"),
        (lambda: theory.optimal_estimator(RAYLEIGH, W * [1, 0]), "W[0, 0] is singular"),
    ],
)
def test_bad_input_is_explained(call, message):
    with pytest.raises(InputError, match=re.escape(message)):
        call()


@pytest.mark.slow
def test_the_documented_example_runs():
    page = (ROOT / "docs" / "explanation" / "mathematics.md").read_text(encoding="utf-8")
    (example,) = re.findall(r"```python\n(.*?)```", page, re.DOTALL)
    exec(example, {})
    assert all(f"`{name}" in page for name in theory.__all__)

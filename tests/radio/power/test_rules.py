"""The power rules, against their formulas and against what each promises on any network."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from radio.design.inputs import Quantisation
from radio.designer import Designer, DesignSettings
from radio.network.clusters import ClusterRule
from radio.network.tree import Tree
from radio.power import uplink as uplink_module
from radio.power.downlink import DownlinkRule
from radio.power.solvers import dual_factors, max_min_factors, sum_rate_factors
from radio.power.uplink import UplinkRule
from radio.prediction.moments import Draws
from radio.prediction.sinr import Couplings
from radio.runtime.generators import Purpose
from tests.dense import theorem_2
from tests.radio.networks import interface_of, random_csi

LIMIT_W = 0.7
TRAINING = Draws(60, 1, Purpose.TRAINING)
EXACT = ["obe", "affine", "mr"]
SAMPLED = ["lmmse", "lp_mmse", "centralized_mmse", "p_rzf", "team_mmse", "sequential_mmse"]
FULL = UplinkRule()
PER_AP = DownlinkRule()
UNQUANTISED = Quantisation()
NETWORKS = st.builds(
    random_csi,
    seed=st.integers(0, 2**32),
    aps=st.integers(1, 4),
    ues=st.integers(1, 5),
    antennas=st.integers(1, 3),
    tau_p=st.integers(1, 3),
    estimator=st.just("mmse"),
    rician=st.booleans(),
    spread_db=st.sampled_from([0, 15]),
)
FORMATS = st.sampled_from([UNQUANTISED, Quantisation(0.03, 0.03)])
quickly = settings(max_examples=40)


def designed_offline(csi, scheme, uplink=FULL, downlink=PER_AP, formats=UNQUANTISED, rad=0.0):
    """The design on a chain of APs, and its sums over the draws that the CPU has."""
    csi = replace(csi, data_powers_w=csi.pilots.powers_w)
    clusters = ClusterRule(aps_per_ue=None if scheme == "sequential_mmse" else 2)
    choices = DesignSettings(scheme, "auto", downlink, clusters, TRAINING, formats, uplink, rad)
    aps = np.arange(len(csi.estimator))
    chain = Tree.of({ap: ap - 1 for ap in aps.tolist()})
    plan = Designer(choices, interface_of(csi)).design_offline(aps, csi, chain)
    return plan.design, plan.sinr_sums(csi.statistics, TRAINING)


def sinr(offline, direction="uplink"):
    return offline[1].prediction(direction).sinr


def served(design, sums, direction):
    return np.delete(sums.prediction(direction).sinr, design.control[direction].left_out)


@pytest.mark.slow
@quickly
@given(NETWORKS, st.sampled_from(EXACT + SAMPLED), FORMATS)
def test_uplink_max_min_gives_one_sinr_and_none_below_the_worst_at_full_power(csi, scheme, formats):
    design, sums = designed_offline(csi, scheme, UplinkRule("max_min"), formats=formats)
    equal = served(design, sums, "uplink")
    assert equal.min() >= sinr(designed_offline(csi, scheme, formats=formats)).min() * (1 - 1e-9)
    assert design.control["uplink"].has_settled
    np.testing.assert_allclose(equal, equal.min(), rtol=1e-6 if scheme in EXACT else 1e-3)
    assert (design.data_powers_w / csi.pilots.powers_w).max() == pytest.approx(1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_uplink_max_min_is_the_fixed_point_of_the_papers_dense_design(seed):
    csi = random_csi(seed)
    design, sums = designed_offline(csi, "obe", UplinkRule("max_min"))
    powers_w = most_w = csi.pilots.powers_w
    for _ in range(40):
        dense = theorem_2(replace(csi, data_powers_w=powers_w), design.serving)[1]
        powers_w = powers_w / dense / (powers_w / dense / most_w).max()
    np.testing.assert_allclose(design.data_powers_w, powers_w, rtol=1e-5)
    np.testing.assert_allclose(sums.prediction("uplink").sinr, dense, rtol=1e-5)


@quickly
@given(NETWORKS, st.sampled_from(EXACT + SAMPLED))
def test_sum_se_never_lowers_the_sum(csi, scheme):
    design, sums = designed_offline(csi, scheme, UplinkRule("sum_se"))
    before = np.log1p(sinr(designed_offline(csi, scheme))).sum()
    assert np.log1p(sums.prediction("uplink").sinr).sum() >= before * (1 - 1e-9)
    assert (design.data_powers_w <= csi.pilots.powers_w).all()


def random_couplings(seed, ues):
    random = np.random.default_rng(seed)
    sizes = (ues, (ues, ues), ues)
    return Couplings(*(10 ** random.uniform(-2, 1, size) for size in sizes)), random


@given(st.integers(0, 2**32), st.integers(1, 6), st.integers(1, 4))
def test_max_min_reaches_the_sinr_of_the_eigenvalue_solution(seed, ues, limits):
    couplings, random = random_couplings(seed, ues)
    loads = random.uniform(0.01, 1, (limits, ues))
    b = couplings.wanted
    B = couplings.interference
    n = couplings.noise
    radii = [abs(np.linalg.eigvals((B + np.outer(n, row)) / b[:, None])).max() for row in loads]
    factors = max_min_factors(couplings, loads)
    np.testing.assert_allclose(couplings.sinr(factors), 1 / max(radii), rtol=1e-8)
    assert (loads @ factors).max() == pytest.approx(1)


@pytest.mark.parametrize("seed", range(5))
def test_sum_se_ends_where_no_small_change_of_one_power_helps(seed):
    couplings, _ = random_couplings(seed, 4)
    factors = sum_rate_factors(couplings, np.ones(4))
    best = np.log1p(couplings.sinr(factors)).sum()
    assert best > np.log1p(couplings.sinr()).sum()
    # The ascent stops once a step is under 1e-6.
    for step in (*0.02 * np.eye(4), *-0.02 * np.eye(4)):
        assert np.log1p(couplings.sinr((factors + step).clip(0, 1))).sum() <= best + 1e-6


@quickly
@given(NETWORKS, st.sampled_from(EXACT + SAMPLED), st.sampled_from(["full", "fractional"]))
def test_duality_gives_the_uplinks_sinrs_at_the_uplinks_total_power(csi, scheme, rule):
    design, sums = designed_offline(csi, scheme, UplinkRule(rule), DownlinkRule("duality", LIMIT_W))
    down = sums.couplings("downlink")
    powers_w = design.data_powers_w
    unscaled = np.full(len(powers_w), powers_w.sum() / sums.radiated_w.sum())
    np.testing.assert_allclose(down.sinr(unscaled), sums.prediction("uplink").sinr, rtol=1e-7)
    assert sums.radiated_w.sum(axis=1).max() == pytest.approx(LIMIT_W)
    before_scaling = dual_factors(down, sums.radiated_w.sum(axis=0), powers_w)
    np.testing.assert_allclose(before_scaling, unscaled, rtol=1e-7)


@settings(max_examples=80)
@given(
    NETWORKS,
    st.sampled_from(EXACT + SAMPLED),
    st.sampled_from(["fractional", "duality", "max_min"]),
    FORMATS,
    st.sampled_from([0, 0.3]),
)
def test_no_ap_exceeds_its_limit_and_max_min_gives_one_sinr(csi, scheme, rule, formats, rad):
    design, sums = designed_offline(csi, scheme, FULL, DownlinkRule(rule, LIMIT_W), formats, rad)
    assert design.control["downlink"].has_settled
    assert 0 < design.radiated_w.max() <= LIMIT_W
    # With noise that is mixed along a chain, the last round may still move it by its tolerance.
    tolerance = 2e-4 if formats.downlink else 1e-7
    np.testing.assert_allclose(sums.radiated_w.sum(axis=1), design.radiated_w, tolerance)
    if rule == "max_min":
        equal = served(design, sums, "downlink")
        np.testing.assert_allclose(equal, equal.min(), rtol=tolerance)


@pytest.mark.parametrize("exponent", [-1, -0.5, 0, 0.5])
def test_uplink_fractional_follows_its_formula(exponent):
    csi = random_csi(4, aps=7, ues=5)
    design, _ = designed_offline(csi, "mr", UplinkRule("fractional", exponent))
    clusters = [set(np.flatnonzero(column)) for column in design.serving.T]
    beta = [sum(csi.statistics.gains[m, k] for m in aps) for k, aps in enumerate(clusters)]
    assert not all(clusters[0] & other for other in clusters)
    for k, aps in enumerate(clusters):
        most = max(beta[i] ** exponent for i, other in enumerate(clusters) if aps & other)
        expected = csi.pilots.powers_w[k] * beta[k] ** exponent / most
        assert design.data_powers_w[k] == pytest.approx(expected)


def test_downlink_fractional_follows_its_formulas():
    csi = random_csi(4, aps=4, ues=5)
    rule = DownlinkRule("fractional", LIMIT_W, 0.3, 0.8)
    gains = csi.statistics.gains
    design, sums = designed_offline(csi, "obe", downlink=rule)
    for m in np.flatnonzero(design.serving.any(axis=1)):
        claims = gains[m] ** 0.3 * design.serving[m]
        np.testing.assert_allclose(sums.radiated_w[m], LIMIT_W * claims / claims.sum())

    design, sums = designed_offline(csi, "centralized_mmse", downlink=rule)
    rho = sums.radiated_w.sum(axis=0)
    beta = (gains * design.serving).sum(axis=0)
    omega = (sums.radiated_w / rho).max(axis=0)
    for k, aps in enumerate(design.serving.T):
        most = max((beta**0.3 * omega**0.2)[ues].sum() for ues in design.serving[aps])
        assert rho[k] == pytest.approx(LIMIT_W * beta[k] ** 0.3 * omega[k] ** -0.8 / most)


def test_an_iteration_that_is_cut_short_keeps_its_best_point(monkeypatch):
    csi = random_csi(1, estimator="mmse")
    worst = []
    for rounds in (1, 2, 60):
        monkeypatch.setattr(uplink_module, "MOST_ROUNDS", rounds)
        design, sums = designed_offline(csi, "obe", UplinkRule("max_min"))
        assert design.control["uplink"].has_settled == (rounds == 60)
        worst.append(sums.prediction("uplink").sinr.min())
    assert sinr(designed_offline(csi, "obe")).min() == worst[0] < worst[1] < worst[2]


def test_max_min_lowers_a_ue_that_disturbs_nobody():
    apart = Couplings(np.array([100.0, 1]), np.diag([0.1, 0.1]), np.ones(2))
    np.testing.assert_allclose(apart.sinr(max_min_factors(apart, np.eye(2))), 1 / 1.1)

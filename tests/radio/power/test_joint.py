"""The joint downlink rules, against a general optimiser and against the rules that only scale."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

from radio.combining.equalizer import Equalizer
from radio.design.inputs import Quantisation
from radio.designer import Designer, DesignSettings
from radio.network.clusters import ClusterRule
from radio.network.tree import Tree
from radio.power import joint_rounds
from radio.power.downlink import DownlinkRule
from radio.power.solvers import balanced_factors
from radio.power.uplink import UplinkRule
from radio.prediction.moments import Draws, closed_form_moments
from radio.prediction.sinr import Couplings
from radio.runtime.generators import Purpose
from tests.radio.networks import gaussian, interface_of, random_csi

LIMIT_W = 0.7
TRAINING = Draws(60, 1, Purpose.TRAINING)
EXACT = ["obe", "affine"]
SAMPLED = ["centralized_mmse", "p_mmse", "p_rzf", "team_mmse", "sequential_mmse"]
OBJECTIVES = {
    "joint_max_min": np.min,
    "joint_sum_se": np.mean,
    "joint_fair": lambda bits: np.prod(bits) ** (1 / len(bits)),
}


def with_unknown_phase(csi):
    return replace(csi, statistics=csi.statistics.with_phase(unknown=True))


def designed(csi, scheme, rule, *, aps_per_ue=None, rho=0.0, rad=0.0, draws=TRAINING, up="full"):
    """The design on a chain of APs."""
    csi = replace(csi, data_powers_w=csi.pilots.powers_w)
    clusters = ClusterRule(aps_per_ue=None if scheme == "sequential_mmse" else aps_per_ue)
    rule = DownlinkRule(rule, LIMIT_W)
    choices = DesignSettings(
        scheme, "auto", rule, clusters, draws, Quantisation(rho, rho), UplinkRule(up), rad
    )
    interface = replace(interface_of(csi), unknown_phase=not csi.statistics.is_gaussian)
    aps = np.arange(len(csi.estimator))
    chain = Tree.of({ap: ap - 1 for ap in aps.tolist()})
    return Designer(choices, interface).design_offline(aps, csi, chain)


def sums_of(plan, direction="downlink", draws=TRAINING):
    return plan.of(direction).sinr_sums(plan.csi.statistics, draws, [direction])


def bits_of(plan, draws=TRAINING):
    return np.log2(1 + sums_of(plan, draws=draws).prediction("downlink").sinr)


class AnyPrecoders:
    """The downlink of any W, or any (T, u), as quadratic forms that a general optimiser can use.

    Moments are quadratic in the precoders, so those of a few precoders give the forms' matrices.
    """

    def __init__(self, csi, scheme, serving, rad):
        self.csi = csi
        self.serving = serving
        self.coherent = np.exp(-(rad**2))
        antennas = csi.estimator.shape[-1]
        self.size = antennas**2 + antennas * (scheme == "affine")
        unit = np.eye(self.size)
        self.means = np.array([self._moments(x).mean.conj() for x in unit])
        turns = 1j ** np.arange(4)
        self.variances, self.norms = (
            np.array(
                [
                    [sum(getattr(self._moments(x + y / t), name) * t for t in turns) for y in unit]
                    for x in unit
                ]
            )
            / 4
            for name in ("variance", "norm")
        )

    def _moments(self, entries):
        shape = self.csi.estimator.shape
        matrices, offsets = np.split(entries + 0j, [shape[-1] ** 2])
        equalizer = Equalizer(
            np.broadcast_to(matrices.reshape(shape[2:]), shape),
            np.broadcast_to(offsets, shape[:-1]) if offsets.size else None,
        )
        return closed_form_moments(self.csi, equalizer, self.csi.statistics)

    def bits_and_powers(self, real_parts):
        w = real_parts.view(complex).reshape(self.size, *self.serving.shape) * self.serving
        gains = np.einsum("imk,imkl->mkl", w, self.means)
        spread = np.einsum("imk,ijmkl,jmk->l", w.conj(), self.variances, w).real
        spread += (1 - self.coherent) * (abs(gains) ** 2).sum(axis=(0, 1))
        heard = self.coherent * abs(gains.sum(axis=0)) ** 2
        sinr = heard.diagonal() / (heard.sum(axis=0) - heard.diagonal() + spread + 1)
        return np.log2(1 + sinr), np.einsum("imk,ijmk,jmk->m", w.conj(), self.norms, w).real

    def best(self, rule, seed):
        """SLSQP over all entries, and a last variable that is the objective."""
        start = gaussian(np.random.default_rng(seed), self.size * self.serving.size).view(float)
        start *= np.sqrt(LIMIT_W / self.bits_and_powers(start)[1].max())

        def slack(x):
            bits, powers_w = self.bits_and_powers(x[:-1])
            reached = bits if rule == "joint_max_min" else [OBJECTIVES[rule](bits)]
            return [*(reached - x[-1]), *(LIMIT_W - powers_w)]

        found = minimize(
            lambda x: -x[-1],
            np.append(start, 0),
            method="SLSQP",
            constraints={"type": "ineq", "fun": slack},
            options={"maxiter": 500, "ftol": 1e-9},
        )
        assert min(slack(found.x)) > -1e-6
        return found.x[-1]


TINY = {
    "obe": ("obe", "mmse", False, {}),
    "affine": ("affine", "mmse", False, {}),
    "gls in clusters": ("obe", "gls", False, {"aps_per_ue": 2}),
    "any estimator, calibration": ("obe", "random", False, {"rad": 0.6}),
    "affine, clusters, calibration": ("affine", "gls", False, {"aps_per_ue": 2, "rad": 0.6}),
    "unknown phase": ("obe", "gls", True, {}),
    "unknown phase, calibration": ("affine", "mmse", True, {"aps_per_ue": 2, "rad": 0.6}),
}


@pytest.mark.slow
@pytest.mark.parametrize("rule", OBJECTIVES)
@pytest.mark.parametrize("case", TINY)
def test_no_general_optimiser_over_all_matrices_does_better(case, rule):
    scheme, estimator, is_unknown, more = TINY[case]
    csi = random_csi(3, aps=3, ues=2, tau_p=1, estimator=estimator, spread_db=5)
    csi = with_unknown_phase(csi) if is_unknown else csi
    plan = designed(csi, scheme, rule, **more)
    best = AnyPrecoders(plan.csi, scheme, plan.design.serving, more.get("rad", 0)).best(rule, 0)
    ours = OBJECTIVES[rule](bits_of(plan))
    assert plan.design.control["downlink"].has_settled
    assert ours == pytest.approx(best, abs=joint_rounds.BOUND_GAP_BITS)
    if rule == "joint_max_min":
        bound = np.log2(1 + plan.design.control["downlink"].sinr_bound)
        assert best - 1e-6 <= bound <= ours + joint_rounds.BOUND_GAP_BITS


@st.composite
def cases(draw, schemes):
    csi = random_csi(
        seed=draw(st.integers(0, 2**32)),
        aps=draw(st.integers(1, 4)),
        ues=draw(st.integers(1, 5)),
        antennas=draw(st.integers(1, 3)),
        tau_p=draw(st.integers(1, 3)),
        estimator=draw(st.sampled_from(["mmse", "gls", "random"])),
        rician=draw(st.booleans()),
        spread_db=draw(st.sampled_from([0, 15, 40])),
    )
    more = {
        "aps_per_ue": draw(st.sampled_from([None, 2])),
        "rho": draw(st.sampled_from([0, 0.03])),
        "rad": draw(st.sampled_from([0, 0.3])),
        "up": draw(st.sampled_from(["full", "fractional"])),
    }
    csi = with_unknown_phase(csi) if draw(st.booleans()) else csi
    return csi, draw(st.sampled_from(schemes)), more


@pytest.mark.slow
@settings(max_examples=50)
@given(cases(EXACT * 3 + SAMPLED), st.sampled_from(list(OBJECTIVES)))
def test_the_limit_holds_no_earlier_rule_does_better_and_the_uplink_stays(case, rule):
    csi, scheme, more = case
    plan = designed(csi, scheme, rule, **more)
    radiated_w = sums_of(plan).radiated_w.sum(axis=1)
    assert radiated_w.max() == pytest.approx(LIMIT_W, rel=1e-9)
    np.testing.assert_allclose(plan.design.radiated_w, radiated_w, rtol=1e-9, atol=1e-15)
    earlier = {
        name: designed(csi, scheme, name, **more) for name in ("fractional", "duality", "max_min")
    }
    left_out = plan.design.control["downlink"].left_out
    ours, *theirs = (
        OBJECTIVES[rule](np.delete(bits_of(one), left_out)) for one in (plan, *earlier.values())
    )
    assert ours >= max(theirs) * (1 - 1e-6)
    uplinks = [
        sums_of(one, "uplink").prediction("uplink").sinr for one in (plan, earlier["duality"])
    ]
    np.testing.assert_array_equal(*uplinks)


@settings(max_examples=50)
@given(cases(EXACT))
def test_max_min_gives_one_sinr_just_below_its_bound(case):
    csi, scheme, more = case
    plan = designed(csi, scheme, "joint_max_min", **more)
    control = plan.design.control["downlink"]
    worst = np.delete(bits_of(plan), control.left_out).min()
    assert control.has_settled
    assert -1e-9 <= np.log2(1 + control.sinr_bound) - worst <= joint_rounds.BOUND_GAP_BITS


@pytest.mark.parametrize("rule", OBJECTIVES)
def test_the_uplinks_powers_do_not_steer_the_search(rule):
    csi = random_csi(15, ues=6, estimator="mmse")
    full, controlled = (bits_of(designed(csi, "obe", rule, up=up)) for up in ("full", "sum_se"))
    np.testing.assert_allclose(controlled, full, rtol=1e-9)


def test_the_fair_rule_settles_at_a_low_sinr_and_max_min_on_a_chain_that_rounds_again():
    csi = random_csi(0, ues=5, estimator="mmse", spread_db=3)
    faint = replace(csi.statistics, mean=0 * csi.statistics.mean)
    faint = replace(faint, covariance=faint.covariance / 100)
    fair = designed(replace(csi, statistics=faint), "obe", "joint_fair")
    rounded = designed(csi, "team_mmse", "joint_max_min", rho=0.1)
    assert [plan.design.control["downlink"].has_settled for plan in (fair, rounded)] == [True] * 2


@pytest.mark.slow
def test_schemes_that_know_more_reach_more_and_sequential_equals_centralized():
    csi = random_csi(1, ues=3, estimator="mmse")
    draws = Draws(2000, 1, Purpose.TRAINING)
    worst = {
        scheme: bits_of(designed(csi, scheme, "joint_max_min", draws=draws), draws).min()
        for scheme in ("obe", "affine", "team_mmse", "centralized_mmse", "sequential_mmse")
    }
    assert worst.pop("sequential_mmse") == pytest.approx(worst["centralized_mmse"], rel=1e-6)
    assert list(worst.values()) == sorted(worst.values())


@pytest.mark.parametrize("rule", OBJECTIVES)
def test_a_search_that_is_cut_short_keeps_its_best_round(monkeypatch, rule):
    csi = random_csi(2, aps=4, estimator="mmse")
    settled = designed(csi, "obe", rule)
    monkeypatch.setattr(joint_rounds, "MOST_ROUNDS", 2)
    cut = designed(csi, "obe", rule)
    assert not cut.design.control["downlink"].has_settled
    start = designed(csi, "obe", "max_min" if rule == "joint_max_min" else "duality")
    least, reached, most = (OBJECTIVES[rule](bits_of(one)) for one in (start, cut, settled))
    assert least < reached < most
    assert sums_of(cut).radiated_w.sum(axis=1).max() <= LIMIT_W
    if rule == "joint_max_min":
        assert np.log2(1 + cut.design.control["downlink"].sinr_bound) > most


@given(st.integers(0, 2**32), st.integers(1, 6))
def test_balanced_factors_give_one_sinr_at_the_total_cost(seed, ues):
    random = np.random.default_rng(seed)
    b, B, n, costs = (10 ** random.uniform(-3, 3, size) for size in (ues, (ues, ues), ues, ues))
    x = balanced_factors(Couplings(b, B, n), costs, 5)
    sinr = x * b / (B @ x + n)
    np.testing.assert_allclose(sinr, sinr[0], rtol=1e-6)
    assert costs @ x == pytest.approx(5)

"""Trial blocks bring the predicted uplink of a tree to what a run measures."""

import math
import tracemalloc

import numpy as np
import pytest

from cellfree import analyze
from deploy.analysis.forecast import forecasts
from deploy.analysis.network import build_network
from deploy.analysis.plan import first_plan, spectral_efficiency
from deploy.analysis.relayed_rounding import trial_blocks
from protocol.samples import factor
from radio.trials import trial
from tests.support import SIGMAS, simulated, small

pytestmark = simulated
SCHEMES = ["obe", "lmmse", "team_mmse", "sequential_mmse"]
UPLINK = {"network.aps": 6, "run.direction": "uplink"}
STRIPE = UPLINK | {"topology.shape": "stripes"}
COARSE = {"fronthaul.format": "scaled2"}
BUDGET = {"fronthaul.format": "adaptive", "fronthaul.link_budget_bps": 2.6e8}
BLOCKS = 1000
DRAWS = 10_000
PRECISE = {"run.blocks": BLOCKS, "run.batch_blocks": 100, "processing.evaluation_draws": DRAWS}


def allowed_gaps(uplink, keys):
    """The run, the draws and the trial blocks each err at most as a run of their length does."""
    trials = trial_blocks(build_network(small(keys | PRECISE)), "uplink")
    return SIGMAS * np.array(uplink.se_error) * math.sqrt(1 + BLOCKS / DRAWS + BLOCKS / trials)


def sinr_by_the_formulas(plan):
    network = plan.network
    sums = plan.sinr_sums(network.truth(0), network.evaluation_draws, ["uplink"])
    return sums.prediction("uplink").sinr


def plan_of(keys):
    return first_plan(build_network(small(keys)))


@pytest.mark.parametrize("format", [COARSE, BUDGET], ids=["scaled2", "adaptive"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_stripe_is_predicted_where_the_formulas_fall_short(make_testbed, scheme, format):
    keys = STRIPE | format | {"processing.scheme": scheme, "network.aps": 10}
    if scheme == "sequential_mmse" and format is BUDGET:
        keys["fronthaul.link_budget_bps"] += 72 * 8e5  # For the covariance.
    if scheme == "obe" and format is BUDGET:
        keys["fronthaul.link_budget_bps"] = 1.8e8  # With more, its widths suit the formulas.
    result = make_testbed(keys | PRECISE).run()
    measured = np.array(result.uplink.se_measured)
    allowed = allowed_gaps(result.uplink, keys)
    assert (abs(result.uplink.se_predicted - measured) < allowed).all()
    assert result.warnings == []

    plan = plan_of(keys | PRECISE)
    frame = plan.network.interface.frame
    assert (
        measured - spectral_efficiency(sinr_by_the_formulas(plan), frame, "uplink") > allowed
    ).any()


CASES = {
    "hubs": {"topology.hubs": 2},
    "an AP alone on the CPU": {"topology.shape": "star", "topology.parents": [-1, -1, 1, 1, 3, 3]},
    "clusters": {"clusters.aps_per_ue": 2},
    "sleeping APs": {"network.asleep": [1, 4]},
    "a lost AP": {"faults": [{"action": "kill", "ap": 2, "block": 500}]},
    "power control": {"uplink.power": "max_min"},
    "ageing": {"channel.doppler_hz": 10_000},
    "QAM": {"run.modulation": "16qam"},
    "short rows": {"frame.tau_u": 4},
}


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("scheme", ["obe", "team_mmse"])
def test_the_prediction_follows_the_rest_of_the_scenario(make_testbed, scheme, case):
    keys = STRIPE | COARSE | CASES[case] | {"processing.scheme": scheme}
    uplink = make_testbed(keys | PRECISE).run().uplink
    gaps = abs(np.subtract(uplink.se_predicted, uplink.se_measured))
    assert (gaps < allowed_gaps(uplink, keys)).all()


@pytest.mark.parametrize(
    "keys",
    [
        UPLINK | COARSE,
        UPLINK | BUDGET,
        STRIPE,
        STRIPE | {"fronthaul.format": "bfp4"},
        STRIPE | COARSE | {"processing.scheme": "centralized_mmse"},
    ],
)
def test_stars_raw_samples_and_other_formats_keep_the_formulas(keys):
    plan = plan_of(keys)
    assert forecasts(plan, 0)["uplink"].sinr[:, 0].tolist() == sinr_by_the_formulas(plan).tolist()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_trial_blocks_do_not_depend_on_their_chunks(monkeypatch, scheme):
    plan = plan_of(STRIPE | COARSE | {"processing.scheme": scheme})
    together = forecasts(plan, 0)["uplink"].sinr
    monkeypatch.setattr(trial, "_NUMBERS_IN_A_CHUNK", 1)
    # In single precision, a sample at a threshold may fall on its other side.
    assert forecasts(plan, 0)["uplink"].sinr == pytest.approx(together, rel=1e-3)


def test_the_memory_does_not_grow_with_the_draws():
    def peak_bytes(draws):
        plan = plan_of(STRIPE | COARSE | {"processing.evaluation_draws": draws})
        tracemalloc.start()
        try:
            forecasts(plan, 0)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak_bytes(160_000) < 1.5 * peak_bytes(40_000)


def test_a_long_run_allows_for_the_error_of_few_trial_blocks(make_testbed):
    keys = STRIPE | COARSE | PRECISE | {"processing.evaluation_draws": 2}
    result = make_testbed(keys).run()
    uplink = result.uplink
    gaps = abs(np.subtract(uplink.se_predicted, uplink.se_measured))
    by_the_run_alone = np.maximum(
        SIGMAS * np.array(uplink.se_error), 0.03 * np.array(uplink.se_predicted)
    )
    assert (gaps > by_the_run_alone).any()
    assert result.warnings == []


def test_analyze_and_run_warn_that_rounding_flatters_qam(make_testbed):
    qam = STRIPE | {"run.modulation": "16qam"}
    for result in analyze(small(qam | COARSE)), make_testbed(qam | COARSE).run():
        (warning,) = result.warnings
        assert "can act as a decision and hide noise" in warning
    fine = qam | {"fronthaul.format": "scaled6"}
    assert analyze(small(fine)).warnings == make_testbed(fine).run().warnings == []


@pytest.mark.parametrize("direction", ["uplink", "downlink"])
def test_the_trial_blocks_round_the_covariances(monkeypatch, direction):
    keys = STRIPE | {"processing.scheme": "sequential_mmse", "fronthaul.format": "scaled10"}
    keys |= {"run.direction": direction}
    exact = forecasts(plan_of(keys), 0)[direction].sinr
    plan = plan_of(keys | {"fronthaul.covariance_format": "factor16"})
    assert forecasts(plan, 0)[direction].sinr == pytest.approx(exact, rel=1e-2)
    # Half precision costs next to nothing, so only a far worse rounding can show.
    pack = factor.pack
    monkeypatch.setattr(factor, "pack", lambda covariances: pack(covariances) / 4)
    assert forecasts(plan, 0)[direction].sinr.sum() < 0.9 * exact.sum()

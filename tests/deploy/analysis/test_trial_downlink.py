"""Trial blocks bring the predicted downlink of a tree to what a run measures."""

import math

import numpy as np
import pytest

from deploy.analysis.forecast import forecasts
from deploy.analysis.network import build_network
from deploy.analysis.relayed_rounding import trial_blocks
from radio.trials import trial
from tests.deploy.analysis.test_relayed_rounding import plan_of
from tests.support import SIGMAS, simulated, small

pytestmark = simulated
SCHEMES = ["team_mmse", "sequential_mmse"]
STAR = {"network.aps": 6, "run.direction": "downlink", "fronthaul.downlink_format": "scaled2"}
STRIPE = STAR | {"topology.shape": "stripes"}
BUDGET = {"fronthaul.downlink_format": "adaptive", "fronthaul.downlink_total_budget_bps": 1.5e9}
BLOCKS = 400
DRAWS = 4000
PRECISE = {"run.blocks": BLOCKS, "run.batch_blocks": 100, "processing.evaluation_draws": DRAWS}
CASES = {
    "a budget": BUDGET,
    "a budget below hubs": BUDGET | {"topology.shape": "star", "topology.hubs": 2},
    "a budget in each direction": BUDGET
    | {"fronthaul.format": "companded", "fronthaul.total_budget_bps": 2e9},
    "QAM": {"run.modulation": "16qam"},
    "ageing during a wait": {"channel.doppler_hz": 10_000, "links.delay_s": 2e-6},
    "a joint rule": {"downlink.power": "joint_max_min"},
    "a calibration error": {"channel.calibration_error_deg": 30},
    "sleeping APs": {"network.asleep": [1, 4]},
}


def require_agreement(downlink, keys):
    """The run, the draws and the trial blocks each err at most as a run of their length does."""
    scenario = small(keys | PRECISE)
    trials = trial_blocks(build_network(scenario), "downlink")
    # A rule with a limit takes the powers from the training draws.
    draws = DRAWS if "downlink.power" not in keys else scenario.processing.training_draws
    sigmas = SIGMAS * math.sqrt(1 + BLOCKS / draws + BLOCKS / trials)
    gaps = abs(np.subtract(downlink.se_predicted, downlink.se_measured))
    assert (gaps <= sigmas * np.array(downlink.se_error)).all()
    gaps_w = abs(np.subtract(downlink.ap_power_w, downlink.ap_power_measured_w))
    assert (gaps_w <= sigmas * np.array(downlink.ap_power_error_w)).all()


def sinr_by_the_formulas(plan):
    network = plan.network
    sums = plan.sinr_sums(network.truth(0), network.evaluation_draws, ["downlink"])
    return sums.prediction("downlink").sinr


@pytest.mark.parametrize("rule", ["duality", "max_min"])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_a_stripe_is_predicted_and_keeps_to_its_limit(make_testbed, scheme, rule):
    limit_w = 0.1
    keys = STRIPE | {"processing.scheme": scheme}
    keys |= {"downlink.power": rule, "downlink.ap_power_w": limit_w}
    result = make_testbed(keys | PRECISE).run()
    downlink = result.downlink
    require_agreement(downlink, keys)
    assert result.warnings == []
    allowed_w = limit_w + SIGMAS * np.array(downlink.ap_power_error_w)
    assert (downlink.ap_power_measured_w < allowed_w).all()
    assert np.log2(1 + sinr_by_the_formulas(plan_of(keys))).sum() < 0.8 * sum(downlink.se_measured)


def test_the_chance_in_few_trial_blocks_puts_no_ap_over_its_limit():
    keys = STAR | {"topology.shape": "tree", "topology.branches": 3, "downlink.power": "duality"}
    keys |= {"processing.scheme": "team_mmse", "processing.training_draws": 100}
    for seed in range(4):
        plan = plan_of(keys | {"seed": seed, "processing.evaluation_draws": 2})
        limit_w = plan.network.designer.settings.downlink.limit_w
        assert forecasts(plan, 0)["downlink"].sent_w.max() <= limit_w


@pytest.mark.slow
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_prediction_follows_the_rest_of_the_scenario(make_testbed, scheme, case):
    keys = STRIPE | CASES[case] | {"processing.scheme": scheme}
    require_agreement(make_testbed(keys | PRECISE).run().downlink, keys)


@pytest.mark.parametrize(
    "keys",
    [
        STAR | {"processing.scheme": "sequential_mmse"},
        STRIPE | {"processing.scheme": "obe"},
        STRIPE | {"processing.scheme": "centralized_mmse"},
        STRIPE | {"processing.scheme": "team_mmse", "fronthaul.downlink_format": "bfp4"},
    ],
)
def test_stars_plain_symbols_raw_samples_and_other_formats_keep_the_formulas(keys):
    plan = plan_of(keys)
    assert forecasts(plan, 0)["downlink"].sinr[:, 0].tolist() == sinr_by_the_formulas(plan).tolist()


@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_trial_blocks_do_not_depend_on_their_chunks(monkeypatch, scheme):
    plan = plan_of(STRIPE | {"processing.scheme": scheme, "processing.evaluation_draws": 200})
    together = forecasts(plan, 0)["downlink"]
    monkeypatch.setattr(trial, "_NUMBERS_IN_A_CHUNK", 1)
    apart = forecasts(plan, 0)["downlink"]
    # In single precision, a sample at a threshold may fall on its other side.
    assert apart.sinr == pytest.approx(together.sinr, rel=1e-3)
    assert apart.sent_w == pytest.approx(together.sent_w, rel=1e-3)

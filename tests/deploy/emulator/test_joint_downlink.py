"""The joint downlink rules, in results and in runs."""

import numpy as np
import pytest

from cellfree import InputError, Scenario, analyze
from radio.power import joint_rounds
from tests.deploy.emulator.test_power_and_phase import KEYS, assert_both_agree, case
from tests.support import EXAMPLES, on_processes, simulated, small

pytestmark = simulated
MAX_MIN = {"downlink.power": "joint_max_min"}
FEW_DRAWS = {"processing.training_draws": 100, "processing.evaluation_draws": 100}
CASES = [
    case(down="joint_max_min", antennas=4),
    case(down="joint_fair", phase="unknown", calibration=20, clusters="dcc", hubs=1),
    case(scheme="affine", down="joint_sum_se", up="max_min", shape="tree", format="scaled8"),
    case(scheme="team_mmse", down="joint_max_min", up="fractional", shape="stripes"),
    case(scheme="team_mmse", down="joint_fair", clusters="dcc", format="scaled8", hubs=2),
    case(scheme="sequential_mmse", down="joint_sum_se", calibration=20, shape="tree"),
    case(scheme="centralized_mmse", down="joint_fair", clusters="dcc", shape="stripes"),
    case(scheme="p_mmse", down="joint_max_min", clusters="dcc", phase="unknown"),
]


@pytest.mark.slow
@pytest.mark.parametrize("keys", CASES)
def test_the_nodes_apply_the_downlinks_own_design_and_its_set_up_is_metered(make_testbed, keys):
    result = make_testbed(KEYS | keys).run()
    assert_both_agree(result)
    assert not [warning for warning in result.warnings if "se_bound" not in warning]
    counted = analyze(small(KEYS | keys)).fronthaul.messages["equalizer"].payload_bytes
    assert result.fronthaul.messages["equalizer"].payload_bytes == counted


@on_processes
@pytest.mark.parametrize(
    ("scheme", "more_bytes"),
    [
        ("obe", 4 * 3 * 2 * 2 * 16),
        ("affine", 4 * 3 * (2 * 2 + 2) * 16),
        ("team_mmse", 4 * 3 * 8),
        ("centralized_mmse", 0),
    ],
)
def test_the_uplink_is_unchanged_and_the_set_up_grows(make_testbed, scheme, more_bytes):
    keys = FEW_DRAWS | {"processing.scheme": scheme, "run.blocks": 30}
    plain, joint = (make_testbed(keys | rule).run() for rule in ({}, MAX_MIN))
    assert joint.uplink.se_predicted == plain.uplink.se_predicted
    assert joint.uplink.se_measured == pytest.approx(plain.uplink.se_measured, rel=1e-5)
    assert joint.fronthaul.setup.payload_bytes - plain.fronthaul.setup.payload_bytes == more_bytes


def test_the_bound_of_one_ap_and_one_ue_with_a_steady_channel_is_the_links_capacity(tmp_path):
    """uplink.{se_bound} epochs.uplink.{se_bound}"""
    np.savez(tmp_path / "link.npz", g_los=[[[3.0, 4.0j]]], R=np.zeros((1, 1, 2, 2)))
    keys = {"channel.file": str(tmp_path / "link.npz"), "downlink.ap_power_w": 2}
    result = analyze(Scenario.load(None, MAX_MIN | keys))
    frame = result.scenario["frame"]
    capacity = (1 - frame["tau_p"] / frame["tau_c"]) * np.log2(1 + 2 * 25)
    assert result.downlink.se_bound == pytest.approx(capacity)
    assert result.epochs[0].downlink.se_bound == pytest.approx(capacity)
    assert result.uplink.se_bound is None
    assert f"common SE: {capacity:.3f} bit/s/Hz" in str(result)


@pytest.mark.parametrize("rule", ["max_min", "joint_sum_se", "joint_fair"])
def test_other_rules_have_no_bound(rule):
    assert analyze(small({"downlink.power": rule})).downlink.se_bound is None


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"processing.scheme": "p_rzf"}, "leaves out the estimation errors"),
        ({"processing.scheme": "team_mmse", "processing.estimator": "gls"}, "other than mmse"),
        ({"processing.scheme": "p_mmse", "clusters.aps_per_ue": 2}, "with clusters"),
        ({"processing.scheme": "sequential_mmse", "channel.los_phase": "unknown"}, "unknown phase"),
        ({"processing.scheme": "p_mmse", "channel.calibration_error_deg": 5}, "calibration"),
        ({"processing.scheme": "p_mmse", "fronthaul.format": "scaled4"}, "quantised"),
    ],
)
def test_a_scheme_that_is_a_heuristic_says_why_it_has_no_bound(keys, reason):
    result = analyze(small(MAX_MIN | FEW_DRAWS | keys))
    assert result.downlink.se_bound is None
    assert [
        warning for warning in result.warnings if "no se_bound" in warning and reason in warning
    ]


def test_a_bound_from_training_draws_says_when_it_is_exceeded():
    keys = MAX_MIN | FEW_DRAWS | {"processing.scheme": "centralized_mmse"}
    exceeded = []
    for seed in range(8):
        result = analyze(small(keys | {"seed": seed, "network.ues": 1}))
        exceeded.append(min(result.downlink.se_predicted) > result.downlink.se_bound + 1e-4)
        assert exceeded[-1] == any("exceeds se_bound" in warning for warning in result.warnings)
    assert set(exceeded) == {True, False}


def test_a_silenced_ue_is_named_once_and_the_fair_rule_serves_it():
    # One antenna cannot tell two UEs apart, so the sum is largest with the weaker one silent.
    keys = {"network.aps": 1, "network.antennas": 1, "network.ues": 2}
    keys |= {"network.ap_positions": [[0, 0]], "network.ue_positions": [[90, 0], [30, 0]]}
    keys |= {"channel.shadowing_db": 0, "run.direction": "downlink"}
    result = analyze(small(keys | {"downlink.power": "joint_sum_se"}))
    assert result.downlink.se_predicted[0] == 0
    (warning,) = result.warnings
    assert warning.startswith('UE 0 is silenced by downlink.power = "joint_sum_se"')
    fair = analyze(small(keys | {"downlink.power": "joint_fair"}))
    assert min(fair.downlink.se_predicted) > 0.5
    assert not fair.warnings


def test_a_rule_that_does_not_settle_warns(monkeypatch):
    monkeypatch.setattr(joint_rounds, "MOST_ROUNDS", 1)
    (warning,) = analyze(small({"downlink.power": "joint_fair"})).warnings
    assert '"joint_fair" did not settle' in warning


@pytest.mark.parametrize(
    ("scheme", "reason"),
    [
        ("lmmse", "each AP designs alone"),
        (f"{EXAMPLES}/own_scheme.py:WhitenedMaximumRatio", "its design()"),
    ],
)
def test_a_scheme_that_cannot_have_it_is_refused_with_the_reason(scheme, reason):
    with pytest.raises(InputError, match=r"joint_max_min.* obe, affine, ") as refusal:
        analyze(small(MAX_MIN | {"processing.scheme": scheme}))
    assert reason in str(refusal.value)


@pytest.mark.parametrize("scheme", ["affine", "team_mmse"])
def test_it_is_designed_anew_after_an_update_a_loss_and_sleep(make_testbed, scheme):
    keys = KEYS | {"processing.scheme": scheme, "topology.shape": "stripes"}
    testbed = make_testbed(keys)
    testbed.step(10)
    testbed.update(MAX_MIN | {"network.asleep": [2]})
    testbed.inject(action="kill", ap=0)
    result = testbed.step(1000)
    assert result.epochs[-1].aps == [1, 3, 4]
    assert_both_agree(result)
    assert result.downlink.se_bound == pytest.approx(min(result.downlink.se_predicted), rel=0.1)

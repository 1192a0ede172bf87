"""Power control at its edges: UEs out of reach, limits, and users' rules that go wrong."""

import numpy as np
import pytest
from scipy.special import exp1

from cellfree import InputError, Scenario, Testbed, analyze
from cellfree.theory import Model
from deploy.analysis import forecast
from radio.power import downlink, uplink
from tests.support import EXAMPLES, SIGMAS, SIMULATED, small

MAX_MIN = {"uplink.power": "max_min", "downlink.power": "max_min"}
FEW_DRAWS = {"processing.training_draws": 100, "processing.evaluation_draws": 100}


def from_file(path, model, scales, keys):
    """The model's first UEs, with their gains scaled."""
    ues = slice(len(scales))
    scales = np.array(scales)[:, None]
    arrays = {"R": model.R[:, ues] * scales[..., None], "g_los": model.g_los[:, ues] * scales**0.5}
    np.savez(path, **arrays)
    return analyze(Scenario.load(None, {"channel.file": path} | keys))


@pytest.mark.parametrize("scale", [0, 1e-12], ids=["dead", "faint"])
@pytest.mark.parametrize("rule", ["max_min", "fractional"])
def test_a_ue_with_no_coverage_is_left_out_and_named(tmp_path, scale, rule):
    model = Model.from_scenario(small())
    keys = dict.fromkeys(MAX_MIN, rule)
    result = from_file(tmp_path / "three.npz", model, [1, 1, scale], keys)
    without = from_file(tmp_path / "two.npz", model, [1, 1], keys)
    for name, part in result.directions().items():
        assert part.se_predicted[:2] == pytest.approx(without.directions()[name].se_predicted, 1e-5)
        assert any(f'UE 2 is left out of {name}.power = "{rule}"' in w for w in result.warnings)
    assert result.uplink.power_w[2] == 0


@pytest.mark.parametrize("scheme", ["obe", "lp_mmse", "p_mmse", "team_mmse"])
def test_a_ue_that_no_ap_serves_is_silenced(scheme):
    keys = {"processing.scheme": scheme, "clusters.serving": [[0], [0, 2], [2], []]}
    result = analyze(small(MAX_MIN | FEW_DRAWS | keys))
    assert result.uplink.power_w[1] == result.downlink.ap_power_w[3] == 0
    for part in result.directions().values():
        assert min(part.se_predicted[::2]) > 1
    assert not any("settle" in warning for warning in result.warnings)


def test_ues_whose_estimates_are_hopeless_do_not_drag_max_min_down():
    result = analyze(Scenario.load(EXAMPLES / "munich.toml", MAX_MIN))
    for name, part in result.directions().items():
        assert min(np.take(part.se_predicted, [0, 1, 5])) > 3
        assert any(f"UEs 2, 3, 4 is left out of {name}" in each for each in result.warnings)


COARSE = FEW_DRAWS | {"frame.tau_p": 3, "fronthaul.format": "scaled4", "topology.shape": "stripes"}


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["obe", "lmmse", "p_mmse", "team_mmse", "sequential_mmse"])
def test_the_rules_settle_where_quantisation_is_all_that_couples_the_ues(monkeypatch, scheme):
    # The rules seek the best by the formulas, so those judge them.
    monkeypatch.setattr(forecast, "trial_blocks", lambda *_: 0)
    keys = COARSE | {"processing.scheme": scheme}
    full, shares, equal, most = (
        analyze(small(keys | rules))
        for rules in ({}, {"uplink.power": "fractional"}, MAX_MIN, {"uplink.power": "sum_se"})
    )
    assert not any("settle" in warning for warning in equal.warnings + most.warnings)
    for name, part in equal.directions().items():
        assert min(part.se_predicted) > min(full.directions()[name].se_predicted)
    assert sum(most.uplink.se_predicted) > sum(shares.uplink.se_predicted)


def test_a_downlink_that_is_cut_short_keeps_its_best_point_within_the_limit(monkeypatch):
    monkeypatch.setattr(forecast, "trial_blocks", lambda *_: 0)
    keys = COARSE | {"processing.scheme": "team_mmse", "downlink.power": "max_min"}
    worst = []
    for rounds in (1, 2):
        monkeypatch.setattr(downlink, "MOST_ROUNDS", rounds)
        result = analyze(small(keys))
        assert any('"max_min" did not settle' in warning for warning in result.warnings)
        assert max(result.downlink.ap_power_w) <= 0.2
        worst.append(min(result.downlink.se_predicted))
    assert worst[0] < worst[1]


def test_silencing_a_faint_ue_costs_team_mmse_nothing_under_a_poor_estimator(tmp_path):
    keys = {"channel.aps": [1, 5, 9], "channel.ues": [1, 3, 4, 5], "frame.tau_p": 3, "seed": 700}
    keys |= {"processing.estimator": "approx_mmse", "processing.scheme": "team_mmse"} | FEW_DRAWS
    (tmp_path / "mine.py").write_text("def rule(u): return u.max_powers_w * [1, 0, 0, 1]")
    full, muted = (
        analyze(Scenario.load(EXAMPLES / "munich.toml", keys | {"uplink.power": rule})).uplink
        for rule in ("full", f"{tmp_path}/mine.py:rule")
    )
    assert muted.se_predicted[::3] == pytest.approx(full.se_predicted[::3], rel=0.01)


def test_max_min_settles_within_a_budget():
    keys = {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 1e9}
    result = analyze(small(MAX_MIN | keys))
    assert np.ptp(result.uplink.se_predicted) < 1e-5
    assert min(result.uplink.se_predicted) > min(analyze(small(keys)).uplink.se_predicted)
    assert result.fronthaul.uplink.payload_bps <= 1e9


def test_an_iteration_that_does_not_settle_says_so(monkeypatch):
    monkeypatch.setattr(uplink, "MOST_ROUNDS", 2)
    [warning] = analyze(small(MAX_MIN)).warnings
    assert warning.startswith('uplink.power = "max_min" did not settle.')


def test_the_limit_is_the_mean_ue_power_unless_it_is_set():
    keys = {"network.power_w": [0.1, 0.2, 0.6], "downlink.power": "fractional"}
    assert analyze(small(keys)).downlink.ap_power_w == pytest.approx([0.3] * 4)
    keys["downlink.ap_power_w"] = 2
    assert analyze(small(keys)).downlink.ap_power_w == pytest.approx([2] * 4)
    [warning] = analyze(small(keys | {"downlink.power": "per_ap"})).warnings
    assert "takes no notice of downlink.ap_power_w" in warning


def test_old_statistics_that_put_an_ap_over_its_limit_draw_a_warning():
    keys = {"channel.los_phase": "geometric", "downlink.power": "fractional"}
    keys |= {"mobility.every_blocks": 100, "mobility.step_m": 0.05, "mobility.redesign_blocks": 200}
    result = analyze(small(keys))
    assert max(result.downlink.ap_power_w) > 0.21
    [warning] = result.warnings
    assert "times the limit" in warning


def test_the_worked_example_meets_its_target_with_less_power():
    keys = {"uplink.power": f"{EXAMPLES}/own_power.py:least_power_for_a_target"}
    part = analyze(small(keys)).uplink
    assert part.se_predicted == pytest.approx([0.995 * np.log2(11)] * 3, rel=1e-3)
    assert max(part.power_w) < 0.2


def with_rule(folder, expression):
    (folder / "mine.py").write_text(f"import numpy as np\ndef rule(u):\n    return {expression}\n")
    return small({"uplink.power": f"{folder}/mine.py:rule"})


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("u.max_powers_w[:2]", "returned the shape (2,), not (3,)"),
        ("0.1", "returned the shape (), not (3,)"),
        ("u.gains", "returned the shape (4, 3)"),
        ("[[0.1], 0.1, 0.1]", "rows of unequal length"),
        ("None", "type NoneType"),
        ("u.max_powers_w + 0j", "type complex128"),
        ("np.array([0.1, 0, 0.1]) / [1, 0, 1]", "returned NaN for UE 1"),
        ("[0.1, 0.1, 0.21]", "returned 0.21 W for UE 2, whose limit is 0.2 W"),
        ("[0.1, -0.1, np.inf]", "returned -0.1 W for UE 1"),
        ("np.multiply(u.max_powers_w, 2, out=u.max_powers_w)", "returned 0.4 W for UE 0"),
        ("u.sinr([1, 1, 1])", "called sinr() with 1 W for UE 0"),
        ("__import__('sys').exit(3)", "failed at line 3 with SystemExit"),
        ("u.powers", "failed at line 3 with AttributeError"),
    ],
)
def test_a_users_rule_that_goes_wrong_is_named(tmp_path, expression, message):
    with pytest.raises(InputError, match=r"^uplink\.power: .*mine\.py:rule ") as error:
        analyze(with_rule(tmp_path, expression))
    assert message in str(error.value)


@pytest.mark.parametrize("scheme", ["obe", "lmmse", "p_rzf", "team_mmse", "sequential_mmse"])
def test_a_users_rule_may_silence_a_ue_and_work_in_single_precision(tmp_path, scheme):
    scenario = with_rule(tmp_path, "np.float32([0.2, 0, 0.125])")
    result = analyze(scenario.updated({"processing.scheme": scheme} | FEW_DRAWS))
    assert result.uplink.power_w == [0.2, 0, 0.125]
    assert result.uplink.se_predicted[1] < 1e-6 < result.downlink.se_predicted[1]


@pytest.mark.parametrize(
    ("keys", "has_one"),
    [
        ({"uplink.power": "fractional", "fronthaul.format": "scaled6"}, True),
        ({"processing.scheme": "lmmse"}, False),
        ({"processing.estimator": "gls"}, False),
        ({"processing.statistics": "estimated"}, False),
        ({"channel.los_phase": "unknown"}, False),
        ({"mobility.every_blocks": 100}, True),
        ({"mobility.every_blocks": 100, "mobility.redesign_blocks": 200}, False),
    ],
    ids=str,
)
def test_the_ergodic_bound_is_given_only_where_it_is_a_bound(keys, has_one):
    result = analyze(small({"processing.scheme": "centralized_mmse"} | FEW_DRAWS | keys))
    assert (result.uplink.se_ergodic is not None) == has_one
    assert result.downlink.se_ergodic is None


def test_the_ergodic_bound_of_one_rayleigh_link_is_the_exponential_integral(tmp_path):
    """epochs.uplink.{se_ergodic}"""
    np.savez(tmp_path / "one.npz", R=np.full((1, 1, 1, 1), 50.0))
    keys = {"channel.file": tmp_path / "one.npz", "processing.evaluation_draws": 20_000}
    result = analyze(Scenario.load(None, keys | {"processing.scheme": "p_mmse"}))
    snr = 10**2 / 11 / (10 / 11 + 1)  # p β = 10, less the estimate's error, over that and noise
    expected = 0.995 * np.exp(1 / snr) * exp1(1 / snr) / np.log(2)
    spread = np.log2(1 + snr * np.random.default_rng(0).exponential(size=1000)).std()
    assert abs(result.epochs[0].uplink.se_ergodic[0] - expected) < SIGMAS * spread / 20_000**0.5


def test_fractional_keeps_the_limit_at_a_relay_that_radiates_for_others_clusters():
    """Each UE is alone in its cluster. By the clusters, each would get a whole limit there."""
    keys = {
        "network.aps": 3,
        "network.ap_positions": [[100, 100], [0, 100], [200, 100]],
        "network.ue_positions": [[100, 110], [90, 95], [110, 95]],
        "network.antennas": 4,
        "channel.shadowing_db": 0,
        "frame.tau_p": 3,
        "processing.scheme": "team_mmse",
        "topology.parents": [-1, 0, 0],
        "clusters.serving": [[0], [1], [2]],
        "downlink.power": "fractional",
    }
    with Testbed(small(keys | SIMULATED | {"run.direction": "downlink"})) as testbed:
        part = testbed.run().downlink
    assert part.ap_power_w[0] == pytest.approx(0.2)
    error = part.ap_power_error_w[0] * np.sqrt(1 + 200 / 1000)
    assert part.ap_power_measured_w[0] == pytest.approx(0.2, abs=SIGMAS * error)

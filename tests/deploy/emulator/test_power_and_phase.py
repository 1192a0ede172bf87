"""Power control, the scalable schemes and the phase models, in runs."""

import sys

import numpy as np
import pytest

from cellfree import RunError, analyze
from tests.support import EXAMPLES, SIGMAS, assert_agrees, on_processes, running, simulated, small

pytestmark = simulated
DRAWS = 4000
KEYS = {
    "network.aps": 5,
    "frame.tau_c": 30,
    "frame.tau_p": 2,
    "run.blocks": 1500,
    "run.batch_blocks": 250,
    "run.lost_after_s": 60,
    "processing.training_draws": DRAWS,
    "processing.evaluation_draws": DRAWS,
}
NAMES = {
    "scheme": "processing.scheme",
    "fusion": "processing.fusion",
    "up": "uplink.power",
    "down": "downlink.power",
    "phase": "channel.los_phase",
    "calibration": "channel.calibration_error_deg",
    "generator": "channel.generator",
    "clusters": "clusters.rule",
    "shape": "topology.shape",
    "hubs": "topology.hubs",
    "format": "fronthaul.format",
    "antennas": "network.antennas",
    "statistics": "processing.statistics",
}
OWN_RULE = f"{EXAMPLES}/own_power.py:least_power_for_a_target"


def case(**short):
    keys = {NAMES[name]: value for name, value in short.items()}
    return pytest.param(keys, id="-".join(str(v).rpartition(":")[2] for v in short.values()))


CASES = [
    case(up="max_min", down="duality"),
    case(scheme="affine", up="sum_se", down="max_min", phase="unknown", shape="tree"),
    case(up=OWN_RULE, down="fractional", phase="geometric", calibration=20, antennas=4),
    case(phase="unknown", statistics="estimated", fusion="partial_lsfd", clusters="dcc"),
    case(scheme="obe_local", up="fractional", down="duality", phase="unknown", hubs=1),
    case(scheme="mr", up="max_min", down="max_min", phase="geometric", format="scaled8"),
    case(scheme="lmmse", up="max_min", down="duality", phase="geometric", shape="stripes"),
    case(scheme="lp_mmse", fusion="partial_lsfd", down="fractional", clusters="dcc"),
    case(scheme="p_mmse", up="fractional", down="max_min", clusters="dcc", generator="textbook"),
    case(scheme="p_rzf", down="fractional", clusters="dcc", calibration=20, shape="tree"),
    case(scheme="centralized_mmse", up="sum_se", phase="unknown", format="scaled8"),
    case(scheme="team_mmse", up="max_min", down="max_min", calibration=20, shape="tree"),
    case(scheme="team_mmse", down="fractional", clusters="dcc", format="scaled8", hubs=2),
    case(scheme="sequential_mmse", up="fractional", down="duality", phase="unknown", shape="tree"),
]


def assert_both_agree(result):
    """A Monte Carlo prediction errs like a measurement over as many blocks, or less."""
    down = result.downlink
    own_share = np.sqrt(result.downlink.blocks / DRAWS)
    for part in (result.uplink, down):
        assert_agrees(part, expected_error=np.array(part.se_error) * own_share)
        assert max(part.se_error) < 0.1
    error = np.array(down.ap_power_error_w) * np.hypot(1, own_share)
    assert (abs(np.subtract(down.ap_power_measured_w, down.ap_power_w)) <= SIGMAS * error).all()


@pytest.mark.slow
@pytest.mark.parametrize("keys", CASES)
def test_measured_se_and_power_agree_with_the_prediction(make_testbed, keys):
    result = make_testbed(KEYS | keys).run()
    assert_both_agree(result)
    assert result.warnings == []
    if "downlink.power" in keys:
        assert max(result.downlink.ap_power_w) <= 0.2
    predicted = analyze(small(KEYS | {"run.blocks": 1} | keys))
    assert result.fronthaul.setup.payload_bytes == predicted.fronthaul.setup.payload_bytes


def test_the_powers_are_those_on_the_wire(make_testbed):
    """uplink.{power_w ap_power_w ap_power_measured_w ap_power_error_w}"""
    keys = {"processing.scheme": "centralized_mmse", "uplink.power": "max_min"}
    testbed = make_testbed(keys, capture_payloads=True)
    result = testbed.run()
    down = result.downlink
    for ap in range(4):
        [equalizer] = testbed.messages("equalizer", ap=ap)
        np.testing.assert_allclose(equalizer.arrays()["data_powers_w"], result.uplink.power_w, 1e-6)
        samples = np.concatenate(
            [m.arrays()["samples"] for m in testbed.messages("dl_samples", ap=ap)]
        )
        each_block = (abs(samples) ** 2).sum(axis=1).mean(axis=1)
        assert down.ap_power_measured_w[ap] == pytest.approx(each_block.mean(), rel=1e-5)
        error = each_block.std(ddof=1) / np.sqrt(200)
        assert down.ap_power_error_w[ap] == pytest.approx(error, rel=1e-3)
        assert abs(down.ap_power_w[ap] - each_block.mean()) < SIGMAS * error * np.hypot(1, 0.2**0.5)
    assert sum(down.ap_power_w) == pytest.approx(4 * 0.2, rel=0.1)
    assert max(down.ap_power_w) > 1.5 * 0.2


def test_powers_are_found_anew_after_a_fault_and_a_move(make_testbed):
    """epochs.uplink.{power_w ap_power_w ap_power_measured_w ap_power_error_w}"""
    keys = KEYS | {"uplink.power": "max_min", "downlink.power": "max_min"}
    keys |= {"mobility.every_blocks": 1000, "mobility.step_m": 30}
    faults = [
        {"action": "kill", "ap": 1, "block": 500},
        {"action": "kill", "cpu": True, "block": 750},
    ]
    result = make_testbed(keys | {"faults": faults}).run()
    assert_both_agree(result)
    first, fewer, restarted, moved = result.epochs
    assert restarted.uplink.power_w == fewer.uplink.power_w
    for before, after in (first, fewer), (fewer, moved):
        assert not np.allclose(before.uplink.power_w, after.uplink.power_w, rtol=0.01)
    for epoch in result.epochs:
        down = epoch.downlink
        assert np.ptp(epoch.uplink.se_predicted) + np.ptp(down.se_predicted) < 1e-5
        assert max(down.ap_power_w) == pytest.approx(0.2)
        assert (down.ap_power_w[1] == 0) == (epoch is not first)
        gaps = abs(np.subtract(down.ap_power_measured_w, down.ap_power_w))
        assert (gaps <= SIGMAS * np.array(down.ap_power_error_w)).all()


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["obe", "team_mmse"])
def test_a_phase_that_turns_between_redesigns_costs_what_is_predicted(make_testbed, scheme):
    # 1.5 m/s is 2.25 cm, or 0.15 wavelengths, in each 1000 blocks of 15 µs.
    keys = KEYS | {"processing.scheme": scheme, "channel.los_phase": "geometric"}
    keys |= {
        "channel.bandwidth_hz": 2e6,
        "mobility.speed_mps": 1.5,
        "mobility.every_blocks": 1000,
        "run.blocks": 3000,
    }
    stale = make_testbed(keys | {"mobility.redesign_blocks": 3000}).run()
    assert_both_agree(stale)
    assert sum(stale.uplink.se_measured) < 0.9 * sum(analyze(small(keys)).uplink.se_predicted)


def test_an_unknown_phase_changes_no_run_under_rayleigh_fading(make_testbed):
    keys = {"channel.fading": "rayleigh", "processing.scheme": "p_mmse", "run.blocks": 20}
    known, unknown = (
        make_testbed(keys | {"channel.los_phase": phase}).run() for phase in ("fixed", "unknown")
    )
    # The two differ in the order of their sums, and so on some processors in the last bit.
    assert unknown.uplink.se_ergodic == pytest.approx(known.uplink.se_ergodic, rel=1e-12)
    for name, part in unknown.directions().items():
        assert part.se_measured == pytest.approx(known.directions()[name].se_measured, rel=1e-6)


def minimal_ap(testbed, path=EXAMPLES / "minimal_ap.py"):
    return running(sys.executable, path, testbed.endpoint, 1)


@on_processes
def test_an_ap_with_no_option_serves_where_it_has_nothing_new_to_do(make_testbed):
    keys = {"downlink.power": "duality", "channel.calibration_error_deg": 30}
    testbed = make_testbed(KEYS | keys | {"run.external_aps": [1]})
    with minimal_ap(testbed):
        assert_both_agree(testbed.run())


@on_processes
@pytest.mark.parametrize(
    ("keys", "option"),
    [
        ({"uplink.power": "max_min"}, "power_control"),
        ({"channel.los_phase": "unknown"}, "unknown_phase"),
        ({"downlink.power": "joint_fair"}, "joint_downlink"),
    ],
)
def test_an_ap_that_lacks_an_option_is_refused_by_name(make_testbed, keys, option):
    testbed = make_testbed(keys | {"run.external_aps": [1]})
    with minimal_ap(testbed) as ap:
        reason = testbed.wait_for("message_dropped", reason="lacks_option", timeout_s=120)["detail"]
        assert ap.wait(60) != 0
    assert option in reason
    assert next(iter(keys)) in reason


PASSING_THE_POWERS_ON = {
    '{"pid": os.getpid()}': '{"options": ["power_control"]}',
    "self.design = (": (
        'self.q = array(message, "data_powers_w", "float64", self.K); self.design = ('
    ),
    "| fields, {})": (
        '| fields, {"data_powers_w": ("float64", self.q)} if "blocks" in fields else {})'
    ),
}


@on_processes
def test_another_ap_needs_only_to_pass_the_powers_on_to_the_emulator(make_testbed, tmp_path):
    source = (EXAMPLES / "minimal_ap.py").read_text(encoding="utf-8")
    for old, new in PASSING_THE_POWERS_ON.items():
        assert source.count(old) == 1
        source = source.replace(old, new)
    (tmp_path / "ap.py").write_text(source, encoding="utf-8")
    testbed = make_testbed(KEYS | {"uplink.power": "max_min", "run.external_aps": [1]})
    with minimal_ap(testbed, tmp_path / "ap.py"):
        assert_both_agree(testbed.run())


def test_a_rule_that_fails_only_after_a_fault_is_named(make_testbed, tmp_path):
    (tmp_path / "rule.py").write_text("def rule(u): return u.max_powers_w * 4 / len(u.gains)")
    keys = {
        "uplink.power": f"{tmp_path}/rule.py:rule",
        "faults": [{"action": "kill", "ap": 0, "block": 10}],
    }
    with pytest.raises(RunError, match=r"rule.py:rule returned 0.266\d+ W for UE 0"):
        make_testbed(keys).run()

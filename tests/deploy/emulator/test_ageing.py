"""Runs on a channel that ages."""

import runpy
import sys

import numpy as np
import pytest
from scipy.special import j0

from cellfree import Scenario, Testbed, analyze
from deploy.analysis.network import build_network
from deploy.emulator.air_service import AirService
from protocol import emulator
from protocol.errors import ProtocolError
from tests.deploy.emulator.test_power_and_phase import KEYS, assert_both_agree, case, minimal_ap
from tests.support import EXAMPLES, SIMULATED, assert_agrees, on_processes, simulated, small

pytestmark = simulated
AGED = KEYS | {"channel.doppler_hz": [300, 900, 4000]}
CASES = [
    case(phase="fixed", antennas=4),
    case(scheme="affine", phase="geometric", up="max_min", down="joint_fair", shape="tree"),
    case(scheme="obe_local", phase="unknown", calibration=20, hubs=1),
    case(scheme="mr", phase="geometric", statistics="estimated", format="scaled8"),
    case(scheme="lmmse", phase="geometric", down="duality"),
    case(scheme="lrzf", phase="unknown"),
    case(scheme="lp_mmse", clusters="dcc", generator="textbook"),
    case(scheme="centralized_mmse", phase="geometric", shape="stripes", calibration=20),
    case(scheme="p_mmse", clusters="dcc", phase="unknown", down="joint_max_min"),
    case(scheme="p_rzf", clusters="dcc", hubs=2),
    case(scheme="team_mmse", phase="geometric", shape="stripes"),
    case(scheme="sequential_mmse", phase="unknown", shape="tree"),
]


def assert_no_gap(result):
    assert_both_agree(result)
    assert not [warning for warning in result.warnings if "differs from" in warning]


@pytest.mark.slow
@pytest.mark.parametrize("keys", CASES)
def test_measured_se_agrees_with_the_prediction_and_is_below_a_still_channels(make_testbed, keys):
    result = make_testbed(AGED | keys | {"links.delay_s": 1e-5}).run()
    assert_no_gap(result)
    still = analyze(small(KEYS | keys))
    for name, part in result.directions().items():
        assert part.se_measured[2] < still.directions()[name].se_predicted[2] - 5 * part.se_error[2]


@pytest.mark.slow
def test_a_split_frames_pilots_wait_with_the_uplinks_block(make_testbed):
    keys = {"processing.scheme": "centralized_mmse", "frame.tau_u": 10, "links.rate_bps": 3e9}
    assert_no_gap(make_testbed(AGED | keys | {"links.delay_s": 2e-5}).run())


@pytest.mark.slow
def test_the_short_intervals_of_moving_ues_add_up_to_the_prediction(make_testbed):
    keys = {"channel.doppler_hz": "auto", "mobility.speed_mps": 100, "run.blocks": 1000}
    result = make_testbed(KEYS | keys | {"channel.los_phase": "geometric"}).run()
    assert len(result.epochs) == 50
    assert_no_gap(result)


def test_qam_is_decided_with_the_gain_of_each_use(make_testbed, tmp_path):
    (tmp_path / "los.py").write_text(
        "import numpy as np\n"
        "def steady(links): return np.full((1, 1, 1), 1e-4), np.zeros((1, 1, 1, 1))\n"
    )
    keys = {"channel.generator": f"{tmp_path}/los.py:steady", "channel.los_phase": "geometric"}
    keys |= {"network.aps": 1, "network.ues": 1, "network.antennas": 1, "run.modulation": "16qam"}
    testbed = make_testbed(keys | {"channel.doppler_hz": 20_000, "run.blocks": 30})
    assert abs(build_network(testbed.scenario).ageing(0).los_shift_hz[0, 0]) > 2000
    for part in testbed.run().directions().values():
        assert part.ber == [0]
        assert_agrees(part)


def wide_array(tmp_path, keys):
    """16 antennas with white Rayleigh fading at 60 dB, so that only ageing disturbs the UE."""
    np.savez(tmp_path / "link.npz", R=1e6 * np.eye(16)[None, None])
    link = {"channel.file": str(tmp_path / "link.npz"), "processing.scheme": "centralized_mmse"}
    link |= {"channel.doppler_hz": 1000, "frame.tau_c": 11, "run.direction": "downlink"}
    with Testbed(Scenario.load(None, SIMULATED | link | {"run.blocks": 2000} | keys)) as testbed:
        return testbed.run()


def se_after(waits_s):
    """The precoder g / ‖g‖² has the gain ρ, plus fresh fading of the power (1 - ρ²) / 15."""
    rho = j0(2 * np.pi * 1000 * (np.ravel(waits_s)[:, None] + 5e-6 * np.arange(1, 11)))
    sinr = rho.mean(axis=0) ** 2 / (rho.var(axis=0) + (1 - rho**2).mean(axis=0) / 15)
    return np.log2(1 + sinr).sum() / 11


def test_jitter_adds_to_the_wait_of_a_run_and_the_gap_names_it(tmp_path):
    result = wide_array(tmp_path, {"links.delay_s": 1e-5, "links.jitter_s": 1e-4})
    jitters_s = (np.arange(100) + 0.5) * 1e-6
    assert_agrees(result.downlink, se_after(2e-5 + jitters_s[:, None] + jitters_s))
    assert result.downlink.wait_s == pytest.approx([2e-5])
    assert [text for text in result.warnings if "leaves out jitter and queues" in text]


def test_so_does_a_queue(tmp_path):
    sending_s = 5.5e-7 + 1e-7  # A block lasts 550 ns, so each waits 100 ns more than the last.
    rate_bps = 16 * 10 * 64 / sending_s
    result = wide_array(tmp_path, {"links.rate_bps": rate_bps})
    assert_agrees(result.downlink, se_after(1.1 * sending_s + 1e-7 * np.arange(2000)))


def test_the_cpu_waits_for_lost_pilots_until_the_deadline_and_says_so(make_testbed):
    keys = AGED | {"processing.scheme": "centralized_mmse", "run.direction": "downlink"}
    keys |= {"channel.fading": "rayleigh", "links.ap": [{"id": 0, "loss": 1}], "run.blocks": 200}
    waiting = make_testbed(keys | {"links.deadline_s": 1e-4}).run()
    delayed = make_testbed(keys | {"links.delay_s": 5e-5}).run()
    assert waiting.downlink.se_measured == pytest.approx(delayed.downlink.se_measured, rel=1e-4)
    said = "waits for late or lost pilots until links.deadline_s"
    assert [any(said in text for text in r.warnings) for r in (waiting, delayed)] == [True, False]


def test_the_wait_of_an_ap_that_is_lost_is_its_mean_until_then(make_testbed):
    keys = AGED | {"processing.scheme": "p_rzf", "links.delay_s": 1e-5, "run.blocks": 40}
    result = make_testbed(keys | {"faults": [{"action": "kill", "ap": 1, "block": 20}]}).run()
    assert result.downlink.wait_s == pytest.approx([2e-5] * 5)
    assert result.epochs[1].downlink.wait_s[1] == 0


def test_intervals_of_two_blocks_have_no_error_and_are_called_useless(make_testbed):
    result = make_testbed(AGED | {"mobility.every_blocks": 2, "run.blocks": 20}).run()
    assert result.uplink.se_error is None
    assert [text for text in result.warnings if "is far off" in text]


def test_a_long_block_follows_a_los_that_turns_many_times(make_testbed):
    keys = {"network.aps": 1, "network.ues": 1, "network.area_m": 50, "run.direction": "uplink"}
    keys |= {"channel.los_phase": "geometric", "channel.doppler_hz": 1600, "frame.tau_c": 5000}
    assert_agrees(make_testbed(keys | {"network.antennas": 4, "run.blocks": 1500}).run().uplink)


@on_processes
def test_another_ap_and_another_cpu_need_to_know_nothing_of_it(make_testbed):
    keys = AGED | {"channel.los_phase": "geometric", "run.blocks": 100}
    ours = make_testbed(keys).run()
    testbed = make_testbed(keys | {"run.external_aps": [1]})
    with minimal_ap(testbed):
        with_ap = testbed.run()
    cpu = {"cpu": [sys.executable, EXAMPLES / "minimal_cpu.py", "{endpoint}"]}
    with Testbed(small(keys), commands=cpu) as testbed:
        with_cpu = testbed.run()
    for result in with_ap, with_cpu:
        for name, part in result.directions().items():
            assert part.se_measured == pytest.approx(ours.directions()[name].se_measured, abs=1e-4)


def test_our_ap_of_an_earlier_release_is_not_left_to_draw_a_still_channel():
    with pytest.raises(ProtocolError, match="cannot age a channel"):
        AirService(build_network(small(AGED))).answer(emulator.ShareRequest(ap=0, block=0))


def test_it_goes_on_after_an_update_of_the_pilots(make_testbed):
    testbed = make_testbed(AGED)
    testbed.step(500)
    testbed.update({"frame.tau_p": 3})
    step = testbed.step(1000)
    assert_no_gap(step)
    assert len(step.uplink.se_by_use) == 27
    assert testbed.result().uplink.se_by_use is None


@pytest.mark.parametrize(("speed_mps", "round_trip_s", "tau_c"), [(60, 5e-4, 25), (5, 1e-3, 200)])
def test_the_studys_long_block_gives_what_analyze_does(speed_mps, round_trip_s, tau_c):
    study = runpy.run_path(str(EXAMPLES / "ageing_study.py"))
    channel = "Rician, geometric phase"
    study["CHANNELS"][channel] |= {"network.aps": 6, "processing.evaluation_draws": 100}
    curve = study["long_block"]("centralized_mmse", channel, 1)
    point = speed_mps, round_trip_s, tau_c
    direct = analyze(study["scenario"]("centralized_mmse", channel, 1, *point)).downlink
    assert study["block_se"]([curve], *point) == pytest.approx(np.mean(direct.se_predicted), 1e-4)

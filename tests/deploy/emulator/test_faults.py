"""Faults in whole runs, through the fixtures that users get."""

import os
import signal

import numpy as np
import psutil
import pytest

from cellfree import InputError, Result, RunError, Scenario, Testbed, analyze
from deploy.analysis.network import build_network
from tests.support import SIMULATED, assert_agrees, simulated, small

LONG = {"run.blocks": 3000, "run.batch_blocks": 100, "frame.tau_c": 50}


def pid_of(testbed, ap):
    return [e["pid"] for e in testbed.events if e["event"] == "ap_joined" and e["ap"] == ap][-1]


def accounts(part):
    return part.blocks_complete, part.blocks_partial, part.blocks_lost


@pytest.fixture(scope="module")
def calm(make_module_testbed):
    """A finished run with no fault."""
    testbed = make_module_testbed(backend="simulated", keep_symbols=True)
    testbed.run()
    return testbed


def assert_same_se(result, other):
    for name, part in result.directions().items():
        assert part.se_measured == pytest.approx(getattr(other, name).se_measured, abs=1e-4)


def survivors_alone(keys, aps, folder):
    """The closed form of a network that never had the other APs."""
    truth = build_network(small(keys)).truth(0)[np.array(aps)]
    np.savez(folder / "survivors.npz", R=truth.covariance, g_los=truth.mean)
    return analyze(Scenario(channel={"file": folder / "survivors.npz"}, frame={"tau_c": 50}))


@pytest.mark.parametrize("action", ["kill", "freeze", "cut_off"])
def test_se_is_the_survivors_while_an_ap_is_away_and_the_original_after(
    make_testbed, tmp_path, action
):
    fault = {"action": action, "ap": 1, "block": 1000, "for_blocks": 1000}
    result = make_testbed(LONG | {"faults": [fault]}).run()
    assert [(e.first_block, e.aps) for e in result.epochs] == [
        (0, [0, 1, 2, 3]),
        (1000, [0, 2, 3]),
        (2000, [0, 1, 2, 3]),
    ]
    whole = analyze(small(LONG))
    without = survivors_alone(LONG, [0, 2, 3], tmp_path)
    for epoch, expected in zip(result.epochs, (whole, without, whole), strict=True):
        for name, part in expected.directions().items():
            assert_agrees(getattr(epoch, name), part.se_predicted)
            assert getattr(epoch, name).se_predicted == pytest.approx(part.se_predicted)
    assert accounts(result.uplink) == accounts(result.downlink) == (3000, 0, 0)
    assert not result.partial
    assert any("AP 1 was lost at block 1000" in warning for warning in result.warnings)


def test_kill_and_freeze_are_real_signals(testbed):
    frozen = psutil.Process(pid_of(testbed, 0))
    killed = psutil.Process(pid_of(testbed, 1))
    testbed.inject("freeze", ap=0)
    assert frozen.status() == psutil.STATUS_STOPPED
    testbed.inject("kill", ap=1)
    assert testbed.wait_for("ap_exited", ap=1)["reason"] == "killed by SIGKILL"
    assert not killed.is_running()
    testbed.inject("restart", ap=0)
    assert pid_of(testbed, 0) != frozen.pid
    frozen.wait(30)


@pytest.mark.parametrize("scheme", ["obe", "lmmse", "centralized_mmse"])
def test_batches_in_flight_when_an_ap_freezes_are_partial(make_testbed, scheme):
    testbed = make_testbed({"processing.scheme": scheme})
    os.kill(pid_of(testbed, 2), signal.SIGSTOP)
    result = testbed.run()
    assert accounts(result.uplink) == (170, 30, 0)
    assert accounts(result.downlink) == (200, 0, 0)
    assert [epoch.aps for epoch in result.epochs] == [[0, 1, 2, 3], [0, 1, 3]]
    assert "silent" in testbed.wait_for("ap_lost", ap=2)["reason"]


def test_below_the_minimum_the_run_fails_and_keeps_its_partial_result(tmp_path):
    kill = {"action": "kill", "ap": 2, "block": 50}
    scenario = small(SIMULATED | {"run.min_aps": 4, "faults": [kill]})
    with (
        pytest.raises(RunError, match=r"run.min_aps is 4.*AP 2"),
        Testbed(scenario, out=tmp_path) as testbed,
    ):
        testbed.run()
    saved = Result.load(tmp_path)
    assert saved.partial
    assert "run.min_aps" in saved.stop_reason
    assert saved.uplink.blocks == saved.downlink.blocks == 50


@pytest.mark.parametrize("action", ["kill", "freeze"])
def test_a_cpu_lost_in_mid_flight_changes_no_symbol(make_testbed, calm, action):
    struck = set()

    def strike(done, total):
        phase = done // 200
        if done % 200 >= 60 and phase not in struck:
            struck.add(phase)
            pid = [e["pid"] for e in testbed.events if e["event"] == "cpu_started"][-1]
            os.kill(pid, signal.SIGKILL if action == "kill" else signal.SIGSTOP)

    testbed = make_testbed(keep_symbols=True, on_progress=strike)
    result = testbed.run()
    assert [epoch.aps for epoch in result.epochs] == [[0, 1, 2, 3]] * 3
    for name, part in result.directions().items():
        assert accounts(part) == (200, 0, 0)
        assert testbed.symbols(name).blocks.tolist() == list(range(200))
        np.testing.assert_allclose(
            testbed.symbols(name).received, calm.symbols(name).received, atol=1e-4
        )
    assert len({pid_of(testbed, 0)} | {e["pid"] for e in testbed.events if e.get("ap") == 0}) == 1


@pytest.mark.cellfree({"fronthaul.transport": "tcp", "mobility.every_blocks": 50})
def test_a_restarted_cpu_goes_on_without_an_ap_that_died_meanwhile(testbed):
    testbed.step(70)
    testbed.inject("freeze", cpu=True, wait=False)
    os.kill(pid_of(testbed, 3), signal.SIGKILL)
    result = testbed.run()
    assert [(e.first_block, e.report_block, len(e.aps)) for e in result.epochs] == [
        (0, 0, 4), (50, 50, 4), (70, 50, 3), (100, 100, 3), (150, 150, 3),
    ]  # fmt: skip
    assert accounts(result.uplink) == (200, 0, 0)
    assert testbed.wait_for("ap_lost")["ap"] == 3


@pytest.mark.parametrize("action", ["drop", "duplicate", "reorder", "corrupt"])
def test_every_control_message_survives(make_testbed, calm, action):
    control = ["hello", "welcome", "report_request", "statistics", "equalizer", "equalizer_ack"]
    faults = [{"action": action, "message": name, "ap": i % 4} for i, name in enumerate(control)]
    result = make_testbed({"faults": faults}).run()
    assert len(result.epochs) == 1
    assert_same_se(result, calm.result())
    assert result.fronthaul.setup.count > calm.result().fronthaul.setup.count or action == "reorder"


@pytest.mark.parametrize("message", ["soft_estimates", "dl_symbols"])
def test_a_corrupt_message_is_counted_and_has_the_effect_of_a_lost_one(make_testbed, message):
    reasons = {
        "garbage": "malformed",
        "truncate": "truncated",
        "oversize": "oversized",
        "version": "wrong_version",
        "epoch": "stale_epoch",
        "shape": "wrong_shape",
        "nan": "not_finite",
    }
    direction = "uplink" if message == "soft_estimates" else "downlink"
    corrupted = make_testbed(keep_symbols=True)
    dropped = make_testbed(backend="simulated", keep_symbols=True)
    for how, reason in reasons.items():
        corrupted.inject("corrupt", message=message, ap=1, how=how)
        dropped.inject("drop", message=message, ap=1)
        corrupted.step(10)
        dropped.step(10)
        corrupted.wait_for("message_dropped", reason=reason)
    result = corrupted.result()
    assert result.fronthaul.dropped == dict.fromkeys(reasons.values(), 1)
    assert accounts(result.directions()[direction]) == (0, 70, 0)
    np.testing.assert_allclose(
        corrupted.symbols(direction).received, dropped.symbols(direction).received, atol=1e-4
    )


@simulated
def test_duplicated_data_is_used_once(make_testbed, calm):
    types = ["ul_grant", "soft_estimates", "dl_symbols", "dl_ack"]
    faults = [{"action": "duplicate", "message": name, "count": 3} for name in types]
    testbed = make_testbed({"faults": faults})
    result = testbed.run()
    assert_same_se(result, calm.result())
    counted = 0
    while counted < 12:
        counted += testbed.wait_for("message_dropped", reason="duplicate")["count"]
    assert counted == 12


@simulated
def test_a_batch_that_no_ap_answers_is_lost(testbed):
    testbed.inject("drop", message="ul_grant", count=4)
    assert accounts(testbed.run().uplink) == (190, 0, 10)


@simulated
def test_aps_that_never_take_an_equalizer_do_not_stop_the_rest(make_testbed):
    faults = [{"action": "drop", "message": "equalizer", "ap": ap, "count": 10**6} for ap in (0, 3)]
    testbed = make_testbed({"faults": faults, "run.blocks": 30})
    result = testbed.run()
    assert {tuple(epoch.aps) for epoch in result.epochs} == {(1, 2)}
    assert accounts(result.uplink) == (30, 0, 0)
    assert "equalizer" in testbed.wait_for("ap_lost")["reason"]


SLOW_SCHEME = """
import os, time
from cellfree import Scheme

class Slow(Scheme):
    designed_at = {site!r}

    def design(self, knowledge, serving):
        until = time.monotonic() + (os.getpid() != {emulator_pid}) * {seconds}
        while time.monotonic() < until:
            pass
"""


def slow_scheme(folder, site, seconds):
    text = SLOW_SCHEME.format(site=site, emulator_pid=os.getpid(), seconds=seconds)
    (folder / "slow.py").write_text(text)
    return {"processing.scheme": f"{folder}/slow.py:Slow", "network.aps": 2}


@pytest.mark.parametrize("site", ["ap", "cpu"])
def test_a_design_longer_than_the_timeout_loses_nobody(make_testbed, tmp_path, site):
    testbed = make_testbed(slow_scheme(tmp_path, site, 3.5) | {"run.lost_after_s": 2})
    result = testbed.run()
    assert result.warnings == []
    assert [
        e["event"] for e in testbed.events if "lost" in e["event"] or "failed" in e["event"]
    ] == []


def test_a_node_that_is_alive_but_stuck_is_named(make_testbed, tmp_path):
    with pytest.raises(RunError, match="waiting for the CPU to finish computing"):
        make_testbed(slow_scheme(tmp_path, "cpu", 1000) | {"run.stall_timeout_s": 2.5})


@simulated
def test_a_wrong_fault_is_refused_and_the_testbed_goes_on(testbed):
    with pytest.raises(InputError, match="no AP 9"):
        testbed.inject("kill", ap=9)
    with pytest.raises(TimeoutError, match="ap_lost"):
        testbed.wait_for("ap_lost", timeout_s=0.05)
    testbed.step(5)
    assert [record.header["blocks"] for record in testbed.messages("soft_estimates", ap=2)] == [5]


def test_a_cpu_may_die_any_number_of_times_while_blocks_get_done(make_testbed):
    def strike(done, total):
        starts = [e["pid"] for e in testbed.events if e["event"] == "cpu_started"] if done else []
        if starts and starts[-1] not in struck and len(struck) < min(5, done // 35):
            struck.add(starts[-1])
            os.kill(starts[-1], signal.SIGRTMIN + 2)

    struck = set()
    testbed = make_testbed({"run.direction": "uplink", "run.blocks": 300}, on_progress=strike)
    assert accounts(testbed.run().uplink) == (300, 0, 0)
    assert len(struck) == 5


@simulated
def test_a_fault_that_hits_nothing_draws_a_warning(testbed):
    testbed.inject("drop", message="raw_samples")
    assert testbed.run().warnings == [
        'the fault "drop" hit no raw_samples message, so it had no effect.'
    ]

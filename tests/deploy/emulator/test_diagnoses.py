"""A run tells what it knows of a broken AP: at once, in any timeout, and above its figures."""

import json
import resource
import subprocess
import sys

import pytest

from cellfree import InputError, RunError
from cellfree.testing import CpuUnderTest, ScriptedAp, ScriptedCpu
from deploy.emulator import waiting
from deploy.emulator.drops import DropLog
from deploy.emulator.events import EventLog
from protocol.errors import Drop
from pytest_cellfree import SMALL_NETWORK
from tests.support import (
    EXAMPLES,
    as_flags,
    cellfree,
    edited_example,
    forked_cellfree,
    running,
    simulated,
)

ONE_IS_EXTERNAL = {"run.external_aps": [1], "run.lost_after_s": 60}
STUCK = {
    "direction": (
        'direction="uplink"', 'direction="up"',
        "emulator dropped as malformed: AP 1's air_request.direction: Input should be 'uplink' or "
        "'downlink', not 'up'",
    ),
    "future block": (
        'request", block=block)', 'request", block=7)',
        "AP 1's knowledge_request.block is 7, which the CPU has not named yet",
    ),
    "no id": ('{"ap": self.ap} | fields, {})', "fields, {})", "request.ap: Field required"),
    "version": ('{"v": 1,', '{"v": 2,', "AP 1's hello: v is 2, and must be 1"),
    "delimiter": ("[msgpack.packb", '[b"", msgpack.packb', "AP 1's hello: an empty delimiter"),
    "wrong socket": (
        "self.radio.send_multipart(encode(kind", "self.cpu.send_multipart(encode(kind",
        "'knowledge_request' on the fronthaul. Send it to the emulator",
    ),
    "report": (
        '("complex128", mean)', '("complex128", mean.T)',
        "AP 1's statistics.mean: got complex128 (2, 3), expected complex128 (3, 2)",
    ),
}  # fmt: skip


@pytest.mark.parametrize("name", STUCK)
def test_a_wait_that_cannot_help_ends_early_with_the_cause(
    make_testbed, tmp_path, monkeypatch, name
):
    monkeypatch.setattr(waiting, "STUCK_AP_GRACE_S", 0.3)
    right, wrong, cause = STUCK[name]
    testbed = make_testbed(ONE_IS_EXTERNAL)
    command = edited_example("minimal_ap.py", tmp_path / "ap.py", right, wrong)
    with running(*command, testbed.endpoint, 1), pytest.raises(RunError) as failure:
        testbed.run()
    assert str(failure.value).startswith("AP 1 cannot go on")
    assert cause in str(failure.value)


def test_a_timeout_cites_the_drop_and_a_right_ap_may_still_come(make_testbed, monkeypatch):
    monkeypatch.setattr(waiting, "STUCK_AP_GRACE_S", 100)
    testbed = make_testbed(ONE_IS_EXTERNAL)
    with ScriptedAp(testbed.endpoint, 1) as stranger:
        stranger.send("hello", pid="12")
        assert testbed.wait_for("message_dropped")["first"]
    with pytest.raises(TimeoutError, match=r"AP 1's hello.pid: .* valid integer, not '12'"):
        testbed.wait_for("ap_joined", ap=1, timeout_s=0.01)
    with running(sys.executable, EXAMPLES / "minimal_ap.py", testbed.endpoint, 1):
        testbed.wait_for("ap_joined", ap=1)
        monkeypatch.setattr(waiting, "STUCK_AP_GRACE_S", 0)
        with ScriptedAp(testbed.endpoint, 1) as stranger:
            stranger.send("hello", v=2)
            testbed.wait_for("message_dropped", reason="wrong_version")
        assert testbed.run().unplanned_loss is None


def test_the_join_timeout_cites_the_drop(make_testbed):
    testbed = make_testbed(ONE_IS_EXTERNAL | {"run.join_timeout_s": 0.5})
    with ScriptedAp(testbed.endpoint, 1) as stranger:
        stranger.send("hello", v=2)
        testbed.wait_for("message_dropped")
    with pytest.raises(RunError, match=r"AP 1 to join.* v is 2, and must be 1. Correct that AP"):
        testbed.run()


def test_a_misspelt_request_is_not_called_slow(make_testbed, tmp_path):
    ap = edited_example(
        "minimal_ap.py", tmp_path / "ap.py", '"knowledge_request"', '"knowledge_req"'
    )
    testbed = make_testbed(ONE_IS_EXTERNAL | {"run.join_timeout_s": 0.5})
    with running(*ap, testbed.endpoint, 1):
        testbed.wait_for("message_dropped", timeout_s=100)
        with pytest.raises(RunError, match=r"called 'knowledge_req'. Correct that AP"):
            testbed.run()


def test_a_request_from_the_session_of_a_dead_cpu_ends_no_run():
    drops = DropLog(EventLog(None), [1], lambda ap: False)
    drops.add("emulator", Drop("bad_value", 1, "a block not named yet", 1, "air_request"))
    assert list(drops.stuck) == [1]
    drops.add("CPU", Drop("not_joined", 1, "AP 1 must say hello", 1, "heartbeat"))
    assert drops.stuck == {}


def test_all_that_happened_in_a_pause_is_taken_in_before_the_next_call(make_testbed):
    testbed = make_testbed(ONE_IS_EXTERNAL | {"run.heartbeat_s": 60, "run.lost_after_s": 600})
    with ScriptedAp(testbed.endpoint, 1) as ap:
        for ap.session in range(1, 300):
            ap.send("hello")
            ap.expect("welcome")
            ap.expect("report_request")
        testbed.wait_for("cpu_started")
    assert sum(event["event"] == "join_failed" for event in testbed.events) > 200


def test_swapped_axes_are_printed_once_and_head_the_screen(tmp_path):
    ap = edited_example(
        "minimal_ap.py", tmp_path / "ap.py", '"format"], soft)', '"format"], soft.swapaxes(1, 2))'
    )
    endpoint = f"ipc://{tmp_path}/cpu"
    keys = {"fronthaul.bind": endpoint, "run.blocks": 40, "run.direction": "uplink"}
    with running(*ap, endpoint, 1):
        flags = as_flags(SMALL_NETWORK | ONE_IS_EXTERNAL | keys)
        done = cellfree("run", *flags, "--out", tmp_path / "out")
    cause = (
        "AP 1's soft_estimates.symbols: got complex64 (10, 199, 3), expected complex64 (10, 3, 199)"
    )
    assert (done.returncode, done.stderr.count(cause)) == (0, 1)
    assert done.stdout.startswith("Unplanned loss: 40 of 40 uplink blocks ran without AP 1")
    assert cause in " ".join(done.stdout.split())
    assert "Unplanned loss:" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")


def test_an_invalid_transmission_is_not_waited_for(make_testbed, tmp_path):
    ap = edited_example(
        "minimal_ap.py", tmp_path / "ap.py", '128", samples)', '128", samples[:, :1])'
    )
    testbed = make_testbed(ONE_IS_EXTERNAL | {"run.lost_after_s": 3000, "run.blocks": 20})
    with running(*ap, testbed.endpoint, 1):
        loss = testbed.run().unplanned_loss
    assert loss.startswith("20 of 20 downlink blocks ran without AP 1")
    assert "transmission.samples: got complex128 (10, 1, 199)" in loss


def test_an_ap_that_dials_the_emulator_is_named_and_told(make_testbed):
    testbed = make_testbed(ONE_IS_EXTERNAL)
    air = testbed.endpoint.replace("fronthaul", "air")
    command = forked_cellfree("ap", "--connect", air, "--id", 1)
    with running(*command, stderr=subprocess.PIPE) as ap:
        detail = testbed.wait_for("message_dropped", timeout_s=100)["detail"]
        assert f"Connect to the CPU's, {testbed.endpoint}" in ap.communicate()[1].decode()
    assert detail.startswith("AP 1's hello: this is the emulator's endpoint")
    assert ap.returncode == 1


def test_a_goodbye_brings_its_reason_as_plain_text(make_testbed):
    testbed = make_testbed(ONE_IS_EXTERNAL | {"run.modulation": "qpsk"})
    with running(sys.executable, EXAMPLES / "minimal_ap.py", testbed.endpoint, 1):
        assert "goodbye: this AP needs obe or affine" in testbed.wait_for("join_failed")["reason"]
    with ScriptedAp(testbed.endpoint, 1) as ap:
        ap.join()
        ap.send("goodbye", reason="\x1b[2Jhot")
        assert testbed.wait_for("ap_lost")["reason"] == "it said goodbye: \\x1b[2Jhot"


@pytest.mark.parametrize("endpoint", ["tcp://*:5555", "tcp://0.0.0.0:5555", "tcp://127.0.0.1:*"])
def test_a_bind_address_is_called_one(endpoint):
    done = cellfree("ap", "--connect", endpoint, "--id", 0)
    assert done.returncode == 2
    assert f"{endpoint} is a bind address" in done.stderr


def test_a_failed_capture_is_no_lost_cpu(tmp_path):
    def limit_files():
        resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, 2**20))

    flags = [*as_flags(SMALL_NETWORK), "--capture", tmp_path / "run.cap", "--capture-payloads"]
    done = cellfree("run", *flags, "--json", preexec_fn=limit_files)
    assert done.returncode == 1
    assert f"cannot write {tmp_path}/run.cap" in json.loads(done.stdout)["stop_reason"]
    assert "lost" not in done.stderr


@simulated
def test_names_that_nothing_can_produce_are_refused(testbed):
    with ScriptedCpu() as cpu:
        for look, choice in [
            (lambda: testbed.messages("soft_estimate"), "soft_estimates"),
            (lambda: testbed.messages(ap=4), "0 to 3"),
            (lambda: testbed.wait_for("ap_lots"), "ap_lost"),
            (lambda: testbed.wait_for("ap_lost", id=2), "ap, reason"),
            (lambda: testbed.wait_for("ap_lost", ap="2"), "0 to 3"),
            (lambda: testbed.wait_for("message_dropped", reason="nan"), "not_finite"),
            (lambda: testbed.wait_for("fault", action="killed"), "kill"),
            (lambda: testbed.symbols("up"), "uplink"),
            (lambda: CpuUnderTest().wait_for("cpu_lost"), "ap_lost"),
            (lambda: CpuUnderTest().wait_for("message_dropped", node="CPU"), "reason, count"),
            (lambda: cpu.dropped("stale"), "stale_epoch"),
            (lambda: cpu.expect("heartbeat", prob=0), "probe"),
        ]:
            with pytest.raises(InputError, match=choice):
                look()
    assert testbed.messages("raw_samples") == testbed.messages("invalid") == []


@simulated
def test_a_fault_is_found_by_a_default_value(testbed):
    testbed.inject("drop", message="ul_grant", count=2)
    testbed.inject("drop", message="dl_symbols")
    assert testbed.wait_for("fault", count=1, wait=True)["message"] == "dl_symbols"


def test_a_fixture_gives_an_external_ap_half_a_minute_unless_told_otherwise(make_testbed):
    for keys, limit_s in ({}, 30), ({"run.join_timeout_s": 90}, 90):
        testbed = make_testbed({"network.aps": 1, "run.external_aps": [0]} | keys)
        assert testbed.scenario.run.join_timeout_s == limit_s

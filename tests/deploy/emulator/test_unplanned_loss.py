"""Which missing APs a fault explains, and which head the screen."""

import os
import signal
import sys
from types import SimpleNamespace

import pytest

from cellfree import Scenario, Testbed
from deploy.emulator.losses import _unplanned, unplanned_loss
from protocol.topology.graph import Topology
from pytest_cellfree import SMALL_NETWORK
from tests.support import EXAMPLES, edited_example, running

ONE_IS_EXTERNAL = {"run.external_aps": [1], "run.lost_after_s": 60, "run.direction": "uplink"}


def test_only_a_loss_that_no_fault_asked_for_is_unplanned(testbed):
    testbed.inject("drop", message="ul_grant", ap=0)
    testbed.inject("kill", ap=2)
    testbed.step(20)
    testbed.inject("restart", ap=2)
    testbed.step(20)
    assert testbed.result().unplanned_loss is None
    os.kill([e["pid"] for e in testbed.events if e["event"] == "ap_joined"][-1], signal.SIGKILL)
    testbed.wait_for("ap_exited", ap=2)
    testbed.step(20)
    assert testbed.result().unplanned_loss.startswith(
        "20 of 60 uplink and 20 of 60 downlink blocks ran without AP 2, and no fault asked for "
        "that (killed by SIGKILL)."
    )
    assert testbed.result().warnings[:2] == [
        "AP 2 was lost at block 0 (its connection closed) and came back.",
        "AP 2 was lost at block 40 (killed by SIGKILL) and did not come back.",
    ]


def test_a_loss_between_two_batches_is_dated_by_its_block():
    def kill_at_block_100(done, total):
        if done >= 100 and pids:
            os.kill(pids.pop(), signal.SIGKILL)

    pids = []
    keys = {"run.direction": "uplink", "run.blocks": 240, "run.batch_blocks": 10}
    with Testbed(Scenario.load(None, SMALL_NETWORK | keys), on_progress=kill_at_block_100) as bed:
        pids.append(bed.wait_for("ap_joined", ap=2)["pid"])
        result = bed.run()
        block = bed.wait_for("ap_lost", ap=2)["block"]
    assert 100 <= block <= result.epochs[1].first_block
    assert any(f"AP 2 was lost at block {block} " in warning for warning in result.warnings)


def test_a_message_fault_explains_no_crash(make_testbed):
    testbed = make_testbed(ONE_IS_EXTERNAL)
    with running(sys.executable, EXAMPLES / "minimal_ap.py", testbed.endpoint, 1):
        testbed.inject("drop", message="dl_symbols")
        testbed.step(20)
    os.kill(testbed.wait_for("ap_joined", ap=2)["pid"], signal.SIGKILL)
    testbed.wait_for("ap_exited", ap=2)
    testbed.step(40)
    loss = testbed.result().unplanned_loss
    assert loss.startswith("40 of 60 uplink blocks ran without APs 1 and 2,")


def test_a_fault_explains_nothing_before_its_block(make_testbed, tmp_path):
    ap = edited_example(
        "minimal_ap.py", tmp_path / "ap.py", '"format"], soft)', '"format"], soft[:1])'
    )
    testbed = make_testbed(ONE_IS_EXTERNAL)
    with running(*ap, testbed.endpoint, 1):
        testbed.inject("duplicate", message="ul_grant", ap=1)
        testbed.inject("drop", message="ul_grant", ap=1, block=30, count=2)
        testbed.step(50)
    assert testbed.result().unplanned_loss.startswith("30 of 50 uplink blocks ran without AP 1,")


def test_a_join_that_crosses_a_kill_does_not_make_it_unplanned():
    events = [
        {"event": "epoch_started", "epoch": 1, "aps": [0], "parents": [-1, None]},
        {"event": "fault", "action": "kill", "ap": 1, "block": 10},
        {"event": "ap_joined", "ap": 1},
        {"event": "ap_exited", "ap": 1, "reason": "killed by SIGKILL"},
        {"event": "ap_lost", "ap": 1, "reason": "its connection closed"},
    ]
    assert _unplanned(events, Topology((-1, -1), 2)) == ({1: {}}, {1: 10})


@pytest.mark.parametrize("place", [0, 1, 2])
def test_a_crash_costs_the_same_whenever_the_emulator_sees_the_exit(place):
    restarted = [
        {"event": "fault", "action": "restart", "ap": 1, "block": 0},
        {"event": "ap_joined", "ap": 1},
        {"event": "epoch_started", "epoch": 1, "parents": [-1, -1]},
    ]
    crash = [
        {"event": "ap_lost", "ap": 1, "reason": "its connection closed"},
        {"event": "epoch_started", "epoch": 2, "parents": [-1, None]},
    ]
    crash.insert(place, {"event": "ap_exited", "ap": 1, "reason": "killed by SIGKILL"})
    absences = {("uplink", n, frozenset([1])): [range(10 * n, 10 * n + 10)] for n in (1, 2)}
    totals = SimpleNamespace(absences=absences)
    text = unplanned_loss(None, totals, restarted + crash, Topology((-1, -1), 2), {"uplink": 30})
    assert text.startswith("20 of 30 uplink blocks ran without AP 1")

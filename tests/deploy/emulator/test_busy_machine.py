"""Load makes a run later, and changes nothing else."""

import os
import signal
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import pytest

from benchmarks.busy import busy_processes
from cellfree.testing import ScriptedAp
from cpunode.membership import Liveness, Membership
from deploy.emulator.waiting import Wait
from protocol import messages as wire
from protocol.transport.sockets import FRONTHAUL_LIMITS
from tests.support import hoarder, troubles

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs Linux's scheduler")


@contextmanager
def one_crowded_core(others):
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(cores)})
    try:
        with busy_processes(others):
            yield
    finally:
        os.sched_setaffinity(0, cores)


def test_starved_nodes_give_the_idle_result(make_testbed):
    keys = {"network.aps": 24, "run.blocks": 60, "run.batch_blocks": 20}
    idle = make_testbed(keys, backend="simulated").run()
    with one_crowded_core(3):
        testbed = make_testbed(keys | {"run.heartbeat_s": 0.05, "run.lost_after_s": 0.3})
        busy = testbed.run()
    assert [event for event in troubles(testbed) if event["event"] != "waiting"] == []
    for name, part in busy.directions().items():
        assert part.blocks_complete == 60
        assert part.se_measured == pytest.approx(idle.directions()[name].se_measured, abs=1e-4)
        assert busy.fronthaul.loads()[name].payload_bps == idle.fronthaul.loads()[name].payload_bps


@pytest.mark.parametrize("site", ["ap", "cpu"])
def test_a_node_that_runs_in_silence_is_not_lost_or_even_mentioned(make_testbed, tmp_path, site):
    testbed = make_testbed(hoarder(tmp_path, site) | {"run.join_timeout_s": 2})
    assert testbed.run().warnings == []
    assert troubles(testbed) == []


@pytest.mark.parametrize(("site", "event"), [("ap", "join_failed"), ("cpu", "cpu_lost")])
def test_a_node_that_sleeps_in_silence_is_lost(make_testbed, tmp_path, site, event):
    testbed = make_testbed(hoarder(tmp_path, site, sleeps=True))
    assert troubles(testbed)[0]["event"] == event


def test_a_frozen_ap_is_lost_beside_busy_ones_and_an_external_one_has_the_load_named(make_testbed):
    testbed = make_testbed({"run.external_aps": [0], "run.min_aps": 1})
    pid = testbed.wait_for("ap_joined", ap=1)["pid"]
    with ScriptedAp(testbed.endpoint) as ap, one_crowded_core(3):
        ap.join()
        os.kill(pid, signal.SIGSTOP)
        assert testbed.wait_for("ap_lost", ap=1)["reason"] == "silent for 2 s"
        assert "this machine is overloaded" in testbed.wait_for("ap_lost", ap=0)["reason"]


@pytest.mark.parametrize(
    ("is_busy", "slowdown", "starts", "limit_s", "wall_s"),
    [
        (False, 1, False, 10, 10),
        (True, 1, False, 10, 10),
        (True, 4, False, 10, 1 + 9 * 4),
        (False, 4, True, 10, 1 + 9 * 4),
        (True, 1, True, 50, 50),
    ],
)
def test_a_wait_counts_our_share_of_the_time(is_busy, slowdown, starts, limit_s, wall_s):
    watch = SimpleNamespace(survey=lambda: (is_busy, slowdown), excuses=lambda aps: is_busy)
    wait = Wait(watch, 10, list if starts else None, stall_s=50)
    limits = [wait.add(1) for _ in range(wall_s)]
    assert limits == [None] * (wall_s - 1) + [limit_s]


def test_probes_do_not_fill_the_queue_of_an_ap_that_cannot_read():
    membership = Membership(1, {}, Liveness(1, 5, watched=(0,)), print)
    membership.send = lambda ap, kind, **fields: membership.outbox.append(fields.get("probe"))
    membership.admit(b"peer", wire.Hello(ap=0, session=1))
    for _ in range(600):
        membership.tick(1)
    assert len(membership.outbox) < FRONTHAUL_LIMITS.queue_messages
    assert membership.outbox[-1] > 600 - 16
    assert membership.silences().overdue == (0,)

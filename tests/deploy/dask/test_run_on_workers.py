"""`run --scheduler` against a real Dask scheduler and two workers."""

import json
import subprocess

import psutil
import pytest

from pytest_cellfree import SMALL_NETWORK
from tests.cellfree.plugins.test_arguments import EVERY_HOOK, NAMES
from tests.dask_workers import running_dask
from tests.support import (
    as_flags,
    cellfree,
    forked_cellfree,
    hoarder,
    still_running,
    troubles,
)


@pytest.fixture(scope="module")
def dask():
    with running_dask() as running:
        yield running


def below(worker):
    return worker.children(recursive=True)


def test_results_equal_the_local_ones_and_travel_with_curve(dask, make_testbed):
    finished = cellfree("run", *as_flags(SMALL_NETWORK), "--scheduler", dask.address, "--json")
    assert (finished.returncode, finished.stderr) == (0, "")
    remote = json.loads(finished.stdout)
    local = make_testbed().run()
    for name, part in local.directions().items():
        assert remote[name]["se_measured"] == pytest.approx(part.se_measured, abs=1e-4)
    plain = local.fronthaul.messages["statistics"]
    curve_bytes = remote["fronthaul"]["messages"]["statistics"]["wire_bytes"] - plain.wire_bytes
    assert curve_bytes >= plain.count * 4 * 32
    assert [below(worker) for worker in dask.workers] == [[], []]


def test_a_tree_spans_the_workers_and_keeps_its_subtrees_together(dask, make_testbed):
    keys = {"topology.parents": [4, 5, 4, 5, -1, 4], "processing.scheme": "team_mmse"}
    testbed = make_testbed(keys, scheduler=dask.address)
    remote = testbed.run()
    local = make_testbed(keys, backend="simulated").run()
    nodes = {e["pid"]: e["ap"] for e in testbed.events if e["event"] == "ap_joined"}
    groups = [sorted(nodes[p.pid] for p in below(w) if p.pid in nodes) for w in dask.workers]
    assert sorted(groups) == [[0, 2, 4], [1, 3, 5]]
    for name, part in local.directions().items():
        assert getattr(remote, name).se_measured == pytest.approx(part.se_measured, abs=1e-4)


def test_plugins_and_an_update_reach_the_workers(dask, make_testbed, tmp_path):
    (tmp_path / "mine.py").write_text(EVERY_HOOK)
    keys = {key: f"{tmp_path}/mine.py:{name}" for key, name in NAMES.items()}
    keys |= {"parameters": {"scale": 0.5, "Taps": [[1, 2.5], ["a", True]]}, "frame.tau_p": 2}
    steps = []
    for where in ({"scheduler": dask.address}, {"backend": "simulated"}):
        testbed = make_testbed(keys | {"topology.shape": "tree"}, **where)
        testbed.step(20)
        testbed.update({"parameters.scale": 0.1, "network.asleep": [0]})
        steps.append(testbed.step(20))
    remote, local = steps
    for name, part in local.directions().items():
        assert getattr(remote, name).se_measured == pytest.approx(part.se_measured, abs=1e-4)


def test_a_killed_emulator_leaves_nothing_on_the_workers(dask):
    keys = {"run.blocks": 10**9, "faults": '[{action="kill",ap=0,block=10}]'}
    command = forked_cellfree("run", *as_flags(SMALL_NETWORK | keys), "--scheduler", dask.address)
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as emulator:
        assert any("AP 0 is lost" in line for line in emulator.stderr)
        guests = [process for worker in dask.workers for process in below(worker)]
        emulator.kill()
    assert len(guests) >= 2 + 3
    assert still_running(guests) == []


def test_a_killed_worker_counts_as_lost_aps(make_testbed):
    with running_dask() as dask:
        testbed = make_testbed(scheduler=dask.address)
        testbed.step(50)
        pids = {e["ap"]: e["pid"] for e in testbed.events if e["event"] == "ap_joined"}
        guests = below(dask.workers[0])
        doomed = [ap for ap, pid in pids.items() if pid in {guest.pid for guest in guests}]
        assert len(doomed) == 2
        dask.workers[0].kill()
        for ap in doomed:
            testbed.wait_for("ap_lost", ap=ap)
            assert "Dask worker" in testbed.wait_for("ap_exited", ap=ap, timeout_s=60)["reason"]
        assert still_running(guests) == []
        testbed.step(50)
        testbed.inject("restart", ap=doomed[0])
        result = testbed.run()
        assert [len(epoch.aps) for epoch in result.epochs] == [4, 2, 3]
        assert result.uplink.blocks_complete == 200


def test_an_ap_that_runs_in_silence_is_kept_and_a_frozen_one_is_lost(dask, make_testbed, tmp_path):
    keys = hoarder(tmp_path, "ap") | {"run.lost_after_s": 2}
    testbed = make_testbed(keys, scheduler=dask.address)
    testbed.step(10)
    assert troubles(testbed) == []
    psutil.Process(testbed.wait_for("ap_joined", ap=1)["pid"]).suspend()
    assert testbed.wait_for("ap_lost")["ap"] == 1

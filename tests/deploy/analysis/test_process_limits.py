"""The threads and address space that a run is said to need, against those that it takes."""

import os
import re
import resource
import sys
from pathlib import Path

import psutil
import pytest

from cellfree import InputError, Testbed, analyze
from deploy.analysis import cgroups, process_limits
from deploy.analysis.network import build_network
from protocol.topology.graph import CPU
from protocol.transport.keys import write_key_pair
from tests.support import EXAMPLES, as_flags, cellfree, small

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has these limits")
LARGE_FRAMES = {"network.ues": 10, "run.blocks": 100, "run.batch_blocks": 100}
TREE = {"topology.parents": [-1, 0, 4, -1, 0]}  # A relay, a hub, two leaves and an AP on its own.


def threads_by_node(testbed):
    pids = {event.get("ap", CPU): event["pid"] for event in testbed.events if "pid" in event}
    return {node: psutil.Process(pid).num_threads() for node, pid in pids.items()}


@pytest.fixture
def limits(monkeypatch):
    """Limits that the check reads, and that hold nothing back."""
    pretended = {}
    real = resource.getrlimit
    monkeypatch.setattr(resource, "getrlimit", lambda kind: pretended.get(kind) or real(kind))
    return pretended


@pytest.mark.parametrize("curve", [False, True])
def test_the_threads_are_those_of_the_real_processes(make_testbed, tmp_path, monkeypatch, curve):
    key = write_key_pair(tmp_path / "cpu")[1] if curve else None
    testbed = make_testbed(TREE | LARGE_FRAMES, key=key)
    testbed.run()
    real = threads_by_node(testbed)
    scenario = testbed.scenario
    topology = build_network(scenario).topology
    assert real == {n: process_limits.threads_in(n, topology, curve=curve) for n in real}
    assert real[0] == 7 + curve
    monkeypatch.setattr(cgroups, "free_threads", lambda: sum(real.values()))
    with pytest.raises(InputError, match=f"need {sum(real.values()) + 7 + curve} threads"):
        Testbed(scenario, key=key)


def test_the_threads_of_the_proxy(make_testbed):
    cpu = [sys.executable, EXAMPLES / "minimal_cpu.py", "{endpoint}"]
    testbed = make_testbed(LARGE_FRAMES, commands={"cpu": cpu})
    testbed.run()
    supervisor = psutil.Process(testbed.wait_for("ap_joined")["pid"]).parent()
    topology = build_network(testbed.scenario).topology
    expected = process_limits.threads_in(CPU, topology, curve=False)
    assert max(node.num_threads() for node in supervisor.children()) == expected == 7


def test_the_users_other_threads_count_against_ulimit_u(limits, monkeypatch):
    me = psutil.Process()
    me.info = {"uids": me.uids()._replace(real=1000), "num_threads": 10}
    monkeypatch.setattr(os, "getuid", lambda: 1000)
    monkeypatch.setattr(psutil, "process_iter", lambda _: [me])
    monkeypatch.setattr(process_limits, "_threads_of_all_users", lambda: 500)
    limits[resource.RLIMIT_NPROC] = 52, 52
    Testbed(small())
    limits[resource.RLIMIT_NPROC] = 51, 51
    with pytest.raises(InputError, match=r"need 42 threads, and the limit leaves 41.*ulimit -u"):
        Testbed(small())


def test_an_analysis_beyond_ulimit_v_is_refused(limits):
    limits[resource.RLIMIT_AS] = (psutil.Process().memory_info().vms + 100 * 2**20,) * 2
    assert analyze(small()).uplink.se_predicted
    limits[resource.RLIMIT_AS] = (psutil.Process().memory_info().vms + 100 * 2**20,) * 2
    with pytest.raises(InputError, match=r"`ulimit -v` leaves it \d+ MiB"):
        analyze(small({"network.antennas": 32, "network.aps": 20, "network.ues": 60}))


def test_a_run_beyond_ulimit_v_is_refused_with_about_what_its_cpu_takes(make_testbed):
    def limit():
        resource.setrlimit(resource.RLIMIT_AS, (250 * 2**20,) * 2)

    keys = {"network.aps": 4, "network.ues": 10, "run.blocks": 1000, "run.batch_blocks": 1000}
    done = cellfree("run", *as_flags(keys), preexec_fn=limit)
    said = re.search(r"needs about (\d+) MiB of memory, and `ulimit -v` leaves it 250", done.stderr)
    assert done.returncode == 2 and said
    testbed = make_testbed(keys)
    testbed.run()
    status = Path(f"/proc/{testbed.wait_for('cpu_started')['pid']}/status").read_text()
    peak_mib = int(re.search(r"VmPeak:\s+(\d+) kB", status)[1]) / 1024
    assert peak_mib / 2 < int(said[1]) < peak_mib * 2

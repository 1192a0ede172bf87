"""A node that lacks threads, descriptors, memory or disk. Each limit is on one process of ours."""

import resource
import shutil
import signal
import subprocess
import sys
import tempfile
import threading

import psutil
import pytest

from cellfree import Result, RunError, Testbed
from deploy.analysis import cgroups
from protocol.transport import keys
from protocol.transport.sockets import FRONTHAUL_LIMITS, Router, new_context
from pytest_cellfree import SMALL_NETWORK
from tests.support import CELLFREE, as_flags, edited_example, simulated, small

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="it needs prlimit")
# With one batch, the blocks are over before the system reports the exit.
ONE_BATCH = {"run.blocks": 10, "run.direction": "uplink"}
RELAY = {"topology.parents": [-1, 0, 0, -1]}


def node_of(testbed, ap):
    event = testbed.wait_for("cpu_started") if ap is None else testbed.wait_for("ap_joined", ap=ap)
    return psutil.Process(event["pid"])


def limit(node, kind, most):
    node.rlimit(resource.RLIMIT_CORE, (0, 0))
    node.rlimit(kind, (most, most))


def test_an_ap_that_cannot_start_its_threads(own_fork_servers, make_testbed):
    testbed = make_testbed(ONE_BATCH)
    fork_server = node_of(testbed, 0).parent()
    # Root is exempt from the limit on threads, but not from needing room for their stacks.
    limit(fork_server, resource.RLIMIT_AS, fork_server.memory_info().vms + 2**22)
    with pytest.raises(RunError, match=r"AP 0 ended: .*thread.*`ulimit -u`"):
        testbed.inject("restart", ap=0)
    assert "AP 0 ended" in testbed.result().stop_reason


@pytest.mark.parametrize("spare", range(4))
def test_a_relay_that_cannot_open_its_links(make_testbed, spare):
    testbed = make_testbed(RELAY | ONE_BATCH)
    relay = node_of(testbed, 0)
    limit(relay, resource.RLIMIT_NOFILE, relay.num_fds() + spare)
    with pytest.raises(RunError, match=r"AP 0 ended: .*Too many open files.*`ulimit -n`"):
        testbed.run()


@pytest.mark.parametrize(("ap", "name"), [(1, "AP 1"), (3, "AP 3"), (None, "the CPU process")])
def test_a_node_that_could_accept_no_connection(make_testbed, ap, name):
    testbed = make_testbed(RELAY | {"fronthaul.transport": "tcp"}, capture=False)
    limit(node_of(testbed, ap), resource.RLIMIT_NOFILE, 8)
    with pytest.raises(RunError, match=f"{name} ended: .*cannot open a connection.*`ulimit -n`"):
        testbed.wait_for("cpu_lost")


def test_an_ap_that_runs_out_of_memory(make_testbed):
    testbed = make_testbed(ONE_BATCH | {"run.blocks": 5000, "run.batch_blocks": 5000})
    ap = node_of(testbed, 2)
    limit(ap, resource.RLIMIT_AS, ap.memory_info().vms + 2**21)
    with pytest.raises(RunError, match=r"AP 2 ended: .*Memory ran out. Raise `ulimit -v`"):
        testbed.run()


@pytest.mark.parametrize(("ap", "name"), [(2, "AP 2"), (None, "the CPU process")])
def test_a_kill_by_the_kernel_is_told_from_a_fault(make_testbed, monkeypatch, ap, name):
    testbed = make_testbed()
    monkeypatch.setattr(cgroups, "kills_for_memory", lambda: 10**9)
    testbed.inject("kill", ap=1)
    assert testbed.wait_for("ap_exited", ap=1)["reason"] == "killed by SIGKILL"
    node_of(testbed, ap).send_signal(signal.SIGKILL)
    with pytest.raises(RunError, match=f"{name} ended: killed by SIGKILL, when .* out of memory"):
        testbed.run()


def test_a_socket_whose_keys_cannot_be_checked_leaves_nothing_open(monkeypatch):
    def refuse(thread):
        raise RuntimeError("can't start new thread")

    context = new_context()
    credentials = keys.Credentials(keys.new_secret(), ())
    monkeypatch.setattr(threading.Thread, "start", refuse)
    with pytest.raises(RuntimeError) as failure:
        Router(context, "tcp://127.0.0.1:0", FRONTHAUL_LIMITS, credentials)
    context.term()  # It would wait for any socket that the traceback holds.
    assert "new thread" in str(failure.value)


def test_a_log_that_cannot_grow_stops_no_node(make_testbed):
    testbed = make_testbed(capture=False)
    limit(node_of(testbed, None), resource.RLIMIT_FSIZE, 0)
    testbed.inject("kill", ap=1)  # The CPU logs the loss.
    assert testbed.run().uplink.blocks_complete == 200


def test_a_failure_beside_a_full_folder_names_it(make_testbed, monkeypatch):
    testbed = make_testbed()
    usage = shutil.disk_usage(".")._replace(free=0)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    ap = node_of(testbed, 2)
    limit(ap, resource.RLIMIT_FSIZE, 0)
    ap.send_signal(signal.SIGABRT)
    with pytest.raises(RunError, match=r"AP 2 ended: .*No space left.*cellfree-.*set TMPDIR"):
        testbed.run()


def test_no_room_for_the_private_folder(monkeypatch):
    def refuse(**_):
        raise OSError(28, "No space left on device", "scratch")

    monkeypatch.setattr(tempfile, "mkdtemp", refuse)
    with pytest.raises(RunError, match=r"'scratch'.*set TMPDIR"), Testbed(small()):
        pass


@pytest.mark.parametrize(
    ("options", "complaint"), [("size=20k", ""), ("nr_inodes=6", "set TMPDIR")]
)
def test_a_real_tmpfs_that_fills(tmp_path, options, complaint):
    mounted = ["unshare", "--mount", "--map-root-user", "sh", "-c"]
    mounted += [f'mount -t tmpfs -o {options} none "$0" && TMPDIR="$0" exec "$@"']
    with tempfile.TemporaryDirectory(dir="/tmp") as folder:  # A long TMPDIR is passed over.
        if not shutil.which("unshare") or subprocess.call([*mounted, folder, "true"]):
            pytest.skip("it needs a mount namespace")
        command = [*mounted, folder, *CELLFREE, "run", *as_flags(SMALL_NETWORK | ONE_BATCH)]
        done = subprocess.run([*command, "--out", tmp_path], capture_output=True, text=True)
    assert (done.returncode, complaint in done.stderr) == (bool(complaint), True), done.stderr
    assert Result.load(tmp_path).uplink.blocks_complete == (0 if complaint else 10)


def test_a_run_that_loses_every_block_unasked_fails_and_is_saved(tmp_path):
    ap = edited_example(
        "minimal_ap.py", tmp_path / "ap.py", '"format"], soft)', '"format"], soft[:1])'
    )
    scenario = small(ONE_BATCH | {"network.aps": 1})
    out = tmp_path / "out"
    testbed = Testbed(scenario, out=out, commands={0: [*ap, "{endpoint}", "{id}"]})
    with testbed, pytest.raises(RunError, match=r"every uplink block was lost.*wrong_shape"):
        testbed.run()
    saved = Result.load(out)
    assert saved.partial and saved.stop_reason.startswith("every uplink block was lost")


@simulated
def test_a_run_that_loses_every_block_to_a_fault_returns(make_testbed):
    drop = {"action": "drop", "message": "soft_estimates", "ap": 0, "block": 0}
    result = make_testbed(ONE_BATCH | {"network.aps": 1, "faults": [drop]}).run()
    assert (result.uplink.blocks_lost, result.partial) == (10, False)

"""`cellfree cpu` and `cellfree ap` in separate processes, and on separate hosts."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack

import pytest

from pytest_cellfree import SMALL_NETWORK
from tests.support import (
    CELLFREE,
    EXAMPLES,
    as_flags,
    cellfree,
    forked_cellfree,
    free_port,
    running,
)

TWO_APS = {"network.aps": 2, "run.blocks": 50}
FLAGS = as_flags(SMALL_NETWORK | TWO_APS)


@pytest.fixture
def start(tmp_path):
    """Starts `cellfree` in the background, and ends it after the test."""
    with ExitStack() as cleanup:

        def started(*arguments, prefix=()):
            if prefix:  # A forked command would not be in that namespace.
                command = [*prefix, *CELLFREE, *map(str, arguments)]
            else:
                command = forked_cellfree(*arguments)
            pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
            process = subprocess.Popen(command, text=True, cwd=tmp_path, **pipes)
            cleanup.enter_context(process)
            cleanup.callback(process.kill)
            return process

        yield started


def await_line(process, words):
    assert any(words in line for line in process.stderr), f"it ended without saying {words!r}"


def finish(process):
    output, errors = process.communicate(timeout=100)
    assert "Traceback" not in errors
    return process.returncode, output, errors


def test_nodes_start_in_any_order_and_outlive_a_killed_cpu(start, make_testbed):
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    early = start("ap", "--connect", endpoint, "--id", 0)
    await_line(early, f"waiting for the CPU at {endpoint}")
    doomed = start("cpu", "--bind", endpoint, *FLAGS, "--set", "seed=9")
    await_line(doomed, "Waiting for AP 1 to join")
    doomed.terminate()
    assert finish(doomed)[0] == 1
    assert finish(early)[0] == 0

    early = start("ap", "--connect", endpoint, "--id", 0)
    doomed = start("cpu", "--bind", endpoint, *FLAGS, "--set", "seed=9")
    await_line(doomed, "AP 0 joined")
    doomed.kill()
    await_line(early, "joined")
    await_line(early, "waiting for the CPU")
    cpu = start("cpu", "--bind", endpoint, *FLAGS, "--json")
    late = start("ap", "--connect", endpoint, "--id", 1)
    status, output, _ = finish(cpu)
    assert (status, finish(early)[0], finish(late)[0]) == (0, 0, 0)
    launched = make_testbed(TWO_APS, backend="simulated").run().uplink.se_measured
    assert json.loads(output)["uplink"]["se_measured"] == pytest.approx(launched, abs=1e-4)


def test_an_external_ap_serves_leaves_and_keeps_its_id_from_others(start, make_testbed):
    testbed = make_testbed({"run.external_aps": [2]})
    ap = start("ap", "--connect", testbed.endpoint, "--id", 2)
    testbed.step(10)
    for wrong_id, words in ((2, "a live AP has the id 2"), (4, "ids run from 0 to 3")):
        status, _, errors = finish(start("ap", "--connect", testbed.endpoint, "--id", wrong_id))
        assert status == 1
        assert words in errors
    testbed.step(10)
    ap.send_signal(signal.SIGINT)
    assert testbed.wait_for("ap_lost", ap=2)["reason"] == "it said goodbye"
    assert [epoch.aps for epoch in testbed.run().epochs] == [[0, 1, 2, 3], [0, 1, 3]]


@pytest.mark.parametrize(
    ("key", "name"),
    [
        ("processing.scheme", "own_scheme.py:WhitenedMaximumRatio"),
        ("fronthaul.format", "own_codec.py:HuffmanRows"),
    ],
)
def test_an_ap_runs_a_plugin_only_if_it_was_started_with_it(start, make_testbed, key, name):
    plugin = f"{EXAMPLES}/{name}"
    testbed = make_testbed({"run.external_aps": [0], key: plugin, "parameters.bits": 8})
    status, _, errors = finish(start("ap", "--connect", testbed.endpoint, "--id", 0))
    assert status == 1
    assert "--plugin" in errors
    assert "--plugin" in testbed.wait_for("join_failed", ap=0)["reason"]
    start("ap", "--connect", testbed.endpoint, "--id", 0, "--plugin", plugin)
    assert testbed.run().uplink.blocks_complete == 200


def test_an_endpoint_in_use_is_a_clear_error(testbed):
    with socket.create_server(("127.0.0.1", 0)) as holder:
        for endpoint in (testbed.endpoint, f"tcp://127.0.0.1:{holder.getsockname()[1]}"):
            finished = cellfree("cpu", "--bind", endpoint)
            assert finished.returncode == 2
            assert f"{endpoint} is in use" in finished.stderr
    assert testbed.run().uplink.blocks_complete == 200


def test_keys_are_private_and_never_replaced(tmp_path):
    cellfree("keygen", "keys/cpu", cwd=tmp_path, check=True)
    secret = tmp_path / "keys" / "cpu.key_secret"
    assert secret.stat().st_mode & 0o777 == 0o600
    assert "secret" not in (tmp_path / "keys" / "cpu.key").read_text()
    assert cellfree("keygen", "keys/cpu", cwd=tmp_path).returncode == 2
    secret.chmod(0o644)
    options = ["--bind", "tcp://127.0.0.1:0", "--key", secret, "--allow", secret.parent]
    assert "chmod 600" in cellfree("cpu", *options).stderr


CPU_HOST = "10.77.0.1"
AP_HOST = "10.77.0.2"


@pytest.fixture
def hosts():
    """Two network namespaces joined by a veth pair, as prefixes for commands."""
    if os.geteuid() or not shutil.which("ip"):
        pytest.skip("network namespaces need root and iproute2")
    names = [f"cellfree-{os.getpid()}-{side}" for side in ("cpu", "ap")]
    with ExitStack() as cleanup:
        for name in names:
            if subprocess.run(["ip", "netns", "add", name], capture_output=True).returncode:
                pytest.skip("this system does not allow network namespaces")
            cleanup.callback(subprocess.run, ["ip", "netns", "delete", name], check=True)
        commands = [f"link add eth0 netns {names[0]} type veth peer name eth0 netns {names[1]}"]
        for name, address in zip(names, (CPU_HOST, AP_HOST), strict=True):
            commands.append(f"-n {name} address add {address}/24 dev eth0")
            commands += [f"-n {name} link set {device} up" for device in ("eth0", "lo")]
        for command in commands:
            subprocess.run(["ip", *command.split()], check=True)
        yield [["ip", "netns", "exec", name] for name in names]


def test_across_hosts_keys_are_needed_and_an_unlisted_one_is_refused(hosts, start, make_testbed):
    cpu_host, ap_host = hosts
    endpoint = f"tcp://{CPU_HOST}:5555"
    cpu = ["cpu", "--bind", "tcp://*:5555", *FLAGS, "--json"]
    for command, host in ((cpu, cpu_host), (["ap", "--connect", endpoint, "--id", 0], ap_host)):
        status, _, errors = finish(start(*command, prefix=host))
        assert status == 2
        assert "--insecure" in errors
    assert finish(start("keygen", "cpu", "allowed/ap0", "allowed/ap1", "stranger"))[0] == 0

    def start_ap(ap, key):
        keys = ["--key", f"{key}.key_secret", "--cpu-key", "cpu.key"]
        return start("ap", "--connect", endpoint, "--id", ap, *keys, prefix=ap_host)

    server = start(*cpu, "--key", "cpu.key_secret", "--allow", "allowed", prefix=cpu_host)
    status, _, errors = finish(start_ap(0, "stranger"))
    assert status == 1
    assert "its key is not allowed" in errors
    plain = start("ap", "--connect", endpoint, "--id", 0, "--insecure", prefix=ap_host)
    await_line(plain, "check --key and --cpu-key")
    aps = [start_ap(ap, f"allowed/ap{ap}") for ap in (0, 1)]
    status, output, _ = finish(server)
    assert [status, *(finish(ap)[0] for ap in aps)] == [0, 0, 0]
    result = json.loads(output)
    launched = make_testbed(TWO_APS, backend="simulated").run()
    assert result["fronthaul"]["dropped"]["key_refused"] >= 1
    assert result["downlink"]["se_measured"] == pytest.approx(
        launched.downlink.se_measured, abs=1e-4
    )


def test_insecure_works_across_hosts(hosts, start):
    endpoint = f"tcp://{CPU_HOST}:5555"
    one_ap = ["--set", "network.aps=1"]
    cpu = start("cpu", "--bind", endpoint, *FLAGS, *one_ap, "--insecure", prefix=hosts[0])
    ap = start("ap", "--connect", endpoint, "--id", 0, "--insecure", prefix=hosts[1])
    assert (finish(cpu)[0], finish(ap)[0]) == (0, 0)


def test_a_parent_reaches_a_child_that_listens_on_every_interface_of_another_host(hosts, start):
    endpoint = f"tcp://{CPU_HOST}:5555"
    chain = ["--set", "topology.parents=[-1,0]", "--json"]
    cpu = start("cpu", "--bind", endpoint, *FLAGS, *chain, "--insecure", prefix=hosts[0])
    flags = ["--connect", endpoint, "--listen", "tcp://*:6001", "--insecure"]
    aps = [start("ap", *flags, "--id", ap, prefix=host) for ap, host in enumerate(hosts)]
    status, output, _ = finish(cpu)
    assert [status, *(finish(ap)[0] for ap in aps)] == [0, 0, 0]
    assert json.loads(output)["uplink"]["blocks_complete"] == 50


def test_aps_that_wait_on_a_killed_cpus_emulator_join_the_next_one(start):
    endpoint = f"tcp://127.0.0.1:{free_port()}"
    patient = ["--set", "run.lost_after_s=100"]
    fault = 'faults=[{action="duplicate",message="ul_grant",ap=0,block=10}]'
    endless = ["--set", "run.blocks=1000000", "--set", "mobility.every_blocks=10"]
    doomed = start("cpu", "--bind", endpoint, *FLAGS, *patient, *endless, "--set", fault)
    ours = start("ap", "--connect", endpoint, "--id", 0)
    with running(sys.executable, EXAMPLES / "minimal_ap.py", endpoint, 1) as minimal:
        await_line(doomed, "dropped as duplicate")
        doomed.kill()
        # Less than the minute for which an AP would wait for the emulator.
        cpu = start("cpu", "--bind", endpoint, *FLAGS, *patient, "--set", "run.join_timeout_s=30")
        assert (finish(cpu)[0], finish(ours)[0], minimal.wait()) == (0, 0, 0)

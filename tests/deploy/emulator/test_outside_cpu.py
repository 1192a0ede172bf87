"""examples/minimal_cpu.py in the place of our CPU."""

import os
import re
import signal
import socket
import subprocess
import sys

import numpy as np
import pytest

from cellfree import InputError, RunError, Testbed, analyze
from cellfree.testing import ScriptedAp
from cpunode.outside.local_users import may_attach
from protocol import outside_cpu
from tests.support import (
    EXAMPLES,
    RELEASES,
    ROOT,
    SMALL_NETWORK,
    as_flags,
    edited_example,
    forked_cellfree,
    free_port,
    running,
    small,
)  # fmt: skip

MINIMAL = [sys.executable, EXAMPLES / "minimal_cpu.py"]
RELEASED = RELEASES["0.2.0"] / "minimal_cpu.py"
COMMANDS = {"cpu": [*MINIMAL, "{endpoint}"]}
# The example judges silence by its own clock, and the machine may be busy.
NETWORK = {"frame.tau_p": 2, "run.lost_after_s": 60, "run.blocks": 60}
PAGE = (ROOT / "docs" / "how-to" / "own-cpu.md").read_text(encoding="utf-8")


def assert_same_se(theirs, ours):
    for direction, part in ours.directions().items():
        other = theirs.directions()[direction]
        np.testing.assert_allclose(other.se_measured, part.se_measured, rtol=1e-4)
        assert other.se_predicted == part.se_predicted
        assert (other.blocks, other.blocks_partial) == (part.blocks, part.blocks_partial)
    assert [epoch.aps for epoch in theirs.epochs] == [epoch.aps for epoch in ours.epochs]


@pytest.mark.parametrize(
    "keys",
    [
        {},
        {
            "processing.estimator": "gls",
            "fronthaul.format": "complex128",
            "fronthaul.transport": "tcp",
            "network.power_w": [0.1, 0.2, 0.4],
            "frame.tau_u": 90,
            "mobility.every_blocks": 15,
            "mobility.redesign_blocks": 30,
        },
    ],
    ids=["plain", "another estimator, format and frame, and moving UEs"],
)
def test_it_gives_our_cpus_se_and_load(make_testbed, keys):
    ours = make_testbed(NETWORK | keys, backend="simulated").run()
    testbed = make_testbed(NETWORK | keys, commands=COMMANDS)
    theirs = testbed.run()
    assert_same_se(theirs, ours)
    assert theirs.scenario["run"]["external_cpu"]
    assert [text[:28] for text in theirs.warnings if text not in ours.warnings] == [
        "the CPU was an outside one. "
    ]
    for direction in "uplink", "downlink":
        loads = (getattr(result.fronthaul, direction) for result in (theirs, ours))
        assert len({load.payload_bps for load in loads}) == 1
    for kind in "statistics", "equalizer", "soft_estimates", "dl_symbols":
        metered = theirs.fronthaul.messages[kind]
        records = testbed.messages(kind)
        assert metered.payload_bytes == ours.fronthaul.messages[kind].payload_bytes
        assert (metered.count, metered.wire_bytes) == (
            len(records),
            sum(record.wire_bytes for record in records),
        )


def test_it_meets_the_faults_that_our_cpu_does_with_the_same_result(make_testbed):
    faults = [
        {"action": "drop", "ap": 3, "message": "equalizer"},
        {"action": "drop", "ap": 0, "message": "soft_estimates", "block": 10},
        {"action": "corrupt", "ap": 1, "message": "dl_symbols", "block": 10, "how": "nan"},
        {"action": "corrupt", "ap": 2, "message": "statistics", "how": "oversize"},
        {"action": "kill", "ap": 2, "block": 20, "for_blocks": 10},
        {"action": "kill", "cpu": True, "block": 40},
        {"action": "restart", "ap": 1, "block": 50},
    ]
    ours = make_testbed(NETWORK | {"faults": faults}, backend="simulated").run()
    testbed = make_testbed(NETWORK | {"faults": faults}, commands=COMMANDS)
    theirs = testbed.run()
    assert_same_se(theirs, ours)
    assert (theirs.uplink.blocks_partial, theirs.downlink.blocks_partial) == (10, 10)
    assert theirs.unplanned_loss is None
    assert testbed.wait_for("ap_lost", ap=2)["reason"] == "its connection closed"


def test_what_it_drops_is_counted_as_our_cpus_is(make_testbed):
    hows = "garbage", "truncate", "oversize", "version", "epoch", "shape", "nan"
    faults = [
        {"action": "corrupt", "ap": index % 4, "message": "soft_estimates", "how": how}
        for index, how in enumerate(hows)
    ]
    faults += [
        {"action": "corrupt", "ap": 0, "message": "statistics", "how": "nan"},
        {"action": "corrupt", "ap": 1, "message": "equalizer_ack", "how": "epoch"},
        {"action": "duplicate", "ap": 2, "message": "statistics"},
        {"action": "duplicate", "ap": 3, "message": "equalizer_ack"},
        {"action": "duplicate", "ap": 0, "message": "dl_ack"},
    ]
    due = dict.fromkeys(["malformed", "truncated", "oversized", "wrong_version", "wrong_shape"], 1)
    due |= {"stale_epoch": 2, "not_finite": 2, "duplicate": 3}
    # The released CPU tells nobody of its drops.
    for commands in {}, {"cpu": [sys.executable, RELEASED, "{endpoint}"]}:
        testbed = make_testbed(NETWORK | {"faults": faults}, commands=commands)
        testbed.step(20)
        assert testbed.result().fronthaul.dropped == due
    with ScriptedAp(testbed.endpoint, ap=9) as stranger:
        for message, fields in ("hello", {}), ("heartbeat", {"probe": 0}):
            stranger.send(message, **fields)
            stranger.expect("refuse")
    assert testbed.result().fronthaul.dropped == due | {"unknown_ap": 1, "not_joined": 1}


def test_a_valid_answer_that_it_does_without_is_counted_as_late(make_testbed, tmp_path):
    edit = 'batch["answered"].add(session.ap)', 'batch["answered"] |= {session.ap} - {2}'
    command = edited_example("minimal_cpu.py", tmp_path / "cpu.py", *edit)
    testbed = make_testbed(NETWORK, commands={"cpu": [*command, "{endpoint}"]})
    testbed.step(30)
    assert testbed.result().fronthaul.dropped == {"late": 6}  # Three batches in each direction.


def test_a_frozen_cpu_is_replaced(make_testbed):
    testbed = make_testbed(NETWORK | {"run.lost_after_s": 3}, commands=COMMANDS)
    testbed.step(10)
    testbed.inject("freeze", cpu=True)
    testbed.step(10)
    first, second = (testbed.wait_for("cpu_started")["pid"] for _ in range(2))
    assert first != second and testbed.result().uplink.blocks == 20


def test_a_cpu_started_by_hand_can_be_replaced_in_the_middle_of_a_batch(make_testbed, tmp_path):
    ours = make_testbed(NETWORK, backend="simulated").run()
    testbed = make_testbed(NETWORK | {"run.external_cpu": True})
    with pytest.raises(InputError, match="not the testbed's to signal"):
        testbed.inject("kill", cpu=True)
    successor = f"os.execv(sys.executable, [sys.executable, {str(MINIMAL[1])!r}, sys.argv[1]])"
    edit = (
        "self.orders.append(message)",
        f'self.orders.append(message); message["batch"] < 8 or {successor}',
    )
    command = edited_example("minimal_cpu.py", tmp_path / "cpu.py", *edit)
    with running(*command, testbed.cpu_endpoint) as process:
        theirs = testbed.run()
        assert testbed.wait_for("cpu_lost")["reason"] == "its connection closed"
        testbed.__exit__(None, None, None)
        assert process.wait(30) == 0
    assert (theirs.uplink.blocks_complete, theirs.downlink.blocks_complete) == (60, 60)
    np.testing.assert_allclose(theirs.uplink.se_measured, ours.uplink.se_measured, rtol=1e-4)


def test_a_command_whose_cpu_has_died_behind_it_is_started_again(make_testbed):
    wrapper = "import signal, subprocess, sys; subprocess.run(sys.argv[1:]); signal.pause()"
    testbed = make_testbed(
        NETWORK, commands={"cpu": [sys.executable, "-c", wrapper, *COMMANDS["cpu"]]}
    )
    os.kill(testbed.wait_for("cpu_started")["pid"], signal.SIGKILL)
    assert testbed.run().uplink.blocks_complete == 60
    assert testbed.wait_for("cpu_lost")["reason"] == "its connection closed"


def test_the_command_line_says_where_to_attach():
    flags = as_flags(SMALL_NETWORK | NETWORK)
    command = forked_cellfree("run", *flags, "--set=run.external_cpu=true")
    with (
        running(*command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as emulator,
        running(*MINIMAL, emulator.stderr.readline().split()[-1]) as cpu,
    ):
        assert "Fronthaul load" in emulator.communicate()[0]
        assert (emulator.returncode, cpu.wait(30)) == (0, 0)


@pytest.mark.parametrize(
    ("right", "wrong", "words"),
    [
        ('sorted(batch["answered"])', "[0, 1, 2, 3, 4]", "answered lists AP 4, which is not in"),
        ('"answered": set()}', '"answered": {0}}; members = []; owing.clear()', "sent no valid"),
        ('fields["epoch"] = ', 'fields["first_block"] += 1; fields["epoch"] = ', "first"),
        ('batch["sum"])} if', 'batch["sum"] * np.nan)} if', "outcome.fused: an array holds NaN"),
        ('"block": self.block,\n', '"block": 5,\n', "epoch.block is 5"),
        ('"members", {"aps": [', '"members", {"aps": [9] + [', "AP 9, which sent no valid"),
        ("self.orders.append(message)", "sys.exit('out of ideas')", "exit status 1, out of ideas"),
        ("self.orders.append(message)", "pass", "the outside CPU to give the outcome of batch 0"),
    ],
)  # fmt: skip
def test_a_cpu_that_fails_or_claims_too_much_ends_the_run(tmp_path, right, wrong, words):
    command = edited_example("minimal_cpu.py", tmp_path / "cpu.py", right, wrong)
    keys = NETWORK | ({"run.stall_timeout_s": 3} if wrong == "pass" else {})
    testbed = Testbed(small(keys), commands={"cpu": [*command, "{endpoint}"]})
    with pytest.raises(RunError, match=words), testbed:
        testbed.run()
    assert testbed.result().uplink.blocks == 0


def test_an_attach_that_cannot_be_used_is_explained(tmp_path):
    edit = "self.router.last_endpoint.decode()", '"tcp://*:*"'
    command = edited_example("minimal_cpu.py", tmp_path / "cpu.py", *edit)
    testbed = Testbed(small({"run.external_cpu": True}))
    with testbed, running(*command, testbed.cpu_endpoint):
        drop = testbed.wait_for("message_dropped", reason="bad_value", timeout_s=120)
    assert "attach.endpoint" in drop["detail"]


@pytest.mark.skipif(sys.platform != "linux" or os.geteuid(), reason="it changes its child's user")
def test_another_user_can_attach_only_at_a_port_that_the_scenario_names(make_testbed):
    as_nobody = (
        "import dataclasses, os, msgpack, numpy.linalg, zmq\n"
        f"source = open({str(RELEASED)!r}, encoding='utf-8').read()\n"
        "os.setuid(65534); exec(source)"
    )
    testbed = make_testbed(NETWORK | {"run.external_cpu": True})
    with running(sys.executable, "-c", as_nobody, testbed.cpu_endpoint):
        refusal = testbed.wait_for("message_dropped", timeout_s=120)["detail"]
        assert "attach by user 65534" in refusal and "fronthaul.cpu_port" in refusal
        with running(sys.executable, RELEASED, testbed.cpu_endpoint) as own:
            testbed.step(10)
            assert testbed.wait_for("cpu_started")["pid"] == own.pid

    testbed = make_testbed(NETWORK | {"run.external_cpu": True, "fronthaul.cpu_port": free_port()})
    with running(sys.executable, "-c", as_nobody, testbed.cpu_endpoint) as other:
        assert testbed.wait_for("cpu_started", timeout_s=120)["pid"] == other.pid


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux tells a connection's user")
@pytest.mark.parametrize("host", ["127.0.0.1", "::ffff:127.0.0.1"], ids=["IPv4", "as Java dials"])
def test_our_own_connection_may_attach_until_it_closes(host):
    if ":" in host and not socket.has_dualstack_ipv6():
        pytest.skip("no IPv6")
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        socket.create_connection((host, server.getsockname()[1])) as client,
        server.accept()[0] as accepted,
    ):
        assert may_attach(accepted.fileno())
        client.close()
        assert not may_attach(accepted.fileno())


@pytest.mark.parametrize(
    "keys",
    [
        {"processing.scheme": "mr"},
        {"run.modulation": "qpsk"},
        {"clusters.ues_per_ap": 2},
        {"links.loss": 0.1},
        {"uplink.power": "max_min"},
    ],
)
def test_what_it_cannot_do_is_refused_by_name(keys):
    with pytest.raises(InputError, match=f"^{next(iter(keys))}: an outside CPU"):
        analyze(small(keys | {"run.external_cpu": True}))


@pytest.mark.parametrize("kind", [*outside_cpu.FROM_THE_CPU, *outside_cpu.FROM_THE_EMULATOR])
def test_the_page_specifies_each_message(kind):
    section = re.search(rf"^### `{kind.type}`\n\n(.*?)^#", PAGE, re.DOTALL | re.MULTILINE)[1]
    direction = "CPU to emulator" if kind in outside_cpu.FROM_THE_CPU else "Emulator to CPU"
    assert section.startswith(direction)
    rows = re.findall(r"^\| `(\w+)` \| (.*?) \|", section, re.MULTILINE)
    assert {name: not form.endswith("optional") for name, form in rows} == {
        name: field.is_required() for name, field in kind.model_fields.items()
    }

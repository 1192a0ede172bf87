"""Users' programs as nodes of a testbed."""

import sys

import psutil
import pytest

from cellfree import InputError, RunError, Testbed
from tests.support import EXAMPLES, small, still_running

AP = [sys.executable, EXAMPLES / "minimal_ap.py", "{endpoint}", "{id}"]
WRAPPED = [sys.executable, "-c", "import subprocess, sys; subprocess.run(sys.argv[1:])", *AP]


def test_an_ap_behind_a_wrapper_is_killed_frozen_and_restarted(make_testbed):
    testbed = make_testbed({"run.lost_after_s": 1}, commands={1: WRAPPED})
    processes = []
    for action in "kill", "restart", "freeze", "thaw", "restart":
        testbed.step(10)
        joins = [e["pid"] for e in testbed.events if e["event"] == "ap_joined" and e["ap"] == 1]
        if psutil.pid_exists(joins[-1]):
            processes.append(psutil.Process(joins[-1]))
        testbed.inject(action, ap=1)
        if action == "freeze":
            assert processes[-1].status() == psutil.STATUS_STOPPED
    testbed.step(10)
    result = testbed.result()
    assert [1 in epoch.aps for epoch in result.epochs] == [True, False, True, False, True, True]
    assert (result.uplink.blocks_complete, result.unplanned_loss) == (60, None)
    assert result.scenario["run"]["external_aps"] == [1]
    testbed.inject("freeze", ap=1, wait=False)
    processes.append(psutil.Process([e["pid"] for e in testbed.events if "options" in e][-1]))
    testbed.__exit__(None, None, None)
    assert len({process.pid for process in processes}) == 3
    assert still_running(processes) == []


def test_a_failure_shows_the_programs_output(pytester):
    pytester.makepyfile(
        """
        import sys
        import pytest

        CRASH = [sys.executable, "-c", "print('tuning', 'up'); raise SystemExit('no ' + 'FPGA')"]

        @pytest.mark.parametrize("node", [2, "cpu"])
        def test_it(make_testbed, node):
            make_testbed(commands={node: CRASH})
        """
    )
    pytester.runpytest_subprocess().stdout.fnmatch_lines(
        [
            "E*AP 2 ended before the run began: exit status 1, no FPGA.",
            "*cellfree log ap-2*",
            "tuning up",
            "E*the outside CPU ended: exit status 1, no FPGA.",
            "*cellfree log cpu*",
            "tuning up",
        ]
    )


@pytest.mark.parametrize(
    ("commands", "words"),
    [
        (["./ap"], "must map nodes"),
        ({"ap1": ["./ap"]}, "Use an AP's id"),
        ({1: "./ap --fast"}, "list of words"),
        ({1: []}, "is empty"),
        ({4: ["./ap"]}, "there is no AP 4"),
        ({"cpu": ["/no/such/cpu"]}, "cannot start '/no/such/cpu'"),
    ],
)
def test_bad_commands_are_explained(commands, words):
    with pytest.raises(InputError, match=words), Testbed(small(), commands=commands):
        pass


def test_a_cpu_that_keeps_dying_is_given_up():
    dies = [sys.executable, "-c", "import os; os.kill(os.getpid(), 15)"]
    with pytest.raises(RunError, match="killed by SIGTERM"):
        Testbed(small(), commands={"cpu": dies}).__enter__()

"""`run.backend = "simulated"`, as a user meets it."""

import bdb
import gc
import io
import os
import pdb
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest
from greenlet import getcurrent, greenlet

from cellfree import InputError, Result, RunError, Testbed
from cellfree.output.wording import SIMULATED
from protocol.transport.keys import write_key_pair
from tests.support import as_flags, cellfree, small

pytestmark = pytest.mark.cellfree(backend="simulated")
SHORT = {"run.backend": "simulated", "run.blocks": 20, "run.batch_blocks": 4}
EVENTFUL = SHORT | {
    "topology.shape": "stripes",
    "run.schedule_seed": 7,
    "faults": [
        {"action": "kill", "ap": 1, "block": 4, "for_blocks": 4, "wait": False},
        {"action": "kill", "cpu": True, "block": 8, "after": "ul_grant"},
        {"action": "drop", "direction": "ap_to_cpu", "probability": 0.1},
    ],
}
PLUGIN = """
from cellfree import Scheme

class Mine(Scheme):
    def combine(self, knowledge, equalizer, estimates):
        if len(estimates.channels) == 4:
            {statement}
        return estimates.channels
"""


def outputs(folder, keys):
    with Testbed(small(keys), out=folder, capture=folder / "cap", capture_payloads=True) as testbed:
        testbed.run()
    return (folder / "events.jsonl").read_bytes(), (folder / "cap").read_bytes()


def test_the_same_seeds_give_the_same_bytes_in_another_process(tmp_path):
    here = outputs(tmp_path / "here", EVENTFUL)
    scenario = small(EVENTFUL).model_dump_json(exclude_unset=True)
    program = (
        "import json, sys, pathlib, cellfree; folder = pathlib.Path(sys.argv[2])\n"
        "scenario = cellfree.Scenario(**json.loads(sys.argv[1]))\n"
        "with cellfree.Testbed(scenario, out=folder, capture=folder / 'cap', "
        "capture_payloads=True) as testbed:\n"
        "    testbed.run()"
    )
    there = tmp_path / "there"
    environment = os.environ | {"PYTHONHASHSEED": "123"}
    subprocess.run([sys.executable, "-c", program, scenario, there], env=environment, check=True)
    assert ((there / "events.jsonl").read_bytes(), (there / "cap").read_bytes()) == here
    assert b"cpu_lost" in here[0]


def test_another_schedule_seed_gives_another_order_and_the_same_values(make_testbed):
    testbeds = [make_testbed(SHORT | {"run.schedule_seed": seed}) for seed in (1, 2)]
    first, second = (testbed.run() for testbed in testbeds)
    orders = [[record.ap for record in testbed.messages("soft_estimates")] for testbed in testbeds]
    assert orders[0] != orders[1]
    assert first.uplink.se_measured == pytest.approx(second.uplink.se_measured, abs=1e-5)


def test_a_long_timeout_passes_on_the_virtual_clock_alone(make_testbed):
    testbed = make_testbed(
        {"run.heartbeat_s": 20, "run.lost_after_s": 120, "run.stall_timeout_s": 600}
    )
    testbed.inject("freeze", ap=2)
    silent_s = testbed.wait_for("ap_lost", ap=2)["time_s"] - testbed.wait_for("fault")["time_s"]
    assert 120 - 20 <= silent_s <= 120 + 20
    testbed.inject("thaw", ap=2)
    testbed.step(4)
    assert testbed.result().epochs[-1].aps == [0, 1, 2, 3]


def test_no_process_thread_or_greenlet_is_started_or_left():
    def running():
        gc.collect()
        process = psutil.Process()
        greenlets = sum(isinstance(each, greenlet) and bool(each) for each in gc.get_objects())
        return process.children(), process.num_threads(), greenlets

    getcurrent()  # This makes the greenlet of the main thread.
    children, threads, greenlets = running()
    with Testbed(small(SHORT)) as testbed:
        testbed.inject("freeze", ap=0, wait=False)
        assert running() == (children, threads, greenlets + 5)
    assert running() == (children, threads, greenlets)


def test_the_result_says_which_backend_ran(tmp_path):
    with Testbed(small(SHORT), out=tmp_path) as testbed:
        result = testbed.run()
    assert Result.load(tmp_path).backend == "simulated"
    assert SIMULATED in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert result.timing.design_s > 0
    assert {event.get("design_s") for event in testbed.events} == {None}


def test_a_fault_strikes_between_two_messages(make_testbed):
    testbed = make_testbed()
    testbed.inject("kill", cpu=True, after="equalizer", after_count=2)
    testbed.step(10)
    assert not [event for event in testbed.events if event["event"] == "fault"]
    testbed.inject("kill", ap=3)
    testbed.step(10)
    # The CPU died inside its second send, before it could record that. Its successor began anew.
    assert [record.ap for record in testbed.messages("equalizer")[4:]] == [0, 0, 1, 2]
    assert len(testbed.messages("equalizer_ack")) == 4 + 3
    result = testbed.result()
    assert [epoch.aps for epoch in result.epochs] == [[0, 1, 2, 3], [0, 1, 2]]
    assert result.uplink.blocks_complete == 20
    assert sum(event["event"] == "cpu_lost" for event in testbed.events) == 1


def test_a_fault_after_a_message_is_undone_so_many_blocks_later(make_testbed):
    fault = {"action": "kill", "ap": 2, "block": 10, "after": "dl_ack", "for_blocks": 20}
    testbed = make_testbed({"faults": [fault]})
    testbed.step(60)
    struck = [(e["action"], e["block"]) for e in testbed.events if e["event"] == "fault"]
    assert struck == [("kill", 10), ("restart", 30)]


def test_a_fault_whose_message_never_comes_is_told_of(make_testbed):
    fault = {"action": "kill", "ap": 2, "after": "prune"}
    warnings = make_testbed(SHORT | {"faults": [fault]}).run().warnings
    assert (
        'the fault "kill" had no effect: too few prune messages came after its block.' in warnings
    )


@pytest.mark.parametrize(
    ("keys", "complaint"),
    [
        ({"after": "equaliser"}, "after must name a message type"),
        ({"after_count": 2}, "after_count has no effect without after"),
        ({"after": "hello", "wait": True}, "holds no block back"),
    ],
)
def test_a_moment_that_has_no_meaning_is_refused(keys, complaint):
    with pytest.raises(InputError, match=complaint):
        Testbed(small(SHORT | {"faults": [{"action": "kill", "ap": 0, **keys}]}))


@pytest.mark.parametrize(
    "keys",
    [{"run.schedule_seed": 3}, {"faults": [{"action": "kill", "ap": 0, "after": "hello"}]}],
)
def test_processes_refuse_what_only_a_simulation_can_do(keys):
    with pytest.raises(InputError, match=r'run.backend.*"simulated"'):
        Testbed(small(keys))


@pytest.mark.parametrize(
    ("keys", "options", "complaint"),
    [
        ({"run.external_aps": [1]}, {}, "run.external_aps: .* no real socket"),
        ({}, {"commands": {1: ["true"]}}, "run.external_aps: .* or a command"),
        ({"run.external_cpu": True}, {}, "run.external_cpu: .* no real socket"),
        ({"fronthaul.bind": "tcp://127.0.0.1:5555"}, {}, "fronthaul.bind: .* no real socket"),
        ({}, {"scheduler": "tcp://127.0.0.1:1"}, "--scheduler: .* none on Dask"),
        ({}, {"key": True}, "--key: .* no CURVE"),
    ],
)
def test_what_needs_real_sockets_is_refused(tmp_path, keys, options, complaint):
    if "key" in options:
        options = {"key": write_key_pair(tmp_path / "cpu")[1]}
    with pytest.raises(InputError, match=f'{complaint}.*run.backend = "processes"'):
        Testbed(small(SHORT | keys), **options)


def test_another_thread_is_refused(make_testbed):
    testbed = make_testbed()
    with ThreadPoolExecutor(1) as pool, pytest.raises(RunError, match="only in the thread"):
        pool.submit(testbed.step).result()


def with_plugin(folder, statement):
    """Keys for a scheme that does this at an AP, in its batches of four blocks."""
    source = PLUGIN.format(statement=statement)
    (folder / "mine.py").write_text(source)
    return SHORT | {"processing.scheme": f"{folder}/mine.py:Mine", "network.aps": 1}


def debugger_that_is_typed(commands, monkeypatch):
    screen = io.StringIO()

    def hook():
        debugger = pdb.Pdb(stdin=io.StringIO(commands), stdout=screen, nosigint=True, readrc=False)
        debugger.use_rawinput = False
        debugger.set_trace(sys._getframe(1))

    monkeypatch.setattr(sys, "breakpointhook", hook)
    return screen


def test_a_breakpoint_in_an_ap_stops_the_whole_network(tmp_path, monkeypatch, make_testbed):
    screen = debugger_that_is_typed("where\np estimates.channels.shape\ncontinue\n", monkeypatch)
    testbed = make_testbed(with_plugin(tmp_path, "breakpoint()"))
    testbed.step(4)
    assert "uplink.py" in screen.getvalue()
    assert "(4, 3, 2)" in screen.getvalue()
    assert testbed.result().uplink.blocks_complete == 4


def test_quitting_the_debugger_stops_the_run(tmp_path, monkeypatch, make_testbed):
    debugger_that_is_typed("quit\n", monkeypatch)
    testbed = make_testbed(with_plugin(tmp_path, "breakpoint()"))
    with pytest.raises(bdb.BdbQuit):
        testbed.step(4)


@pytest.mark.parametrize("command", [["run"], ["explore", "--replay"]])
def test_a_command_ends_with_one_line_when_the_debugger_is_left(tmp_path, command):
    keys = with_plugin(tmp_path, "breakpoint()")
    done = cellfree(*command, *as_flags(keys), input="quit\n")
    assert done.returncode == 1
    assert done.stderr.endswith("Error: stopped in the debugger.\n")
    assert "Traceback" not in done.stdout + done.stderr


def test_no_output_passes_virtual_time_off_as_wall_time(tmp_path):
    capture = tmp_path / "run.cap"
    flags = [*as_flags(SHORT | {"network.aps": 2}), "--out", tmp_path, "--capture", capture]
    assert cellfree("run", *flags).returncode == 0
    assert "Virtual time, s" in (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ",simulated," in (tmp_path / "summary.csv").read_text()
    assert "Virtual time of a simulation: " in cellfree("inspect", capture, "--summary").stdout
    assert cellfree("inspect", capture, "--pcap", tmp_path / "run.pcapng").returncode == 0
    assert b"Times are virtual time." in (tmp_path / "run.pcapng").read_bytes()


def test_an_exception_in_an_ap_ends_that_ap_as_it_would_a_process(tmp_path, make_testbed):
    testbed = make_testbed(with_plugin(tmp_path, "raise ValueError('on purpose')"))
    with pytest.raises(
        RunError, match=r"0 APs are left.*status 1.*at line \d+ with ValueError: on purpose"
    ):
        testbed.step(8)
    assert "Traceback" in testbed.logs()["ap-0"]

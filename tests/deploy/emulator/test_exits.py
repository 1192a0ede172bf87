"""However a run ends, it says why, saves what it has, and leaves nothing behind."""

import json
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

from cellfree import Result, RunError, Testbed
from pytest_cellfree import SMALL_NETWORK
from tests.support import CELLFREE, SIMULATED, as_flags, cellfree, simulated, small, still_running

ENDLESS = SMALL_NETWORK | {"run.blocks": 10**9}


@contextmanager
def endless_run(out, **keys):
    """A `cellfree run` that has scored some blocks, and all the processes below it."""
    fault = '[{action="cut_off",ap=3,block=50,wait=false}]'  # Its warning shows that blocks ran.
    flags = as_flags(ENDLESS | keys | {"faults": fault, "run.lost_after_s": 1.5})
    with subprocess.Popen(
        [*CELLFREE, "run", "--json", "--out", out, *flags],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as emulator:
        try:
            assert any("AP 3 is lost" in line for line in emulator.stderr)
            yield emulator, psutil.Process(emulator.pid).children(recursive=True)
        finally:
            emulator.kill()


def private_folder(out):
    events = map(json.loads, (out / "events.jsonl").read_text().splitlines())
    endpoint = next(event["endpoint"] for event in events if event["event"] == "cpu_started")
    return Path(endpoint.removeprefix("ipc://")).parent


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP])
def test_a_signal_saves_the_partial_result(tmp_path, number):
    with endless_run(tmp_path) as (emulator, children):
        assert private_folder(tmp_path).stat().st_mode & 0o777 == 0o700
        os.killpg(emulator.pid, number)
        output, errors = emulator.communicate(timeout=60)
    saved = Result.load(tmp_path)
    assert emulator.returncode == 1
    assert "Traceback" not in errors
    assert saved.partial
    assert saved.stop_reason == f"interrupted by {number.name}"
    assert saved.uplink.blocks >= 50
    assert json.loads(output)["uplink"] == json.loads(saved.to_json())["uplink"]
    assert still_running(children) == []
    assert not private_folder(tmp_path).exists()


@pytest.mark.parametrize("start_method", ["forkserver", "spawn"])
def test_a_killed_emulator_takes_even_frozen_children_along(tmp_path, start_method):
    with endless_run(tmp_path, **{"run.start_method": start_method}) as (emulator, children):
        assert len(children) == 1 + 1 + 4
        children[-1].suspend()
        emulator.kill()
        assert still_running(children) == []
    assert not private_folder(tmp_path).exists()


def test_a_killed_supervisor_takes_the_nodes_along_and_ends_the_run(tmp_path):
    with endless_run(tmp_path) as (emulator, children):
        psutil.Process(emulator.pid).children()[0].kill()
        _, errors = emulator.communicate(timeout=60)
    assert emulator.returncode == 1
    assert "supervises the nodes has ended: killed by SIGKILL" in errors
    assert still_running(children) == []
    assert Result.load(tmp_path).partial


CRASHING_SCHEME = """
import os
from cellfree import Scheme

class Crashing(Scheme):
    designed_at = {site!r}

    def design(self, knowledge, serving):
        if os.getpid() != {emulator_pid}:
            raise ZeroDivisionError("on purpose")
"""


@pytest.mark.parametrize(("site", "name"), [("ap", r"AP \d"), ("cpu", "the CPU process")])
@pytest.mark.usefixtures("own_fork_servers")
def test_a_node_that_crashes_ends_the_run_with_its_name_and_reason(tmp_path, site, name):
    (tmp_path / "crash.py").write_text(CRASHING_SCHEME.format(site=site, emulator_pid=os.getpid()))
    before = psutil.Process().children(recursive=True)
    testbed = Testbed(small({"processing.scheme": f"{tmp_path}/crash.py:Crashing"}))
    with pytest.raises(RunError, match=f"{name} ended.*ZeroDivisionError: on purpose"), testbed:
        pass
    assert psutil.Process().children(recursive=True) == before


def test_an_ap_that_never_joins_ends_the_run_with_its_name():
    keys = SMALL_NETWORK | {"run.external_aps": [2], "run.join_timeout_s": 3}
    finished = cellfree("run", *as_flags(keys))
    assert finished.returncode == 1
    assert "waiting for AP 2 to join" in finished.stderr


@pytest.mark.parametrize("start_method", ["forkserver", "spawn"])
def test_a_plain_script_needs_no_main_guard(tmp_path, start_method):
    # A module that shares a name with one of ours must not reach the nodes through the folder.
    (tmp_path / "work").mkdir()
    (tmp_path / "work" / "protocol.py").write_text("raise SystemExit('wrong protocol')")
    (tmp_path / "script.py").write_text(
        "from cellfree import Scenario, Testbed\n"
        "print('top')\n"
        f"run = dict(blocks=5, start_method={start_method!r})\n"
        "with Testbed(Scenario(network=dict(aps=2), run=run)) as testbed:\n"
        "    print(testbed.run().uplink.blocks)\n"
    )
    command = [sys.executable, tmp_path / "script.py"]
    output = subprocess.check_output(command, cwd=tmp_path / "work", text=True, timeout=100)
    assert output.split() == ["top", "5"]


@pytest.mark.parametrize("transport", ["ipc", "tcp"])
def test_two_testbeds_at_once_do_not_collide(make_testbed, transport):
    first, second = (make_testbed({"fronthaul.transport": transport, "seed": s}) for s in (1, 2))
    for _ in range(4):
        first.step(50)
        second.step(50)
    alone = make_testbed({"seed": 2}, backend="simulated").run()
    assert second.result().uplink.se_measured == pytest.approx(alone.uplink.se_measured, abs=1e-4)
    assert first.result().fronthaul.dropped == second.result().fronthaul.dropped == {}


def test_a_long_temporary_path_still_works(tmp_path):
    deep = tmp_path / ("x" * 120)
    deep.mkdir()
    finished = cellfree("run", *as_flags(SMALL_NETWORK), env=os.environ | {"TMPDIR": str(deep)})
    assert finished.returncode == 0, finished.stderr


def test_a_node_imports_only_the_core_dependencies():
    code = (
        "import sys; before = set(sys.modules)\n"
        "import deploy.processes.supervisor, apnode.process, cpunode.process\n"
        "new = [sys.modules[name] for name in set(sys.modules) - before]\n"
        "print(*{m.__name__.partition('.')[0] for m in new if 'site-packages' in repr(m)})"
    )
    loaded = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    ours = {"radio", "protocol", "apnode", "cpunode", "deploy", "_cellfree_names"}
    of_pydantic = {"pydantic_core", "annotated_types", "typing_extensions", "typing_inspection"}
    assert loaded - ours - of_pydantic == {"numpy", "zmq", "msgpack", "pydantic"}


@pytest.mark.slow
@simulated
def test_an_earlier_result_keeps_its_events_until_it_is_replaced(tmp_path, make_testbed):
    with Testbed(small(SIMULATED), out=tmp_path) as first:
        first.run()
    before = (tmp_path / "events.jsonl").read_bytes()
    second = make_testbed(out=tmp_path, overwrite=True)
    assert (tmp_path / "earlier-events.jsonl").read_bytes() == before
    second.run()
    assert not (tmp_path / "earlier-events.jsonl").exists()
    assert len((tmp_path / "events.jsonl").read_text().splitlines()) == len(second.events)


def test_a_signal_during_the_save_waits_for_it(tmp_path):
    def on_event(event):
        if event["event"] == "run_ended":
            signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt), Testbed(small(), out=tmp_path, on_event=on_event) as bed:
        bed.run()
    assert not Result.load(tmp_path).partial
    assert (tmp_path / "report.html").exists()


@simulated
def test_after_an_exception_in_a_step_no_block_is_run_again(make_testbed):
    testbed = make_testbed(on_progress=lambda done, total: done and 1 / 0)
    with pytest.raises(ZeroDivisionError):
        testbed.run()
    with pytest.raises(RunError, match="has stopped: division by zero"):
        testbed.run()


def test_a_stop_on_a_tree_cuts_no_batch_short():
    keys = {"topology.parents": [-1, 0, 1, 2], "run.batch_blocks": 1, "run.lost_after_s": 120}
    for at_block in range(5, 10):

        def press_ctrl_c(done, _, at_block=at_block):
            if done >= at_block:
                signal.raise_signal(signal.SIGINT)

        testbed = Testbed(small(keys), on_progress=press_ctrl_c)
        with pytest.raises(KeyboardInterrupt), testbed:
            testbed.run()
        result = testbed.result()
        load = result.fronthaul.uplink
        assert at_block <= result.uplink.blocks == result.uplink.blocks_complete
        assert load.payload_bytes_per_block == load.predicted_payload_bytes_per_block
        assert result.unplanned_loss is None


def test_more_signals_do_not_disturb_the_save(tmp_path):
    def press_ctrl_c(*_):
        for _ in range(3):
            signal.raise_signal(signal.SIGINT)

    testbed = Testbed(
        small(),
        out=tmp_path,
        on_progress=lambda done, total: done >= 50 and press_ctrl_c(),
        on_event=lambda event: event["event"] == "run_ended" and press_ctrl_c(),
    )
    with pytest.raises(KeyboardInterrupt), testbed:
        testbed.run()
    assert Result.load(tmp_path).uplink.blocks >= 50
    assert (tmp_path / "report.html").exists()

import json
import math
import signal
import socket
import sys
from concurrent.futures import wait
from contextlib import ExitStack

import pytest

from cellfree import InputError, RunError, sweep
from cellfree.studies.grid import make_grid
from cellfree.studies.journal import open_journal
from cellfree.studies.pool import dask_tasks
from cellfree.studies.sweep import run_sweep
from cellfree.studies.workers import run_tasks
from deploy.dask import client, watched_client
from deploy.dask.watched_client import WatchedClient
from tests.cellfree.plugins.test_built_in_again import BUILT_IN, pair
from tests.cellfree.studies.gate import TINY, assert_one_to_four_ues
from tests.dask_workers import frozen, running_dask
from tests.relay import slow_link
from tests.support import SIMULATED, as_flags, cellfree, small

FOUR = ["--over", "network.ues=1,2,3,4", "--json"]


@pytest.fixture(scope="module")
def dask():
    with running_dask() as dask:
        yield dask


def test_runs_on_the_scheduler_equal_local_ones(dask):
    flags = ["sweep", *TINY, "--by", "run", "--over", "network.ues=2,3", "--json"]
    remote = cellfree(*flags, "--scheduler", dask.address)
    assert (remote.returncode, remote.stderr) == (0, "")
    local = cellfree(*flags, *as_flags(SIMULATED))
    pairs = (json.loads(done.stdout)["points"] for done in (remote, local))
    for there, here in zip(*pairs, strict=True):
        for direction in ("uplink", "downlink"):
            for name in ("se_measured", "se_predicted", "payload_bps"):
                assert there[direction][name] == pytest.approx(here[direction][name], rel=1e-5)


def test_plugins_and_their_parameters_reach_the_workers(dask):
    with_plugins = pair(BUILT_IN | {"uplink.power": "fractional"}, {})[1]
    over = {"parameters.exponent": [-0.5, 0.5]}
    remote, local = (
        [row["se_predicted"] for row in sweep(with_plugins, over, scheduler=address).points]
        for address in (dask.address, None)
    )
    assert remote == pytest.approx(local)
    assert len(set(remote)) == 4


def test_a_crashing_task_spares_the_dask_workers(dask):
    signals = [signal.SIGKILL, signal.SIGCONT]
    outcomes = dict(run_tasks(signal.raise_signal, enumerate(signals), scheduler=dask.address))
    assert "SIGKILL" in outcomes[0].message
    assert outcomes[1] is None
    assert all(worker.is_running() for worker in dask.workers)


def test_a_killed_sweep_leaves_nothing_running(dask, gate):
    sweep = gate.sweep(*FOUR, "--scheduler", dask.address)
    visitors = gate.next(), gate.next()
    sweep.kill()
    for visitor in visitors:
        visitor.await_death()


def test_a_killed_worker_loses_no_point(gate):
    with running_dask() as dask:
        sweep = gate.sweep(*FOUR, "--scheduler", dask.address)
        doomed = gate.next()
        spared = gate.next()
        [victim] = [worker for worker in dask.workers if worker.pid == doomed.parent]
        victim.kill()
        doomed.await_death()
        names = [spared.release(), *(gate.next().release() for _ in range(3))]
        output, errors = sweep.communicate()
    assert (sweep.returncode, errors, sorted(names)) == (0, "", [1, 2, 3, 4])
    assert_one_to_four_ues(json.loads(output)["points"])


def test_a_lost_scheduler_is_one_message(gate):
    with running_dask(workers=1) as dask:
        sweep = gate.sweep(*FOUR, "--scheduler", dask.address)
        gate.next()
        dask.scheduler.kill()
        _, errors = sweep.communicate()
    assert sweep.returncode == 1
    assert errors.startswith("Error: lost the Dask scheduler")
    assert errors.count("\n") == 1


def test_a_slow_link_is_only_slow(dask):
    with slow_link(dask.address, round_trip_s=0.6) as address:
        assert dict(run_tasks(math.sqrt, enumerate([4, 9]), scheduler=address)) == {0: 2, 1: 3}


def test_a_frozen_scheduler_is_named_and_the_sweep_resumes(dask, monkeypatch, tmp_path):
    grid = make_grid(small(), {}, 3, "analyze")
    counts = []

    def sweep(on_progress):
        with open_journal(tmp_path, grid.study, False) as journal:
            run_sweep(grid, journal, jobs=1, scheduler=dask.address, on_progress=on_progress)

    def freeze_after_a_point(done):
        if done:
            cleanup.enter_context(frozen(dask.scheduler))
            cleanup.callback(monkeypatch.undo)
            monkeypatch.setattr(WatchedClient, "patience_s", 0.5)

    message = f"scheduler at {dask.address} has not answered .* 1 of 3 points are saved"
    with ExitStack() as cleanup, pytest.raises(RunError, match=message):
        sweep(freeze_after_a_point)
    sweep(counts.append)
    assert counts == [1, 2, 3]


def test_a_frozen_worker_is_named_on_connecting(dask, monkeypatch):
    monkeypatch.setattr(client, "wait", lambda probes, patience_s: wait(probes, 0.5))
    with frozen(dask.workers[0]), pytest.raises(InputError, match=r"worker at tcp.* not answer"):
        client.connect(dask.address)


def test_an_unfit_scheduler_is_refused(monkeypatch, tmp_path):
    other = tmp_path / "cellfree_testbed-0.0.1.dist-info"
    other.mkdir()
    (other / "METADATA").write_text("Name: cellfree-testbed\nVersion: 0.0.1\n")
    monkeypatch.setattr(client, "FIRST_WORKER_TIMEOUT_S", 0.1)
    with running_dask(workers=0) as dask:
        with pytest.raises(InputError, match="has no workers"):
            client.connect(dask.address)
        dask.add_workers(environment={"PYTHONPATH": str(tmp_path)})
        with pytest.raises(InputError, match=r"worker at .* has cellfree-testbed 0\.0\.1"):
            client.connect(dask.address)
        monkeypatch.setattr(client, "PACKAGE", "only-here")
        (tmp_path / "here" / "only_here-1.dist-info").mkdir(parents=True)
        (tmp_path / "here" / "only_here-1.dist-info" / "METADATA").write_text("Version: 1\n")
        monkeypatch.syspath_prepend(tmp_path / "here")
        with pytest.raises(InputError, match=r"worker at .* has no only-here"):
            client.connect(dask.address)


def test_a_scheduler_that_stays_empty_ends_the_tasks(monkeypatch):
    monkeypatch.setattr(dask_tasks, "PATIENCE_WITHOUT_WORKERS_S", 0)
    with running_dask(workers=1) as dask:
        outcomes = run_tasks(math.sqrt, enumerate([4, 9]), jobs=1, scheduler=dask.address)
        assert next(outcomes) == (0, 2)
        dask.workers[0].kill()
        dask.workers[0].wait()
        with pytest.raises(RunError, match="has had no worker"):
            next(outcomes)


@pytest.mark.parametrize("address", ["", "127.0.0.1", "http://127.0.0.1:1", "127.0.0.1:99999"])
def test_bad_addresses(address):
    with pytest.raises(InputError, match="is not an address"):
        client.connect(address)


def test_a_workers_address_is_not_a_schedulers(dask):
    with client.connect(dask.address) as connected:
        worker = next(iter(connected.nthreads()))
    with pytest.raises(InputError, match="no Dask scheduler answers"):
        client.connect(worker)


def test_a_bad_address_costs_no_earlier_output(tmp_path):
    (tmp_path / "sweep.json").touch()
    done = cellfree("sweep", "--scheduler", "", "--out", tmp_path, "--overwrite")
    assert done.returncode == 2
    assert "is not an address" in done.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["sweep.json"]


@pytest.mark.parametrize("listens", [False, True])
def test_nobody_answers(monkeypatch, listens):
    monkeypatch.setattr(watched_client, "GREETING_TIMEOUT_S", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            client.connect(f"127.0.0.1:{silent.getsockname()[1]}")


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    monkeypatch.delitem(sys.modules, watched_client.__name__)
    with pytest.raises(InputError, match=r"cellfree-testbed\[cluster\]"):
        client.connect("tcp://127.0.0.1:1")

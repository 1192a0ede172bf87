import json
import math
import signal
import socket
import sys

import pytest

from cellfree import InputError, RunError
from cellfree.studies.pool import dask_tasks
from cellfree.studies.workers import run_tasks
from deploy.dask import client
from tests.cellfree.studies.gate import TINY, assert_one_to_four_ues
from tests.dask_workers import running_dask
from tests.support import cellfree

FOUR = ["--over", "network.ues=1,2,3,4", "--json"]


@pytest.fixture(scope="module")
def dask():
    with running_dask() as dask:
        yield dask


def test_runs_on_the_scheduler_equal_local_ones(dask):
    flags = ["sweep", *TINY, "--by", "run", "--over", "network.ues=2,3", "--json"]
    remote = cellfree(*flags, "--scheduler", dask.address)
    assert (remote.returncode, remote.stderr) == (0, "")
    pairs = (json.loads(done.stdout)["points"] for done in (remote, cellfree(*flags)))
    for there, here in zip(*pairs, strict=True):
        for direction in ("uplink", "downlink"):
            for name in ("se_measured", "se_predicted", "payload_bps"):
                assert there[direction][name] == pytest.approx(here[direction][name], rel=1e-5)


def test_a_crashing_task_spares_the_dask_workers(dask):
    signals = [signal.SIGKILL, signal.SIGCONT]
    outcomes = dict(run_tasks(signal.raise_signal, enumerate(signals), scheduler=dask.address))
    assert "SIGKILL" in outcomes[0].message
    assert outcomes[1] is None
    assert all(worker.poll() is None for worker in dask.workers)


def test_a_killed_sweep_leaves_nothing_running(dask, gate):
    sweep = gate.sweep(*FOUR, "--scheduler", dask.address)
    visitors = gate.next(), gate.next()
    sweep.kill()
    for visitor in visitors:
        visitor.await_death()


def test_a_killed_worker_loses_no_point(gate):
    with running_dask() as dask:
        sweep = gate.sweep(*FOUR, "--scheduler", dask.address)
        doomed, spared = gate.next(), gate.next()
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
    monkeypatch.setattr(client, "CONNECT_TIMEOUT_S", 0.2)
    with socket.socket() as silent:
        silent.bind(("127.0.0.1", 0))
        if listens:
            silent.listen()
        with pytest.raises(InputError, match="no Dask scheduler answers"):
            client.connect(f"127.0.0.1:{silent.getsockname()[1]}")


def test_without_dask_the_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(InputError, match=r"cellfree-testbed\[cluster\]"):
        client.connect("tcp://127.0.0.1:1")

import math
import os
import signal
import sys
from concurrent.futures import ThreadPoolExecutor

import psutil
import pytest

from cellfree import InputError
from cellfree.studies.pool.worker import Failure
from cellfree.studies.tradeoff import parse_budget
from cellfree.studies.workers import run_tasks
from tests.cellfree.studies.visitor import wait_at

pytestmark = pytest.mark.usefixtures("own_fork_servers")


def test_a_task_that_raises_fails_alone():
    outcomes = dict(run_tasks(math.sqrt, enumerate([4, -1, 9]), jobs=2))
    assert (outcomes[0], outcomes[2]) == (2, 3)
    assert outcomes[1].message.startswith("ValueError: ")


def test_bad_input_keeps_its_message():
    [(_, failure)] = run_tasks(parse_budget, [(0, "fast")])
    assert failure.message.startswith("--budget 'fast'")


def test_a_worker_that_dies_costs_one_task():
    signals = [signal.SIGCONT, signal.SIGKILL, signal.SIGCONT]
    outcomes = dict(run_tasks(signal.raise_signal, enumerate(signals), jobs=1))
    assert outcomes[0] is outcomes[2] is None
    assert isinstance(outcomes[1], Failure)
    assert "SIGKILL" in outcomes[1].message


def test_workers_have_one_blas_thread(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    assert list(run_tasks(os.getenv, [(0, "OPENBLAS_NUM_THREADS")])) == [(0, "1")]


def test_what_a_task_prints_stays_off_standard_output(capfd):
    assert list(run_tasks(print, [(0, "noise")])) == [(0, None)]
    assert capfd.readouterr() == ("", "noise\n")


def test_results_come_as_they_finish_and_closing_ends_the_rest(gate):
    outcomes = run_tasks(wait_at, ((name, (gate.port, name)) for name in "ab"), jobs=2)
    with ThreadPoolExecutor() as reader:
        first = reader.submit(next, outcomes)
        visitors = {visitor.name: visitor for visitor in (gate.next(), gate.next())}
        visitors["b"].release()
        assert first.result() == ("b", "b")
    outcomes.close()
    assert not any(psutil.pid_exists(visitor.pid) for visitor in visitors.values())


def test_workers_go_with_a_killed_parent(gate):
    script = (
        "from cellfree.studies.workers import run_tasks\n"
        "from tests.cellfree.studies.visitor import wait_at\n"
        f"list(run_tasks(wait_at, [(n, ({gate.port}, n)) for n in range(2)], jobs=2))"
    )
    parent = gate.start(sys.executable, "-c", script)
    visitors = gate.next(), gate.next()
    parent.kill()
    for visitor in visitors:
        visitor.await_death()
    assert parent.communicate() == ("", "")


def test_no_jobs_is_bad_input():
    with pytest.raises(InputError, match="--jobs"):
        next(run_tasks(abs, [(0, 0)], jobs=0))

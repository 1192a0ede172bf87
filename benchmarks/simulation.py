"""What the simulated backend saves: in one test, in a search for bugs, and in the whole suite."""

import os
import random
import re
import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path

from benchmarks.rows import Alternating, Row
from benchmarks.scaling import release_files
from benchmarks.soak import soak
from cellfree import Scenario, Testbed, explore
from cellfree.exploring.drawing import random_schedule
from cellfree.exploring.search import SCHEDULES_FOR_A_NETWORK, Space
from cellfree.exploring.subject import Subject
from examples.test_recovery import test_the_network_outlives_an_ap
from pytest_cellfree import SMALL_NETWORK

_HERE = Path(__file__).parent.parent
_NETWORKS = 20
_SOAKED_FOR_A_NETWORK = 2
_RELEASE_WITH_PROCESSES_ALONE = "05294fa"


def _recovery_in_this_process_s(backend: str) -> float:
    """The test's own code from start-up to end, as each test of a suite but the first runs."""
    began = time.perf_counter()
    with Testbed(
        Scenario.load(None, SMALL_NETWORK | {"run.backend": backend}), capture=True
    ) as testbed:
        test_the_network_outlives_an_ap(testbed)
    return time.perf_counter() - began


def _recovery_as_a_command_s(backend: str) -> float:
    command = [sys.executable, "-m", "pytest", "examples/test_recovery.py"]
    return _seconds([*command, f"--cellfree-backend={backend}"], _HERE)


def _seconds(command: list[str], folder: Path) -> float:
    began = time.perf_counter()
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    return time.perf_counter() - began


def _soak_rate() -> float:
    """On the explorer's own networks and lengths, with the faults that processes allow."""
    space = Space(Scenario(), is_fixed=False)
    scenarios = {}
    for index in range(_NETWORKS):
        network = space.network(index * SCHEDULES_FOR_A_NETWORK)
        types = Subject(network, ()).message_types
        for seed in range(len(scenarios), len(scenarios) + _SOAKED_FOR_A_NETWORK):
            schedule = random_schedule(random.Random(seed), network, types)
            scenarios[seed] = schedule.updated({"run.schedule_seed": 0})
    began = time.perf_counter()
    soak(scenarios)
    return len(scenarios) / (time.perf_counter() - began)


def _explore_rate() -> float:
    began = time.perf_counter()
    coverage = explore(schedules=_NETWORKS * SCHEDULES_FOR_A_NETWORK, jobs=None)
    return coverage.schedules / (time.perf_counter() - began)


def simulation() -> Iterator[Row]:
    for what, measure, target in (
        ("test_recovery.py with start-up", _recovery_in_this_process_s, 5),
        ("the same as a whole pytest command", _recovery_as_a_command_s, None),
    ):
        times = Alternating(
            {name: partial(measure, name) for name in ("processes", "simulated")}, 7
        )
        detail = f"{times['processes']:.2f} s against {times['simulated']:.2f} s"
        ratio = times.ratio("processes", "simulated")
        yield Row(f"{what}: processes / simulated", ratio, at_least=target, detail=detail)
    rates = Alternating({"explore": _explore_rate, "soak": _soak_rate}, 1)
    detail = f"{rates['explore']:.1f}/s against {rates['soak']:.2f}/s"
    yield Row(
        "schedules a second: explore / soak", rates.ratio("explore", "soak"), 10, detail=detail
    )


def _make_test(folder: Path) -> tuple[float, str]:
    """Return its seconds without the install, and pytest's counts of the tests.

    A failure does not stop it, since one test of 0.2.0 fails in the last bit on some processors.
    """
    _seconds(["make", ".venv/.test"], folder)
    command = ["make", "test", "ARGS="]  # Or it would inherit those of `make bench`.
    began = time.perf_counter()
    finished = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    seconds = time.perf_counter() - began
    counts = re.findall(r"= (\d+ \w.*) in [\d.]+s", finished.stdout)
    if not counts or "passed" not in counts[-1]:
        raise RuntimeError(f"no test passed in {folder}:\n{finished.stdout}{finished.stderr}")
    return seconds, counts[-1]


def suite() -> Iterator[Row]:
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    with release_files(_RELEASE_WITH_PROCESSES_ALONE) as release:
        before_s, before = _make_test(release)
    now_s, now = _make_test(_HERE)
    detail = f"{now_s:.0f} s ({now}) against {before_s:.0f} s ({before})"
    yield Row("make test / that of 0.2.0", now_s / before_s, at_most=0.7, detail=detail)

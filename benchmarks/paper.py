"""The cost of the full Fig. 1, in units of the paper's dense design."""

import resource
import subprocess
import sys
import tempfile
import time
from contextlib import suppress

import numpy as np
import psutil

from benchmarks.dense import dense_obe
from cellfree import Scenario
from cellfree.studies.pool.worker import Failure
from cellfree.studies.workers import run_tasks
from deploy.analysis.network import build_network

_DENSE_UES = 20
_DENSE_REPEATS = 3
_POLL_S = 0.5


def fig1_cost() -> dict[str, float]:
    """Run `cellfree reproduce fig1`, and time a single-thread dense OBE design at K = 20.

    `dense_designs` is the CPU time of the command and all its workers over the median CPU time
    of dense designs just before and after it. `peak_bytes` is the largest sum of their resident
    memory.
    """
    dense_timings = _dense_timings_in_a_worker()
    cpu_before_s = _children_cpu_seconds()
    began = time.perf_counter()
    with tempfile.TemporaryDirectory() as folder:
        peak_bytes = _peak_bytes(
            [sys.executable, "-m", "cellfree", "reproduce", "fig1", "--out", folder]
        )
    cpu_s = _children_cpu_seconds() - cpu_before_s
    wall_s = time.perf_counter() - began
    dense_s = float(np.median(dense_timings + _dense_timings_in_a_worker()))
    return {
        "dense_designs": cpu_s / dense_s,
        "dense_s": dense_s,
        "cpu_s": cpu_s,
        "wall_s": wall_s,
        "peak_bytes": peak_bytes,
    }


def _dense_timings_in_a_worker() -> list[float]:
    """A worker has one BLAS thread and the allocator settings of the figure's own workers."""
    ((_, timings),) = run_tasks(_dense_timings, [(None, _DENSE_UES)], jobs=1)
    if isinstance(timings, Failure):
        raise RuntimeError(timings.message)
    return timings


def _dense_timings(ues: int) -> list[float]:
    network = build_network(Scenario(network={"ues": ues}, channel={"generator": "authors"}))
    csi = network.csi(np.arange(network.aps), 0)
    timings = []
    for _ in range(_DENSE_REPEATS):
        began = time.process_time()
        dense_obe(csi)
        timings.append(time.process_time() - began)
    return timings


def _children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def _peak_bytes(command: list[str]) -> float:
    """Run a command to its end, watching the memory of its process tree."""
    peak = 0
    with subprocess.Popen(command, stdout=subprocess.DEVNULL) as process:
        root = psutil.Process(process.pid)
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                tree = [root, *root.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in tree))
            with suppress(subprocess.TimeoutExpired):
                process.wait(_POLL_S)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return float(peak)

"""The cost of designing and analysing, with no node process."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks.dense import dense_obe
from benchmarks.rows import Row, Turns
from cellfree import Scenario
from deploy.analysis.network import build_network
from radio.estimators import Knowledge


def _seconds(work: Callable[[], object], calls: int) -> float:
    times = []
    for _ in range(calls):
        began = time.perf_counter()
        work()
        times.append(time.perf_counter() - began)
    return min(times)


def _peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _design_step(aps: int) -> tuple[partial, Knowledge]:
    """The CPU's whole step, from the reports: clusters, every W, and the downlink's scales."""
    network, everyone = build_network(Scenario(network={"aps": aps})), np.arange(aps)
    designer, known = network.designer, network.knowledge(everyone, 0)
    report, *_ = designer.scheme.reports(known, designer.settings.training, everyone)
    return partial(designer.design, everyone, report), known


def design() -> Iterator[Row]:
    (default, knowledge), (large, _) = _design_step(40), _design_step(400)
    measures = {
        "dense": partial(_seconds, partial(dense_obe, knowledge), 2),
        "default": partial(_seconds, default, 20),
        "large": partial(_seconds, large, 5),
    }
    s = Turns(measures, 9)
    detail = f"{s['dense'] * 1e3:.0f} ms against {s['default'] * 1e3:.2f} ms"
    yield Row("dense solve / OBE design", s.ratio("dense", "default"), at_least=50, detail=detail)
    yield Row("design time, 400 APs / 40", s.ratio("large", "default"), at_most=12)
    yield Row("design memory, 400 APs / 40", _peak_bytes(large) / _peak_bytes(default), at_most=12)


def large_analysis() -> Iterator[Row]:
    for scheme in ("obe", "affine"):
        code = (
            "import resource, cellfree\n"
            "network = dict(aps=1000, ues=100)\n"
            f"processing = dict(scheme={scheme!r})\n"
            "cellfree.analyze(cellfree.Scenario(network=network, processing=processing))\n"
            "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
        )
        began = time.perf_counter()
        peak_gib = int(subprocess.check_output([sys.executable, "-c", code])) / 2**20
        detail = f"{time.perf_counter() - began:.1f} s"
        yield Row(f"analyze {scheme}, M=1000 K=100: GiB", peak_gib, at_most=2, detail=detail)

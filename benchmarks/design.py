"""The cost of designing and analysing, with no node process."""

import subprocess
import sys
import time
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from benchmarks.dense import dense_obe
from benchmarks.rows import Alternating, Row, call_times_s
from cellfree import Scenario, analyze
from deploy.analysis.network import build_network
from deploy.analysis.plan import first_plan
from radio.bits.allocation import StreamModel
from radio.bits.fusion import Streams
from radio.bits.objective import Objective
from radio.phy.estimators import StatisticalCsi
from radio.prediction.moments import closed_form_moments


def _seconds(work: Callable[[], object], calls: int) -> float:
    return min(call_times_s(work, calls))


def _peak_bytes(work: Callable[[], object]) -> int:
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def _design_step(aps: int, **tables: object) -> tuple[partial, StatisticalCsi]:
    """The CPU's whole step, from the reports: clusters, every W, and the downlink's scales."""
    network = build_network(Scenario(network={"aps": aps}, **tables))
    everyone = np.arange(aps)
    designer = network.designer
    known = network.csi(everyone, 0)
    report, *_ = designer.scheme.reports(known, designer.settings.training, everyone)
    return partial(designer.design, everyone, report), known


def default_design() -> Callable[[], object]:
    return _design_step(40)[0]


def warm_design_s() -> float:
    return _seconds(default_design(), 20)


def design() -> Iterator[Row]:
    (default, csi) = _design_step(40)
    (large, _) = _design_step(400)
    measures = {
        "dense": partial(_seconds, partial(dense_obe, csi), 2),
        "default": partial(_seconds, default, 20),
        "large": partial(_seconds, large, 5),
    }
    s = Alternating(measures, 9)
    detail = f"{s['dense'] * 1e3:.0f} ms against {s['default'] * 1e3:.2f} ms"
    yield Row("dense solve / OBE design", s.ratio("dense", "default"), at_least=50, detail=detail)
    yield Row("design time, 400 APs / 40", s.ratio("large", "default"), at_most=12)
    yield Row("design memory, 400 APs / 40", _peak_bytes(large) / _peak_bytes(default), at_most=12)


def power_control() -> Iterator[Row]:
    both = {"uplink": {"power": "max_min"}, "downlink": {"power": "max_min"}}
    cases = {
        "joint max_min, obe": {"uplink": both["uplink"]},
        "joint max_min, affine": {"uplink": both["uplink"], "processing": {"scheme": "affine"}},
        "max_min in both directions, obe": both,
        "sum_se, obe": {"uplink": {"power": "sum_se"}},
    }
    steps = {name: _design_step(40, **tables)[0] for name, tables in cases.items()}
    measures = {name: partial(_seconds, step, 3) for name, step in steps.items()}
    s = Alternating(measures | {"design": partial(_seconds, default_design(), 20)}, 7)
    for name in cases:
        most = 40 if "max_min" in name else None
        detail = f"{s[name] * 1e3:.0f} ms"
        yield Row(f"{name} / OBE design", s.ratio(name, "design"), at_most=most, detail=detail)


_JOINT_RULES = {"joint_max_min": 60, "joint_sum_se": 150, "joint_fair": 150}
"""With the most OBE designs that each may take."""


def joint_downlink() -> Iterator[Row]:
    """Over 100 default layouts with OBE: what the rules gain, and what they cost."""
    rules = "per_ap", "duality", "max_min", *_JOINT_RULES
    layouts = range(1, 101)
    results = {
        rule: [analyze(Scenario(seed=seed, downlink={"power": rule})) for seed in layouts]
        for rule in rules
    }
    se = {rule: np.array([r.downlink.se_predicted for r in results[rule]]) for rule in rules}
    mean = {rule: values.mean() for rule, values in se.items()}
    worst = {rule: values.min(axis=1).mean() for rule, values in se.items()}
    for rule in rules:
        yield Row(f"{rule}: mean SE", mean[rule], detail=f"worst UE {worst[rule]:.2f}")
    yield Row("worst UE, joint_max_min / max_min", worst["joint_max_min"] / worst["max_min"], 1.07)
    for rule in "joint_sum_se", "joint_fair":
        yield Row(f"mean, {rule} / duality", mean[rule] / mean["duality"], at_least=1.1)
        yield Row(f"mean, {rule} / per_ap", mean[rule] / mean["per_ap"], at_least=1.5)
    bounds = [result.downlink.se_bound for result in results["joint_max_min"]]
    gap = max(bounds - se["joint_max_min"].min(axis=1))
    yield Row("largest gap to se_bound", gap, at_most=0.005)
    warnings = (text for rule in _JOINT_RULES for r in results[rule] for text in r.warnings)
    yield Row("designs that did not settle", sum("settle" in text for text in warnings), at_most=0)
    plain = default_design()
    for rule, most in _JOINT_RULES.items():
        steps = (_design_step(40, seed=seed, downlink={"power": rule})[0] for seed in layouts)
        designs = [_seconds(step, 2) / _seconds(plain, 5) for step in steps]
        detail = f"{np.median(designs):.0f} in the median"
        yield Row(f"{rule} / OBE design, slowest layout", max(designs), at_most=most, detail=detail)


def _allocation(aps: int, shape: str, ues: int = 10) -> partial:
    """From OBE's moments to the widths, within 16.5 Gbit/s for every 40 APs and 10 UEs."""
    fronthaul = {"format": "adaptive", "total_budget_bps": 16.5e9 * aps / 40 * ues / 10}
    network = {"aps": aps, "ues": ues}
    scenario = Scenario(network=network, topology={"shape": shape}, fronthaul=fronthaul)
    plan = first_plan(build_network(scenario))
    known = plan.csi
    inputs = plan.design.inputs
    moments = closed_form_moments(known, plan.equalizer, known.statistics)
    streams = Streams.of(moments, known.data_powers_w)
    model = StreamModel(streams, inputs.serving, inputs.tree)
    return partial(model.allocate, inputs.quantisation.budget, Objective())


def allocation() -> Iterator[Row]:
    for shape in ("star", "tree", "stripes"):
        measures = {aps: partial(_seconds, _allocation(aps, shape), 2) for aps in (40, 400)}
        s = Alternating(measures | {"design": partial(_seconds, default_design(), 20)}, 5)
        what = f"allocation, {shape}"
        detail = f"{s[40] * 1e3:.0f} ms"
        yield Row(f"{what} / OBE design", s.ratio(40, "design"), at_most=50, detail=detail)
        yield Row(f"{what}, 400 APs / 40", s.ratio(400, 40), at_most=15)
    s = Alternating(
        {ues: partial(_seconds, _allocation(40, "tree", ues), 1) for ues in (25, 100)}, 5
    )
    detail = f"{s[100]:.2f} s against {s[25]:.3f} s"
    yield Row("allocation, tree, 100 UEs / 25", s.ratio(100, 25), at_most=10, detail=detail)


def large_analysis() -> Iterator[Row]:
    large = {"network.aps": 1000, "network.ues": 100}
    book = {"network.aps": 100, "network.ues": 40, "frame.tau_p": 10, "clusters.rule": "dcc"}
    for scheme, keys in (("obe", large), ("affine", large), ("p_mmse", book)):
        chosen = keys | {"processing.scheme": scheme}
        code = (
            "import resource, cellfree\n"
            f"cellfree.analyze(cellfree.Scenario.load(None, {chosen}))\n"
            "print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)"
        )
        began = time.perf_counter()
        peak_gib = int(subprocess.check_output([sys.executable, "-c", code])) / 2**20
        what = f"analyze {scheme}, M={keys['network.aps']} K={keys['network.ues']}: GiB"
        yield Row(what, peak_gib, at_most=2, detail=f"{time.perf_counter() - began:.1f} s")

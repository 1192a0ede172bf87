"""The cost of running: throughput, start-up and memory."""

import subprocess
import sys
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import psutil

from benchmarks.bare_loop import bare_blocks_per_second
from benchmarks.rows import Alternating, Row
from cellfree import Result, Scenario, Testbed

BARE_BATCHES = (32, 64, 128, 256)
BLOCKS = 4096
SUBBAND_BLOCKS_PER_S = 1000
TRADEOFF_GRIDS = {
    "72 formats and clusters": [
        "processing.scheme=obe,team_mmse,centralized_mmse",
        "fronthaul.format=scaled2,scaled3,scaled4,scaled6,scaled9,complex64",
    ],
    "48 budgets and shapes": ["topology.shape=star,tree", "fronthaul.total_budget_bps=8e9,16.5e9"],
}


def _scenario(keys: dict[str, Any]) -> Scenario:
    return Scenario.load(None, {"run.blocks": BLOCKS, "run.direction": "uplink"} | keys)


def _run(keys: dict[str, Any]) -> Result:
    with Testbed(_scenario(keys)) as testbed:
        return testbed.run()


def _rate(keys: dict[str, Any]) -> float:
    [part] = _run(keys).directions().values()
    return part.blocks_per_second


def _at_its_best(direction: str) -> partial:
    bare = partial(bare_blocks_per_second, _scenario({}), direction)
    trial = Alternating({batch: partial(bare, batch) for batch in BARE_BATCHES}, 3)
    return partial(bare, max(BARE_BATCHES, key=lambda size: trial.ratio(size, BARE_BATCHES[0])))


def throughput() -> Iterator[Row]:
    for direction in ("uplink", "downlink"):
        bare = _at_its_best(direction)
        ours = partial(_rate, {"run.direction": direction})
        rates = Alternating({bare: bare, ours: ours}, 11)
        detail = f"{rates[ours]:.0f}/s against {rates[bare]:.0f}/s at batch {bare.args[-1]}"
        target = 0.9 if direction == "downlink" else None
        yield Row(f"{direction} / bare loop", rates.ratio(ours, bare), target, detail=detail)
        factor = rates[ours] / SUBBAND_BLOCKS_PER_S
        yield Row(f"{direction} real-time factor, for one 200 kHz subband", factor)


def fronthaul() -> Iterator[Row]:
    variants = {
        "bfp9": {"fronthaul.format": "bfp9"},
        "plain": {},
        "links": {"links.deadline_s": 1.0},
    }
    for direction in ("uplink", "downlink"):
        keys = {"run.direction": direction}
        rates = Alternating(
            {name: partial(_rate, keys | more) for name, more in variants.items()}, 11
        )
        yield Row(f"{direction}, bfp9 / complex64", rates.ratio("bfp9", "plain"), at_least=0.6)
        ratio = rates.ratio("links", "plain")
        yield Row(f"{direction}, modelled ideal links / none", ratio, at_least=0.95)
        load = getattr(_run(keys).fronthaul, direction)
        headers = 100 * (load.wire_bps / load.payload_bps - 1)
        yield Row(f"{direction}, headers: % of payload", headers, at_most=2)


def topologies() -> Iterator[Row]:
    variants = {
        "tree": ({"topology.shape": "tree"}, 0.7),
        "one stripe": ({"topology.shape": "stripes"}, 0.5),
        "team_mmse": ({"processing.scheme": "team_mmse"}, 0.5),
        "adaptive": ({"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 16.5e9}, 0.8),
    }
    for direction in ("uplink", "downlink"):
        keys = {"run.direction": direction}
        others = {name: partial(_rate, keys | more) for name, (more, _) in variants.items()}
        rates = Alternating({"star": partial(_rate, keys)} | others, 5)
        for name, (_, target) in variants.items():
            what = f"{direction}, {name} / OBE on the star"
            detail = f"{rates[name]:.0f}/s"
            yield Row(what, rates.ratio(name, "star"), at_least=target, detail=detail)


def coding() -> Iterator[Row]:
    """Each way to code the rows, against `adaptive` alone with the same scheme and direction."""
    budget = {"fronthaul.format": "adaptive", "fronthaul.total_budget_bps": 16.5e9}
    raw = {"processing.scheme": "centralized_mmse"}
    # In a total budget, the exact covariances would leave most links idle.
    sequential = {"processing.scheme": "sequential_mmse", "fronthaul.total_budget_bps": 1e11}
    sequential["fronthaul.link_budget_bps"] = 2.5e9
    down = {"run.direction": "downlink"}
    downlink = {
        "fronthaul.downlink_format": "adaptive",
        "fronthaul.downlink_total_budget_bps": 16e9,
    }
    variants = {
        "klt with scaled8 pilots": (
            raw,
            {"fronthaul.transform": "klt", "fronthaul.pilot_format": "scaled8"},
        ),
        "max_min": ({}, {"fronthaul.objective": "max_min"}),
        "companded": ({}, {"fronthaul.format": "companded"}),
        "factor16": (
            sequential,
            {"fronthaul.covariance_format": "factor16"},
        ),
        "a downlink budget": (down, downlink),
        "a downlink budget for raw samples": (down | raw, downlink),
    }
    for name, (common, own) in variants.items():
        keys = budget | common | {"run.blocks": BLOCKS // 2}
        rates = Alternating({"plain": partial(_rate, keys), "own": partial(_rate, keys | own)}, 3)
        detail = f"{rates['own']:.0f}/s against {rates['plain']:.0f}/s"
        yield Row(f"{name} / adaptive", rates.ratio("own", "plain"), at_least=0.7, detail=detail)


def ageing() -> Iterator[Row]:
    waiting = {"processing.scheme": "centralized_mmse", "links.delay_s": 1e-4}
    geometric = {"channel.los_phase": "geometric"}
    each_ue = [20.0 * (1 + ue) for ue in range(10)]
    variants = {
        "uplink": ({}, 100),
        "uplink, geometric": (geometric, each_ue),
        "downlink": ({}, 100),
        "downlink, geometric": (geometric, each_ue),
        "downlink, centralized": (waiting, 100),
        "downlink, centralized with jitter": (waiting | geometric | {"links.jitter_s": 1e-4}, 100),
    }
    for name, (keys, doppler_hz) in variants.items():
        still = keys | {"run.direction": name.partition(",")[0]}
        aged = still | {"channel.doppler_hz": doppler_hz}
        rates = Alternating({"still": partial(_rate, still), "aged": partial(_rate, aged)}, 5)
        detail = f"{rates['aged']:.0f}/s against {rates['still']:.0f}/s"
        yield Row(f"{name}: aged / still", rates.ratio("aged", "still"), 0.5, detail=detail)


def tradeoff() -> Iterator[Row]:
    def seconds(by: str, axes: list[str]) -> float:
        command = [sys.executable, "-m", "cellfree", "tradeoff", "--by", by]
        began = time.perf_counter()
        subprocess.run(command + [f"--over={a}" for a in axes], check=True, capture_output=True)
        return time.perf_counter() - began

    for name, axes in TRADEOFF_GRIDS.items():
        times = [seconds(by, axes) for by in ("analyze", "analyze", "run", *["analyze"] * 3)]
        run = times.pop(2)
        analyze = sorted(times)[2]
        detail = f"{run:.0f} s against {analyze:.1f} s"
        yield Row(f"run / analyze, {name}", run / analyze, at_least=20, detail=detail)


def startup() -> Iterator[Row]:
    def importing() -> float:
        began = time.perf_counter()
        subprocess.run([sys.executable, "-c", "import numpy, zmq, pydantic"], check=True)
        return time.perf_counter() - began

    s = Alternating(
        {"import": importing, "ready": lambda: _run({"run.blocks": 1}).timing.startup_s}, 7
    )
    detail = f"{s['ready']:.2f} s against {s['import']:.2f} s"
    yield Row("40 APs ready / one import", s.ratio("ready", "import"), at_most=5, detail=detail)


def _processes(testbed: Testbed, event: str) -> list[psutil.Process]:
    return [psutil.Process(e["pid"]) for e in testbed.events if e["event"] == event]


def _pss_mb(processes: list[psutil.Process]) -> list[float]:
    return [process.memory_full_info().pss / 1e6 for process in processes]


def memory() -> Iterator[Row]:
    with Testbed() as testbed:
        aps = _processes(testbed, "ap_joined")
        everyone = [*aps, *_processes(testbed, "cpu_started"), psutil.Process()]
        testbed.step(2000)
        early = sum(_pss_mb(everyone))
        testbed.step(18_000)
        yield Row("largest AP process: PSS in MB", max(_pss_mb(aps)), at_most=25)
        late = sum(_pss_mb(everyone))
    yield Row(
        "memory, 20,000 blocks / 2000", late / early, at_most=1.1, detail=f"{late:.0f} MB in all"
    )

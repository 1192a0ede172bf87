"""Seeded random runs on real processes, with faults and then beside busy programs.

Each must end by itself, leave no process, and account for every block exactly once. One with no
fault must give the result that it gives on an idle machine.
"""

import argparse
import os
import random
import signal
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from typing import Any, get_args

import numpy as np
import psutil

from benchmarks.busy import busy_processes
from cellfree import InputError, RunError, Scenario, Testbed
from deploy.analysis import resources
from deploy.scenario.fault_checks import MESSAGE_ACTIONS, UNDO, check_fault
from deploy.scenario.sections import Corruption, Fault
from protocol.messages import MESSAGE_TYPES

APS = 5
BLOCKS = 120
_MANY_NODES = resources.MANY_NODES
HANG_S = 120
AT_ONCE = 4
MOST_BUSY = 16
_FOR_ONE_SCHEME = {
    "moments",
    "raw_grant",
    "raw_samples",
    "pilot_grant",
    "pilot_samples",
    "dl_samples",
    "covariance_grant",
    "covariances",
    "unreachable",
}
_SCHEMES = [
    *("obe", "obe", "affine", "lmmse", "lp_mmse"),
    *("centralized_mmse", "p_mmse", "team_mmse", "sequential_mmse"),
]
_TOPOLOGIES = [
    {},
    {"shape": "tree"},
    {"shape": "stripes"},
    {"shape": "stripes", "branches": 2},
    {"hubs": 2},
    {"hubs": 2, "shape": "stripes"},
]
_FORMATS = [
    {},
    {},
    {"format": "bfp9"},
    {"format": "scaled6"},
    {"format": "adaptive", "link_budget_bps": 1e9},
]


def calm_scenario(rng: random.Random, seed: int) -> Scenario:
    scheme = rng.choice(_SCHEMES)
    keys = {
        "seed": seed,
        "network": {"aps": APS, "antennas": 2, "ues": 3, "area_m": 300},
        "processing.scheme": scheme,
        "processing.training_draws": 100,
        "processing.evaluation_draws": 50,
        "topology": rng.choice(_TOPOLOGIES) | {"on_loss": rng.choice(["bypass", "bypass", "cut"])},
        "fronthaul": rng.choice(_FORMATS) | {"transport": rng.choice(["ipc", "tcp"])},
        "links.loss": rng.choice([0, 0, 0, 0.05]),
        "clusters.aps_per_ue": rng.choice([None, 2]) if scheme != "sequential_mmse" else None,
        "uplink.power": rng.choice(["full", "full", "fractional", "max_min", "sum_se"]),
        "downlink.power": rng.choice(["per_ap", "per_ap", "fractional", "duality", "max_min"]),
        "channel.los_phase": rng.choice(["fixed", "geometric", "unknown"]),
        "mobility.every_blocks": rng.choice([None, None, 25]),
        "run.blocks": BLOCKS,
        "run.batch_blocks": rng.choice([1, 4, 10]),
        "run.min_aps": rng.choice([1, 1, 1, 4]),
        "run.heartbeat_s": 0.1,
        "run.lost_after_s": 1.5,
        "run.join_timeout_s": 20,
    }
    return Scenario.load(None, keys)


def random_scenario(rng: random.Random, seed: int) -> Scenario:
    calm = calm_scenario(rng, seed)
    return calm.updated({"faults": [random_fault(rng, calm) for _ in range(rng.randint(2, 8))]})


def random_fault(rng: random.Random, scenario: Scenario) -> Fault:
    fields: dict[str, Any] = {"block": rng.randrange(BLOCKS), "wait": rng.random() < 0.3}
    kind = rng.random()
    nodes = scenario.topology.nodes(APS)
    if kind < 0.15:
        fields |= {"action": rng.choice(["kill", "kill", "freeze"]), "cpu": True}
    elif kind < 0.55:
        fields |= {"action": rng.choice([*UNDO, "restart"]), "ap": rng.randrange(nodes)}
        if fields["action"] in UNDO and rng.random() < 0.8:
            fields["for_blocks"] = rng.randint(1, 60)
    else:
        weights = [1 if name in _FOR_ONE_SCHEME else 3 for name in MESSAGE_TYPES]
        fields |= {
            "action": rng.choice(MESSAGE_ACTIONS),
            "message": rng.choices(list(MESSAGE_TYPES), weights)[0],
            "ap": rng.choice([None, rng.randrange(nodes), rng.randrange(nodes)]),
            "count": rng.choice([1, 2, 7]),
        }
        if fields["action"] == "corrupt":
            fields["how"] = rng.choice(get_args(Corruption))
    try:
        check_fault(Fault(**fields), scenario, "fault")
    except InputError:
        return random_fault(rng, scenario)
    return Fault(**fields)


def _hang(*_: object) -> None:
    raise TimeoutError


def soak_one(seed: int) -> Counter[str]:
    """Run one schedule, and count what happened. Keys in capitals are failures."""
    counts = Counter({"schedules": 1})
    children = set()
    # Every other network has a flow-control window, as large ones do.
    resources.MANY_NODES = 1 if seed % 2 else _MANY_NODES
    testbed = Testbed(random_scenario(random.Random(seed), seed), keep_symbols=True)
    signal.signal(signal.SIGALRM, _hang)
    signal.alarm(HANG_S)
    try:
        with testbed:
            children |= set(psutil.Process().children(recursive=True))
            try:
                testbed.run()
            finally:
                children |= set(psutil.Process().children(recursive=True))
        counts["ran to the end"] += 1
    except TimeoutError:
        counts["HANGS"] += 1
    except RunError as error:
        counts["ended below run.min_aps" if "min_aps" in str(error) else "OTHER FAILURES"] += 1
    signal.alarm(0)
    counts["ORPHANS"] += sum(child.is_running() for child in children)
    result = testbed.result()
    for name, part in result.directions().items():
        scored = testbed.symbols(name).blocks if part.blocks else np.array([], int)
        owed = testbed.block if result.partial else BLOCKS
        counts["UNACCOUNTED BLOCKS"] += len(set(range(owed)) - set(scored)) + abs(
            len(scored) - part.blocks
        )
        counts["BLOCKS SCORED TWICE"] += len(scored) - len(set(scored))
        for kind in ("complete", "partial", "lost"):
            counts[f"blocks {kind}"] += getattr(part, f"blocks_{kind}")
    events = Counter(event["event"] for event in testbed.events)
    counts += Counter(
        {
            f"{name} events": events[name]
            for name in ("fault", "ap_lost", "cpu_lost", "epoch_started")
        }
    )
    counts["schedules on a tree"] += max(result.network.parents) >= 0
    counts["messages dropped"] += sum(result.fronthaul.dropped.values())
    counts["CALLED UNPLANNED"] += result.unplanned_loss is not None
    counts["NODE CRASHES"] += sum("Traceback" in log for log in testbed.logs().values())
    if failures := [name for name, count in counts.items() if name.isupper() and count]:
        print(f"seed {seed}: {failures}, {result.stop_reason or result.unplanned_loss}", flush=True)
    return counts


def _outcome(scenario: Scenario) -> tuple[list[Any], np.ndarray]:
    """What must be equal, and what may differ by the rounding of sums in another order."""
    with Testbed(scenario) as testbed:
        result = testbed.run()
    parts = result.directions().values()
    fronthaul = result.fronthaul
    exact = [
        [(epoch.first_block, epoch.aps) for epoch in result.epochs],
        [(part.blocks_complete, part.se_predicted) for part in parts],
        [(load.payload_bps, load.setup_bps) for load in fronthaul.loads().values()],
        (result.warnings, result.unplanned_loss, fronthaul.dropped),
    ]
    return exact, np.array([part.se_measured for part in parts])


def soak_under_load(seed: int) -> Counter[str]:
    """Run a network with no fault twice: alone, and beside busy programs."""
    rng = random.Random(seed)
    size = {"aps": rng.choice([5, 20, 40]), "antennas": 4, "ues": 10}
    start_method = "spawn" if size["aps"] == APS and rng.random() < 0.5 else "auto"
    keys = {"network": size, "run.start_method": start_method, "run.blocks": 60}
    scenario = calm_scenario(rng, seed).updated(keys | {"run.batch_blocks": rng.choice([10, 30])})
    idle, idle_se = _outcome(scenario)
    with busy_processes(others := 1 + seed % MOST_BUSY):
        try:
            busy, busy_se = _outcome(scenario)
        except RunError as error:
            busy = [str(error)]
            busy_se = idle_se
    if differs := busy != idle or not np.allclose(busy_se, idle_se, rtol=0, atol=1e-4):
        print(f"seed {seed}, beside {others}: {busy[-1]}", flush=True)
    return Counter({"runs under load": 1, "CHANGED BY LOAD": int(differs)})


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.soak", description=__doc__)
    parser.add_argument("count", type=int, nargs="?", default=200, help="schedules of faults")
    parser.add_argument("first_seed", type=int, nargs="?", default=1)
    parser.add_argument("--loaded", type=int, help="runs under load; by default a quarter of count")
    options = parser.parse_args()
    loaded = options.count // 4 if options.loaded is None else options.loaded
    failures = [
        "HANGS",
        "ORPHANS",
        "UNACCOUNTED BLOCKS",
        "BLOCKS SCORED TWICE",
        "NODE CRASHES",
        "CALLED UNPLANNED",
        "OTHER FAILURES",
        "CHANGED BY LOAD",
    ]
    began = time.monotonic()
    first = options.first_seed
    with ProcessPoolExecutor(min(AT_ONCE * (os.cpu_count() or 1) // 2, options.count or 1)) as pool:
        totals = sum(pool.map(soak_one, range(first, first + options.count)), Counter())
    totals = sum(map(soak_under_load, range(first, first + loaded)), totals)
    for name in [*sorted(set(totals) - set(failures)), *failures]:
        print(f"{name.lower():<28}{totals[name]:>8}")
    print(f"in {time.monotonic() - began:.0f} s")
    return int(any(totals[name] for name in failures))


if __name__ == "__main__":
    sys.exit(main())

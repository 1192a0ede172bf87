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
from typing import Any

import numpy as np
import psutil

from benchmarks.busy import busy_processes
from cellfree import RunError, Scenario, Testbed
from cellfree.exploring.drawing import random_fault
from cellfree.exploring.networks import APS, random_network
from cellfree.exploring.subject import Subject
from deploy.analysis import resources

BLOCKS = 120
_MANY_NODES = resources.MANY_NODES
HANG_S = 120
AT_ONCE = 4
MOST_BUSY = 16


def calm_scenario(rng: random.Random, seed: int) -> Scenario:
    """One of the explorer's networks, with a longer run and either transport."""
    network = random_network(rng, seed)
    keys = {
        "fronthaul.transport": rng.choice(["ipc", "tcp"]),
        "mobility.every_blocks": network.mobility.every_blocks and 25,
        "run.blocks": BLOCKS,
        "run.batch_blocks": rng.choice([1, 4, 10]),
    }
    return network.updated(keys)


def random_scenario(seed: int) -> Scenario:
    rng = random.Random(seed)
    calm = calm_scenario(rng, seed)
    types = Subject(calm, ()).message_types
    faults = [random_fault(rng, calm, types) for _ in range(rng.randint(2, 8))]
    return calm.updated({"faults": faults})


def _hang(*_: object) -> None:
    raise TimeoutError


def soak_one(seed: int, scenario: Scenario) -> Counter[str]:
    """Run one schedule, and count what happened. Keys in capitals are failures."""
    counts = Counter({"schedules": 1})
    children = set()
    # Every other network has a flow-control window, as large ones do.
    resources.MANY_NODES = 1 if seed % 2 else _MANY_NODES
    testbed = Testbed(scenario, keep_symbols=True)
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
        owed = testbed.block if result.partial else scenario.run.blocks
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


def soak(scenarios: dict[int, Scenario]) -> Counter[str]:
    """Run these schedules, each under its seed, several for each core since they mostly wait."""
    with ProcessPoolExecutor(
        min(AT_ONCE * (os.cpu_count() or 1) // 2, len(scenarios) or 1)
    ) as pool:
        return sum(pool.map(soak_one, scenarios, scenarios.values()), Counter())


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


def _wider_budgets(scenario: Scenario) -> dict[str, float]:
    """The drawn budgets suit 3 UEs, and would not even hold the covariances of 10."""
    budgets = {name: bps for name, bps in scenario.fronthaul if name.endswith("budget_bps")}
    return {f"fronthaul.{name}": 10 * bps for name, bps in budgets.items() if bps}


def soak_under_load(seed: int) -> Counter[str]:
    """Run a network with no fault twice: alone, and beside busy programs."""
    rng = random.Random(seed)
    size = {"aps": rng.choice([5, 20, 40]), "antennas": 4, "ues": 10}
    start_method = "spawn" if size["aps"] == APS and rng.random() < 0.5 else "auto"
    keys = {"network": size, "run.start_method": start_method, "run.blocks": 60}
    calm = calm_scenario(rng, seed)
    keys["run.batch_blocks"] = rng.choice([10, 30])
    scenario = calm.updated(keys | _wider_budgets(calm))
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
    totals = soak({seed: random_scenario(seed) for seed in range(first, first + options.count)})
    totals = sum(map(soak_under_load, range(first, first + loaded)), totals)
    for name in [*sorted(set(totals) - set(failures)), *failures]:
        print(f"{name.lower():<28}{totals[name]:>8}")
    print(f"in {time.monotonic() - began:.0f} s")
    return int(any(totals[name] for name in failures))


if __name__ == "__main__":
    sys.exit(main())

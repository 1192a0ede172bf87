"""One run's cost as JSON: python probe.py KEYS [KEY]. It runs on the release too."""

import json
import sys
import threading
import time

import psutil

from deploy import Scenario, Testbed

SIGMAS = 4.4


def cpu_seconds(group: list[psutil.Process]) -> float:
    return sum(sum(process.cpu_times()[:2]) for process in group)


def watch_memory(free: list[int]) -> None:
    while True:
        time.sleep(0.1)
        free.append(psutil.virtual_memory().available)


def main(keys: dict, key: str | None = None) -> None:
    free = [psutil.virtual_memory().available]
    own = psutil.Process().memory_info().rss
    threading.Thread(target=watch_memory, args=[free], daemon=True).start()
    with Testbed(Scenario.load(None, keys), key=key) as testbed:
        aps = testbed.scenario.network.aps
        events = testbed.events
        nodes = {e["ap"]: psutil.Process(e["pid"]) for e in events if e["event"] == "ap_joined"}
        groups = {
            "ap": [process for node, process in nodes.items() if node < aps],
            "hub": [process for node, process in nodes.items() if node >= aps],
            "cpu": [psutil.Process(e["pid"]) for e in events if e["event"] == "cpu_started"],
            "emulator": [psutil.Process()],
        }
        before = {name: cpu_seconds(group) for name, group in groups.items()}
        result = testbed.run()
        spent = {name: cpu_seconds(group) - before[name] for name, group in groups.items()}
        everyone = [psutil.Process(), *psutil.Process().children(recursive=True)]
        pss = sum(process.memory_full_info().pss for process in everyone)
    [part] = result.directions().values()
    figures = zip(part.se_measured, part.se_predicted, part.se_error, strict=True)
    agrees = all(abs(measured - due) <= SIGMAS * error for measured, due, error in figures)
    if not agrees or part.blocks_complete != keys["run.blocks"] or len(result.epochs) != 1:
        sys.exit(f"the run with {keys} was not correct:\n{result}")
    cost = {f"{name}_us": 1e6 * seconds / part.blocks / aps for name, seconds in spent.items()}
    cost |= {"gb": pss / 1e9, "startup_s": result.timing.startup_s, "se": part.se_measured}
    cost |= {"peak_gb": (own + free[0] - min(free)) / 1e9, "design_s": result.timing.design_s}
    print(json.dumps(cost | {"rate": part.blocks_per_second * aps}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]), *sys.argv[2:])

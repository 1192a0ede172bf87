"""Speed and memory from 40 to 1000 APs, in pairs with the release where a target names it."""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import median
from typing import Any

from benchmarks.design import warm_design_s
from benchmarks.rows import Row
from protocol.transport.keys import write_key_pair

RELEASE = "a88be5f"
_HERE = Path(__file__).parent.parent
_PROBE = Path(__file__).with_name("probe.py").read_text(encoding="utf-8")
_LARGE_BLOCKS = 1536
Cost = dict[str, Any]


@contextmanager
def release_files(commit: str = RELEASE) -> Iterator[Path]:
    """A release's files, from this clone's history. They run with this Python's packages."""
    archive = subprocess.run(["git", "archive", commit], cwd=_HERE, capture_output=True)
    if archive.returncode:
        raise SystemExit(f"This needs a clone with the commit {commit}. Run git fetch --unshallow.")
    with (
        tempfile.TemporaryDirectory() as folder,
        tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files,
    ):
        files.extractall(folder, filter="data")
        yield Path(folder)


def _cost(tree: Path, aps: int, blocks: int, hubs: int = 0, key: Path | None = None) -> Cost:
    keys = {"network.aps": aps, "run.blocks": blocks, "run.direction": "uplink"}
    keys |= {"topology.hubs": hubs} if hubs else {}
    keys |= {"fronthaul.transport": "tcp"} if key else {}
    keys |= {} if tree == _HERE else {"run.lost_after_s": 300}  # Or it loses starved APs.
    command = [sys.executable, "-c", _PROBE, json.dumps(keys), *([key] if key else [])]
    done = subprocess.run(command, cwd=tree, stdout=subprocess.PIPE)
    if done.returncode:
        raise SystemExit(f"The run in {tree} failed.")
    return json.loads(done.stdout)


def _in_turn(rounds: int, **runs: partial) -> dict[str, list[Cost]]:
    costs: dict[str, list[Cost]] = {name: [] for name in runs}
    for _ in range(rounds):
        for name, run in runs.items():
            costs[name].append(run())
    return costs


def _ratio(costs: list[Cost], bases: list[Cost], name: str) -> float:
    return median(cost[name] / base[name] for cost, base in zip(costs, bases, strict=True))


def _middle(costs: list[Cost], name: str) -> float:
    return median(cost[name] for cost in costs)


def _described(what: str, costs: list[Cost]) -> Row:
    detail = (
        "µs an AP-block: AP {ap_us:.1f}, hubs {hub_us:.1f}, CPU {cpu_us:.2f}, emulator "
        "{emulator_us:.1f}; start-up {startup_s:.1f} s, {gb:.2f} GB, peak {peak_gb:.2f} GB"
    )
    figures = {name: _middle(costs, name) for name in costs[0] if name != "se"}
    return Row(f"{what}: AP-blocks a second", figures["rate"], detail=detail.format(**figures))


def _drift(costs: list[Cost], bases: list[Cost]) -> float:
    return max(abs(se / base - 1) for se, base in zip(costs[0]["se"], bases[0]["se"], strict=True))


def release() -> Iterator[Row]:
    with release_files() as before:
        ours, theirs = _in_turn(
            11, ours=partial(_cost, _HERE, 40, 4096), theirs=partial(_cost, before, 40, 4096)
        ).values()
    yield Row("uplink blocks a second / the release's", _ratio(ours, theirs, "rate"), at_least=1.3)
    yield Row("measured SE / the release's, less 1", _drift(ours, theirs), at_most=1e-5)
    yield _described("40 APs", ours)
    yield _described("40 APs, the release", theirs)


def first_design() -> Iterator[Row]:
    with release_files() as before:
        costs = _in_turn(
            9,
            ours=partial(_cost, _HERE, 40, 400),
            warm=partial(lambda: {"design_s": warm_design_s()}),
            theirs=partial(_cost, before, 40, 400),
        )
    for name, what, target in ("ours", "first design", 3), ("theirs", "the release's", None):
        ratio = _ratio(costs[name], costs["warm"], "design_s")
        detail = f"{1e3 * _middle(costs[name], 'design_s'):.1f} ms"
        yield Row(f"{what} / a warm one", ratio, at_most=target, detail=detail)


def scale() -> Iterator[Row]:
    with release_files() as before:
        small, star, theirs, hubs = _in_turn(
            3,
            small=partial(_cost, _HERE, 40, 4096),
            star=partial(_cost, _HERE, 400, _LARGE_BLOCKS),
            theirs=partial(_cost, before, 400, _LARGE_BLOCKS),
            hubs=partial(_cost, _HERE, 400, _LARGE_BLOCKS, 20),
        ).values()
    yield Row("AP-blocks a second, 400 APs / 40", _ratio(star, small, "rate"), at_least=0.7)
    yield Row("the same at 400 APs / the release's", _ratio(star, theirs, "rate"))
    yield Row("memory at 400 APs / the release's", _ratio(star, theirs, "gb"), at_most=0.5)
    yield Row("measured SE / the release's, less 1", _drift(star, theirs), at_most=1e-5)
    yield Row("CPU's time behind 20 hubs / the star's", _ratio(hubs, star, "cpu_us"), at_most=0.1)
    yield _described("400 APs", star)
    yield _described("400 APs, the release", theirs)
    yield _described("400 APs, 20 hubs", hubs)


def thousand() -> Iterator[Row]:
    small, large = _in_turn(
        3,
        small=partial(_cost, _HERE, 40, 4096),
        large=partial(_cost, _HERE, 1000, _LARGE_BLOCKS, 10),
    ).values()
    yield Row("AP-blocks a second, 1000 APs / 40", _ratio(large, small, "rate"), at_least=0.75)
    yield Row("1000 APs and 10 hubs: GB", _middle(large, "gb"), at_most=8)
    yield _described("1000 APs, 10 hubs", large)


def curve() -> Iterator[Row]:
    with tempfile.TemporaryDirectory() as folder:
        key = write_key_pair(Path(folder) / "cpu")[1]
        yield _described("40 APs over TCP with CURVE", [_cost(_HERE, 40, 2048, key=key)])

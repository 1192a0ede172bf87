"""Table I: measured CPU time beside the orders that the paper states."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter

import numpy as np

from cellfree.paper.figures import Row
from deploy.analysis.network import build_network
from deploy.scenario.model import Scenario
from radio.design.weights import lsfd_weights
from radio.schemes.table import load_scheme

Size = tuple[int, int, int]
"""M, N and K."""

SIZES: tuple[Size, ...] = ((40, 4, 10), (80, 4, 10), (40, 8, 10), (40, 4, 20))
QUICK_SIZES: tuple[Size, ...] = ((5, 2, 4), (10, 2, 4), (5, 4, 4), (5, 2, 8))
ROUNDS = 8
QUICK_ROUNDS = 2
STATED_ORDERS = {
    ("obe", "design"): "M³KN⁶ + M²KN⁴⌊K/τ_p⌋",
    ("obe", "block"): "MKN²",
    ("affine", "design"): None,
    ("affine", "block"): None,
    ("lmmse", "design"): "MKN³",
    ("lmmse", "block"): "MKN² + MN³",
    ("lrzf", "block"): "MK²N + MK³",
    ("lsfd", "training"): None,
    ("lsfd", "design"): "MK²N³ + M³K",
}
_BLOCKS = 200
_SHORTEST_S = 0.02


def timing_rows(scenario: Scenario) -> list[Row]:
    """Time each step of each scheme, summed over all APs, on one core."""
    size = scenario.network
    seconds = _step_seconds(scenario)
    return [
        {
            "scheme": scheme,
            "step": step,
            "stated_order": order,
            "aps": size.aps,
            "antennas": size.antennas,
            "ues": size.ues,
            "cpu_s": seconds[scheme, step],
        }
        for (scheme, step), order in STATED_ORDERS.items()
    ]


def _step_seconds(scenario: Scenario) -> dict[tuple[str, str], float]:
    network = build_network(scenario)
    aps = np.arange(network.aps)
    training = network.designer.settings.training
    csi = network.csi(aps, 0)
    truth = csi.statistics
    serving = np.ones(csi.statistics.gains.shape, bool)
    each_ap = [csi[ap] for ap in range(network.aps)]
    estimates = [
        own.estimate(training.channels_and_pilots(truth[ap], own.pilots, ap, range(_BLOCKS))[1])
        for ap, own in enumerate(each_ap)
    ]
    seconds = {}

    def time_scheme(name: str) -> None:
        scheme = load_scheme(name)
        equalizer = scheme.design(csi, serving)
        if equalizer is not None:
            seconds[name, "design"] = _cpu_seconds(lambda: scheme.design(csi, serving))

        def combine() -> None:
            for ap, own in enumerate(each_ap):
                scheme.combine(own, equalizer and equalizer[ap], estimates[ap])

        seconds[name, "block"] = _cpu_seconds(combine) / _BLOCKS

    for name in ("obe", "affine", "lmmse", "lrzf"):
        time_scheme(name)
    # A copy of the statistical CSI has not cached the matrix yet.
    seconds["lmmse", "design"] = _cpu_seconds(lambda: replace(csi).error_and_noise)
    train = partial(load_scheme("lmmse").moments, csi, None, truth, training, aps)
    seconds["lsfd", "training"] = _cpu_seconds(train)
    moments = train()
    powers_w = csi.data_powers_w
    seconds["lsfd", "design"] = _cpu_seconds(lambda: lsfd_weights(moments, powers_w, serving))
    return seconds


def _cpu_seconds(step: Callable[[], object]) -> float:
    """The time of one call, over enough calls for a coarse clock."""
    calls = 0
    began = time.process_time()
    while (elapsed := time.process_time() - began) < _SHORTEST_S:
        step()
        calls += 1
    return elapsed / calls


def fastest(rounds: list[list[Row]]) -> list[Row]:
    """Keep each step's best time over rounds of one size."""
    return [min(rows, key=itemgetter("cpu_s")) for rows in zip(*rounds, strict=True)]


def timing_grid(rows: list[Row]) -> list[list[str]]:
    """Lay the rows out for reading, header first: a line for each step, a column for each size."""
    sizes = dict.fromkeys(f"M={row['aps']} N={row['antennas']} K={row['ues']}" for row in rows)
    grid = [["scheme", "step", "the paper's order", *sizes]]
    for (scheme, step), order in STATED_ORDERS.items():
        seconds = [row["cpu_s"] for row in rows if (row["scheme"], row["step"]) == (scheme, step)]
        grid.append([scheme, step, order or "none given", *map(_duration, seconds)])
    return grid


def _duration(seconds: float) -> str:
    return f"{seconds * 1e6:.1f} µs" if seconds < 1e-3 else f"{seconds * 1e3:.1f} ms"

"""How often the check of a run against its prediction warns of a run in which nothing is wrong."""

import random
from collections.abc import Iterator
from typing import Any

from benchmarks.rows import Row
from cellfree import Scenario, Testbed

RUNS = 200
_SCHEMES = (
    *("obe", "affine", "obe_local", "mr", "lmmse", "lrzf", "lp_mmse"),
    *("team_mmse", "sequential_mmse", "centralized_mmse", "p_mmse", "p_rzf"),
)
_CHOICES: dict[str, tuple[Any, ...]] = {
    "run.blocks": (2, 5, 10, 20, 50, 100, 300, 1000),
    "run.modulation": ("gaussian", "gaussian", "qpsk", "64qam"),
    "network.aps": (1, 2, 4, 6, 8),
    "network.antennas": (1, 2, 4),
    "network.ues": (1, 2, 3, 5, 10),
    "network.area_m": (100, 300, 1000),
    "channel.fading": ("rician", "rayleigh"),
    "channel.los_phase": ("fixed", "geometric", "unknown"),
    "channel.calibration_error_deg": (0, 0, 10),
    "frame.tau_p": (1, 2, 5),
    "frame.tau_u": (None, None, 20),
    "processing.scheme": _SCHEMES,
    "processing.statistics": ("exact", "exact", "estimated"),
    "clusters.aps_per_ue": (None, None, 2),
    "uplink.power": ("full", "full", "fractional", "max_min", "sum_se"),
    "downlink.power": ("per_ap", "per_ue", "fractional", "duality", "max_min"),
    "topology.shape": ("star", "tree", "stripes"),
}


def clean_scenario(seed: int) -> Scenario:
    """Draw a network with exact samples and ideal links. In one of five, the UEs move."""
    draw = random.Random(seed)
    keys = {key: draw.choice(values) for key, values in _CHOICES.items()}
    if keys["processing.scheme"] == "sequential_mmse":
        del keys["clusters.aps_per_ue"]
    if draw.random() < 0.2:
        keys["mobility.every_blocks"] = max(2, keys["run.blocks"] // 5)
    return Scenario.load(None, keys | {"seed": seed, "run.lost_after_s": 120})


def false_alarms() -> Iterator[Row]:
    alarms = []
    for seed in range(RUNS):
        with Testbed(clean_scenario(seed)) as testbed:
            warnings = testbed.run().warnings
        if any("differs from its prediction" in warning for warning in warnings):
            alarms.append(seed)
    yield Row(
        f"false alarms in {RUNS} clean runs", len(alarms), at_most=1, detail=f"seeds {alarms}"
    )

"""What the bits of a budget buy, measured in simulated runs of the default network."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from benchmarks.rows import Row
from cellfree import Scenario, Testbed

_BLOCKS = 400
_CENTRALIZED = {"processing.scheme": "centralized_mmse"}
_TEAM = {"processing.scheme": "team_mmse"}
_SEQUENTIAL = {"processing.scheme": "sequential_mmse"}
_COMPANDED = {"fronthaul.format": "companded"}
_FACTOR = _SEQUENTIAL | _COMPANDED | {"fronthaul.covariance_format": "factor16"}
_TREE = {"topology.shape": "tree"}
_HUB = {"topology.hub_at_cpu": True}
_SEPARATE_SHARES = {
    (1, 4e9): 4.79 / 5.60,
    (1, 8e9): 5.21 / 5.60,
    (1, 16.5e9): 5.46 / 5.60,
    (5, 4e9): 6.62 / 7.88,
    (5, 8e9): 7.20 / 7.88,
    (5, 16.5e9): 7.55 / 7.88,
}
"""By τ_p and total budget: a separate implementation's, which left out the pilots' rounding."""


def _measured_se(keys: dict[str, Any], layouts: int) -> float:
    common = {"run.direction": "uplink", "run.backend": "simulated", "run.blocks": _BLOCKS}
    common |= {"processing.evaluation_draws": 20}
    each_layout = []
    for seed in range(1, layouts + 1):
        with Testbed(Scenario.load(None, common | keys | {"seed": seed})) as testbed:
            each_layout.append(testbed.run().uplink.se_measured)
    return float(np.mean(each_layout))


def transform_coding() -> Iterator[Row]:
    """Raw samples on a star, as shares of their unquantised SE over four layouts."""
    coded = {"fronthaul.transform": "klt", "fronthaul.pilot_format": "scaled8"}
    exact = {tau_p: _measured_se(_CENTRALIZED | {"frame.tau_p": tau_p}, 4) for tau_p in (1, 5)}
    for (tau_p, budget_bps), share in _SEPARATE_SHARES.items():
        keys = _CENTRALIZED | {"frame.tau_p": tau_p, "fronthaul.format": "adaptive"}
        keys |= {"fronthaul.total_budget_bps": budget_bps}
        plain, ours = (_measured_se(keys | more, 4) / exact[tau_p] for more in ({}, coded))
        what = f"klt, τ_p = {tau_p}, {budget_bps / 1e9:g} Gbit/s: % of the SE"
        yield Row(
            what, 100 * ours, at_least=round(98 * share, 1), detail=f"{100 * plain:.1f}% without"
        )


def thin_links() -> Iterator[Row]:
    """With 2.5 Gbit/s on every link and one link into the CPU, over five layouts."""
    variants = {
        "team_mmse, tree": _TEAM | _TREE,
        "team_mmse, tree, companded": _TEAM | _TREE | _COMPANDED,
        "team_mmse, 4 stripes to a hub, companded": _TEAM | _COMPANDED | _stripes_to_a_hub(4),
        "sequential_mmse, tree, companded": _SEQUENTIAL | _COMPANDED | _TREE,
        "with factor16": _FACTOR | _TREE,
        "on 8 stripes to a hub": _FACTOR | _stripes_to_a_hub(8),
        "on one hub": _FACTOR | _HUB,
    }
    centralized = _measured_se(_CENTRALIZED, 5)
    budget = {"fronthaul.format": "adaptive", "fronthaul.link_budget_bps": 2.5e9}
    for name, keys in variants.items():
        percent = 100 * _measured_se(budget | keys, 5) / centralized
        yield Row(
            f"{name}: %",
            percent,
            at_least=99 if name == "on one hub" else None,
            detail=f"{percent:.2f}",
        )


def _stripes_to_a_hub(count: int) -> dict[str, Any]:
    return _HUB | {"topology.shape": "stripes", "topology.branches": count}

"""Mean uplink SE over random layouts, beside the figures of a separate implementation.

That one drew other layouts, so each figure is compared as a share of its row's base on the same
layouts, and the base itself as it is. A row shows the worst deviation in standard errors.

Its team MMSE only weights the rows of the unquantised design, where ours designs them for their
widths. So there, with allocated bits, only a shortfall counts.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from benchmarks.rows import Row
from cellfree import Scenario, Testbed, analyze

MOST_STANDARD_ERRORS = 3.5
"""A correct program keeps all 25 comparisons within this, 99 times in 100."""
_BIT_BPS = 41.25e6  # One bit of one stream, 39.8 Mbit/s, with its share of scales and padding.
_SCHEMES = {
    "centralized": {"processing.scheme": "centralized_mmse"},
    "OBE": {},
    "LMMSE": {"processing.scheme": "lmmse"},
    "team, star": {"processing.scheme": "team_mmse"},
    "team, stripe": {"processing.scheme": "team_mmse", "topology.shape": "stripes"},
}
_SE_BY_PILOTS = {1: (5.79, 4.61, 5.04, 5.67, 5.77), 5: (7.85, 4.57, 5.59, 6.57, 7.72)}
_BUDGETS = {
    "exact": {},
    "4 bits": {"fronthaul.format": "scaled4"},
    **{
        f"{bits} {where}": {"fronthaul.format": "adaptive", f"fronthaul.{key}": bits * _BIT_BPS}
        for key, where, amounts in (
            ("total_budget_bps", "in all", (400, 800)),
            ("link_budget_bps", "an AP", (8, 16)),
        )
        for bits in amounts
    },
}
_EQUAL_BITS = {"exact": {}} | {f"{4 * b} an AP": {"fronthaul.format": f"scaled{b}"} for b in (2, 4)}
_SE_BY_BUDGET = {
    "obe": (_BUDGETS, (4.66, 4.51, 4.30, 4.55, 3.98, 4.39)),
    "team_mmse": (_BUDGETS, (5.65, 5.09, 5.32, 5.54, 4.84, 5.32)),
    "centralized_mmse": (_EQUAL_BITS, (5.75, 3.98, 5.33)),
}


def _predicted(scenario: Scenario) -> list[float]:
    return analyze(scenario).uplink.se_predicted


def _measured(scenario: Scenario) -> list[float]:
    with Testbed(scenario.updated({"run.blocks": 384})) as testbed:
        return testbed.run().uplink.se_measured


def _row(
    what: str,
    columns: dict[str, dict[str, Any]],
    efficiency: Callable[[Scenario], list[float]],
    layouts: int,
    theirs: tuple[float, ...],
    their_layouts: int,
) -> Row:
    def mean(seed: int, keys: dict[str, Any]) -> float:
        return np.mean(
            efficiency(Scenario.load(None, keys | {"seed": seed, "run.direction": "uplink"}))
        )

    def compared(table: np.ndarray) -> np.ndarray:
        return np.concatenate([table[..., :1], table[..., 1:] / table[..., :1]], axis=-1)

    ours = np.array([[mean(s + 1, keys) for keys in columns.values()] for s in range(layouts)])
    error = compared(ours).std(axis=0, ddof=1) * np.sqrt(1 / layouts + 1 / their_layouts)
    deviations = (compared(ours.mean(axis=0)) - compared(np.array(theirs))) / error
    cells = zip(columns, ours.mean(axis=0), theirs, deviations, strict=True)
    detail = "; ".join(f"{name} {a:.2f} ({b:.2f}, {z:+.1f})" for name, a, b, z in cells)
    may_exceed = [
        (keys.get("processing.scheme"), keys.get("fronthaul.format")) == ("team_mmse", "adaptive")
        for keys in columns.values()
    ]
    worst = np.where(may_exceed, -deviations, np.abs(deviations)).max()
    return Row(what, worst, at_most=MOST_STANDARD_ERRORS, detail=detail)


def tables() -> Iterator[Row]:
    for tau_p, theirs in _SE_BY_PILOTS.items():
        frame = {"frame.tau_p": tau_p, "frame.pilots": "round_robin"}
        columns = {name: keys | frame for name, keys in _SCHEMES.items()}
        yield _row(f"schemes, τ_p = {tau_p}: standard errors", columns, _predicted, 20, theirs, 8)
    for scheme, (budgets, theirs) in _SE_BY_BUDGET.items():
        columns = {name: keys | {"processing.scheme": scheme} for name, keys in budgets.items()}
        yield _row(f"{scheme} by budget: standard errors", columns, _measured, 10, theirs, 3)

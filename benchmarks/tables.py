"""SE over random layouts, beside the figures of a separate implementation.

That one drew other layouts, so each figure is compared as a share of its row's base on the same
layouts, and the base itself as it is. A row shows the worst deviation in standard errors.

Its team MMSE only weights the rows of the unquantised design, where ours designs them for their
widths. So there, with allocated bits, only a shortfall counts.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.rows import Row
from cellfree import Scenario, Testbed, analyze
from deploy.analysis.forecast import forecasts
from deploy.analysis.motion import wavelength_m
from deploy.analysis.network import build_network
from deploy.analysis.plan import first_plan, spectral_efficiency
from radio.channel.statistics import LinkStatistics

MOST_STANDARD_ERRORS = 3.5
"""A correct program keeps 25 comparisons within this, 99 times in 100."""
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
        scenario = Scenario.load(None, {"seed": seed, "run.direction": "uplink"} | keys)
        return np.mean(efficiency(scenario))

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


_POWER_RULES = {
    "full": {},
    "affine max_min": {"processing.scheme": "affine", "uplink.power": "max_min"},
    "per_ap": {"run.direction": "downlink"},
    "duality": {"run.direction": "downlink", "downlink.power": "duality"},
}
_BY_RULE = {np.mean: (4.68, 4.95, 3.26, 4.68), np.min: (2.28, 4.95, 0.86, 2.27)}
_MOVED = {"fixed": {}} | {
    f"{moved} λ": {
        "channel.los_phase": "geometric",
        "mobility.every_blocks": 1,
        "mobility.step_m": moved * wavelength_m(Scenario()),
    }
    for moved in (0.03, 0.1, 0.3)
}


def _over_ues(statistic: Callable[[list[float]], float], scenario: Scenario) -> list[float]:
    [part] = analyze(scenario).directions().values()
    return [statistic(part.se_predicted)]


def _after_a_move(scenario: Scenario) -> list[float]:
    """Those figures fit links whose phases all begin at 0, as with `fixed`, and then turn."""
    start = first_plan(build_network(scenario.updated({"channel.los_phase": "fixed"})))
    turning = build_network(scenario)
    before = turning.truth(0)
    after = turning.truth(1)
    back = start.csi.statistics.mean / before.mean
    moved = LinkStatistics(after.mean * back, after.covariance)
    sinr = start.sinr_sums(moved, turning.evaluation_draws).prediction("uplink").sinr
    return spectral_efficiency(sinr, turning.interface.frame, "uplink")


def _taken_for_gaussian(scenario: Scenario) -> list[float]:
    """OBE under an unknown phase, from a design that leaves out the LoS's steadiness."""
    plan = first_plan(network := build_network(scenario))
    links = plan.csi.statistics
    naive = replace(plan.csi, statistics=LinkStatistics(links.mean, links.covariance))
    plan = replace(plan, equalizer=plan.scheme.design(naive, plan.design.serving))
    sinr = forecasts(plan, 0)["uplink"].sinr[:, 0]
    return spectral_efficiency(sinr, network.interface.frame, "uplink")


def power_and_phase() -> Iterator[Row]:
    for statistic, theirs in _BY_RULE.items():
        what = f"power rules, {statistic.__name__} of the UEs: standard errors"
        yield _row(what, _POWER_RULES, partial(_over_ues, statistic), 100, theirs, 12)
    what = "moving UEs: standard errors"
    theirs = (4.53, 4.48, 4.12, 2.32)
    yield _row(what, _MOVED, _after_a_move, 100, theirs, 6)
    unknown = {"unknown": {"channel.los_phase": "unknown"}}
    columns = {"fixed": {}} | unknown
    yield _row("unknown phase: standard errors", columns, _predicted, 100, (4.53, 3.23), 6)
    yield _row("the same, taken for Gaussian", unknown, _taken_for_gaussian, 100, (2.79,), 6)

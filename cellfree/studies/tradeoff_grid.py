"""The settings that a trade-off tries, and what it assumes where the user has said nothing."""

import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

from cellfree.studies.budgets import evaluated_directions
from cellfree.studies.grid import Grid, make_grid, variants_of
from cellfree.studies.model import BUDGET_KEYS, FORMAT_KEYS, SCHEME_KEY, Load, Method
from deploy.analysis.channels import given_positions, read_channel_file, settled
from deploy.scenario.model import Scenario
from protocol.samples.codecs import CODECS
from radio.phy.frame import DIRECTIONS, Direction
from radio.schemes.table import load_scheme

_Axes = dict[str, list[Any]]

_CLUSTER_KEY = "clusters.aps_per_ue"
_RUN_AXES: _Axes = {
    SCHEME_KEY: ["obe", "lmmse", "centralized_mmse"],
    FORMAT_KEYS["uplink"]: ["bfp2", "bfp3", "bfp4", "bfp6", "bfp9", "complex64"],
    _CLUSTER_KEY: [1, 4, 12, None],
}
_ANALYZE_AXES = _RUN_AXES | {
    SCHEME_KEY: ["obe", "team_mmse", "centralized_mmse"],
    FORMAT_KEYS["uplink"]: ["scaled2", "scaled3", "scaled4", "scaled6", "scaled9", "complex64"],
}
_EVALUATION_DRAWS = 100
_BFP_WARNING = (
    "--by analyze leaves out the noise of bfp formats, so it ranks them too high. Use scaled "
    "formats, or --by run."
)


def tradeoff_grid(
    scenario: Scenario, over: _Axes, fixed: Collection[str], layouts: int, by: Method
) -> Grid:
    """Return the grid, with the defaults recorded in its study. `fixed` holds --set's keys."""
    tried = _tried(scenario, over, "fronthaul")
    budgeted = [direction for direction in DIRECTIONS if _limited(tried, direction)]
    assumed: dict[str, Any] = {}
    if budgeted and "direction" not in scenario.run.model_fields_set:
        assumed["run.direction"] = "both" if len(budgeted) > 1 else budgeted[0]
    if by == "analyze" and "evaluation_draws" not in scenario.processing.model_fields_set:
        assumed["processing.evaluation_draws"] = _EVALUATION_DRAWS
    axes = _axes(scenario, _default_axes(budgeted, by), over, fixed)
    grid = make_grid(scenario.updated(assumed), axes, layouts, by)
    if by == "analyze" and any(_has_unpredicted_noise(each) for _, each in grid.variants):
        return replace(grid, warnings=[_BFP_WARNING, *grid.warnings])
    return grid


def default_load(grid: Grid) -> Load:
    """Return the load that the grid's budgets limit. The busiest link's comes first."""
    scenarios = [scenario for _, scenario in grid.variants]
    limited = {name: _limited(scenarios, name) for name in DIRECTIONS}
    # The budget of a direction that is not evaluated counts only if there is no other.
    own = {load for name in evaluated_directions(grid.study) for load in limited[name]}
    return "total" if (own or limited["uplink"] | limited["downlink"]) == {"total"} else "link"


def _limited(scenarios: list[Scenario], direction: Direction) -> set[Load]:
    """The loads of a direction that have a budget in any of the scenarios."""
    return {
        load
        for load, key in BUDGET_KEYS[direction].items()
        if any(getattr(each.fronthaul, key.partition(".")[2]) for each in scenarios)
    }


def _default_axes(budgeted: list[Direction], by: Method) -> _Axes:
    if not budgeted:
        return _RUN_AXES if by == "run" else _ANALYZE_AXES
    return {
        SCHEME_KEY: _ANALYZE_AXES[SCHEME_KEY],
        **{FORMAT_KEYS[direction]: ["adaptive"] for direction in budgeted},
        _CLUSTER_KEY: _ANALYZE_AXES[_CLUSTER_KEY],
    }


def _tried(scenario: Scenario, over: _Axes, table: str) -> list[Scenario]:
    """The scenario with each of the values that the axes give to one table."""
    axes = {key: values for key, values in over.items() if key.partition(".")[0] == table}
    return [each for _, each in variants_of(scenario, axes)]


def _has_unpredicted_noise(scenario: Scenario) -> bool:
    formats = scenario.fronthaul.format, scenario.fronthaul.downlink_format
    return any(CODECS[format].has_unpredicted_noise for format in formats if format)


def _axes(scenario: Scenario, defaults: _Axes, over: _Axes, fixed: Collection[str]) -> _Axes:
    """Add the default values of each key that the user neither sweeps nor fixes."""
    named = {*over, *fixed}
    axes = {
        key: values
        for key, values in defaults.items()
        if key in over or not named & {key, key.partition(".")[0]}
    } | over
    if _CLUSTER_KEY in axes and _CLUSTER_KEY not in over:
        schemes = {each.processing.scheme for each in _tried(scenario, axes, "processing")}
        has_clusters = any("clusters" not in load_scheme(scheme).idle_keys for scheme in schemes)
        # A cluster of every AP is no cluster, and would be measured twice.
        aps = _most_aps(scenario, over) if has_clusters else 0
        axes[_CLUSTER_KEY] = [size for size in axes[_CLUSTER_KEY] if size is None or size < aps]
    return axes


def _most_aps(scenario: Scenario, over: _Axes) -> float:
    if {"network", "network.aps", "network.ap_positions", "channel.file", "channel.aps"} & {*over}:
        return math.inf
    file = read_channel_file(scenario)
    return settled(scenario, file, given_positions(scenario, file)).network.aps

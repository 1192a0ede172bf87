"""A study's settings, each checked before anything starts."""

import itertools
import math
from contextlib import suppress
from dataclasses import dataclass
from importlib import metadata
from typing import Any

from cellfree.studies.idle_keys import Variant, without_idle_keys
from cellfree.studies.inputs import fingerprints
from cellfree.studies.model import MAX_POINTS, Method, Setting, Study
from deploy.analysis.network import build_network
from deploy.analysis.resources import analysis_bytes, available_memory, run_bytes, usable_cores
from deploy.errors import InputError
from deploy.processes.starter import chosen_start_method
from deploy.scenario.combinations import require_importable, require_unused
from deploy.scenario.model import Scenario, codecs_of, file_warnings, plain, plugins_of
from deploy.scenario.spelling import UNSET
from radio.phy.learning import require_estimator
from radio.runtime.plugins import load_plugin

_WORKER_BYTES = 100e6


@dataclass(frozen=True)
class Grid:
    """A study, with each of its settings and the scenario that the setting has on layout 0."""

    study: Study
    variants: list[Variant]
    jobs_that_fit: int
    warnings: list[str]

    @property
    def size(self) -> int:
        """The number of points."""
        return len(self.variants) * self.study.layouts


def make_grid(scenario: Scenario, over: dict[str, list[Any]], layouts: int, by: Method) -> Grid:
    """Return the checked settings of a study.

    Raise InputError for a wrong key or value, or if no setting at all can work. Values that only
    clash with each other are left to fail as points.
    """
    _check_size(over, layouts)
    variants = variants_of(scenario, over)
    for _, each in variants:
        require_importable(each, "a study's workers", "Or call analyze in a loop")
    variants = without_idle_keys(variants)
    scenarios = [each for _, each in variants]
    scenario.updated({"seed": scenario.seed + layouts - 1})  # Raises if that is out of range.
    for estimator in dict.fromkeys(each.processing.estimator for each in scenarios):
        require_estimator(estimator)
    for key, path in dict.fromkeys(pair for each in scenarios for pair in plugins_of(each).items()):
        load_plugin(path, key, ())
    for key in (key for each in scenarios for key in codecs_of(each) if by == "analyze"):
        raise InputError(
            f"{key}: --by analyze knows neither the load nor the rounding noise of your own codec. "
            "Use --by run."
        )
    if by == "run":
        for each in scenarios:
            because = "in a sweep, whose runs are private and side by side"
            require_unused(each.fronthaul, "fronthaul", ("bind", "connect", "air_port"), because)
            require_unused(each.run, "run", ("external_aps", "external_cpu"), because)
    study = Study(
        by=by,
        scenario=plain(scenario),
        over=over,
        layouts=layouts,
        inputs=fingerprints(scenarios),
        version=metadata.version("cellfree-testbed"),
    )
    # Only a built network knows the size that a channel file sets.
    sized = [_first_that_works(scenarios), *scenarios]
    warnings = list(file_warnings(scenario))
    if layouts > 1 and any(each.channel.file for each in scenarios):
        warnings.append("channel.file fixes the layout, so --layouts varies only the random draws.")
    return Grid(study, variants, _jobs(sized, by), warnings)


def variants_of(scenario: Scenario, over: dict[str, list[Any]]) -> list[Variant]:
    """Return every combination of the values, with its scenario."""
    _check_size(over, layouts=1)
    settings = (dict(zip(over, each, strict=True)) for each in itertools.product(*over.values()))
    return [(setting, _with_setting(scenario, setting)) for setting in settings]


def _check_size(over: dict[str, list[Any]], layouts: int) -> None:
    if layouts < 1:
        raise InputError(f"--layouts is {layouts}. Give 1 or more.")
    if "seed" in over and layouts > 1:
        raise InputError("--over seed and --layouts both vary the seed. Remove one of them.")
    points = layouts * math.prod(map(len, over.values()))
    if points > MAX_POINTS:
        raise InputError(
            f"the sweep has {points:,} points, and the limit is {MAX_POINTS:,}. Lower --layouts, "
            "or give --over fewer values."
        )


def _with_setting(scenario: Scenario, setting: Setting) -> Scenario:
    try:
        return scenario.updated(setting)
    except InputError as error:
        key, _, complaint = str(error).partition(": ")
        if complaint.startswith("None "):
            raise InputError(f"--over {key} cannot be {UNSET}. Give it a value.") from None
        raise InputError(f"--over: {error}") from None


def _first_that_works(scenarios: list[Scenario]) -> Scenario:
    errors = []
    for scenario in scenarios:
        try:
            return build_network(scenario).scenario
        except InputError as error:
            errors.append(error)
    raise errors[0]


def _jobs(scenarios: list[Scenario], by: Method) -> int:
    """One for each core, unless that many of the largest point would not fit in memory."""
    available = available_memory()
    needs = []
    for each in scenarios:
        with suppress(InputError):  # That point fails at once.
            method = chosen_start_method(each.run.start_method)
            needs.append(
                run_bytes(each, each.network.aps, method) if by == "run" else analysis_bytes(each)
            )
    # A point that cannot fit even alone is refused before it takes any memory.
    largest = max((need for need in needs if need <= available), default=available)
    return max(1, min(usable_cores(), int(available / (_WORKER_BYTES + largest))))

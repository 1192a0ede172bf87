"""One network under exploration, with what all its schedules share."""

import random
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

from cellfree.exploring.drawing import TYPES_OF_RECOVERY, random_schedule
from cellfree.exploring.invariants.own import Check
from cellfree.exploring.invariants.values import CalmRuns
from cellfree.exploring.trial import Outcome, Trial
from deploy.processes.nodes import liveness_of
from deploy.scenario.model import Scenario, plugins_of
from radio.runtime.cache import sharing

_SHORT_RUN = {"blocks": 24, "batch_blocks": 4}
_SILENCES_IN_A_STALL = 20
_SHORTEST_STALL_S = 30


def as_explored(scenario: Scenario) -> Scenario:
    """Return the scenario in the simulation. Its run is short, unless it says otherwise."""
    stall_s = max(_SILENCES_IN_A_STALL * liveness_of(scenario).lost_after_s, _SHORTEST_STALL_S)
    defaults = _SHORT_RUN | {"stall_timeout_s": stall_s}
    if scenario.faults:
        defaults["blocks"] += max(fault.block for fault in scenario.faults)
    given = scenario.run.model_fields_set
    run = {key: value for key, value in defaults.items() if key not in given}
    return scenario.updated({"run": run | {"backend": "simulated"}})


class Subject:
    """Draws and runs schedules that differ only in their faults and their timing.

    They share the calm runs and, unless a user's code takes part in them, the designs.
    """

    def __init__(self, scenario: Scenario, own: Sequence[str | Check]) -> None:
        self._scenario = as_explored(scenario)
        self._own = own
        self._calm_runs = CalmRuns(self._scenario)
        self._designs: dict[bytes, Any] | None = None if plugins_of(scenario) else {}

    @cached_property
    def message_types(self) -> list[str]:
        """The types that a fault in this network can hit."""
        with sharing(self._designs):
            return sorted({*self._calm_runs.message_types, *TYPES_OF_RECOVERY})

    def schedule(self, number: int) -> Scenario:
        """Return the schedule of this number."""
        rng = random.Random(f"schedule {number} of {self._scenario.seed}")
        return random_schedule(rng, self._scenario, self.message_types)

    def run(self, schedule: Scenario, capture: Path) -> Outcome:
        """Run a schedule, and capture its messages in a new file."""
        with sharing(self._designs):
            return Trial(as_explored(schedule), self._calm_runs, self._own, capture).run()

    def judge(self, schedule: Scenario) -> Outcome:
        """Run a schedule, and keep no capture."""
        with temporary_capture() as capture:
            return self.run(schedule, capture)


class Subjects:
    """Keeps one subject for as long as the schedules that come are of the same network."""

    def __init__(self, own: Sequence[str | Check]) -> None:
        self._own = own
        self._latest: tuple[dict[str, Any], Subject] | None = None

    def of(self, scenario: Scenario) -> Subject:
        network = scenario.model_dump(exclude={"faults": True, "run": {"schedule_seed"}})
        if self._latest is None or self._latest[0] != network:
            self._latest = network, Subject(scenario, self._own)
        return self._latest[1]


@contextmanager
def temporary_capture() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="cellfree-") as folder:
        yield Path(folder) / "schedule.cap"

"""Trying many schedules, in this process or on several cores, until one fails."""

import gc
import pickle
import random
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import takewhile

from cellfree.exploring.coverage import Coverage
from cellfree.exploring.invariants.own import Check
from cellfree.exploring.networks import random_network
from cellfree.exploring.subject import Subjects
from cellfree.exploring.trial import Violation
from cellfree.studies.workers import Failure, run_tasks
from deploy.errors import InputError, RunError
from deploy.scenario.model import Scenario

SCHEDULES_FOR_A_NETWORK = 20
_SCHEDULES_IN_A_TASK = 5
_OBJECTS_BETWEEN_COLLECTIONS = 50_000


@dataclass(frozen=True)
class Space:
    """Where the schedules come from: one scenario or, unless `is_fixed`, networks from its seed."""

    scenario: Scenario
    is_fixed: bool
    own: tuple[str | Check, ...] = ()

    def network(self, number: int) -> Scenario:
        """Return the network of the schedule with this number."""
        if self.is_fixed:
            return self.scenario
        rng = random.Random(f"network {number // SCHEDULES_FOR_A_NETWORK} of {self.scenario.seed}")
        return random_network(rng, seed=rng.randrange(10**6))


@dataclass(frozen=True)
class FailedSchedule:
    number: int
    schedule: Scenario
    violation: Violation


@dataclass
class Findings:
    coverage: Coverage = field(default_factory=Coverage)
    failure: FailedSchedule | None = None
    """The one with the lowest number, so that it does not depend on which core was quicker."""

    def add(self, other: "Findings") -> None:
        self.coverage.add(other.coverage)
        failures = filter(None, (self.failure, other.failure))
        self.failure = min(failures, key=lambda failure: failure.number, default=None)


def search(
    space: Space, schedules: int, jobs: int | None, on_progress: Callable[[Findings], None]
) -> Findings:
    """Run the schedules from number 0 on. With one job they run in this process."""
    findings = Findings()
    size = _SCHEDULES_IN_A_TASK if space.is_fixed else SCHEDULES_FOR_A_NETWORK
    if jobs == 1:
        size = 1
    tasks = (range(first, min(first + size, schedules)) for first in range(0, schedules, size))
    wanted = takewhile(lambda _: findings.failure is None, tasks)
    with closing(_in_turn(space, wanted) if jobs == 1 else _at_once(space, wanted, jobs)) as parts:
        for part in parts:
            findings.add(part)
            on_progress(findings)
    return findings


class _Runner:
    def __init__(self, space: Space) -> None:
        self._space = space
        self._subjects = Subjects(space.own)

    def run(self, numbers: range) -> Findings:
        """Run schedules of one network, up to the first that fails."""
        subject = self._subjects.of(self._space.network(numbers[0]))
        findings = Findings()
        for number in numbers:
            schedule = subject.schedule(number)
            outcome = subject.judge(schedule)
            findings.coverage.add(outcome.coverage)
            if outcome.violation is not None:
                findings.failure = FailedSchedule(number, schedule, outcome.violation)
                break
        return findings


def _in_turn(space: Space, tasks: Iterator[range]) -> Generator[Findings, None, None]:
    runner = _Runner(space)
    for numbers in tasks:
        yield runner.run(numbers)


def _at_once(
    space: Space, tasks: Iterator[range], jobs: int | None
) -> Generator[Findings, None, None]:
    pickled = pickle.dumps(space)
    calls = ((numbers, (pickled, numbers)) for numbers in tasks)
    with closing(run_tasks(_run_in_a_worker, calls, jobs=jobs)) as answers:
        for numbers, answer in answers:
            if isinstance(answer, Failure):
                raise RunError(f"schedules {numbers[0]} to {numbers[-1]}: {answer.message}")
            if isinstance(answer, InputError):
                raise answer
            yield answer


def _run_in_a_worker(task: tuple[bytes, range]) -> Findings | InputError:
    pickled_space, numbers = task
    gc.set_threshold(_OBJECTS_BETWEEN_COLLECTIONS)
    try:
        return _runner_of(pickled_space).run(numbers)
    except InputError as error:
        return error


@lru_cache(maxsize=1)
def _runner_of(pickled_space: bytes) -> _Runner:
    return _Runner(pickle.loads(pickled_space))

"""`explore`: search, shrink what fails, and tell of it."""

import os
from collections.abc import Callable, Iterable
from pathlib import Path

from cellfree.exploring.coverage import Coverage
from cellfree.exploring.invariants.own import Check, can_be_imported, load_check, path_of
from cellfree.exploring.search import FailedSchedule, Findings, Space, search
from cellfree.exploring.shrinking import Shrinker
from cellfree.exploring.subject import Subject, Subjects, temporary_capture
from cellfree.exploring.trial import Violation
from cellfree.exploring.wording import failure_text, replay_command
from cellfree.output.capture_file import CaptureFile
from cellfree.output.wording import counted
from deploy.errors import InputError
from deploy.scenario.combinations import require_importable
from deploy.scenario.model import Scenario, as_scenario


class InvariantError(AssertionError):
    """A schedule breaks an invariant. The text has its diagram, and the command that replays it."""

    def __init__(self, text: str, schedule: Scenario, violation: Violation) -> None:
        super().__init__(text)
        self.schedule = schedule
        self.violation = violation


def explore(
    scenario: Scenario | str | os.PathLike[str] | None = None,
    *,
    schedules: int = 100,
    invariants: Iterable[str | Check] | str | Check = (),
    jobs: int | None = 1,
    replay: bool = False,
) -> Coverage:
    """Run schedules of drawn timing and faults in the simulation, and check each at every step.

    Without a scenario, the networks are drawn too. With `replay`, the scenario is itself the one
    schedule. It returns what was reached, or raises AssertionError with the smallest schedule found
    to fail. docs/how-to/exploring.md describes the rest.
    """
    __tracebackhide__ = True
    if isinstance(invariants, str) or callable(invariants):
        invariants = [invariants]
    file = Path(scenario) if isinstance(scenario, str | os.PathLike) else None
    space = Space(as_scenario(scenario), scenario is not None, tuple(invariants))
    explorer = Explorer(space, file)
    return explorer.replay(space.scenario) if replay else explorer.explore(schedules, jobs)


class Explorer:
    """`file` is the scenario's, if it has one. Both methods raise InvariantError on a failure."""

    def __init__(self, space: Space, file: Path | None) -> None:
        for check in space.own:
            load_check(check)
        self._space = space
        self._file = file
        self.findings = Findings()
        self.on_progress: Callable[[Findings], None] = lambda _: None

    def explore(self, schedules: int, jobs: int | None) -> Coverage:
        """Try this many schedules."""
        __tracebackhide__ = True
        if not isinstance(schedules, int) or schedules < 1:
            raise InputError(f"--schedules is {schedules!r}. Give a whole number, 1 or more.")
        if jobs != 1 and not all(isinstance(check, str) for check in self._space.own):
            raise InputError(
                "other processes cannot be handed a function. Give each invariant as "
                '"module:function", or leave jobs at 1.'
            )
        if jobs != 1:
            require_importable(self._space.scenario, "other processes", "Or leave jobs at 1")
        search(self._space, schedules, jobs, self._note_progress)
        if (failure := self.findings.failure) is not None:
            shrunk = self._shrunk(failure)
            self.replay(shrunk, heading=_heading(failure, shrunk))
            self._fail_unrepeatably(failure)
        return self.findings.coverage

    def _note_progress(self, findings: Findings) -> None:
        self.findings = findings
        self.on_progress(findings)

    def _shrunk(self, failure: FailedSchedule) -> Scenario:
        subjects = Subjects(self._space.own)

        def judge(schedule: Scenario) -> Violation | None:
            return subjects.of(schedule).judge(schedule).violation

        is_drawn = not self._space.is_fixed
        shrinker = Shrinker(
            failure.schedule, failure.violation, judge, may_change_the_network=is_drawn
        )
        return shrinker.shrunk()

    def replay(
        self, schedule: Scenario, kept: CaptureFile | None = None, heading: str = ""
    ) -> Coverage:
        """Run one schedule as it is. `kept` is the file in which to keep its messages."""
        __tracebackhide__ = True
        with temporary_capture() as capture:
            outcome = Subject(schedule, self._space.own).run(schedule, capture)
            if kept is not None:
                kept.take(capture)
            if outcome.violation is None:
                return outcome.coverage
            text = heading + failure_text(outcome, capture, self._command(schedule))
        raise InvariantError(text, schedule, outcome.violation)

    def _fail_unrepeatably(self, failure: FailedSchedule) -> None:
        violation = failure.violation
        text = (
            f'Schedule {failure.number} broke "{violation.invariant}": {violation.detail}\n'
            "It passed when it was run again, so a plugin or an invariant depends on something "
            "beside the seeds, such as the time or an earlier run. The schedule was:\n\n"
            f"{self._command(failure.schedule)}"
        )
        raise InvariantError(text, failure.schedule, violation)

    def _command(self, schedule: Scenario) -> str:
        paths = [path_of(check) for check in self._space.own if can_be_imported(check)]
        command = replay_command(schedule, self._file, paths)
        if len(paths) == len(self._space.own):
            return command
        return (
            f"{command}\n\nThat lacks each invariant that is not a function at the top of a "
            "module. To replay with those, pass this error's `schedule` to "
            "explore(..., replay=True)."
        )


def _heading(failure: FailedSchedule, shrunk: Scenario) -> str:
    def size(schedule: Scenario) -> str:
        return (
            f"{counted(len(schedule.faults), 'fault')} in {counted(schedule.run.blocks, 'block')}"
        )

    return (
        f"Schedule {failure.number} fails, with {size(failure.schedule)}. Here it is, shrunk to "
        f"{size(shrunk)}.\nHeartbeats are left out, and * marks an event.\n\n"
    )

"""Running one schedule under the eyes of every invariant."""

import bdb
import traceback
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from cellfree.exploring.coverage import Coverage
from cellfree.exploring.invariants.base import Invariant, ViolationError, without_numbers
from cellfree.exploring.invariants.blocks import EachBlockOnce
from cellfree.exploring.invariants.bounds import TablesStayBounded
from cellfree.exploring.invariants.epochs import OneEpochAtATime
from cellfree.exploring.invariants.meter import GoodbyesAreHeard, MeterIsExact
from cellfree.exploring.invariants.own import Check, OwnInvariant
from cellfree.exploring.invariants.recovery import NoLossIsUnplanned, NoNodeFails, await_recovery
from cellfree.exploring.invariants.values import CalmRuns, CompleteBlocksAreRight
from cellfree.exploring.watched_run import WatchedRun
from deploy.emulator.events import Event
from deploy.errors import InputError, RunError
from deploy.scenario.fault_checks import MESSAGE_ACTIONS
from deploy.scenario.model import Scenario
from deploy.scenario.sections import Fault
from deploy.scoring.scorer import ScoredBatch
from deploy.simulation.system import SocketStep
from protocol import messages as wire

_LAST_TYPES = {wire.Shutdown.type, wire.Goodbye.type}


@dataclass(frozen=True)
class Violation:
    """What did not hold, and at which virtual time that showed."""

    invariant: str
    detail: str
    cause: str
    time_s: float


@dataclass
class Outcome:
    coverage: Coverage = field(default_factory=Coverage)
    violation: Violation | None = None
    events: list[Event] = field(default_factory=list)


def _is_for_the_end(fault: Fault) -> bool:
    return not _LAST_TYPES.isdisjoint({fault.message, fault.after})


class Trial:
    """One run of a schedule: its blocks, then the recovery from its faults, then its end.

    The faults on `shutdown` and `goodbye` are put off until after the recovery. `capture` is a new
    file for the run's messages.
    """

    def __init__(
        self, schedule: Scenario, calm_runs: CalmRuns, own: Sequence[str | Check], capture: Path
    ) -> None:
        self._last_faults = list(filter(_is_for_the_end, schedule.faults))
        earlier = [fault for fault in schedule.faults if not _is_for_the_end(fault)]
        self._capture = capture
        self._run = run = WatchedRun(schedule.updated({"faults": earlier}), self._score, capture)
        self._no_node_fails = NoNodeFails(run)
        self._invariants: list[Invariant] = [
            self._no_node_fails,
            NoLossIsUnplanned(),
            OneEpochAtATime(),
            EachBlockOnce(schedule.run.blocks),
            CompleteBlocksAreRight(run, calm_runs),
            MeterIsExact(schedule),
            TablesStayBounded(run),
            *(OwnInvariant(check, run) for check in own),
        ]
        if not self._last_faults:
            self._invariants.append(GoodbyesAreHeard())
        self._outcome = Outcome()
        run.backend.machine.watchers.append(self._step)

    def run(self) -> Outcome:
        """Return what the schedule reached, and the first violation if there was one."""
        run = self._run
        with self._judging(), run, self._judging():  # The inner one knows the time of a failure.
            self._run_and_recover()
        if self._outcome.violation is None:
            with self._judging():
                result = run.result()
                for invariant in self._invariants:
                    invariant.at_the_end(result)
        self._outcome.events = run.events
        self._outcome.coverage.note_run(run.events, self._capture)
        return self._outcome

    def _run_and_recover(self) -> None:
        run = self._run
        run.run_blocks()
        self._outcome.coverage.longest_recovery_s = await_recovery(run)
        for fault in self._last_faults:
            keys = fault.model_dump(exclude_unset=True, exclude={"block", "action"})
            run.inject(fault.action, **keys)

    def _step(self, step: SocketStep) -> None:
        self._outcome.coverage.note_step(step)
        try:
            for invariant in self._invariants:
                invariant.after_step(step)
        except Exception as error:
            self._note(error)
            raise

    def _score(self, batch: ScoredBatch) -> None:
        try:
            for invariant in self._invariants:
                invariant.after_scoring(batch)
        except Exception as error:
            self._note(error)
            raise

    @contextmanager
    def _judging(self) -> Iterator[None]:
        """Take any error but bad input, or leaving the debugger, for the schedule's outcome."""
        try:
            yield
        except (InputError, bdb.BdbQuit):
            self._invariants = []  # Or a check during the shutdown could take this error's place.
            raise
        except Exception as error:
            if self._is_a_rightful_end(error):
                self._outcome.coverage.ended_early = 1
            else:
                self._note(error)

    def _is_a_rightful_end(self, error: Exception) -> bool:
        """A run stops if faults leave it too few APs, or keep their messages away for long."""
        if not isinstance(error, RunError) or "run.min_aps" not in str(error):
            return False
        run = self._run
        topology = run.network.topology
        nodes = run.driver.nodes
        able = set(range(topology.nodes)) - nodes.killed - nodes.frozen - nodes.cut_off
        hits_messages = any(fault.action in MESSAGE_ACTIONS for fault in run.scenario.faults)
        return hits_messages or topology.aps_among(able) < run.scenario.run.min_aps

    def _note(self, error: Exception) -> None:
        """Keep the first failure, and check nothing more."""
        self._invariants = []
        if self._outcome.violation is None:
            failed = self._as_violation(error)
            self._outcome.violation = Violation(
                failed.invariant, failed.detail, failed.cause, self._run.now
            )

    def _as_violation(self, error: Exception) -> ViolationError:
        if isinstance(error, ViolationError):
            return error
        if cause := self._no_node_fails.violation():
            return cause
        if isinstance(error, RunError):
            first_sentence = str(error).partition(". ")[0]
            return ViolationError("the run goes on", str(error), without_numbers(first_sentence))
        where = "".join(traceback.format_exception(error)).rstrip()
        return ViolationError("the emulator does not fail", where, type(error).__name__)

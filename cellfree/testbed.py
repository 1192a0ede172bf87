"""`Testbed`: a running network that can be run to its end, or stepped."""

import os
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, Self

from cellfree.output.capture_file import CaptureFile
from cellfree.output.folder import Fate, OutputFolder, fate_of_earlier
from cellfree.output.inspection.selection import KINDS, kind_of
from cellfree.result import Result
from deploy.analysis.network import build_network
from deploy.analysis.updates import dotted_changes, values_of
from deploy.emulator import faults
from deploy.emulator.driver import Driver
from deploy.emulator.events import Event, EventLog, fits, require_possible
from deploy.emulator.fault_schedule import FaultSchedule
from deploy.emulator.results import Results
from deploy.emulator.startup import Startup
from deploy.emulator.updates import needs_new_sessions, plan_update
from deploy.errors import InputError, Interrupted, RunError, given_path, require_among, require_ap
from deploy.processes.addresses import choose_security
from deploy.processes.commands import Commands, GivenCommands, checked_commands, with_commands
from deploy.processes.environment import fill_closed_descriptors
from deploy.processes.interrupts import deferred_signals
from deploy.scenario.fault_checks import check_fault
from deploy.scenario.model import Scenario, as_scenario
from deploy.scoring.scorer import Scorer, Symbols
from protocol.capture import Record, read_capture
from protocol.shortages import explained, shortage_in
from radio.phy.frame import Direction

FilePath = str | os.PathLike[str]


@contextmanager
def _naming_shortages() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        if isinstance(error, RunError) or not shortage_in(str(error)):
            raise
        raise RunError(explained(f"cannot start the run: {error}")) from None


def _total_loss(result: Result) -> RunError | None:
    """Return the failure of a run that carried no block in some direction, though nothing asked."""
    for direction, part in result.directions().items():
        if result.unplanned_loss and part.blocks_lost == part.blocks:
            return RunError(f"every {direction} block was lost. {result.unplanned_loss}")
    return None


class Testbed:
    """One CPU process and a process for each AP and hub. Use it in a `with` block.

    Making it checks the input and starts nothing. Entering starts the processes, and leaving
    ends them and saves the result, partial if need be.

    docs/reference/python.md describes the arguments.
    """

    __test__ = False  # Its name would make pytest collect it.

    def __init__(
        self,
        scenario: Scenario | FilePath | None = None,
        *,
        out: FilePath | None = None,
        overwrite: bool = False,
        keep_symbols: bool = False,
        capture: FilePath | bool = False,
        capture_payloads: bool = False,
        key: FilePath | None = None,
        allow: Iterable[FilePath] | FilePath = (),
        insecure: bool = False,
        scheduler: str | None = None,
        commands: GivenCommands | None = None,
        on_event: Callable[[Event], None] | None = None,
        on_progress: Callable[[int, int], None] | None = None,
    ) -> None:
        programs = checked_commands(commands)
        self._network = build_network(with_commands(as_scenario(scenario), programs))
        allow = [allow] if isinstance(allow, str | os.PathLike) else allow
        allowed = [given_path(path, "allow") for path in allow]
        secret = None if key is None else given_path(key, "key")
        dask = scheduler is not None
        security = choose_security(self.scenario, secret, allowed, insecure=insecure, on_dask=dask)
        file = capture if isinstance(capture, bool) else given_path(capture, "capture").absolute()
        self._startup = Startup(
            self._network, security, scheduler, file, capture_payloads, Commands(programs)
        )
        self._capture = None if isinstance(file, bool) else CaptureFile(file, out, overwrite)
        self._scorer = Scorer(self._network, keep_symbols=keep_symbols)
        self._folder = None if out is None else OutputFolder(out, overwrite=overwrite)
        self._on_event = on_event
        self._on_progress = on_progress
        self._schedule = FaultSchedule(self.scenario.faults)
        self._cleanup = ExitStack()
        self._log = EventLog(None)
        self._driver: Driver | None = None
        self._closed = False
        self._fate_of_earlier: Fate = "kept"
        self._stop_reason: str | None = None
        self._began = 0.0
        self._saved_at: tuple[int, int] | None = None
        self._seen: set[int] = set()
        self._final_logs: dict[str, str] = {}

    @property
    def scenario(self) -> Scenario:
        """The scenario, with what its files say filled in, and with every update so far."""
        return self._network.scenario

    @property
    def block(self) -> int:
        """The next block to run."""
        return self._log.block

    @property
    def events(self) -> list[Event]:
        """What has happened so far, as in events.jsonl."""
        return list(self._log.events)

    @property
    def endpoint(self) -> str:
        """Where an AP that you start yourself should connect."""
        return self._running().nodes.connect

    @property
    def cpu_endpoint(self) -> str:
        """Where a CPU that you start yourself should attach."""
        if not self.scenario.run.external_cpu:
            raise InputError("this testbed runs its own CPU. Set run.external_cpu to bring yours.")
        return self._running().port.cpu_endpoint

    def __enter__(self) -> Self:
        if self._driver is not None or self._closed:
            raise RunError("a Testbed runs once. Make a new one.")
        fill_closed_descriptors()
        self._began = time.perf_counter()
        try:
            backend = self._startup.backend
            now = backend.system.now
            self._log = EventLog(self._on_event, now, is_repeatable=backend.is_repeatable)
            if self._capture is not None:
                self._capture.begin_run()
            if self._folder is not None:
                self._log.write_to(self._folder.begin_run())
            with _naming_shortages():
                self._driver = self._startup.build(
                    self._cleanup, self._scorer, self._schedule, self._log
                )
            self._results = Results(self._scorer, self._driver.port, self._log.events)
            with self._working() as driver:
                driver.start_nodes()
                if not driver.nodes.are_any_by_hand:
                    self._await_first_epoch()
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def __exit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        if self._closed:
            return
        if error is not None and self._saved_at is None:
            self._note_failure(error)
        with deferred_signals(), ExitStack() as at_last:
            at_last.callback(self._settle_earlier_output)
            self._end_processes()
            if self._driver is not None:
                try:
                    self._save(self.result())
                except RunError:
                    if error is None:  # Otherwise the first failure is the one to report.
                        raise

    def _settle_earlier_output(self) -> None:
        if self._folder is not None:
            self._folder.end_run()
        if self._capture is not None:
            self._startup.capture = self._capture.end_run(self._fate_of_earlier)

    def _end_processes(self) -> None:
        self._closed = True
        with self._cleanup:
            if self._driver is not None:
                with suppress(RunError):
                    self._driver.sync(stop=True)
                self._final_logs = self._driver.nodes.logs()

    def run(self) -> Result:
        """Run the blocks that are left of `run.blocks`, save the result, and return it."""
        self._advance(max(0, self.scenario.run.blocks - self.block))
        self._sync()
        self._results.note_blocks_done()
        with deferred_signals():
            result = self._result()
            if failure := _total_loss(result):
                self._note_failure(failure)
                result = self._result()
            self._save(result)
        if failure:
            raise failure
        return result

    def step(self, blocks: int = 1) -> Result:
        """Run this many blocks in each direction, and return the result of those blocks alone."""
        if not hasattr(blocks, "__index__") or blocks < 0:
            raise InputError(f"step({blocks!r}): give a whole number of blocks, 0 or more.")
        self._running().port.batches.begin_step()
        self._advance(int(blocks))
        return Result(**vars(self._results.of_the_step()))

    def _advance(self, blocks: int) -> None:
        target = self.block + blocks
        with self._working() as driver:
            self._await_first_epoch()
            while self.block < target:
                self._network.truth(self.block)  # A user's model fails here, with no AP waiting.
                self._carry_out_due_faults()
                furthest = min(target, self.block + driver.stride)
                limit = self._schedule.next_block(self.block, furthest)
                stretch = range(self.block, self._network.next_change(self.block, limit))
                for direction in self._network.directions:
                    driver.run_blocks(direction, stretch)

    def update(self, keys: Mapping[str, Any]) -> None:
        """Set these dotted keys, and return when an epoch with them has started.

        An update that is refused leaves the run as it was. See docs/how-to/steering.md.
        """
        changes = dotted_changes(keys)
        plan = plan_update(self._serving(), self._scorer, changes, self.block)
        with self._working() as driver:
            driver.wait_for_the_cpu(lambda: driver.cpu_is_serving)
            renews_sessions = needs_new_sessions(self._network, plan.network)
            self._network = plan.network
            values = values_of(self.scenario, changes)
            self._scorer.update(self.block, values, plan)
            driver.switch_to(plan, renews_sessions=renews_sessions)
            self._log.add("updated", keys=values)
            driver.settle(self.block)

    def inject(self, action: str, **fields: Any) -> None:
        """Make a fault happen now or, with `block`, later. The keys are those of [[faults]]."""
        fault = Scenario(faults=[{"action": action, "block": self.block, **fields}]).faults[0]
        check_fault(fault, self.scenario, "fault")
        faults.require_signals(fault, "fault", self.scenario, self._startup.commands)
        if fault.block < self.block:
            raise InputError(f"fault.block is {fault.block}, but the run is at block {self.block}.")
        with self._working() as driver:
            self._await_first_epoch()
        faults.require_own_end(fault, "fault", driver.port, self._schedule)
        with self._working():
            self._schedule.add(fault)
            self._carry_out_due_faults()

    def wait_for(self, event: str, /, *, timeout_s: float = 30, **fields: Any) -> Event:
        """Return the earliest such event that no earlier call has returned, waiting if need be."""
        declared = self.scenario.fronthaul.extensions
        require_possible(event, fields, self._network.nodes, declared=declared)
        wanted = {"event": event, **fields}
        events = self._log.events

        def matches() -> list[int]:
            return [i for i, e in enumerate(events) if i not in self._seen and fits(e, wanted)]

        with self._working() as driver:
            driver.wait.times_out(lambda: bool(matches()), timeout_s)
        if not matches():
            recent = ", ".join(event["event"] for event in events[-8:])
            failure = f"no {wanted} in {timeout_s:g} s. The last events: {recent}."
            raise TimeoutError(failure + driver.port.drops.cited())
        index = matches()[0]
        self._seen.add(index)
        return events[index]

    def result(self) -> Result:
        """Return the result so far, counters included. It also works after the `with` block."""
        self._sync()
        return self._result()

    def _result(self) -> Result:
        if self._driver is None:
            raise RunError("the testbed has not started. Use it in a `with` block.")
        return Result(**vars(self._results.of_the_run(self._schedule.armed, self._stop_reason)))

    def symbols(self, direction: Direction = "uplink") -> Symbols:
        """Return the symbols sent, and those fused at the CPU or received by the UEs."""
        require_among(direction, self._network.directions, "this run has no direction")
        symbols = self._scorer.symbols(direction)
        if symbols is None:
            raise InputError(f"no {direction} symbols are kept. Pass keep_symbols=True, and run.")
        return symbols

    def messages(self, type: str | None = None, *, ap: int | None = None) -> list[Record]:
        """Return the fronthaul messages so far, of one type or one AP if given."""
        if self._startup.capture is None or not self._startup.capture.exists():
            raise InputError("no messages are kept. Pass capture=True, and read them in the block.")
        self._sync()
        records = list(read_capture(self._startup.capture))
        # An AP that is not ours may have sent any type, under any id.
        if type is not None and all(record.type != type for record in records):
            require_among(
                type, (*KINDS, *self.scenario.fronthaul.extensions), "no message is called"
            )
        if ap is not None and all(record.ap != ap for record in records):
            require_ap(ap, self._network.nodes)
        return [r for r in records if type in (None, r.type, kind_of(r)) and ap in (None, r.ap)]

    def logs(self) -> dict[str, str]:
        """Return the end of each node's log, by name."""
        return self._final_logs if self._closed or not self._driver else self._driver.nodes.logs()

    def _running(self) -> Driver:
        if self._driver is None or self._closed:
            raise RunError("the testbed is not running. Use it inside its `with` block.")
        if self._stop_reason is not None:
            raise RunError(f"the run has stopped: {self._stop_reason}")
        return self._driver

    @contextmanager
    def _working(self) -> Iterator[Driver]:
        """Let the emulator work. A signal stops it in order, and then takes its usual course."""
        driver = self._running()

        def stop_in_order(interrupt: Interrupted) -> None:
            self.__exit__(None, interrupt, None)

        def on_poll() -> None:
            check_for_a_signal()
            if self._on_progress is not None:
                done = driver.port.batches.done
                self._on_progress(sum(done), len(done) * self.scenario.run.blocks)

        with deferred_signals(stop_in_order) as check_for_a_signal:
            driver.on_poll = on_poll
            try:
                driver.catch_up()
                yield driver
            except BaseException as error:
                self._note_failure(error)  # Batches may be open, so the run cannot go on.
                raise

    def _serving(self) -> Driver:
        """Wait until a CPU serves an epoch, so that its members are known."""
        with self._working() as driver:
            self._await_first_epoch()
            driver.wait_for_the_cpu(lambda: driver.cpu_is_serving)
        return driver

    def _note_failure(self, error: BaseException) -> None:
        self._stop_reason = self._stop_reason or str(error) or type(error).__name__

    def _sync(self) -> None:
        if self._driver is not None and not self._closed and self._stop_reason is None:
            with self._working() as driver:
                driver.sync()

    def _await_first_epoch(self) -> None:
        if self._results.startup_s is None:
            driver = self._running()
            driver.await_first_epoch()
            for index, fault in enumerate(self.scenario.faults):
                faults.require_own_end(fault, f"faults[{index}]", driver.port, self._schedule)
            self._results.startup_s = time.perf_counter() - self._began

    def _carry_out_due_faults(self) -> None:
        while fault := self._schedule.take_due(self.block):
            faults.carry_out(fault, self._running(), self._log)

    def _save(self, result: Result) -> None:
        state = self.block, sum(part.blocks for part in result.directions().values())
        if state != self._saved_at:
            self._fate_of_earlier = fate_of_earlier(result)
            self._saved_at = state
            self._log.add("run_ended", partial=result.partial, reason=result.stop_reason)
            if self._folder is not None:
                self._folder.save(result)

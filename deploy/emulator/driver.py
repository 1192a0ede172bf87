"""Driving the nodes: start-up, orders, and recovery of the CPU."""

import time
from collections.abc import Callable

from cpunode.loop import GOODBYE_TIMEOUT_S
from cpunode.node import CLOSED
from deploy.analysis.network import Network
from deploy.analysis.plan import Plan
from deploy.analysis.resources import BATCHES_IN_FLIGHT
from deploy.emulator.emulator_port import EmulatorPort
from deploy.emulator.events import EventLog
from deploy.emulator.exits import Departures, require_no_shortage
from deploy.emulator.waiting import IF_ONLY_SLOW, Waiter
from deploy.emulator.watch import ApSilences, Silence, Watch
from deploy.errors import InputError, RunError
from deploy.processes.backend import Backend
from deploy.processes.nodes import Nodes, reconfigure, use_statistics, with_settings_of
from deploy.processes.signals import KILL
from deploy.processes.starter import Process
from deploy.scoring.scorer import Scorer
from protocol import emulator
from protocol.shortages import explained, shortage_in
from protocol.transport import endpoints
from protocol.wording import name_aps, name_node
from radio.phy.frame import Direction

MAX_CPU_RESTARTS = 3
"""In a row, with no block finished between them."""
_BATCHES_IN_A_STRIDE = 24
_POLL_S = 0.02
_GRACE_S = 2.0
_MOST_POLLS_TO_CATCH_UP = 1000


class Driver:
    """Starts the nodes, orders batches from the CPU, and restarts a CPU that is lost.

    It has no thread of its own. Messages are handled and processes watched only while the caller
    waits for something, by repeated calls of `_poll`.
    """

    def __init__(
        self,
        network: Network,
        backend: Backend,
        port: EmulatorPort,
        nodes: Nodes,
        scorer: Scorer,
        log: EventLog,
        batch_blocks: int,
    ) -> None:
        self._network = network
        self._now = backend.system.now
        self._scorer = scorer
        self._log = log
        self._run = network.scenario.run
        self._batch_blocks = batch_blocks
        self.port = port
        self.nodes = nodes
        self.liveness = nodes.cpu_settings.liveness
        self._watch = Watch(nodes, backend)
        self.join_timeout_s = self._run.join_timeout_s or (600 if nodes.are_any_by_hand else 60)
        self.on_poll: Callable[[], None] = lambda: None
        self.cpu_restarts = 0
        self._done_at_restart = 0
        self._report_block = 0
        self._started = False
        self._stopping = False
        self._returning: set[int] | None = None
        """After a restart of the CPU, the APs that it had."""
        self._syncs = 0
        self._gone_s = 0.0
        self._outside_ending: str | None = None
        """What became of an outside CPU, while the end of its proxy is awaited."""
        self._polled_at = self._now()
        self._elapsed_s = 0.0
        self._cpu_silence = Silence(self._watch)
        self._return = Silence(self._watch)
        self._ap_silences = ApSilences(self._watch, port)
        self.wait = Waiter(self._poll, self._watch, port, log, self._run.stall_timeout_s)
        self._departures = Departures(nodes, port, log, self.wait)

    def start_nodes(self) -> None:
        """Start the CPU and, once it is there, the APs."""
        self._start_cpu()
        limit_s = max(self.join_timeout_s, 60)
        self.wait.until(
            lambda: bool(self.port.endpoint), lambda: "the CPU to start", limit_s, starting=list
        )
        connect = self._network.scenario.fronthaul.connect
        self.nodes.connect = connect or endpoints.dialled(self.port.endpoint)
        if not self.nodes.is_cpu_by_hand:
            self._start_aps()

    def _start_aps(self) -> None:
        self.wait.until(
            lambda: self.port.cpu_ready,
            lambda: f"an outside CPU to attach at {self.port.cpu_endpoint}",
            self.join_timeout_s,
            remedy="Start it, or raise run.join_timeout_s",
            starting=list,
        )
        for ap in self.liveness.watched:
            self.nodes.start_ap(ap)

    def await_first_epoch(self) -> None:
        """Wait until every AP has joined and holds its equalizer."""
        if self.nodes.is_cpu_by_hand and not self._started:
            self._start_aps()
        while not self._started:
            joined = len(self.port.joined)
            if joined == self._network.nodes:
                self._started = True
                self.port.tell_cpu(use_statistics(self._network, 0))
                self.settle(0)
            else:
                self.wait.until(
                    lambda before=joined: len(self.port.joined) > before,  # type: ignore[misc]
                    self._name_the_missing,
                    self.join_timeout_s,
                    remedy="Start it, or raise run.join_timeout_s",
                    starting=self._missing,
                )

    def _missing(self) -> list[int]:
        return sorted(set(range(self._network.nodes)) - set(self.port.joined))

    def _name(self, node: int) -> str:
        return name_node(node, self._network.aps)

    def _name_the_missing(self) -> str:
        missing = self._missing()
        failures = [
            e for e in self._log.events if e["event"] == "join_failed" and e["ap"] in missing
        ]
        cause = f" ({self._name(failures[-1]['ap'])}: {failures[-1]['reason']})" if failures else ""
        if self._run.external_cpu:
            return f"the outside CPU to list {name_aps(missing, self._network.aps)} in members"
        return f"{name_aps(missing, self._network.aps)} to join at {self.nodes.connect}{cause}"

    def settle(self, block: int) -> None:
        """Wait for an epoch with the statistics that this block calls for, and no lost member."""
        self.port.air.furthest_block = max(self.port.air.furthest_block, block)
        report_block = self._network.report_block_at(block)
        if report_block != self._report_block:
            self._report_block = report_block
            if self._returning is None:
                self.port.tell_cpu(use_statistics(self._network, report_block))

        def is_settled() -> bool:
            epoch = self.port.epoch
            wanted = report_block, self._network.revision
            if epoch is None or (epoch.report_block, epoch.revision) != wanted:
                return False
            return self.port.joined.keys() >= set(epoch.nodes)

        self.wait_for_the_cpu(is_settled)

    def switch_to(self, plan: Plan, *, renews_sessions: bool) -> None:
        """Have the CPU take the settings of an update's plan. It must be serving, and be idle."""
        self._network = network = plan.network
        self._report_block = plan.report_block
        self.port.switch_to(plan)
        self.nodes.allow_codecs(network.scenario)
        self.nodes.cpu_settings = with_settings_of(network, self.nodes.cpu_settings)
        self.port.tell_cpu(reconfigure(network, plan.report_block, renews_sessions=renews_sessions))

    @property
    def stride(self) -> int:
        """The blocks that one direction runs before the other. The CPU may hold their pilots."""
        batches = 2 * BATCHES_IN_FLIGHT if self._network.keeps_pilots else _BATCHES_IN_A_STRIDE
        return batches * self._batch_blocks

    def run_blocks(self, direction: Direction, blocks: range) -> None:
        """Run blocks of one stationarity interval, and wait until all are scored.

        They go in batches, of which up to `BATCHES_IN_FLIGHT` are open at a time.
        """
        self.settle(blocks.start)
        assert self.port.epoch is not None
        batches = self.port.batches
        epoch = self.port.epoch.epoch
        size = self._batch_blocks
        # This works out the prediction, which must not count as run time.
        self._scorer.interval(epoch, direction, blocks.start)
        self.port.air.furthest_block = blocks.stop
        began = time.perf_counter()
        try:
            for first in range(0, len(blocks), size):
                self.wait_for_the_cpu(
                    lambda: len(batches) < BATCHES_IN_FLIGHT and self._returning is None
                )
                epoch = self.port.epoch.epoch if self.port.epoch else epoch
                self.port.tell_cpu(batches.order(direction, blocks[first : first + size], epoch))
            while left := len(batches):
                self.wait_for_the_cpu(lambda before=left: len(batches) < before)  # type: ignore[misc]
        finally:
            self._score()
            for totals in batches.all_totals:
                totals.wall_s[direction] += time.perf_counter() - began
        self._departures.await_exits()

    def wait_for_the_cpu(self, is_done: Callable[[], bool]) -> None:
        """Wait for work that needs an epoch, and so needs enough APs."""
        shortage = Silence(self._watch)

        def check() -> bool:
            if is_done():
                return True
            self._require_enough_aps(shortage)
            return False

        self.wait.until(
            check,
            lambda: self.port.cpu_waits_for or "the CPU",
            self._run.stall_timeout_s,
            remedy=IF_ONLY_SLOW,
        )

    def _require_enough_aps(self, shortage: Silence) -> None:
        topology = self._network.topology
        needed = self._run.min_aps
        present = topology.aps_among(self.port.joined)
        if present >= needed or self._returning is not None:
            shortage.seconds = 0
            return
        able = topology.aps_among(set(filter(self.nodes.is_able, range(topology.nodes))))
        if able < needed or shortage.grows_too_long(self._elapsed_s, self._missing()):
            self._departures.await_exits()
            losses = [e for e in self._log.events if e["event"] in ("ap_lost", "ap_exited")]
            exits = [e for e in losses if e["event"] == "ap_exited" and e["ap"] == losses[-1]["ap"]]
            last = (exits or losses)[-1]
            awake = " awake" if topology.asleep else ""
            raise RunError(
                f"{present} APs are left{awake}, and run.min_aps is {needed}. "
                f"The last to go was {self._name(last['ap'])}: {last['reason']}."
            )

    def sync(self, *, stop: bool = False) -> None:
        """Fetch the CPU's counters, unless it is lost first. With `stop`, end the run."""
        self._stopping = stop
        if stop:
            self._finish_open_batches()
        if self.port.cpu_ready:
            self._syncs += 1
            self.port.tell_cpu(emulator.Sync(number=self._syncs, stop=stop))
            limit_s = GOODBYE_TIMEOUT_S + 1 if stop else self._run.stall_timeout_s
            self.wait.times_out(
                lambda: self.port.synced == self._syncs or not self.port.cpu_ready, limit_s
            )
            if stop and self.port.synced == self._syncs:
                self.nodes.commands.let_finish()

    def _finish_open_batches(self) -> None:
        """The shutdown would cut them short, and they would count as lacking some APs."""
        batches = self.port.batches
        try:
            if self.port.codec_failure is None:
                self.wait.times_out(lambda: not (batches and self.port.cpu_ready), _GRACE_S)
        finally:
            batches.is_stopped = True

    def catch_up(self) -> None:
        """Handle what came while nobody waited, so that no order goes to a lost node."""
        self._polled_at = self._now()
        for _ in range(_MOST_POLLS_TO_CATCH_UP):
            if not self.port.has_backlog:
                return
            self._poll()

    def _score(self) -> None:
        self.port.batches.score()
        self._log.block = self.port.batches.position

    def _poll(self) -> float:
        """Score, handle messages and watch the processes once. Return the seconds that count."""
        self._score()
        self.port.attend(_POLL_S)
        if self.port.codec_failure is not None and not self._stopping:
            raise InputError(self.port.codec_failure)
        if self.cpu_is_serving:
            for order in self.port.batches.take_replays():
                self.port.tell_cpu(order)
        now = self._now()
        # Time in which the emulator itself was busy or suspended counts against nobody.
        self._elapsed_s = min(now - self._polled_at, 10 * _POLL_S)
        self._polled_at = now
        for process in self.nodes.ended():
            self._on_ended(process)
        if not self._stopping:
            self._ap_silences.judge(self._elapsed_s)
            self._watch_cpu()
            self.on_poll()
        return self._elapsed_s

    def _on_ended(self, process: Process) -> None:
        if process is self.nodes.cpu:
            self._on_cpu_ended(process)
        elif not self._stopping and process is self.nodes.cpu_program:
            require_no_shortage("the outside CPU", process)
            if not process.was_killed:
                raise RunError(f"the outside CPU ended: {process.ending}.")
            self._lose_outside_cpu(process.ending)
        elif not self._stopping and process in self.nodes.aps.values():
            ap = int(process.name.partition("-")[2])
            self._log.add("ap_exited", ap=ap, pid=process.pid, reason=process.ending)
            require_no_shortage(self._name(ap), process)
            if not self._started:
                raise RunError(f"{self._name(ap)} ended before the run began: {process.ending}.")

    def _lose_outside_cpu(self, ending: str | None) -> None:
        """End the proxy too, so that no message for the lost CPU can reach its successor."""
        self._outside_ending = self._outside_ending or ending
        self.nodes.signal_cpu(KILL)

    def _on_cpu_ended(self, process: Process) -> None:
        if self._stopping:
            if process.status:
                self.port.expect_cpu("")
            return
        ending = self._outside_ending or process.ending
        self._outside_ending = None
        may_restart = process.was_killed and not shortage_in(process.ending or "")
        if may_restart:
            self._log.add("cpu_lost", reason=ending)
        done = sum(self.port.batches.done)
        self.cpu_restarts = 1 if done > self._done_at_restart else self.cpu_restarts + 1
        self._done_at_restart = done
        if not may_restart or self.cpu_restarts > MAX_CPU_RESTARTS:
            self.port.expect_cpu("")
            has_failed = self._run.external_cpu and not may_restart
            name = "proxy" if has_failed else "CPU process"
            raise RunError(explained(f"the {name} ended: {ending}"))
        if self._started:
            self._returning = (self._returning or set()) | set(self.port.joined)
        self._start_cpu()

    def _start_cpu(self) -> None:
        settings = self.nodes.cpu_settings
        cuts = tuple({"action": "cut_off", "ap": ap} for ap in self.nodes.cut_off)
        self.nodes.start_cpu(
            bind=self.port.endpoint or settings.bind,
            outside=self.port.cpu_endpoint or settings.outside,
            first_epoch=max(self._scorer.epochs, default=0) + 1,
            report_block=self._report_block,
            faults=cuts if self.nodes.cpu else settings.faults,
        )
        self.port.expect_cpu(self.nodes.cpu_settings.token)
        self._cpu_silence.seconds = 0
        self._return.seconds = 0
        self._gone_s = 0

    def _watch_cpu(self) -> None:
        port = self.port
        if port.proxy_ready:
            self.nodes.offer_cpu_endpoint(port.cpu_endpoint)
        if port.cpu_is_gone:
            # A program that is on its way out can still say why.
            if self.nodes.activity(None) != "busy":
                self._gone_s += self._elapsed_s
            if self.nodes.is_cpu_by_hand or self._gone_s > _GRACE_S:
                self._lose_outside_cpu(CLOSED)
        # One that is still starting has nothing to say yet, unless it was frozen meanwhile.
        if not port.cpu_ready and not self._watch.is_stopped(None):
            return
        has_spoken = port.cpu_has_spoken
        port.cpu_has_spoken = False
        if has_spoken:
            self._cpu_silence.seconds = 0
        elif self._cpu_silence.grows_too_long(self._elapsed_s):
            self._cpu_silence.seconds = 0
            self.nodes.signal_cpu(KILL)  # It is frozen, and only a new one can take its endpoint.
        if port.cpu_ready and self._returning is not None:
            self._watch_return(self._returning - set(port.joined), cpu_has_spoken=has_spoken)

    def _watch_return(self, absent: set[int], *, cpu_has_spoken: bool) -> None:
        """Go on once a new CPU has taken back all its APs that can come, or their time is up."""
        port = self.port
        able = list(filter(self.nodes.is_able, absent))
        # A frozen CPU takes nobody back, and that is not the fault of the APs.
        if not able or (self._return.grows_too_long(self._elapsed_s, able) and cpu_has_spoken):
            for ap in sorted(absent):
                self._log.add("ap_lost", ap=ap, reason="it did not return to the restarted CPU")
            self._returning = None
            port.tell_cpu(use_statistics(self._network, self._report_block))
            for order in port.batches.order_again():
                port.tell_cpu(order)

    @property
    def cpu_is_serving(self) -> bool:
        """Whether the CPU is up, and done with taking its APs back."""
        return self.port.cpu_ready and self._returning is None

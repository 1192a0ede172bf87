"""No node fails by itself, and once faults stop, every living node is in an epoch again."""

from apnode.node import HELLO_INTERVAL_S
from cellfree.exploring.invariants.base import Invariant, ViolationError, without_numbers
from cellfree.exploring.invariants.bounds import unfinished_work
from cellfree.exploring.watched_run import WatchedRun
from cellfree.result import Result
from deploy.processes.nodes import liveness_of
from deploy.scenario.model import Scenario
from deploy.simulation.system import SocketStep
from protocol.wording import name_aps

_HELLOS = 2
_HEARTBEATS = 10


def time_to_recover_s(scenario: Scenario) -> float:
    """Return the stated time: to lose a frozen CPU, then a node's old session, and to join."""
    liveness = liveness_of(scenario)
    joining_s = _HELLOS * HELLO_INTERVAL_S + _HEARTBEATS * liveness.heartbeat_s
    return 2 * liveness.lost_after_s + joining_s


def await_recovery(run: WatchedRun) -> float:
    """Stop the faults, and return the time until the network has recovered."""
    began = run.now
    run.stop_faults()
    limit_s = time_to_recover_s(run.scenario)
    if run.driver.wait.times_out(lambda: not _what_is_amiss(run), limit_s):
        detail = f"{limit_s:g} s after the last fault, {_what_is_amiss(run)}"
        raise ViolationError("every living node returns", detail)
    return run.now - began


def _what_is_amiss(run: WatchedRun) -> str:
    port = run.driver.port
    topology = run.network.topology
    living = run.living_nodes
    if run.cpu.status is not None or run.cpu.task.is_frozen or not run.driver.cpu_is_serving:
        return "no CPU serves"
    if outside := [ap for ap, node in living.items() if port.joined.get(ap) != node.system.pid]:
        return f"the CPU lacks {name_aps(outside, topology.aps)}"
    if topology.aps_among(living) >= run.scenario.run.min_aps:
        members = port.epoch.nodes if port.epoch else []
        if members != list(expected := topology.repaired(living)):
            return f"the epoch has the nodes {members}, and not {list(expected)}"
    for node in (run.cpu, *living.values()):
        if tables := unfinished_work(node.loop):
            return f"{node.process.name} still holds a batch, in {tables[0]}"
    return ""


class NoLossIsUnplanned(Invariant):
    """Timing alone costs no AP's part of a block, and a result blames each loss on its fault."""

    def at_the_end(self, result: Result) -> None:
        if result.unplanned_loss is not None:
            raise ViolationError("only a fault loses an AP", result.unplanned_loss)


class NoNodeFails(Invariant):
    """A node ends only when it is killed, or sent away at the end of the run."""

    def __init__(self, run: WatchedRun) -> None:
        self._started = run.backend.starter.nodes

    def after_step(self, step: SocketStep) -> None:
        if violation := self.violation():
            raise violation

    def at_the_end(self, result: Result) -> None:
        if violation := self.violation():
            raise violation

    def violation(self) -> ViolationError | None:
        """Tell of the first node that has failed, with the last words in its log."""
        for node in self._started:
            if node.status is not None and node.status > 0:
                last_words = node.system.log_lines[-1]
                detail = f"{node.process.name} ended with\n{last_words}"
                exception = last_words.rpartition("\n")[2].partition(":")[0]
                return ViolationError("no node fails by itself", detail, without_numbers(exception))
        return None

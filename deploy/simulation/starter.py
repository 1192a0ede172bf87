"""Starting, signalling and ending simulated nodes."""

import bdb
import traceback
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

from apnode.hub import HubProcess
from apnode.loop import NodeLoop
from apnode.process import ApProcess
from apnode.settings import NodeSettings
from cpunode.process import CpuProcess
from cpunode.settings import CpuSettings
from deploy.processes.activity import Activity
from deploy.processes.child import EXPLAINED_ERRORS, words_for_the_log
from deploy.processes.environment import with_last_words
from deploy.processes.signals import FREEZE, KILL, THAW
from deploy.processes.starter import Process
from deploy.simulation.scheduler import NodeTask
from deploy.simulation.system import Machine, SimulatedSystem
from protocol.transport.system import System

Loop = NodeLoop | CpuProcess
_LOOPS: dict[str, Callable[[dict[str, Any], System], Loop]] = {
    "apnode.process": lambda values, system: ApProcess(NodeSettings.of(values), system),
    "apnode.hub": lambda values, system: HubProcess(NodeSettings.of(values), system),
    "cpunode.process": lambda values, system: CpuProcess(CpuSettings.of(values), system),
}
FIRST_PID = 5_000_000
"""Above any that a system gives out, so that a signal sent to one reaches nobody."""


class SimulatedNode:
    """One start of a node. `status` is its exit status from the moment that it ends."""

    def __init__(
        self,
        machine: Machine,
        process: Process,
        name: str,
        make_loop: Callable[[System], Loop],
        on_reported: Callable[[Process], None],
    ) -> None:
        self.process = process
        self._make_loop = make_loop
        self._on_reported = on_reported
        self._pace = machine.timing.of_process(f"start of {name}")
        self.task = NodeTask(machine.scheduler, self._run, self._pace.start_s())
        self.system = SimulatedSystem(machine, name, FIRST_PID + process.number, self.task)
        process.pid = self.system.pid
        self.loop: Loop | None = None
        self.status: int | None = None

    def _run(self) -> None:
        status = 1
        try:
            self.loop = self._make_loop(self.system)
            self.loop.run()
            status = 0
        except bdb.BdbQuit:
            raise  # The user has left the debugger, and wants the run to stop.
        except EXPLAINED_ERRORS as error:
            self.system.log_lines.append(words_for_the_log(error))
        except (Exception, SystemExit):
            self.system.log_lines.append(traceback.format_exc().rstrip())
        finally:
            self._end(status)

    def signal(self, number: int) -> None:
        if number == FREEZE:
            self.task.freeze()
        elif number == THAW:
            self.task.thaw()
        elif self.status is None:
            self._end(-number)
            self.task.kill()

    def _end(self, status: int) -> None:
        if self.status is None:
            self.status = status
            self.loop = None
            self.system.close()
            self.system.scheduler.after(self._pace.start_s(), partial(self._report, status))

    def _report(self, status: int) -> None:
        self.process.status = status
        self.process.ending = with_last_words(status, "\n".join(self.system.log_lines))
        self._on_reported(self.process)


class SimulatedStarter:
    """Implements `Processes` with a task for each node."""

    def __init__(self, machine: Machine) -> None:
        self._machine = machine
        self.nodes: list[SimulatedNode] = []
        self._starts: Counter[str] = Counter()
        self._ended: list[Process] = []

    def start(self, name: str, entry: str, settings: dict[str, Any]) -> Process:
        process = Process(name, len(self.nodes))
        self._starts[name] += 1
        start = f"{name}.{self._starts[name]}"
        make_loop = partial(_LOOPS[entry], settings)
        node = SimulatedNode(self._machine, process, start, make_loop, self._ended.append)
        self.nodes.append(node)
        return process

    def send_signal(self, process: Process, number: int) -> None:
        self.nodes[process.number].signal(number)

    def ended(self) -> list[Process]:
        ended = self._ended.copy()
        self._ended.clear()
        return ended

    def activity(self, process: Process) -> Activity:
        node = self.nodes[process.number]
        if node.status is not None or node.task.is_frozen:
            return "stopped"
        return "asleep" if node.task.is_asleep else "busy"

    def logs(self) -> dict[str, str]:
        logs: dict[str, str] = {}
        for node in self.nodes:
            text = "".join(f"{line}\n" for line in node.system.log_lines)
            logs[node.process.name] = logs.get(node.process.name, "") + text
        return {name: text for name, text in sorted(logs.items()) if text}

    def close(self) -> None:
        for node in self.nodes:
            node.signal(KILL)

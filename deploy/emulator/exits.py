"""Stopping a run when a node has ended for want of threads, descriptors, memory or disk."""

from cpunode.node import CLOSED, SAID_GOODBYE
from deploy.emulator.emulator_port import EmulatorPort
from deploy.emulator.events import EventLog
from deploy.emulator.waiting import Waiter
from deploy.errors import RunError
from deploy.processes.nodes import Nodes
from deploy.processes.starter import Process
from protocol.shortages import explained, shortage_in

_EXIT_S = 2.0


def require_no_shortage(name: str, process: Process) -> None:
    """Raise RunError if a process has ended because the machine lacked something."""
    if shortage_in(process.ending or ""):
        raise RunError(explained(f"{name} ended: {process.ending}"))


class Departures:
    """Waits for the processes of lost nodes to end, so that the cause of each loss is known.

    The CPU can find a node gone, and finish the blocks, before the system says why it ended.
    """

    def __init__(self, nodes: Nodes, port: EmulatorPort, log: EventLog, wait: Waiter) -> None:
        self._nodes = nodes
        self._port = port
        self._events = log.events
        self._wait = wait
        self._pids: dict[int, int] = {}
        self._events_read = 0

    def await_exits(self) -> None:
        """Give the launched nodes that have left since the last call a moment to end."""
        leaving: dict[int, Process] = {}
        for event in self._events[self._events_read :]:
            if event["event"] == "ap_joined":
                self._pids[event["ap"]] = event["pid"]
            elif event["event"] == "ap_lost" and event["reason"].startswith((CLOSED, SAID_GOODBYE)):
                process = self._nodes.aps.get(event["ap"])
                if process is not None and process.pid == self._pids[event["ap"]]:
                    leaving[event["ap"]] = process
        self._events_read = len(self._events)

        def are_ended_or_back() -> bool:
            return all(each.ending or ap in self._port.joined for ap, each in leaving.items())

        self._wait.times_out(are_ended_or_back, _EXIT_S)

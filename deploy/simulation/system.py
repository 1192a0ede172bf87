"""The simulated `System`: one process's view of the simulated machine."""

import math
from collections import deque
from collections.abc import Callable, Collection
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from deploy.simulation.scheduler import Scheduler, Task
from deploy.simulation.sockets import SimulatedDealer, SimulatedRouter, SimulatedSocket, Verb
from deploy.simulation.timing import Timing
from protocol.capture import parse_header
from protocol.codec import Frames
from protocol.transport.keys import Credentials
from protocol.transport.sockets import Limits
from protocol.transport.system import Socket

FRONTHAUL_ENDPOINT = "ipc://simulated/fronthaul"
EMULATOR_ENDPOINT = "ipc://simulated/air"
START_UNIX_TIME = 946_684_800.0  # The year 2000 begins, so that no capture passes for a real one.
_KEPT_LOG_LINES = 500


@dataclass(slots=True)
class SocketStep:
    """A process has sent a message, or has read one."""

    time_s: float
    system: "SimulatedSystem"
    socket: SimulatedSocket
    verb: Verb
    frames: Frames
    header: dict[str, Any]
    """The message's fields. It is empty if a fault has made them unreadable."""
    type: str
    is_on_the_fronthaul: bool


@dataclass
class Machine:
    """What the simulated processes share.

    Each of `watchers` is called after each `SocketStep`, before that process does anything else.
    """

    timing: Timing
    scheduler: Scheduler = field(default_factory=Scheduler)
    bound: dict[str, SimulatedRouter] = field(default_factory=dict)
    watchers: list[Callable[[SocketStep], None]] = field(default_factory=list)

    def tell_watchers(self, step: SocketStep) -> None:
        for watcher in self.watchers:
            watcher(step)


class _SimulatedBeacon:
    """Implements `Beacon`. Only one task runs at a time, so its lock has nothing to do."""

    lock = nullcontext()

    def __init__(self, beat: Callable[[], object], interval_s: Callable[[], float]) -> None:
        self._beat = beat
        self._interval_s = interval_s
        self._is_stopped = False

    def cover(self, scheduler: Scheduler, task: Task, duration_s: float) -> None:
        """Give the beats that fall in a computation which begins now."""
        interval_s = self._interval_s()
        first = math.floor(scheduler.now / interval_s) + 1
        last = math.floor((scheduler.now + duration_s) / interval_s)
        for count in range(first, last + 1):
            scheduler.at(max(count * interval_s, scheduler.now), partial(self._beat_for, task))

    def _beat_for(self, task: Task) -> None:
        if not self._is_stopped and not task.is_frozen:
            self._beat()

    def reschedule(self) -> None:
        """Each computation reads the interval anew."""

    def stop(self) -> None:
        self._is_stopped = True


class SimulatedSystem:
    """Implements `System` for one start of one process. `name` differs from start to start."""

    def __init__(self, machine: Machine, name: str, pid: int, task: Task) -> None:
        self._machine = machine
        self.scheduler = machine.scheduler
        self.timing = machine.timing
        self.bound = machine.bound
        self.name = name
        self.pid = pid
        self.task = task
        self._pace = machine.timing.of_process(name)
        self._sockets: list[SimulatedSocket] = []
        self._beacon: _SimulatedBeacon | None = None
        self._draws = 0
        self._dealers = 0
        self.log_lines: deque[str] = deque(maxlen=_KEPT_LOG_LINES)

    def now(self) -> float:
        return self.scheduler.now

    def unix_time(self) -> float:
        return START_UNIX_TIME + self.scheduler.now

    def random_bytes(self, count: int) -> bytes:
        self._draws += 1
        return self.timing.random_bytes(f"{self.name} {self._draws}", count)

    def log(self, node: str, text: str) -> None:
        self.log_lines.append(f"{self.scheduler.now:.4f} {node}: {text}")

    def router(self, endpoint: str, limits: Limits, keys: Credentials | None) -> SimulatedRouter:
        router = SimulatedRouter(self, endpoint, limits)
        self._keep(router)
        return router

    def dealer(
        self,
        endpoint: str,
        limits: Limits,
        keys: Credentials | None,
        *,
        watch_handshakes: bool = False,
    ) -> SimulatedDealer:
        self._dealers += 1
        dealer = SimulatedDealer(self, endpoint, limits, f"dealer {self._dealers} of {self.name}")
        self._keep(dealer)
        return dealer

    def _keep(self, socket: SimulatedSocket) -> None:
        self._sockets = [other for other in self._sockets if not other.is_closed]
        self._sockets.append(socket)

    def readable(self, sockets: Collection[Socket], timeout_s: float) -> Collection[Socket]:
        self.wait_for(sockets, timeout_s)
        return [socket for socket in sockets if socket.has_message]

    def wait_for(self, sockets: Collection[Socket], timeout_s: float) -> None:
        def is_ready() -> bool:
            return any(socket.has_message for socket in sockets)

        if not is_ready():
            self.task.wait(is_ready, self._pace.timer_s(timeout_s))

    def beacon(
        self, beat: Callable[[], object], interval_s: Callable[[], float]
    ) -> _SimulatedBeacon:
        self._beacon = _SimulatedBeacon(beat, interval_s)
        return self._beacon

    def before_sending(self) -> None:
        if stall_s := self._pace.stall_s(self.now()):
            self._compute(stall_s)

    def after_message(self, socket: SimulatedSocket, verb: Verb, frames: Frames) -> None:
        if self._machine.watchers:
            header = parse_header(bytes(frames[0]))
            kind = header.get("type", "")
            is_on_the_fronthaul = socket.endpoint != EMULATOR_ENDPOINT
            step = SocketStep(
                self.now(), self, socket, verb, frames, header, kind, is_on_the_fronthaul
            )
            self.task.call_as_the_caller(partial(self._machine.tell_watchers, step))
        if verb == "read":
            self._compute(self._pace.stall_s(self.now()) or self._pace.usual_s())
        else:
            self._compute(0)  # Even if nobody watches, so that watching changes no schedule.

    def _compute(self, duration_s: float) -> None:
        if duration_s and self._beacon is not None and self.task.is_in_its_own_turn:
            self._beacon.cover(self.scheduler, self.task, duration_s)
        self.task.hold_up(duration_s)

    def close(self) -> None:
        """Close what is still open, as the end of a process does."""
        if self._beacon is not None:
            self._beacon.stop()
        for socket in self._sockets:
            socket.close()

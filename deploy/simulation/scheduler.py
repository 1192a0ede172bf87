"""The virtual clock, and the tasks that take turns on it.

Each node runs its ordinary blocking loop in a greenlet. A wait hands control to the scheduler,
which runs in the caller's own wait, and moves the clock straight to whatever happens next.
"""

import heapq
import itertools
import math
import threading
from collections.abc import Callable
from contextvars import copy_context
from functools import partial

from greenlet import GreenletExit, getcurrent, greenlet

from deploy.errors import RunError


class Scheduler:
    """Carries out actions in the order of their times, and then as they were added."""

    def __init__(self) -> None:
        self.now = 0.0
        self._queue: list[tuple[float, int, Callable[[], object]]] = []
        self._order = itertools.count()
        self._thread: int | None = None

    def at(self, time_s: float, action: Callable[[], object]) -> None:
        heapq.heappush(self._queue, (time_s, next(self._order), action))

    def after(self, delay_s: float, action: Callable[[], object]) -> None:
        self.at(self.now + delay_s, action)

    def run_until(self, is_done: Callable[[], bool]) -> None:
        """Let time pass until something holds."""
        self.require_own_thread()
        while not is_done():
            self.now, _, action = heapq.heappop(self._queue)
            action()

    def require_own_thread(self) -> None:
        """A greenlet can run only in the thread that began it."""
        self._thread = self._thread or threading.get_ident()
        if self._thread != threading.get_ident():
            raise RunError(
                "a simulated testbed runs only in the thread that entered it. Use it there, or "
                'set run.backend = "processes".'
            )


class Task:
    """Code that waits in virtual time. This base is the caller's, and so the emulator's.

    It runs the scheduler while it waits, and takes no time to compute.
    """

    def __init__(self, scheduler: Scheduler) -> None:
        self._scheduler = scheduler
        self._awaited: Callable[[], object] | None = None
        self._waits = 0
        self._is_due = False
        self.frozen_at = math.inf

    @property
    def is_frozen(self) -> bool:
        return self.frozen_at < math.inf

    @property
    def is_in_its_own_turn(self) -> bool:
        """Whether the code that runs now can be held up, without holding up the scheduler."""
        return False

    def wait(self, is_ready: Callable[[], object], timeout_s: float) -> None:
        """Return when time is up, or when `notify` finds that something holds."""
        self._awaited = is_ready
        self._suspend_for(timeout_s)

    def notify(self) -> None:
        """Say that what the task waits for may have come."""
        if self._awaited is not None and self._awaited():
            self._end_wait(self._waits)

    def hold_up(self, duration_s: float) -> None:
        """Let others go on for a while. Outside the task's own turn, this does nothing."""
        if self.is_in_its_own_turn:
            self._suspend_for(duration_s)

    def call_as_the_caller(self, action: Callable[[], None]) -> None:
        """Have something done outside every node, where it can end one or stop the run."""
        action()

    def _suspend_for(self, duration_s: float) -> None:
        self._scheduler.after(duration_s, partial(self._end_wait, self._waits))
        self._suspend()

    def _end_wait(self, number: int) -> None:
        if number == self._waits:
            self._waits += 1
            self._awaited = None
            self._is_due = True
            self._resume()

    def _suspend(self) -> None:
        self._is_due = False
        self._scheduler.run_until(lambda: self._is_due)

    def _resume(self) -> None:
        pass  # Its wait sees that it is due.


class NodeTask(Task):
    """A node's program, which begins after `delay_s`. Whatever it raises reaches the caller."""

    def __init__(self, scheduler: Scheduler, program: Callable[[], None], delay_s: float) -> None:
        super().__init__(scheduler)
        self._greenlet = greenlet(program)
        self._greenlet.gr_context = copy_context()
        self._is_killed = False
        scheduler.after(delay_s, partial(self._end_wait, self._waits))

    @property
    def is_in_its_own_turn(self) -> bool:
        return getcurrent() is self._greenlet and not self._is_killed

    @property
    def is_asleep(self) -> bool:
        """Whether it waits for a message, and is neither starting nor computing."""
        return self._awaited is not None

    def call_as_the_caller(self, action: Callable[[], None]) -> None:
        self._scheduler.after(0, action)

    def freeze(self) -> None:
        self.frozen_at = min(self.frozen_at, self._scheduler.now)

    def thaw(self) -> None:
        self.frozen_at = math.inf
        self._scheduler.after(0, self._resume)

    def kill(self) -> None:
        """End it where it stands. Its sockets must be closed, so that its clean-up says nothing."""
        self._scheduler.require_own_thread()
        self._is_killed = True
        self._awaited = None
        if not self._greenlet.dead:
            self._greenlet.parent = getcurrent()
            self._greenlet.throw(GreenletExit)

    def _suspend(self) -> None:
        if self._is_killed:
            raise GreenletExit
        assert self._greenlet.parent is not None
        self._greenlet.parent.switch()

    def _resume(self) -> None:
        if self._is_due and not self.is_frozen and not self._greenlet.dead:
            self._is_due = False
            self._greenlet.parent = getcurrent()
            self._greenlet.switch()

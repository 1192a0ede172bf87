"""The emulator's waits: their time limits, their notices, and what is said when one fails."""

from collections.abc import Callable, Iterable

from deploy.emulator.emulator_port import EmulatorPort
from deploy.emulator.events import Event, EventLog, fits
from deploy.emulator.watch import SURVEY_S, Watch
from deploy.errors import RunError

STUCK_AP_GRACE_S = 10.0
"""The time that a stuck AP has to try something else, or to be replaced."""
IF_ONLY_SLOW = "If it is only slow, raise run.stall_timeout_s"
_IF_STUCK = "Correct that AP: `cellfree check-ap` tests it against docs/reference/protocol.md"
_FIRST_NOTICE_S = 3.0
_NOTICE_INTERVAL_S = 15.0
_WORK_BEFORE_A_NOTICE_S = 30.0


def _endless_faults(events: Iterable[Event]) -> str:
    """Return sentences on the message faults that never stop, or nothing."""
    endless = [event for event in events if fits(event, {"event": "fault", "count": None})]
    return "".join(
        f' The fault "{fault["action"]}" on {fault.get("message") or fault["direction"]} messages'
        + (f" of node {fault['ap']}" if "ap" in fault else "")
        + " never stops, and may be the cause. If so, give it a count."
        for fault in endless
    )


class Wait:
    """Times one wait of the emulator. Time lost to other programs does not count.

    A wait for the nodes in `starting` has `timeout_s` while they do nothing, and otherwise
    `stall_s`, as for any node that is alive but stuck.
    """

    def __init__(
        self,
        watch: Watch,
        timeout_s: float,
        starting: Callable[[], Iterable[int]] | None = None,
        stall_s: float = 0,
    ) -> None:
        self._watch = watch
        self._starting = starting
        self._timeout_s = timeout_s
        self._longest_s = max(timeout_s, stall_s) if starting else timeout_s
        self._wall_s = 0.0
        self._unexcused_s = 0.0
        self.seconds = 0.0
        self.idle_s = 0.0
        """The time in which no node of ours was busy."""

    def add(self, elapsed_s: float) -> float | None:
        """Let time pass, and return the limit that has run out, if one has."""
        self._wall_s += elapsed_s
        is_busy, slowdown = self._watch.survey() if self._wall_s > SURVEY_S else (False, 1)
        self.seconds += elapsed_s / slowdown
        self.idle_s += 0 if is_busy else elapsed_s
        if self._starting and not (is_busy and self._watch.excuses(self._starting())):
            self._unexcused_s += elapsed_s / slowdown
        if self._unexcused_s >= self._timeout_s:
            return self._timeout_s
        return self._longest_s if self.seconds >= self._longest_s else None


class Waiter:
    """Keeps the emulator going until a condition holds, or a time limit runs out.

    `poll` does the emulator's work for a moment, and returns the seconds that it took.
    """

    def __init__(
        self,
        poll: Callable[[], float],
        watch: Watch,
        port: EmulatorPort,
        log: EventLog,
        stall_s: float,
    ) -> None:
        self._poll = poll
        self._watch = watch
        self._port = port
        self._log = log
        self._stall_s = stall_s
        self._elapsed_s = 0.0

    def until(
        self,
        is_done: Callable[[], bool],
        what: Callable[[], str],
        timeout_s: float,
        remedy: str = "",
        starting: Callable[[], Iterable[int]] | None = None,
    ) -> None:
        """Keep the emulator going until something holds, or raise RunError.

        It needs the APs in `starting`, or else the members. If one is stuck, it stops early.
        """
        grace: Wait | None = None

        def check() -> bool:
            nonlocal grace
            if is_done():
                return True
            stuck = self._port.drops.stuck
            needed = stuck and stuck.keys() & (starting() if starting else self._port.joined)
            grace = (grace or Wait(self._watch, STUCK_AP_GRACE_S)) if needed else None
            if grace is not None and grace.add(self._elapsed_s) is not None:
                ap = min(needed)
                raise RunError(f"AP {ap} cannot go on, because {stuck[ap]}. {_IF_STUCK}.")
            return False

        limit_s = self.times_out(check, timeout_s, what, starting)
        if limit_s is not None:
            if grace or self._port.drops.has_refused_a_request:
                remedy = _IF_STUCK
            elif limit_s != timeout_s:
                remedy = IF_ONLY_SLOW
            failure = f"gave up after {limit_s:g} s of waiting for {what()}."
            causes = self._port.drops.cited() + _endless_faults(self._log.events)
            raise RunError(f"{failure}{causes} {remedy}".rstrip(". ") + ".")

    def times_out(
        self,
        is_done: Callable[[], bool],
        timeout_s: float,
        what: Callable[[], str] | None = None,
        starting: Callable[[], Iterable[int]] | None = None,
    ) -> float | None:
        """Wait until something holds. Return None if it does, or else the limit that ran out."""
        wait = Wait(self._watch, timeout_s, starting, self._stall_s)
        notice_s = _FIRST_NOTICE_S
        limit_s = wait.add(0)
        while not is_done():
            if limit_s is not None:
                return limit_s
            if what and max(wait.idle_s, wait.seconds - _WORK_BEFORE_A_NOTICE_S) >= notice_s:
                notice_s += _NOTICE_INTERVAL_S
                self._log.add("waiting", what=what())
            self._elapsed_s = self._poll()
            limit_s = wait.add(self._elapsed_s)
        return None

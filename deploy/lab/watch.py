"""Which time counts against a node, given what the system shows of our processes.

A node that is running, or waits for a core, is not silent by its own fault. Nor is one whose
message lies with a receiver that is in that state.
"""

import time
from collections.abc import Callable, Iterable

from cpunode.membership import Liveness
from deploy.processes.activity import Activity, demand_for_cores, own_sockets_are_busy
from deploy.processes.nodes import Nodes

_LOOK_S = 0.07  # Out of step with the heartbeats, which wake the lab just when a node is awake.
_SURVEY_S = 1.0


class Watch:
    """Looks at a process only when asked about it, and so not at all while the run is brisk."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes = nodes
        self._seen: dict[int | None, Activity] = {}
        self._looked_at = self._surveyed_at = 0.0
        self._sockets_are_busy, self._survey = False, (False, 1.0)

    def _activity(self, ap: int | None) -> Activity:
        if time.monotonic() - self._looked_at > _LOOK_S:
            self._seen, self._sockets_are_busy = {}, own_sockets_are_busy()
            self._looked_at = time.monotonic()
        if ap not in self._seen:
            self._seen[ap] = self._nodes.activity(ap)
        return self._seen[ap]

    def excuses(self, aps: Iterable[int]) -> bool:
        """Return whether word from these APs, or with none from the CPU, may be on its way."""
        activities = [self._activity(ap) for ap in aps] or [self._activity(None)]
        if set(activities) == {"stopped"}:
            return False
        return "busy" in activities or self._activity(None) == "busy" or self._sockets_are_busy

    def is_stopped(self, ap: int) -> bool:
        """Return whether an AP is frozen, dead or cut off."""
        return self._activity(ap) == "stopped"

    def survey(self) -> tuple[bool, float]:
        """Return whether any node is busy, and the factor by which other programs slow ours."""
        if time.monotonic() - self._surveyed_at > _SURVEY_S:
            busy = sum(self._activity(node) == "busy" for node in (None, *self._nodes.aps))
            self._survey = busy > 0, max(1, demand_for_cores(besides=busy))
            self._surveyed_at = time.monotonic()
        return self._survey


class Silence:
    """The time for which some APs have owed a word, or with no APs the CPU."""

    def __init__(self, watch: Watch, liveness: Liveness, seconds: float = 0) -> None:
        self._watch, self._liveness, self.seconds = watch, liveness, seconds

    def grows_too_long(self, elapsed_s: float, aps: Iterable[int] = ()) -> bool:
        """Let time pass, unless they are excused."""
        if self.seconds < self._liveness.quiet_after_s or not self._watch.excuses(aps):
            self.seconds += elapsed_s
        return self.seconds > self._liveness.lost_after_s


class Wait:
    """One wait of the lab. Time lost to other programs does not count towards its limit.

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
        self._watch, self._starting, self._timeout_s = watch, starting, timeout_s
        self._longest_s = max(timeout_s, stall_s) if starting else timeout_s
        self._wall_s = self._unexcused_s = self.seconds = 0.0
        self.idle_s = 0.0
        """The time in which no node of ours was busy."""

    def add(self, elapsed_s: float) -> float | None:
        """Let time pass, and return the limit that has run out, if one has."""
        self._wall_s += elapsed_s
        is_busy, slowdown = self._watch.survey() if self._wall_s > _SURVEY_S else (False, 1)
        self.seconds += elapsed_s / slowdown
        self.idle_s += 0 if is_busy else elapsed_s
        if self._starting and not (is_busy and self._watch.excuses(self._starting())):
            self._unexcused_s += elapsed_s / slowdown
        if self._unexcused_s >= self._timeout_s:
            return self._timeout_s
        return self._longest_s if self.seconds >= self._longest_s else None

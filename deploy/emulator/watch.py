"""Which time counts against a node, given what the system shows of our processes.

A node that is running, or waits for a core, is not silent by its own fault. Nor is one whose
message lies with a receiver that is in that state.
"""

import math
from collections.abc import Iterable

from deploy.emulator.emulator_port import EmulatorPort
from deploy.processes.activity import Activity
from deploy.processes.backend import Backend
from deploy.processes.nodes import Nodes
from protocol.emulator import GiveUp

# Out of step with the heartbeats, which wake the emulator just when a node is awake.
_LOOK_S = 0.07
SURVEY_S = 1.0
_NODES_IN_A_SURVEY = 50
"""Looking at more nodes than this takes long, and so is done less often."""


class Watch:
    """Tells whether a silent node is at work, from what the system shows of its process.

    It looks at a process only when asked about it, and so not at all while the run is brisk.
    """

    def __init__(self, nodes: Nodes, backend: Backend) -> None:
        self._nodes = nodes
        self._backend = backend
        self._now = backend.system.now
        self.liveness = nodes.cpu_settings.liveness
        self._seen: dict[int | None, Activity] = {}
        self._looked_at = -math.inf
        self._surveyed_at = -math.inf
        self._sockets_are_busy = False
        self._survey = (False, 1.0)

    def _activity(self, ap: int | None) -> Activity:
        if self._now() - self._looked_at > _LOOK_S:
            self._seen = {}
            self._sockets_are_busy = self._backend.sockets_are_busy()
            self._looked_at = self._now()
        if ap not in self._seen:
            self._seen[ap] = self._nodes.activity(ap)
        return self._seen[ap]

    def excuses(self, aps: Iterable[int]) -> bool:
        """Return whether a message from these APs may be on its way. No APs means the CPU."""
        activities = [self._activity(ap) for ap in aps] or [self._activity(None)]
        if set(activities) == {"stopped"}:
            return False
        return "busy" in activities or self._activity(None) == "busy" or self._sockets_are_busy

    def is_stopped(self, ap: int | None) -> bool:
        """Return whether an AP, or with None the CPU, is frozen, dead or cut off."""
        return self._activity(ap) == "stopped"

    def survey(self) -> tuple[bool, float]:
        """Return whether any node is busy, and the factor by which other programs slow ours."""
        interval_s = SURVEY_S * max(1, len(self._nodes.aps) / _NODES_IN_A_SURVEY)
        if self._now() - self._surveyed_at > interval_s:
            busy = sum(self._activity(node) == "busy" for node in (None, *self._nodes.aps))
            self._survey = busy > 0, max(1, self._backend.demand_for_cores(besides=busy))
            self._surveyed_at = self._now()
        return self._survey


class Silence:
    """Times how long some APs, or the CPU, have been silent without an excuse."""

    def __init__(self, watch: Watch, seconds: float = 0) -> None:
        self._watch = watch
        self._liveness = watch.liveness
        self.seconds = seconds

    def grows_too_long(self, elapsed_s: float, aps: Iterable[int] = ()) -> bool:
        """Add time unless they are excused, and return whether they now count as lost."""
        if self.seconds < self._liveness.quiet_after_s or not self._watch.excuses(aps):
            self.seconds += elapsed_s
        return self.seconds > self._liveness.lost_after_s


class ApSilences:
    """Gives up on the APs that the CPU finds silent, and on transmissions that do not come."""

    def __init__(self, watch: Watch, port: EmulatorPort) -> None:
        self._watch = watch
        self._port = port
        self._quiet: dict[int, Silence] = {}
        self._unheard: dict[tuple[int, int], Silence] = {}

    def judge(self, elapsed_s: float) -> None:
        port = self._port
        watch = self._watch
        self._quiet = {
            ap: self._quiet.get(ap) or Silence(watch, watch.liveness.quiet_after_s)
            for ap in port.silences.quiet
        }
        for ap, silence in self._quiet.items():
            is_too_long = silence.grows_too_long(elapsed_s, [ap])
            if ap in port.silences.overdue and (is_too_long or watch.is_stopped(ap)):
                port.tell_cpu(GiveUp(ap=ap))
        self._unheard = {k: self._unheard.get(k) or Silence(watch) for k in port.batches.awaited}
        for (ap, batch), silence in self._unheard.items():
            if silence.grows_too_long(elapsed_s, [ap]):
                port.batches.stop_awaiting(ap, batch)

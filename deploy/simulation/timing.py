"""How long everything takes in one schedule. All of it follows from `run.schedule_seed`."""

import random

from cpunode.membership import Liveness

_TYPICAL_S = (20e-6, 2e-3)
_CHANCES_OF_A_HOLD_UP = (0.0, 0.003, 0.01, 0.04, 0.2)
_LONGEST_TRANSIT_S = 0.15
"""Less than the time that a node gives its goodbye to leave."""
_LONGEST_STALL_S = 0.3
_HEARTBEATS_IN_A_STALL = 3
_STEPS_FOR_EACH_NODE_IN_A_HEARTBEAT = 20
"""The CPU has time for this many, so that heartbeats alone never overload it."""
_REDIAL_S = (0.1, 0.2)  # As ZeroMQ waits.
_LONGEST_START_S = 0.05
_TIMER_STEP_S = 1e-3
_DIGITS = 9  # So that the last bit of a power cannot differ between machines.


class Pace:
    """Draws the durations of one link or one process. Most are short, and some are far longer.

    Its typical duration is at most `typical_limit_s`. With `hold_up_chance`, a duration is
    anything up to `longest_s`.
    """

    def __init__(
        self, rng: random.Random, typical_limit_s: float, hold_up_chance: float, longest_s: float
    ) -> None:
        self._random = rng.random
        self._hold_up_chance = hold_up_chance
        self._longest_s = longest_s
        low, high = _TYPICAL_S
        self._typical_s = min(round(low * (high / low) ** rng.random(), _DIGITS), typical_limit_s)
        self._next_stall_at = 0.0

    def usual_s(self) -> float:
        """Return how long one message travels, or one computation takes, if nothing holds it up."""
        return self.part_of(2 * self._typical_s)

    def hold_up_s(self) -> float:
        """Return for how long a message is held up, which is mostly not at all."""
        return self.part_of(self._longest_s) if self._random() < self._hold_up_chance else 0.0

    def stall_s(self, now: float) -> float:
        """Return for how long a process loses its core. It keeps it for half the time or more."""
        if now < self._next_stall_at:
            return 0.0
        stall_s = self.hold_up_s()
        self._next_stall_at = now + 2 * stall_s
        return stall_s

    def part_of(self, seconds: float) -> float:
        """Return a time between 0 and this one."""
        return seconds * self._random()

    def timer_s(self, timeout_s: float) -> float:
        """Return when a timer fires, which is always a little late."""
        return timeout_s + self.part_of(_TIMER_STEP_S)

    def redial_s(self) -> float:
        """Return the time from one attempt to connect to the next."""
        low, high = _REDIAL_S
        return low + self.part_of(high - low)

    def start_s(self) -> float:
        """Return how long a process takes to start, or the news of its end to come."""
        return self.part_of(_LONGEST_START_S)


class Timing:
    """Gives each link and each process a `Pace` of its own. With the seed 0, none is held up.

    So a change at one node leaves the draws of the others as they were, which lets a failing
    schedule be shrunk. No draw is long enough to make a healthy node count as lost.
    """

    def __init__(self, seed: int, liveness: Liveness, nodes: int) -> None:
        self._seed = seed
        rng = self._generator("schedule")
        chances = _CHANCES_OF_A_HOLD_UP if seed else (0.0,)
        self._link_chance = rng.choice(chances)
        self._process_chance = rng.choice(chances)
        heartbeat_s = liveness.heartbeat_s
        self._typical_limit_s = heartbeat_s / (_STEPS_FOR_EACH_NODE_IN_A_HEARTBEAT * nodes)
        spare_s = liveness.lost_after_s - liveness.quiet_after_s
        self._longest_transit_s = min(spare_s / 4, _LONGEST_TRANSIT_S)
        self._longest_stall_s = min(_HEARTBEATS_IN_A_STALL * heartbeat_s, _LONGEST_STALL_S)

    def of_link(self, name: str) -> Pace:
        rng = self._generator(f"link {name}")
        return Pace(rng, self._typical_limit_s, self._link_chance, self._longest_transit_s)

    def of_process(self, name: str) -> Pace:
        rng = self._generator(f"process {name}")
        return Pace(rng, self._typical_limit_s, self._process_chance, self._longest_stall_s)

    def random_bytes(self, name: str, count: int) -> bytes:
        return self._generator(f"bytes {name}").randbytes(count)

    def _generator(self, purpose: str) -> random.Random:
        return random.Random(f"{self._seed} {purpose}")

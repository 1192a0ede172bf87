"""Making a failing schedule as small as it can be, while it fails in the same way."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

from cellfree.exploring.trial import Violation
from deploy.errors import InputError
from deploy.scenario.model import Scenario, plain

Keys = dict[str, Any]
_MOST_RUNS = 150
_OTHER_TIMINGS = 6
"""A race needs luck, and any change moves it. So each change is tried with other timings too."""
_OPTIONAL_IN_A_FAULT = (
    *(("after", "after_count"), ("after_count",), ("for_blocks",), ("wait",)),
    *(("probability",), ("skip",), ("count",), ("how",)),
)
_OPTIONAL_IN_A_NETWORK = (
    *("topology", "mobility", "links", "fronthaul", "clusters", "uplink", "downlink", "channel"),
    *("processing", "frame"),
)


class Shrinker:
    """Keeps each smaller schedule that `judge` finds to break the same invariant in the same way.

    A network that was drawn is simplified too, and a user's is not.
    """

    def __init__(
        self,
        schedule: Scenario,
        violation: Violation,
        judge: Callable[[Scenario], Violation | None],
        *,
        may_change_the_network: bool,
    ) -> None:
        self._keys: Keys = plain(schedule)
        self._failure = violation.invariant, violation.cause
        self._judge = judge
        self._may_change_the_network = may_change_the_network
        self._runs = 0
        self._tried: list[Keys] = []

    def shrunk(self) -> Scenario:
        """Return the smallest schedule that a fixed number of runs finds."""
        is_a_race = not self._takes(_with_run(self._keys, schedule_seed=0))
        for timings in (0, _OTHER_TIMINGS) if is_a_race else (0,):
            while any(self._takes_with(keys, timings) for keys in self._smaller()):
                pass
        return Scenario(**self._keys)

    def _takes_with(self, keys: Keys, other_timings: int) -> bool:
        first = self._runs + 1
        others = (_with_run(keys, schedule_seed=first + n) for n in range(other_timings))
        return self._takes(keys) or any(map(self._takes, others))

    def _takes(self, keys: Keys) -> bool:
        """Run a schedule, and keep it if it fails."""
        if self._runs >= _MOST_RUNS or keys in self._tried:
            return False
        self._tried.append(keys)
        self._runs += 1
        with suppress(InputError):  # The keys that are left do not fit together.
            violation = self._judge(Scenario(**keys))
            if violation is not None and (violation.invariant, violation.cause) == self._failure:
                self._keys = keys
                return True
        return False

    def _smaller(self) -> Iterator[Keys]:
        """Yield schedules that are one step smaller, those that gain most first."""
        keys = self._keys
        yield from _with_fewer_faults(keys)
        yield from _with_fewer_blocks(keys)
        if "direction" not in keys["run"]:
            yield _with_run(keys, direction="uplink")
            yield _with_run(keys, direction="downlink")
        if self._may_change_the_network:
            yield from _with_a_simpler_network(keys)
        yield from _with_simpler_faults(keys)


def _with_run(keys: Keys, **run: Any) -> Keys:
    return keys | {"run": keys["run"] | run}


def _without(table: Keys, names: tuple[str, ...]) -> Keys:
    return {name: value for name, value in table.items() if name not in names}


def _with_fewer_faults(keys: Keys) -> Iterator[Keys]:
    faults = keys["faults"]
    if len(faults) > 1:
        yield keys | {"faults": []}
    for index in reversed(range(len(faults))):
        yield keys | {"faults": faults[:index] + faults[index + 1 :]}


def _with_fewer_blocks(keys: Keys) -> Iterator[Keys]:
    """End the run sooner, or leave out blocks before the first fault."""
    faults = keys["faults"]
    blocks = keys["run"]["blocks"]
    due = [fault.get("block", 0) for fault in faults]
    fewest = max(due, default=0) + 1
    for fewer in (fewest, (fewest + blocks) // 2):
        if fewer < blocks:
            yield _with_run(keys, blocks=fewer)
    first = min(due, default=0)
    for shift in (first, first - 1, first // 2):
        if shift > 0:
            earlier = [fault | {"block": fault["block"] - shift} for fault in faults]
            yield _with_run(keys | {"faults": earlier}, blocks=blocks - shift)


def _with_a_simpler_network(keys: Keys) -> Iterator[Keys]:
    for section in _OPTIONAL_IN_A_NETWORK:
        if section in keys:
            yield _without(keys, (section,))
    if "min_aps" in keys["run"]:
        yield keys | {"run": _without(keys["run"], ("min_aps",))}
    if (aps := keys["network"]["aps"]) > 1:
        yield keys | {"network": keys["network"] | {"aps": aps - 1}}
        lower = [
            fault | {"ap": fault["ap"] - 1} if fault.get("ap") else fault
            for fault in keys["faults"]
        ]
        yield keys | {"network": keys["network"] | {"aps": aps - 1}, "faults": lower}


def _with_simpler_faults(keys: Keys) -> Iterator[Keys]:
    faults = keys["faults"]
    for index, fault in enumerate(faults):
        for names in _OPTIONAL_IN_A_FAULT:
            # Without its count, a fault with a probability would never stop.
            if names[0] in fault and not (names == ("count",) and "probability" in fault):
                simpler = _without(fault, names)
                yield keys | {"faults": [*faults[:index], simpler, *faults[index + 1 :]]}

"""What happened in a run, in order."""

import json
import time
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, get_args

from deploy.errors import require_among, require_ap
from deploy.files.writing import write_error
from deploy.scenario.sections import Corruption, Fault, FaultAction
from protocol.errors import DropReason
from protocol.messages import MESSAGE_TYPES
from protocol.meter import Way

Event = dict[str, Any]
EVENT_KEYS = {
    "cpu_started": ("pid", "endpoint"),
    "cpu_lost": ("reason",),
    "ap_joined": ("ap", "pid", "options"),
    "ap_lost": ("ap", "reason"),
    "ap_exited": ("ap", "pid", "reason"),
    "join_failed": ("ap", "reason"),
    "epoch_started": (
        "epoch",
        "aps",
        "asleep",
        "parents",
        "report_block",
        "design_s",
        "data_powers_w",
    ),
    "fault": tuple(name for name in Fault.model_fields if name != "block"),
    "updated": ("keys",),
    "message_dropped": ("node", "reason", "count", "detail", "first"),
    "waiting": ("what",),
    "run_ended": ("partial", "reason"),
}
"""Each event's keys beside `event`, `time_s` and `block`."""
_FAULT_DEFAULTS = {name: field.default for name, field in Fault.model_fields.items()}
_CHOICES = {
    ("message_dropped", "reason"): get_args(DropReason),
    ("fault", "action"): get_args(FaultAction),
    ("fault", "direction"): get_args(Way),
    ("fault", "how"): get_args(Corruption),
}


def fits(event: Event, wanted: Event) -> bool:
    """Return whether an event has these values. A fault's event leaves out its defaults."""
    defaults = _FAULT_DEFAULTS if event["event"] == "fault" else {}
    return wanted.items() <= (defaults | event).items()


def require_possible(
    event: str,
    fields: Mapping[str, Any],
    aps: int,
    events: Collection[str] = EVENT_KEYS,
    lacking: Collection[str] = (),
    declared: Collection[str] = (),
) -> None:
    """Refuse to look for an event that cannot happen: a test that expects none would pass."""
    require_among(event, events, "no event is called")
    keys = [key for key in (*EVENT_KEYS[event], "time_s", "block") if key not in lacking]
    choices = _CHOICES | {("fault", "message"): (*MESSAGE_TYPES, *declared)}
    for key, value in fields.items():
        require_among(key, keys, f"{event} has no key")
        if (event, key) in choices:
            require_among(value, choices[event, key], f"no {event} has the {key}")
    require_ap(fields.get("ap", 0), aps)


class EventLog:
    """Keeps events, and can write them to a file. `block` is the run's position.

    Their times are those of `now`. A log that `is_repeatable` leaves out the wall time of a design.
    """

    def __init__(
        self,
        on_event: Callable[[Event], None] | None,
        now: Callable[[], float] = time.monotonic,
        *,
        is_repeatable: bool = False,
    ) -> None:
        self.events: list[Event] = []
        self.block = 0
        self._on_event = on_event
        self._path: Path | None = None
        self._now = now
        self._is_repeatable = is_repeatable
        self._began = now()

    def write_to(self, path: Path) -> None:
        """Append the events so far to a file, and each later one as it happens."""
        self._path = path
        self._write(self.events)

    def add(self, event: str, **fields: Any) -> None:
        """Record one event."""
        elapsed_s = round(self._now() - self._began, 4)
        record = {"event": event, "time_s": elapsed_s, "block": self.block, **fields}
        if self._is_repeatable and "design_s" in record:
            record["design_s"] = None
        self.events.append(record)
        self._write([record])
        if self._on_event is not None:
            self._on_event(record)

    def _write(self, events: list[Event]) -> None:
        if (path := self._path) is not None:
            try:
                with path.open("a", encoding="utf-8") as file:
                    file.writelines(json.dumps(event) + "\n" for event in events)
            except OSError as error:
                self._path = None
                raise write_error(path, error) from None

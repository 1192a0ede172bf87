"""What happened in a run, in order."""

import json
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

from deploy.files.writing import write_error

Event = dict[str, Any]


class EventLog:
    """Keeps events, and can write them to a file. `block` is the run's position."""

    def __init__(self, on_event: Callable[[Event], None] | None) -> None:
        self.events: list[Event] = []
        self.block = 0
        self._on_event = on_event
        self._path: Path | None = None
        self._began = time.monotonic()

    def write_to(self, path: Path) -> None:
        """Append the events so far to a file, and each later one as it happens."""
        self._path = path
        self._write(self.events)

    def add(self, event: str, **fields: Any) -> None:
        """Record one event."""
        elapsed_s = round(time.monotonic() - self._began, 4)
        record = {"event": event, "time_s": elapsed_s, "block": self.block, **fields}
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

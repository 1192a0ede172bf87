"""Reading events.jsonl back."""

import json
import sys
from pathlib import Path
from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from deploy.errors import InputError
from deploy.files.text import read_text


class LoggedEvent(BaseModel):
    """The keys that every event has. Its own are in `model_extra`."""

    model_config = ConfigDict(extra="allow", frozen=True)

    event: str
    time_s: Annotated[float, Field(ge=0, lt=2**53)]
    block: Annotated[int, Field(ge=0, lt=2**53)]


def read_events(path: Path) -> list[LoggedEvent]:
    """Return the events, or none if there is no file. A last line cut short is left out."""
    if not path.exists():
        return []
    lines = read_text(path, "event", sys.maxsize).split("\n")
    events = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            events.append(LoggedEvent.model_validate(json.loads(line)))
        except (ValueError, RecursionError) as error:
            is_cut = number == len(lines) and isinstance(error, json.JSONDecodeError)
            if not (is_cut and line.startswith("{")):
                raise InputError(
                    f"{path}, line {number}: expected one JSON object with the keys event, time_s "
                    "and block. Mend the line, or move the file away for a report with no timeline."
                ) from None
    return events

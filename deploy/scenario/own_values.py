"""The values that a scenario holds for users' code: `[parameters]`, and plugins as objects."""

import math
import re
from typing import Any

from deploy.errors import InputError
from deploy.scenario.reading import PLUGIN_KEYS
from radio.runtime.in_memory import InMemory, register, registered

_LARGEST_WHOLE = 2**63 - 1


def name_objects(keys: dict[str, Any]) -> tuple[InMemory, ...]:
    """Put a name in the place of each function or class among these keys.

    Return all that the keys now name, which the scenario must keep.
    """
    objects = []
    for section, names in PLUGIN_KEYS.items():
        if not isinstance(table := keys.get(section), dict):
            continue
        for name in names:
            value = table.get(name)
            if callable(value):
                objects.append(register(value))
                table[name] = objects[-1].name
            elif isinstance(value, str) and (known := registered(value)):
                objects.append(known)
    return tuple(objects)


def checked_parameters(table: Any) -> Any:
    """Return `[parameters]` without the names that are unset, or raise InputError."""
    if not isinstance(table, dict):
        return table  # The model reports it.
    for name, value in table.items():
        if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z0-9_-]+", name):
            raise InputError(
                f"parameters: {name!r} cannot be a name. Use letters, digits, _ and - alone."
            )
        if value is not None:
            _require_plain(name, value)
    return {name: value for name, value in table.items() if value is not None}


def _require_plain(name: str, value: Any) -> None:
    if isinstance(value, list):
        for item in value:
            _require_plain(name, item)
        return
    is_whole = isinstance(value, int) and abs(value) <= _LARGEST_WHOLE
    is_finite = isinstance(value, float) and math.isfinite(value)
    if not (is_whole or is_finite or isinstance(value, str)):
        raise InputError(
            f"parameters.{name} holds {repr(value)[:60]}. Give a finite number, text, true or "
            "false, or a list of those."
        )

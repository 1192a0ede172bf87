"""Plugins that are given as objects, such as a function from a notebook's cell.

A scenario holds only text, so each such object gets a name in the form of an import path. The name
leads to the object in this process alone, and only while some scenario still holds it.
"""

from dataclasses import dataclass
from itertools import count
from typing import Any
from weakref import WeakValueDictionary

_PREFIX = "<in memory "
_numbers = count(1)


@dataclass(frozen=True, eq=False)
class InMemory:
    """A function or a class, and its name. Keeping this keeps the name valid."""

    name: str
    plugin: Any

    def __deepcopy__(self, memo: object) -> "InMemory":
        return self


_by_name: WeakValueDictionary[str, InMemory] = WeakValueDictionary()


def register(plugin: Any) -> InMemory:
    """Give an object a name, or return the one that it has."""
    for known in list(_by_name.values()):
        if known.plugin is plugin:
            return known
    own_name = getattr(plugin, "__name__", type(plugin).__name__)
    known = InMemory(f"{_PREFIX}{next(_numbers)}>:{own_name}", plugin)
    _by_name[known.name] = known
    return known


def is_in_memory(name: str) -> bool:
    """Return whether a plugin's name stands for an object, and not for a file or a module."""
    return name.startswith(_PREFIX)


def registered(name: str) -> InMemory | None:
    """Return the object of this name, if this process still has it."""
    return _by_name.get(name)

"""The header fields of a capture that the protocol lacks. Wireshark must know them in advance."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

from protocol.capture import Record

_MOST_FIELDS = 1000
# As in dissector.lua.
_DEEPEST = 8
_LONGEST_NAME = 60
_NAME = re.compile(r"\w+", re.ASCII)
_NUMBERS = {"int64", "double"}


class ExtensionFields:
    """Collects the header fields of a capture that the protocol does not declare.

    `kinds` has each dotted name's type in Wireshark, which holds all values of that name.
    """

    def __init__(self, known: Mapping[str, str], earlier: Mapping[str, str]) -> None:
        self._known = known
        self.kinds = dict(earlier)

    def note(self, record: Record) -> None:
        """Take in a header, which may hold anything."""
        for name, value in _leaves("", record.header, 0):
            if name == "type" or _fits(value, self._known.get(name)):
                continue
            if name in self.kinds or len(self.kinds) < _MOST_FIELDS:
                kind = _kind_of(value)
                self.kinds[name] = _wider(kind, self.kinds.get(name, kind))


def _leaves(path: str, value: Any, depth: int) -> Iterator[tuple[str, Any]]:
    """Yield each value with its dotted name. A list's items share the list's name."""
    if depth > _DEEPEST or len(path) > _LONGEST_NAME:
        return
    if isinstance(value, dict):
        for key, inner in value.items():
            if isinstance(key, str) and _NAME.fullmatch(key):
                yield from _leaves(f"{path}.{key}" if path else key, inner, depth + 1)
    elif isinstance(value, list):
        for item in value:
            yield from _leaves(path, item, depth + 1)
    elif value is not None:
        yield path, value


def _kind_of(value: Any) -> str:
    if type(value) is int:
        return "int64" if value < 2**63 else "double"
    return {bool: "bool", float: "double"}.get(type(value), "string")


def _fits(value: Any, kind: str | None) -> bool:
    if type(value) is int:
        return value >= 0 and kind in ("uint64", "double")
    return not isinstance(value, bytes) and kind == _kind_of(value)


def _wider(one: str, other: str) -> str:
    if one == other:
        return one
    return "double" if {one, other} == _NUMBERS else "string"

"""The scenario's `[parameters]`, as plugins read them."""

from collections.abc import Iterator, Mapping
from typing import Any


class Parameters(Mapping[str, Any]):
    """A table that cannot be changed, and that remembers which of its values have been read."""

    def __init__(self, values: Mapping[str, Any] | None = None) -> None:
        self._values = dict(values or {})
        self._read: set[str] = set()

    def __getitem__(self, name: str) -> Any:
        if name not in self._values:
            others = f", only {', '.join(self._values)}" if self._values else ""
            raise KeyError(f"[parameters] has no {name}{others}")
        self._read.add(name)
        return _copied(self._values[name])

    def __iter__(self) -> Iterator[str]:
        return iter(self._values)

    def __len__(self) -> int:
        return len(self._values)

    def __repr__(self) -> str:
        return repr(self._values)

    @property
    def unread(self) -> list[str]:
        """The names that nobody has asked for."""
        return [name for name in self._values if name not in self._read]


def _copied(value: Any) -> Any:
    """A list that has crossed a socket comes as a tuple, and a plugin must not see a difference."""
    return [_copied(item) for item in value] if isinstance(value, list | tuple) else value

"""Why a message is not accepted, a socket cannot be opened, or a run fails."""

from collections import Counter
from typing import Literal, NamedTuple, Self

DropReason = Literal[
    "malformed",
    "truncated",
    "oversized",
    "wrong_version",
    "unknown_type",
    "wrong_shape",
    "not_finite",
    "bad_value",
    "duplicate",
    "late",
    "stale_epoch",
    "stale_session",
    "not_joined",
    "unknown_ap",
    "id_taken",
    "lacks_option",
    "unexpected",
    "queue_full",
    "key_refused",
]
_MOST_KINDS = 64


class ProtocolError(Exception):
    """A message breaks the protocol. The receiver drops it and counts `reason`.

    `ap` and `type` are those that the message names, as far as it could be read.
    """

    def __init__(self, reason: DropReason, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason: DropReason = reason
        self.detail = detail[:300]
        self.ap: int | None = None
        self.type: str | None = None

    def about(self, ap: int | None, type: str | None) -> Self:
        """Note whose message it was, and say so in the detail."""
        self.ap = ap
        self.type = type
        if type is not None and not self.detail.startswith(type):
            self.detail = f"{type}: {self.detail}"
        if ap is not None and f"of AP {ap}" not in self.detail:
            self.detail = f"AP {ap}'s {self.detail}"
        return self


class EndpointError(ValueError):
    """An endpoint or a key cannot be used. The message gives the remedy."""


class RunError(RuntimeError):
    """The run failed. The message names the node or file, and the reason. Exit status 1."""


class Drop(NamedTuple):
    """Dropped messages of one kind, with the detail of the first."""

    reason: str
    messages: int
    detail: str
    ap: int | None = None
    type: str | None = None

    @classmethod
    def of(cls, error: ProtocolError) -> Self:
        return cls(error.reason, 1, error.detail, error.ap, error.type)


class Drops:
    """The messages that a node has dropped: counts by reason, and those yet to be reported."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._new: dict[tuple[str, int | None, str | None], Drop] = {}

    def add(self, error: ProtocolError) -> None:
        """Count one dropped message."""
        self.counts[error.reason] += 1
        kind = error.reason, error.ap, error.type
        if kind not in self._new and len(self._new) >= _MOST_KINDS:
            kind = error.reason, None, None
        old = self._new.get(kind)
        self._new[kind] = old._replace(messages=old.messages + 1) if old else Drop.of(error)

    def take_new(self) -> list[Drop]:
        """Return what was dropped since the last call."""
        new = self._new
        self._new = {}
        return list(new.values())

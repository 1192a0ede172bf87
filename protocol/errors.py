"""Why a message is not accepted, a socket cannot be opened, or a run fails."""

from collections import Counter
from typing import Literal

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
    "unexpected",
    "queue_full",
    "key_refused",
]


class ProtocolError(Exception):
    """A message breaks the protocol. The receiver drops it and counts `reason`."""

    def __init__(self, reason: DropReason, detail: str) -> None:
        super().__init__(f"{reason}: {detail}")
        self.reason: DropReason = reason
        self.detail = detail[:200]


class EndpointError(ValueError):
    """An endpoint or a key cannot be used. The message gives the remedy."""


class RunError(RuntimeError):
    """The run failed. The message names the node or file, and the reason. Exit status 1."""


class Drops:
    """The messages that a node has dropped: counts by reason, and the latest detail of each."""

    def __init__(self) -> None:
        self.counts: Counter[str] = Counter()
        self._reported: Counter[str] = Counter()
        self._details: dict[str, str] = {}

    def add(self, error: ProtocolError) -> None:
        """Count one dropped message."""
        self._details[error.reason] = error.detail
        self.counts[error.reason] += 1

    def take_new(self) -> list[tuple[str, int, str]]:
        """Return (reason, count, detail) for what was dropped since the last call."""
        if not self.counts:
            return []
        new = self.counts.copy() - self._reported
        self._reported += new
        return [(reason, count, self._details[reason]) for reason, count in new.items()]

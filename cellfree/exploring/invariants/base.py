"""The form of an invariant, and of its failure."""

import re

from cellfree.result import Result
from deploy.scoring.scorer import ScoredBatch
from deploy.simulation.system import SocketStep


class ViolationError(Exception):
    """An invariant does not hold. Failures with equal `invariant` and `cause` count as the same."""

    def __init__(self, invariant: str, detail: str, cause: str = "") -> None:
        super().__init__(f"{invariant}: {detail}")
        self.invariant = invariant
        self.detail = detail
        self.cause = cause


def without_numbers(text: str) -> str:
    """Return what stays of an error's words when a schedule shrinks."""
    return re.sub(r"\d+", "", text)


class Invariant:
    """Watches one run. A subclass writes the checks that it needs, which raise ViolationError."""

    def after_step(self, step: SocketStep) -> None:
        """Check after a process has sent a message or read one."""

    def after_scoring(self, batch: ScoredBatch) -> None:
        """Check a batch that the emulator has just scored."""

    def at_the_end(self, result: Result) -> None:
        """Check once every node has stopped."""

"""The messages that the nodes have dropped, and what that tells of an AP which is not ours."""

from collections import Counter
from collections.abc import Callable

from deploy.emulator.events import EventLog
from protocol import emulator
from protocol.errors import Drop
from protocol.messages import MESSAGE_TYPES
from protocol.wording import printable

_MOST_EVENTS = 1000
_MOST_KINDS = 100
_MOST_CITED = 3
_INVALID = {
    "malformed", "truncated", "oversized", "wrong_version",
    "unknown_type", "wrong_shape", "not_finite", "bad_value", "lacks_option",
}  # fmt: skip
_NUMBERED = ("AP", "hub")
_REPORTS = {"statistics", "moments"}
_REQUESTS = {"knowledge_request", "air_request", "share_request"}


def sentence(node: str, reason: str, detail: str) -> str:
    """Say who dropped what, and why."""
    return f"{'' if node.startswith(_NUMBERED) else 'the '}{node} dropped as {reason}: {detail}"


class DropLog:
    """Counts the dropped messages, and notes which external APs are stuck because of one.

    Only the first `_MOST_EVENTS` drops become events, and after those the first of each kind.
    """

    def __init__(
        self, log: EventLog, external_aps: list[int], is_member: Callable[[int], bool]
    ) -> None:
        self._log = log
        self._external_aps = external_aps
        self._is_member = is_member
        self.counts: Counter[str] = Counter()
        self.has_refused_a_request = False
        self._events = 0
        self._firsts: dict[tuple[bool, str, str | None], str] = {}
        self._unanswered: dict[int, tuple[str | None, str]] = {}

    def add(self, node: str, drop: Drop) -> None:
        reason = printable(drop.reason, 40)
        detail = printable(drop.detail, 400)
        self.counts[reason] += drop.messages
        text = sentence(node, reason, detail)
        is_known = drop.type in MESSAGE_TYPES or drop.type in emulator.TYPES_FROM_AN_AP
        # A forgotten session has messages of every type refused, all for one cause.
        type = drop.type if is_known and reason in _INVALID else None
        kind = node.startswith(_NUMBERED), reason, type
        is_first = kind not in self._firsts and len(self._firsts) < _MOST_KINDS
        if is_first:
            self._firsts[kind] = text
        self.has_refused_a_request |= node == "emulator" and reason in _INVALID
        ap = drop.ap
        if ap is None and type in _REQUESTS and len(self._external_aps) == 1:
            ap = self._external_aps[0]  # The APs that we start send no invalid request.
        if ap in self._external_aps and self._holds_up(ap, type):
            self._unanswered[ap] = type, text
        elif ap is not None and reason == "not_joined":
            self._unanswered.pop(ap, None)  # It asked in a dead CPU's session, and will start anew.
        self._events += 1
        if is_first or self._events <= _MOST_EVENTS:
            facts = {"reason": reason, "count": drop.messages, "detail": detail, "first": is_first}
            self._log.add("message_dropped", node=node, **facts)

    def _holds_up(self, ap: int, type: str | None) -> bool:
        """Whether an AP cannot go on after a message of this type was dropped.

        The CPU can do without a member that fails it, and a fault's damage passes.
        """
        if type not in ("hello", "listening", *_REPORTS) or self._is_member(ap):
            return type in _REQUESTS
        return all(event.get("action") != "corrupt" for event in self._log.events)

    def note_progress(self, ap: int, *, has_joined: bool) -> None:
        """Note a valid message. One to the emulator says nothing of the report that follows it."""
        if ap in self._unanswered and (has_joined or self._unanswered[ap][0] not in _REPORTS):
            del self._unanswered[ap]

    @property
    def stuck(self) -> dict[int, str]:
        """The external APs that cannot go on without an answer to a dropped message, and why."""
        return {ap: text for ap, (_, text) in self._unanswered.items()}

    def cited(self) -> str:
        """Return sentences on the first drop of a few kinds, the invalid first, or nothing."""
        kinds = sorted(self._firsts, key=lambda kind: kind[1] not in _INVALID)[:_MOST_CITED]
        return "".join(f" Earlier, {self._firsts[kind]}." for kind in kinds)

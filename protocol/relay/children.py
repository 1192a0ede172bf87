"""A relay's children in one epoch: what each carries, and the probes that prove a loss."""

from collections.abc import Callable, Iterable
from typing import Any

from protocol import messages as wire
from protocol.errors import ProtocolError
from protocol.relay.batches import Batches

UNREACHABLE_AFTER_S = 60
"""A child that has owed answers for this long, without a word, is reported to the CPU."""


class Children:
    """Whether a child is alive is for the CPU to say, with `prune`."""

    def __init__(
        self,
        parent: int,
        links: Iterable[wire.Child],
        outbox: list[wire.Message],
        on_finished: Callable[[Any], None],
        window: int | None = None,
    ) -> None:
        self._parent = parent
        self._outbox = outbox
        self._sessions = {link["ap"]: link["session"] for link in links}
        self._unheard_s = dict.fromkeys(self._sessions, 0.0)
        self.batches = Batches(self, on_finished, window)
        self.probe = 0

    def __contains__(self, ap: int) -> bool:
        return ap in self._sessions

    def send(self, ap: int, kind: type[wire.Message], /, **fields: Any) -> None:
        link: dict[str, Any] = {"ap": ap, "session": self._sessions[ap], "parent": self._parent}
        self._outbox.append(kind(**link, **fields))

    def receive(self, message: wire.Message, epoch: int) -> None:
        """Take in a child's answer, or its echo."""
        if self._sessions.get(message.ap) != message.session:
            raise ProtocolError("late", f"{message.type} of a child that is gone")
        self._unheard_s[message.ap] = 0
        if isinstance(message, wire.Heartbeat):
            self.batches.give_up(message.ap, before_probe=message.probe)
        elif isinstance(message, wire.BatchMessage):
            if message.epoch != epoch:
                raise ProtocolError("stale_epoch", f"{message.type}.epoch is not {epoch}")
            if {self._parent, *self._sessions}.intersection(message.speaks_for) - {message.ap}:
                raise ProtocolError("bad_value", f"{message.type}.nodes lists a node not below it")
            self.batches.accept(message)

    def prune(self, lost: Iterable[int]) -> None:
        """Do without these children for the rest of the epoch."""
        for ap in lost:
            if self._sessions.pop(ap, None) is not None:
                self.batches.give_up(ap)

    def ask_after(self, heartbeat_s: float) -> list[int]:
        """Probe the children that owe an answer. Return those that seem out of reach."""
        self.probe += 1
        owing = sorted(self.batches.waiting_for())
        for ap in owing:
            self.send(ap, wire.Heartbeat, probe=self.probe)
            self._unheard_s[ap] += heartbeat_s
        return [ap for ap in owing if self._unheard_s[ap] > UNREACHABLE_AFTER_S]

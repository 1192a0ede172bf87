"""The batches in flight below a node: who still owes an answer, and when a batch is done."""

import math
import sys
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from protocol import messages as wire
from protocol.errors import ProtocolError

Request = tuple[int, type[wire.BatchMessage], dict[str, Any]]
"""A child, the type of message to send it, and that message's own fields."""
_REMEMBERED_BATCHES = 32
_UNSENT = sys.maxsize
"""In place of a probe's number, so that no echo proves a request lost before it has left."""


class Peers(Protocol):
    """A node's children, and the number of the last probe that it sent them."""

    probe: int

    def __contains__(self, ap: int) -> bool: ...

    def send(self, ap: int, kind: type[wire.Message], /, **fields: Any) -> object: ...


class BatchHandler:
    """One node's work on one batch, from the first request to its children until the last answer.

    A subclass writes that work as the generator `_rounds`. Each `yield` sends a round of requests,
    and the generator goes on when all of them have been answered or given up. Meanwhile each
    answer is passed to `accept`.
    """

    reply: type[wire.BatchMessage]
    """The answer to the current round."""

    def __init__(self, epoch: int, batch: int, blocks: range, ask_emulator: bool | None) -> None:
        self.batch = batch
        self.blocks = blocks
        self.batch_fields: dict[str, Any] = {"epoch": epoch, "batch": batch}
        self.batch_fields |= {"first_block": blocks.start, "blocks": len(blocks)}
        self.ask_emulator = ask_emulator
        self.waiting: dict[int, int] = {}
        """The children that owe an answer, each with the last probe sent before the request."""
        self.reached: dict[int, tuple[int, ...]] = {}
        """The children that have answered this round, each with the nodes that it spoke for."""
        self.rounds = self._rounds()

    def _rounds(self) -> Iterator[list[Request]]:
        raise NotImplementedError

    def accept(self, message: Any) -> None:
        """Take in one child's answer. Nothing changes if it raises ProtocolError."""


class Batches:
    """Data messages are never repeated: a batch finishes with the answers that it got.

    With a flow-control `window`, only so many requests are unanswered at a time. The rest wait.
    """

    def __init__(
        self, peers: Peers, on_finished: Callable[[Any], None], window: int | None = None
    ) -> None:
        self._peers = peers
        self._on_finished = on_finished
        self._window = window or math.inf
        self._unsent: OrderedDict[tuple[int, int], Request] = OrderedDict()
        self.open: dict[int, BatchHandler] = {}
        self._closed: dict[int, set[int]] = {}

    def __len__(self) -> int:
        return len(self.open)

    def __contains__(self, batch: int) -> bool:
        return batch in self.open

    def waiting_for(self) -> set[int]:
        """Return the children that owe an answer."""
        owed = (item for handler in self.open.values() for item in handler.waiting.items())
        return {ap for ap, probe in owed if probe != _UNSENT}

    def start(self, handler: BatchHandler) -> None:
        """Send a batch's first requests."""
        self._advance(handler)

    def accept(self, message: wire.BatchMessage) -> None:
        """Take in an answer, once, if it is exactly the one that was asked for."""
        handler = self.open.get(message.batch)
        name = f"{message.type} of AP {message.ap}"
        if handler is None or handler.waiting.get(message.ap, _UNSENT) == _UNSENT:
            seen = handler.reached if handler else self._closed.get(message.batch, set())
            detail = f"{name}, batch {message.batch}"
            raise ProtocolError("duplicate" if message.ap in seen else "late", detail)
        if type(message) is not handler.reply:
            raise ProtocolError("unexpected", f"{name} in place of {handler.reply.type}")
        if message.block_range != handler.blocks:
            got, due = ((r.start, len(r)) for r in (message.block_range, handler.blocks))
            raise ProtocolError("bad_value", f"{name}: first_block and blocks are {got}, not {due}")
        if message.ap not in (nodes := message.speaks_for) or len(set(nodes)) < len(nodes):
            raise ProtocolError("bad_value", f"{name}: nodes must list it, and no id twice")
        handler.accept(message)
        handler.reached[message.ap] = nodes
        del handler.waiting[message.ap]
        self._advance(handler)

    def give_up(self, ap: int, before_probe: float = math.inf) -> None:
        """Stop waiting for what the child was asked before that probe."""
        for handler in list(self.open.values()):
            if handler.waiting.get(ap, before_probe) < before_probe:
                del handler.waiting[ap]
                self._unsent.pop((handler.batch, ap), None)
                self._advance(handler)

    def _advance(self, handler: BatchHandler) -> None:
        while not handler.waiting:
            self.open.pop(handler.batch, None)
            requests = next(handler.rounds, None)
            if requests is None:
                self._finish(handler)
                break
            self.open[handler.batch] = handler
            handler.reached = {}
            for request in requests:
                if request[0] in self._peers:
                    handler.waiting[request[0]] = _UNSENT
                    self._unsent[handler.batch, request[0]] = request
        self._send_what_fits()

    def _send_what_fits(self) -> None:
        owed = sum(len(handler.waiting) for handler in self.open.values())
        while self._unsent and owed - len(self._unsent) < self._window:
            (batch, _), (ap, kind, own) = self._unsent.popitem(last=False)
            handler = self.open[batch]
            if ap in self._peers:  # Otherwise it is being given up, one batch after another.
                handler.waiting[ap] = self._peers.probe
                fields = handler.batch_fields | own
                self._peers.send(ap, kind, ask_emulator=handler.ask_emulator, **fields)

    def _finish(self, handler: BatchHandler) -> None:
        self._closed[handler.batch] = set(handler.reached)
        if len(self._closed) > _REMEMBERED_BATCHES:
            del self._closed[next(iter(self._closed))]
        self._on_finished(handler)

"""The batches in flight: who still owes an answer, and when a batch is done."""

from cpunode.exchanges import Exchange
from cpunode.membership import Membership
from protocol import messages as wire
from protocol.emulator import BatchDone
from protocol.errors import ProtocolError
from protocol.samples.tensor import Tensor

_REMEMBERED_BATCHES = 32


class Batches:
    """Data messages are never repeated: a batch finishes with the answers that it got."""

    def __init__(self, membership: Membership) -> None:
        self._membership = membership
        self._open: dict[int, Exchange] = {}
        self._closed: dict[int, set[int]] = {}
        self.finished: list[BatchDone] = []

    def __len__(self) -> int:
        return len(self._open)

    def __contains__(self, batch: int) -> bool:
        return batch in self._open

    def waiting_for(self) -> set[int]:
        """Return the APs that owe an answer."""
        return {ap for exchange in self._open.values() for ap in exchange.waiting}

    def start(self, exchange: Exchange) -> None:
        """Send a batch's first requests."""
        self._open[exchange.order.batch] = exchange
        self._advance(exchange)

    def accept(self, message: wire.BatchMessage) -> None:
        """Take in an answer, once, if it is exactly the one that was asked for."""
        exchange, name = self._open.get(message.batch), f"{message.type} of AP {message.ap}"
        if exchange is None or message.ap not in exchange.waiting:
            seen = exchange.answered if exchange else self._closed.get(message.batch, set())
            detail = f"{name}, batch {message.batch}"
            raise ProtocolError("duplicate" if message.ap in seen else "late", detail)
        if type(message) is not exchange.reply:
            raise ProtocolError("unexpected", f"{name} in place of {exchange.reply.type}")
        if message.block_range != exchange.blocks:
            got, due = ((r.start, len(r)) for r in (message.block_range, exchange.blocks))
            raise ProtocolError("bad_value", f"{name}: first_block and blocks are {got}, not {due}")
        exchange.accept(message)
        exchange.answered.add(message.ap)
        del exchange.waiting[message.ap]
        self._advance(exchange)

    def give_up(self, ap: int, before_probe: float = float("inf")) -> None:
        """Stop waiting for what the AP was asked before that probe."""
        for exchange in list(self._open.values()):
            if exchange.waiting.get(ap, before_probe) < before_probe:
                del exchange.waiting[ap]
                self._advance(exchange)

    def _advance(self, exchange: Exchange) -> None:
        membership = self._membership
        while not exchange.waiting:
            requests = next(exchange.rounds, None)
            if requests is None:
                self._finish(exchange)
                return
            for ap, kind, arrays in requests:
                if ap in membership.members:
                    exchange.waiting[ap] = membership.probe
                    membership.send(ap, kind, **exchange.batch_fields, **arrays)

    def _finish(self, exchange: Exchange) -> None:
        batch, answered, fused = exchange.order.batch, exchange.answered, exchange.fused
        del self._open[batch]
        self._closed[batch] = answered
        if len(self._closed) > _REMEMBERED_BATCHES:
            del self._closed[next(iter(self._closed))]
        packed = None if fused is None else Tensor.pack(fused, fused.dtype.name)
        epoch, aps = exchange.epoch.number, tuple(sorted(answered))
        missing = tuple(exchange.epoch.rows.keys() - answered)
        self.finished.append(
            BatchDone(batch=batch, epoch=epoch, answered=aps, missing=missing, fused=packed)
        )

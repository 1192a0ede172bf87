"""The batches that the lab has ordered. Each is scored exactly once, whatever fails."""

import itertools
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from deploy.analysis.load import link_payload
from deploy.analysis.network import Network
from deploy.lab.scorer import Scorer
from protocol import emulator
from protocol.errors import ProtocolError
from protocol.links.model import LinkModel, LinkSettings
from protocol.samples.tensor import Tensor, working_dtype
from radio.arrays import BoolArray, ComplexArray
from radio.frame import Direction

_STREAMS_IN_A_PRODUCT = 16


@dataclass
class _Batch:
    direction: Direction
    blocks: range
    on_time: BoolArray | None
    signal: ComplexArray
    in_the_air: list[tuple[ComplexArray, ComplexArray]] = field(default_factory=list)
    heard: set[int] = field(default_factory=set)
    done: emulator.BatchDone | None = None
    awaited: set[int] = field(default_factory=set)
    awaited_s: float = 0.0

    def land(self) -> None:
        """Add several APs' transmissions to the signal, in one product."""
        if self.in_the_air:
            gains, streams = zip(*self.in_the_air, strict=True)
            self.signal += np.concatenate(gains, axis=2) @ np.concatenate(streams, axis=1)
            self.in_the_air.clear()


class Tally:
    """One direction's finished blocks and their payload bytes, for each AP."""

    def __init__(self, aps: int) -> None:
        self.blocks = 0
        self.wall_s = 0.0
        self.payload_bytes, self.peak_bytes = np.zeros((2, aps))
        self.total_peak_bytes = 0.0

    def add(self, blocks: int, payload_bytes: Iterable[tuple[int, int]]) -> None:
        each_ap = np.zeros_like(self.payload_bytes)
        for ap, size in payload_bytes:
            each_ap[ap] = size
        self.blocks += blocks
        self.payload_bytes += each_ap
        np.maximum(self.peak_bytes, each_ap / blocks, out=self.peak_bytes)
        self.total_peak_bytes = max(self.total_peak_bytes, each_ap.sum() / blocks)


class BatchTracker:
    """Orders batches, passes them through the link model, and sums the downlink at the UEs."""

    def __init__(self, network: Network, scorer: Scorer) -> None:
        self._network, self._scorer = network, scorer
        self._open: dict[int, _Batch] = {}
        self._unscored: deque[_Batch] = deque()
        self._numbers = itertools.count()
        self._dtype = np.dtype(working_dtype(network.scenario.fronthaul.format))
        self.tallies = {direction: Tally(network.aps) for direction in network.directions}
        ideal = network.scenario.links.ideal
        self.links = {} if ideal else {d: _link_model(network, d) for d in network.directions}

    def __len__(self) -> int:
        return len(self._open)

    def order(self, direction: Direction, blocks: range, epoch: int) -> emulator.RunBatch:
        """Open a batch. `epoch` is the current one, whose message sizes the links carry."""
        on_time = None
        if self.links:
            sizes = link_payload(self._scorer.plan(epoch), direction)
            on_time = self.links[direction].carry(blocks.start, len(blocks), sizes)
            on_time = None if on_time.all() else on_time
        return self._issue(direction, blocks, on_time)

    def order_again(self) -> list[emulator.RunBatch]:
        """Reopen what a dead CPU left, under new numbers so that stragglers count for nothing."""
        left, self._open = self._open.values(), {}
        return [self._issue(old.direction, old.blocks, old.on_time) for old in left]

    def _issue(
        self, direction: Direction, blocks: range, on_time: BoolArray | None
    ) -> emulator.RunBatch:
        number, interface = next(self._numbers), self._network.interface
        silence = np.zeros(
            (len(blocks), interface.ues, interface.frame.symbols(direction)), self._dtype
        )
        self._open[number] = _Batch(direction, blocks, on_time, silence)
        mask = on_time if direction == "uplink" else None
        return emulator.RunBatch(
            batch=number,
            direction=direction,
            first_block=blocks.start,
            blocks=len(blocks),
            on_time=None if mask is None else Tensor.pack(mask, "uint1"),
        )

    def awaited_blocks(self, number: int, ap: int) -> range | None:
        """Return a downlink batch's blocks, if this AP's transmission would still count."""
        batch = self._open.get(number)
        is_awaited = batch is not None and batch.direction == "downlink" and ap not in batch.heard
        return batch.blocks if batch is not None and is_awaited else None

    def hear(self, number: int, ap: int, gains: ComplexArray, streams: ComplexArray) -> None:
        """Add one AP's transmission at the UEs. It is silent in blocks whose data came late."""
        batch = self._open[number]
        if batch.on_time is not None:
            gains = gains * batch.on_time[:, ap, None, None]
        batch.in_the_air.append((gains, streams))
        if len(batch.in_the_air) * streams.shape[1] >= _STREAMS_IN_A_PRODUCT:
            batch.land()
        batch.heard.add(ap)
        batch.awaited.discard(ap)
        self._close_if_whole(number)

    def finish(self, done: emulator.BatchDone) -> None:
        """Take the CPU's word that a batch is over. Its downlink may still be in the air."""
        batch = self._open[done.batch]
        batch.done = done
        if done.fused is None:
            batch.awaited = set(done.answered) - batch.heard
        else:
            try:
                batch.signal = done.fused.unpack(self._dtype.name, batch.signal.shape)
                batch.heard = set(done.answered)
            except ProtocolError:
                pass  # The sum overflowed, so its blocks are lost.
        self._close_if_whole(done.batch)

    def stop_awaiting(self, ap: int) -> None:
        """Give up on the transmissions of an AP that is lost."""
        for number, batch in list(self._open.items()):
            batch.awaited.discard(ap)
            self._close_if_whole(number)

    def tick(self, elapsed_s: float, patience_s: float) -> None:
        """Give up on transmissions that were acknowledged long ago and never came."""
        for number, batch in list(self._open.items()):
            batch.awaited_s += elapsed_s if batch.awaited else 0
            if batch.awaited_s > patience_s:
                batch.awaited.clear()
                self._close_if_whole(number)

    def _close_if_whole(self, number: int) -> None:
        batch = self._open[number]
        if batch.done is None or batch.awaited:
            return
        self._unscored.append(self._open.pop(number))

    def score(self) -> None:
        """Score the batches that have closed. It waits for this call so that credit goes first."""
        while self._unscored:
            self._score(self._unscored.popleft())

    def _score(self, batch: _Batch) -> None:
        assert batch.done is not None
        aps_heard = np.full(len(batch.blocks), len(batch.heard))
        if batch.on_time is not None:
            aps_heard = batch.on_time[:, list(batch.heard)].sum(axis=1)
        batch.land()
        self._scorer.score(batch.done.epoch, batch.direction, batch.blocks, batch.signal, aps_heard)
        self.tallies[batch.direction].add(len(batch.blocks), batch.done.payload_bytes)


def _link_model(network: Network, direction: Direction) -> LinkModel:
    links = network.scenario.links
    shared = links.model_dump(exclude={"ap", "deadline_s"})
    own = {link.id: link.model_dump(exclude_unset=True, exclude={"id"}) for link in links.ap}
    return LinkModel(
        [LinkSettings(**(shared | own.get(ap, {}))) for ap in range(network.aps)],
        deadline_s=links.deadline_s,
        block_period_s=network.block_s,
        seed=network.scenario.seed,
        direction=direction,
    )

"""The batches of blocks that the emulator has ordered, from the order to the score.

A batch is open until the CPU has reported it done, and every transmission and meter that is due has
come. It is then scored exactly once, whatever has failed.

The modelled links decide who is on time before a batch is ordered, from the analytic count. With a
user's codec, the batch must run first, for its lengths. If the links then hold anything back, it is
replayed without that. The first run gives the load, and the replay the signal.
"""

import itertools
import math
from collections import defaultdict, deque
from collections.abc import Sequence

import numpy as np

from deploy.analysis.network import Network
from deploy.emulator.accounts import Accounts
from deploy.emulator.air_service import Radiation
from deploy.emulator.links import Links, Passage, unhindered
from deploy.emulator.open_batch import OpenBatch, Undecided
from deploy.emulator.relay_faults import RelayFaults
from deploy.scoring.scorer import Scorer, StepScores
from protocol import emulator
from protocol.errors import ProtocolError
from protocol.messages import FIRST_REPLAY, FLOWS_OF, flow_of
from protocol.meter import UNKNOWN_LINK, BlockLengths, MeterRow, Tally
from protocol.samples.tensor import Tensor
from radio.arrays import RealArray
from radio.phy.frame import Direction
from radio.phy.symbol_buffer import SymbolBufferWriter


class BatchTotals:
    """What the scored batches add up to, from one block on."""

    def __init__(self, links: int, first_block: int) -> None:
        self.first_block = first_block
        self.tallies: dict[str, Tally] = defaultdict(lambda: Tally(links, first_block))
        self.wall_s: dict[Direction, float] = defaultdict(float)
        self.absences: dict[tuple[Direction, int, frozenset[int]], list[range]] = defaultdict(list)
        """The blocks of each epoch that ran without some APs, the link model's doing apart."""

    def add_absence(self, direction: Direction, epoch: int, aps: set[int], blocks: range) -> None:
        """Note that these blocks ran without these APs."""
        runs = self.absences[direction, epoch, frozenset(aps)]
        if runs and runs[-1].stop == blocks.start:
            runs[-1] = range(runs[-1].start, blocks.stop)
        else:
            runs.append(blocks)


class BatchTracker:
    """Opens batches, collects their signals and byte counts, and hands them to the scorer."""

    def __init__(
        self, scorer: Scorer, faults: RelayFaults, symbol_buffer: SymbolBufferWriter
    ) -> None:
        network = scorer.network
        self.symbol_buffer = symbol_buffer
        self._scorer = scorer
        self._faults = faults
        self._open: dict[int, OpenBatch] = {}
        self._undecided: list[OpenBatch] = []
        """Closed batches that wait for earlier ones, since the links take blocks in order."""
        self._replays: list[emulator.RunBatch] = []
        self._unscored: deque[OpenBatch] = deque()
        self._numbers = itertools.count()
        self.accounts = Accounts(network.topology)
        self.totals = BatchTotals(network.nodes, 0)
        self.step_totals: BatchTotals | None = None
        self.links = Links(scorer.first_plan)
        self.is_stopped = False
        """Whether the nodes are shutting down. A batch that closes then is not scored."""
        self.unmetered: set[int] = set()
        """The relays that stayed, and did not send a meter that was due."""

    @property
    def _network(self) -> Network:
        return self._scorer.network

    @property
    def all_totals(self) -> list[BatchTotals]:
        """The run's totals, and those of any step that is under way."""
        return [self.totals] if self.step_totals is None else [self.totals, self.step_totals]

    def begin_step(self) -> None:
        """Also count and score the blocks from now on by themselves, until `end_step`."""
        self.step_totals = BatchTotals(self._network.nodes, self.position)
        self._scorer.step = StepScores()
        for model in self.links.models.values():
            model.begin_step(self.position)

    def end_step(self) -> None:
        """Stop doing so."""
        self.step_totals = None
        self._scorer.step = None
        for model in self.links.models.values():
            model.end_step()

    @property
    def done(self) -> list[int]:
        """The blocks scored in each direction."""
        return [self.totals.tallies[direction].blocks for direction in self._network.directions]

    @property
    def position(self) -> int:
        """The first block that some direction has not scored. Batches can close out of order."""
        unscored = (*self._open.values(), *self._undecided, *self._unscored)
        return min(self.done + [batch.blocks.start for batch in unscored])

    def __len__(self) -> int:
        return len(self._open) + len(self._undecided)

    def order(self, direction: Direction, blocks: range, epoch: int) -> emulator.RunBatch:
        """Open a batch, and return the order that tells the CPU to run it.

        `epoch` is the current one, whose message sizes the modelled links carry.
        """
        if direction == "uplink":
            self.symbol_buffer.write(blocks)
        plan = self._scorer.plan(epoch)
        ahead = self.links.carry_ahead(plan, direction, blocks)
        if self.links.models and plan.network.has_varying_load(direction):
            passage = unhindered(plan, blocks, ahead)
            return self._issue(direction, blocks, passage, Undecided(plan, ahead))
        return self._issue(direction, blocks, self.links.carry(plan, direction, blocks, ahead))

    def order_again(self) -> list[emulator.RunBatch]:
        """Reopen what a dead CPU left, under new numbers so that stragglers count for nothing."""
        left = self._open.values()
        self._open = {}
        self._replays.clear()
        return [self._issue_again(b) for b in left]

    def _issue_again(self, batch: OpenBatch) -> emulator.RunBatch:
        return self._issue(
            batch.direction, batch.blocks, batch.passage, batch.undecided, batch.first_run
        )

    def take_replays(self) -> list[emulator.RunBatch]:
        """Return the orders for the replays that have been opened since the last call."""
        replays = self._replays
        self._replays = []
        return replays

    def _issue(
        self,
        direction: Direction,
        blocks: range,
        passage: Passage,
        undecided: Undecided | None = None,
        first_run: OpenBatch | None = None,
    ) -> emulator.RunBatch:
        number = next(self._numbers) + (0 if first_run is None else FIRST_REPLAY)
        interface = self._network.interface
        shape = len(blocks), interface.ues, interface.frame.symbols(direction)
        signal = np.zeros(shape, self._network.payloads.dtype)
        radiated_w = np.zeros((len(blocks), self._network.aps))
        self._open[number] = OpenBatch(
            direction, blocks, passage, signal, radiated_w, undecided, first_run
        )
        on_time = self.on_time(number)
        concerns_relays = self._faults or (on_time and not self._network.topology.is_star)
        return emulator.RunBatch(
            batch=number,
            direction=direction,
            first_block=blocks.start,
            blocks=len(blocks),
            on_time=on_time,
            keep_pilots=self.links.keeps_pilots and first_run is None,
            ask_emulator=bool(concerns_relays) or None,
        )

    def on_time(self, number: int) -> Tensor | None:
        """Return whose part of each block of a batch comes up in time, unless everyone's does."""
        mask = self._open[number].passage.from_the_aps if number in self._open else None
        return None if mask is None else Tensor.pack(mask, "uint1")

    def count_relayed(
        self,
        node: int,
        rows: Sequence[MeterRow],
        lengths: Sequence[BlockLengths] | None,
        answered: Sequence[int],
    ) -> None:
        """Take in a node's meter, which it has sent ahead of its answers to these batches."""
        self.count(rows, at_the_cpu=False)
        links = {row[0] for row in rows}  # Another program's rows need not all have counted.
        self.count_lengths([each for each in lengths or () if each[0] in links])
        for number in answered:
            if number in self._open:
                self._open[number].unmetered[node] -= 1
                self._close_if_whole(number)

    def count(self, rows: Sequence[MeterRow], *, at_the_cpu: bool = True) -> None:
        """Take in a meter. A batch's payload counts as load once the batch is scored."""
        self.accounts.add(rows, at_the_cpu=at_the_cpu)
        for link, kind, _, number, _, payload, _ in rows:
            if payload and number in self._open and link != UNKNOWN_LINK:
                self._open[number].traffic.payloads.append((flow_of(kind), link, payload))

    def count_lengths(self, lengths: Sequence[BlockLengths] | None) -> None:
        """Take in how the metered bytes of a user's codec are shared among the blocks."""
        for link, number, each_block in lengths or ():
            batch = self._open.get(number)
            if batch and len(each_block) == len(batch.blocks) and link != UNKNOWN_LINK:
                batch.traffic.lengths.append((link, each_block))

    def awaited_blocks(self, number: int, ap: int) -> range | None:
        """Return a downlink batch's blocks, if this AP's transmission would still count."""
        batch = self._open.get(number)
        if batch is None or batch.direction != "downlink" or ap in batch.heard:
            return None
        return batch.blocks

    def waits_s(self, number: int, ap: int) -> RealArray | None:
        """Return how long an AP's samples of each block of an open batch took, if that matters."""
        waits_s = self._open[number].passage.waits_s
        return None if waits_s is None else waits_s[:, ap]

    def hear(self, number: int, ap: int, radiation: Radiation) -> None:
        """Add one AP's transmission at the UEs. It is silent in blocks whose data came late."""
        batch = self._open[number]
        batch.radiated_w[:, ap] = radiation.power_w
        if (on_time := batch.passage.on_time) is not None:
            radiation = radiation.times(on_time[:, ap])
            batch.radiated_w[:, ap] *= on_time[:, ap]
        batch.add(radiation)
        batch.heard.add(ap)
        batch.awaited.discard(ap)
        self._close_if_whole(number)

    def hear_nothing(self, number: int, ap: int) -> None:
        """Do without an AP's transmission, which came and was invalid."""
        self._open[number].spoilt.add(ap)
        self._open[number].awaited.discard(ap)
        self._close_if_whole(number)

    def finish(self, done: emulator.BatchDone) -> None:
        """Take the CPU's report that a batch is done.

        In the uplink it brings the fused estimates. In the downlink, the APs' transmissions may
        still be on their way.
        """
        batch = self._open[done.batch]
        batch.done = done
        batch.unmetered.update(done.relays)
        if done.fused is None:
            batch.awaited = set(done.answered) - batch.heard - batch.spoilt
        else:
            try:
                batch.signal = done.fused.unpack(batch.signal.dtype.name, batch.signal.shape)
                batch.heard = set(done.answered)
            except ProtocolError:
                pass  # The sum overflowed, so its blocks are lost.
        self._close_if_whole(done.batch)

    def stop_awaiting(self, ap: int, only: int | None = None) -> None:
        """Give up on a node's transmissions and meters, for all open batches or `only` one."""
        for number, batch in list(self._open.items()):
            if only in (None, number):
                batch.awaited.discard(ap)
                if batch.unmetered.pop(ap, 0) > 0 and only is not None:
                    self.unmetered.add(ap)
                self._close_if_whole(number)

    @property
    def awaited(self) -> list[tuple[int, int]]:
        """The node and batch of each transmission or meter that is due, and has not come."""
        owing = ((n, batch.awaited.union(batch.owed_meters)) for n, batch in self._open.items())
        return [(node, number) for number, nodes in owing for node in nodes]

    def _close_if_whole(self, number: int) -> None:
        batch = self._open[number]
        if batch.done is None or batch.awaited or batch.owed_meters:
            return
        del self._open[number]
        if self.is_stopped:
            return
        if batch.first_run is not None:
            batch.traffic = batch.first_run.traffic
            batch.heard -= batch.first_run.absent
        if batch.undecided is None:
            self._unscored.append(batch)
            return
        self._undecided.append(batch)
        self._undecided.sort(key=lambda each: each.blocks.start)
        to_come = [each.blocks.start for each in self._open.values() if each.undecided]
        while self._undecided and self._undecided[0].blocks.start < min(to_come, default=math.inf):
            self._decide(self._undecided.pop(0))

    def _decide(self, batch: OpenBatch) -> None:
        """Put a batch's own lengths on the links, and replay it if they change its signal."""
        assert batch.undecided is not None
        plan, ahead = batch.undecided
        direction = batch.direction
        metered = batch.traffic.each_block(direction, len(batch.blocks), self._network.nodes)
        passage = self.links.carry(plan, direction, batch.blocks, ahead, metered)
        if passage.on_time is None and passage.waits_s is None:
            batch.passage = passage
            self._unscored.append(batch)
            return
        # No fault hits a replay, so what one has cost the first run is left out as well.
        on_time = (
            np.ones(metered.sizes.shape, bool)
            if passage.on_time is None
            else passage.on_time.copy()
        )
        on_time[:, list(batch.absent)] = False
        inbound = on_time if direction == "uplink" else passage.from_the_aps
        passage = passage._replace(on_time=on_time, from_the_aps=inbound)
        self._replays.append(self._issue(direction, batch.blocks, passage, first_run=batch))

    def score(self) -> None:
        """Score the batches that have closed.

        Scoring is put off until this call, so that the nodes get their next orders first.
        """
        while self._unscored:
            self._score(self._unscored.popleft())

    def _score(self, batch: OpenBatch) -> None:
        assert batch.done is not None
        epoch = self._scorer.epochs[batch.done.epoch]
        absent = batch.absent | set(range(self._network.aps)).difference(epoch.aps, epoch.asleep)
        for totals in self.all_totals if absent else ():
            totals.add_absence(batch.direction, epoch.epoch, absent, batch.blocks)
        on_time = batch.passage.on_time
        heard = np.zeros(self._network.aps, bool)
        heard[list(batch.heard)] = True
        parts = (
            np.tile(heard, (len(batch.blocks), 1))
            if on_time is None
            else on_time[:, : len(heard)] & heard
        )
        batch.sum_transmissions()
        self._scorer.score(
            batch.done.epoch,
            batch.direction,
            batch.blocks,
            batch.signal,
            aps_heard=parts.sum(axis=1),
            chances=batch.passage.chances * heard,
            radiated_w=batch.radiated_w if batch.direction == "downlink" else None,
        )
        interval = self._scorer.interval(batch.done.epoch, batch.direction, batch.blocks[0])
        for flow in FLOWS_OF[batch.direction]:
            for blocks, each_link in batch.loads(flow, self._network.nodes):
                for totals in self.all_totals:
                    totals.tallies[flow].add(blocks, each_link, interval.cpu_links)

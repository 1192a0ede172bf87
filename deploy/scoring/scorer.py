"""Scoring finished batches against the symbols that were sent."""

from collections import defaultdict
from collections.abc import Callable
from copy import deepcopy
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from deploy.analysis.network import Network
from deploy.analysis.plan import Plan, first_plan, make_plan
from deploy.scoring.intervals import EpochRecord, StationarityInterval, open_intervals
from radio.arrays import ComplexArray, IntArray, RealArray, ratio
from radio.phy.frame import Direction
from radio.runtime.generators import BlockGenerator, Purpose

_CONSTELLATION_UES = 12
_CONSTELLATION_BLOCKS = 100
_CONSTELLATION_POINTS_IN_A_BLOCK = 3


class Symbols(NamedTuple):
    """Block numbers (B,), and the symbols sent and received in them, each (B, K, τ)."""

    blocks: IntArray
    sent: ComplexArray
    received: ComplexArray


class ScoredBatch(NamedTuple):
    """A batch's `signal` (B, K, τ) as `Scorer.score` got it, and its complete blocks (B,)."""

    epoch: EpochRecord
    direction: Direction
    blocks: range
    signal: ComplexArray
    is_complete: NDArray[np.bool_]


class Scorer:
    """Keeps each epoch's prediction, and beside it what is measured on the received symbols."""

    def __init__(self, network: Network, *, keep_symbols: bool) -> None:
        self._network = network
        seed = network.scenario.seed
        self.first_plan = first_plan(network)
        self._plan = self.first_plan
        self.first_intervals = open_intervals(self.first_plan, 0)
        self.epochs: dict[int, EpochRecord] = {}
        self.constellations: dict[Direction, dict[int, ComplexArray]] = defaultdict(dict)
        self._sources = {d: network.interface.symbol_source(seed, d) for d in network.directions}
        self._latest = dict(self.first_intervals)
        self._ue_noise = BlockGenerator(seed, Purpose.UE_NOISE)
        self.on_scored: Callable[[ScoredBatch], None] | None = None
        self._kept: dict[Direction, list[Symbols]] | None = (
            defaultdict(list) if keep_symbols else None
        )

    def start_epoch(self, record: EpochRecord) -> EpochRecord:
        """Record a new epoch, and add the APs' design time to the CPU's in its `design_s`.

        The APs' part is timed here, one AP at a time: their own processes wait for cores.
        """
        self.epochs[record.epoch] = record
        plan = self.plan(record.epoch)
        record.design_s += plan.slowest_ap_s
        is_like_the_first = _is_for(self.first_plan, record) and len(self.epochs) == 1
        if is_like_the_first and plan is not self.first_plan:  # A rule has answered otherwise.
            self.first_plan = plan
            self.first_intervals = open_intervals(plan, 0)
        return record

    def plan(self, epoch: int) -> Plan:
        """Work an epoch out from the true scenario, independently of the CPU process.

        Only the answers of users' rules are the CPU's, since a second call may give others.
        """
        record = self.epochs[epoch]
        has_answers = self._plan.design.inputs.context.answers == record.answers
        if not (_is_for(self._plan, record) and has_answers):
            self._plan = make_plan(self._network, record.nodes, record.report_block, record.answers)
        return self._plan

    def interval(self, epoch: int, direction: Direction, block: int) -> StationarityInterval:
        """Return the stationarity interval of an epoch's block, and open it if it is new."""
        record = self.epochs[epoch]
        step = self._network.step_at(block)
        if step not in record.steps:
            plan = self.plan(epoch)
            is_first = plan is self.first_plan and not step
            record.steps[step] = (
                deepcopy(self.first_intervals) if is_first else open_intervals(plan, block)
            )
        return record.steps[step][direction]

    def score(
        self,
        epoch: int,
        direction: Direction,
        blocks: range,
        signal: ComplexArray,
        aps_heard: IntArray,
        chances: RealArray,
    ) -> None:
        """Compare a batch's received symbols with those sent, and add them to their interval.

        `signal` (B, K, τ) is the CPU's fused estimates in the uplink, and what reaches the UEs
        before their noise in the downlink. `aps_heard` (B,) counts the APs whose part of each block
        came through. `chances` (B, C, M) are the probabilities that the parts had of making each of
        their C crossings of a link.
        """
        interval = self.interval(epoch, direction, blocks.start)
        record = self.epochs[epoch]
        if interval is not self._latest[direction]:
            self._latest[direction].score.strata.close()
            self._latest[direction] = interval
        if record.first_block is None or blocks.start < record.first_block:
            record.first_block = blocks.start
        alive = aps_heard > 0
        is_complete = alive & (aps_heard >= interval.serving_aps)
        if self.on_scored is not None:
            self.on_scored(ScoredBatch(record, direction, blocks, signal, is_complete))
        complete = int(is_complete.sum())
        interval.complete += complete
        interval.partial += int(alive.sum()) - complete
        interval.lost += int((~alive).sum())
        if direction == "downlink":
            signal = signal + self._ue_noise.gaussian(blocks, signal.shape[1:])
        source = self._sources[direction]
        sent = source.symbols(blocks)
        kept = slice(None) if alive.all() else alive
        if self._kept is not None:
            self._kept[direction].append(Symbols(np.array(blocks), sent, signal.copy()))
        interval.score.add(sent, signal, alive, chances[..., record.aps])
        if source.bits and alive.any():
            # The receiver knows the mean gain, as the bound assumes, and nothing of the block.
            equalized = signal * ratio(interval.gain.conj(), np.abs(interval.gain) ** 2)[:, None]
            interval.score.add_decisions(source.labels(blocks)[kept], equalized[kept], source.bits)
            plotted = range(blocks.start, min(blocks.stop, _CONSTELLATION_BLOCKS))
            for row, block in enumerate(plotted):
                points = equalized[row, :_CONSTELLATION_UES, :_CONSTELLATION_POINTS_IN_A_BLOCK]
                self.constellations[direction][block] = points.copy()

    def symbols(self, direction: Direction) -> Symbols | None:
        """Return the kept symbols in block order, if there are any."""
        batches = sorted((self._kept or {}).get(direction, []), key=lambda batch: batch.blocks[0])
        if not batches:
            return None
        return Symbols(
            blocks=np.concatenate([batch.blocks for batch in batches]),
            sent=np.concatenate([batch.sent for batch in batches]),
            received=np.concatenate([batch.received for batch in batches]),
        )


def _is_for(plan: Plan, epoch: EpochRecord) -> bool:
    """Whether a plan has this epoch's nodes and statistics."""
    nodes = sorted(plan.design.tree.nodes.tolist())
    return (nodes, plan.report_block) == (epoch.nodes, epoch.report_block)

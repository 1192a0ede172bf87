"""Scoring finished batches against the symbols that were sent."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from deploy.analysis.network import Network
from deploy.analysis.plan import Plan, first_plan, make_plan
from deploy.scoring.aged_score import AgedScore
from deploy.scoring.intervals import EpochRecord, StationarityInterval, open_intervals
from deploy.scoring.score import Score
from deploy.scoring.settings_history import SettingsHistory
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


@dataclass
class StepScores:
    """The epochs of one step, whose intervals hold that step's blocks alone."""

    epochs: dict[int, EpochRecord] = field(default_factory=dict)
    first_plan: Plan | None = None


class _OpenScores:
    """Closes one direction's scores once all their blocks have come. Batches can overtake."""

    def __init__(self) -> None:
        self._open: set[Score | AgedScore] = set()
        self._newest: list[Score | AgedScore] = []
        self._blocks = 0
        self._stop = 0

    def note(self, blocks: range, scores: list[Score | AgedScore]) -> None:
        """Note that these scores have taken in a batch."""
        self._open.update(scores)
        self._blocks += len(blocks)
        if blocks.stop > self._stop:
            self._stop = blocks.stop
            self._newest = scores
        if self._blocks == self._stop:
            for score in self._open.difference(self._newest):
                score.close()
            self._open = set(self._newest)


class Scorer:
    """Keeps each epoch's prediction, and beside it what is measured on the received symbols."""

    def __init__(self, network: Network, *, keep_symbols: bool) -> None:
        self.first_plan = first_plan(network)
        self._first_intervals = open_intervals(self.first_plan, 0)
        self.history = SettingsHistory(self.first_plan)
        self.epochs: dict[int, EpochRecord] = {}
        self.step: StepScores | None = None
        self.constellations: dict[Direction, dict[int, ComplexArray]] = defaultdict(dict)
        self._open_scores: dict[Direction, _OpenScores] = defaultdict(_OpenScores)
        self.on_scored: Callable[[ScoredBatch], None] | None = None
        self.keeps_symbols = keep_symbols
        self._kept: dict[Direction, list[Symbols]] = defaultdict(list)
        self._adopt(self.first_plan)

    def _adopt(self, plan: Plan) -> None:
        self.latest_plan = plan
        self.network = network = plan.network
        seed = network.scenario.seed
        self._sources = {d: network.interface.symbol_source(seed, d) for d in network.directions}
        self._ue_noise = BlockGenerator(seed, Purpose.UE_NOISE)

    def update(self, block: int, keys: dict[str, Any], plan: Plan) -> None:
        """From this block on, predict for the network that an update of these keys has made."""
        self.history.add(block, keys, plan, self.epochs.values())
        self._adopt(plan)
        if block == 0:
            self._begin_with(plan)

    def _begin_with(self, plan: Plan) -> None:
        """Take another plan as that of block 0, by which the result describes the network."""
        self.first_plan = self.history.plan = plan
        self._first_intervals = open_intervals(plan, 0)

    def start_epoch(self, record: EpochRecord) -> EpochRecord:
        """Record a new epoch, and add the APs' design time to the CPU's in its `design_s`.

        The APs' part is timed here, one AP at a time: their own processes wait for cores.
        """
        self.epochs[record.epoch] = record
        if record.revision != self.network.revision:
            return record  # An update has overtaken it, so it will serve no block.
        is_like_the_first = self.latest_plan is self.first_plan and _is_for(self.first_plan, record)
        plan = self.plan(record.epoch)
        record.design_s += plan.slowest_ap_s
        if is_like_the_first and plan is not self.first_plan and not self._open_scores:
            self._begin_with(plan)  # A user's rule has answered otherwise.
        return record

    def plan(self, epoch: int) -> Plan:
        """Work an epoch out from the true scenario, independently of the CPU process.

        Only the answers of users' rules are the CPU's, since a second call may give others.
        """
        record = self.epochs[epoch]
        has_answers = self.latest_plan.design.inputs.context.answers == record.answers
        if not (_is_for(self.latest_plan, record) and has_answers):
            self.latest_plan = make_plan(
                self.network, record.nodes, record.report_block, record.answers
            )
        return self.latest_plan

    def predicted(self, plan: Plan, block: int) -> dict[Direction, StationarityInterval]:
        """Return a plan's intervals at this block, with nothing measured in them."""
        if plan is self.first_plan and not self.network.step_at(block):
            return _unscored(self._first_intervals)
        return open_intervals(plan, block)

    def interval(self, epoch: int, direction: Direction, block: int) -> StationarityInterval:
        """Return the stationarity interval of an epoch's block, and open it if it is new."""
        record = self.epochs[epoch]
        step = self.network.step_at(block)
        if step not in record.steps:
            record.steps[step] = self.predicted(self.plan(epoch), block)
        return record.steps[step][direction]

    def _of_the_step(
        self, scores: StepScores, epoch: int, direction: Direction, block: int
    ) -> StationarityInterval:
        """Return the step's own copy of an interval that is open."""
        record = self.epochs[epoch]
        if epoch not in scores.epochs:
            scores.epochs[epoch] = replace(record, first_block=block, steps={})
            scores.first_plan = scores.first_plan or self.plan(epoch)
        own = scores.epochs[epoch]
        own.first_block = min(block, own.first_block or 0)
        step = self.network.step_at(block)
        if step not in own.steps:
            own.steps[step] = _unscored(record.steps[step])
        return own.steps[step][direction]

    def score(
        self,
        epoch: int,
        direction: Direction,
        blocks: range,
        signal: ComplexArray,
        aps_heard: IntArray,
        chances: RealArray,
        radiated_w: RealArray | None = None,
    ) -> None:
        """Compare a batch's received symbols with those sent, and add them to their interval.

        `signal` (B, K, τ) is the CPU's fused estimates in the uplink, and what reaches the UEs
        before their noise in the downlink. `aps_heard` (B,) counts the APs whose part of each block
        came through. `chances` (B, C, M) are the probabilities that the parts had of making each of
        their C crossings of a link. `radiated_w` (B, M) is each AP's power in the downlink.
        """
        interval = self.interval(epoch, direction, blocks.start)
        record = self.epochs[epoch]
        intervals = [interval]
        if self.step is not None:
            intervals.append(self._of_the_step(self.step, epoch, direction, blocks.start))
        if record.first_block is None or blocks.start < record.first_block:
            record.first_block = blocks.start
        alive = aps_heard > 0
        is_complete = alive & (aps_heard >= interval.serving_aps)
        if self.on_scored is not None:
            self.on_scored(ScoredBatch(record, direction, blocks, signal, is_complete))
        if direction == "downlink":
            signal = signal + self._ue_noise.gaussian(blocks, signal.shape[1:])
        source = self._sources[direction]
        sent = source.symbols(blocks)
        kept = slice(None) if alive.all() else alive
        if self.keeps_symbols:
            self._kept[direction].append(Symbols(np.array(blocks), sent, signal.copy()))
        for each in intervals:
            each.count(alive, is_complete)
            each.score.add(sent, signal, alive, chances[..., record.aps], blocks.start)
            if radiated_w is not None:
                each.radiated.add(radiated_w)
        self._open_scores[direction].note(blocks, [each.score for each in intervals])
        if source.bits and alive.any():
            # The receiver knows the mean gain, as the bound assumes, and nothing of the block.
            equalized = signal * ratio(interval.gain.conj(), np.abs(interval.gain) ** 2)
            labels = source.labels(blocks)[kept]
            for each in intervals:
                each.bit_errors.add(labels, equalized[kept], source.bits)
            plotted = range(blocks.start, min(blocks.stop, _CONSTELLATION_BLOCKS))
            for row, block in enumerate(plotted):
                points = equalized[row, :_CONSTELLATION_UES, :_CONSTELLATION_POINTS_IN_A_BLOCK]
                self.constellations[direction][block] = points.copy()

    def symbols(self, direction: Direction) -> Symbols | None:
        """Return the kept symbols in block order, if there are any."""
        batches = sorted(self._kept[direction], key=lambda batch: batch.blocks[0])
        if not batches:
            return None
        return Symbols(
            blocks=np.concatenate([batch.blocks for batch in batches]),
            sent=np.concatenate([batch.sent for batch in batches]),
            received=np.concatenate([batch.received for batch in batches]),
        )


def _unscored(
    intervals: dict[Direction, StationarityInterval],
) -> dict[Direction, StationarityInterval]:
    return {direction: interval.unscored() for direction, interval in intervals.items()}


def _is_for(plan: Plan, epoch: EpochRecord) -> bool:
    """Whether a plan has this epoch's nodes and statistics."""
    nodes = sorted(plan.design.tree.nodes.tolist())
    return (nodes, plan.report_block) == (epoch.nodes, epoch.report_block)

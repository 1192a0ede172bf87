"""Fronthaul links in emulated time: a FIFO queue, a rate, a delay, jitter, loss and a deadline.

Block b is ready on every link at b block periods, and takes there

    wait in the queue + 8 · payload bytes / rate + delay + jitter.

A node's latency is the sum over the links of its path to the CPU. Nothing here reads a clock, and
every random draw is a function of the seed, the flow, the link and the block. So a run repeats on
any machine, at any batch size. See docs/explanation/links.md.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.links.counted_queues import CountedQueues
from protocol.links.diagnoses import Diagnosis
from protocol.links.outcomes import (
    TOLERANCE,
    Counts,
    Fate,
    Floats,
    Limits,
    LinkReport,
    Mask,
)
from protocol.links.path_terms import PathTerms
from protocol.links.totals import LinkTotals
from protocol.messages import FLOWS
from protocol.topology.graph import CPU, Topology

# Keeps the links' random generators apart from others that derive from the same seed.
_GENERATOR_TAG = int.from_bytes(b"link")


@dataclass(frozen=True)
class LinkSettings:
    """One node's link. The defaults make it ideal, and None means unlimited."""

    rate_bps: float | None = None
    delay_s: float = 0
    jitter_s: float = 0  # Each block takes a further delay, uniform between 0 and this.
    loss: float = 0  # The probability that a block, once sent, never arrives.
    queue_blocks: int | None = None  # How many blocks may wait behind the one being sent.


class LinkModel:
    """The links of all nodes for one flow. With no deadline, no block is late.

    The first `aps` nodes are APs, and the others hubs.
    """

    def __init__(
        self,
        settings: Sequence[LinkSettings],
        *,
        deadline_s: float | None,
        block_period_s: float,
        seed: int,
        flow: str,
        aps: int | None = None,
        name: str | None = None,
    ) -> None:
        self._nodes = nodes = len(settings)
        self._aps = nodes if aps is None else aps
        self._flow = name or FLOWS[flow]
        self._limits = Limits(
            rate_bps=_column(link.rate_bps for link in settings),
            queue_blocks=_column(link.queue_blocks for link in settings),
            delay_s=_column(link.delay_s for link in settings),
            jitter_s=_column(link.jitter_s for link in settings),
            loss=_column(link.loss for link in settings),
            deadline_s=math.inf if deadline_s is None else deadline_s,
            period_s=block_period_s,
        )
        seeds = np.random.SeedSequence([seed, _GENERATOR_TAG, list(FLOWS).index(flow)])
        keys = seeds.generate_state(2 * nodes, np.uint64).astype(np.uint64)
        self._jitter_keys = keys[0::2]
        self._loss_keys = keys[1::2]

        self._star = Topology((CPU,) * nodes, self._aps)
        self._terms: PathTerms | None = None
        self._next_block = 0
        self._backlog_s = np.zeros(nodes)  # Sending left to do when the next block is ready.
        self._counted_queues = CountedQueues(self._limits)
        self._totals = LinkTotals(self._limits, 0, self._backlog_s)
        self._step_totals: LinkTotals | None = None
        self.chances: Floats = np.ones((0, nodes))
        """Each of the latest blocks' probability of being on time. Queues are not random."""
        self.latencies_s: Floats = np.zeros((0, nodes))
        """How long each of the latest blocks was waited for on each node's path."""

    def carry(
        self,
        first_block: int,
        count: int,
        payload_bytes: NDArray[np.integer[Any]],
        topology: Topology | None = None,
    ) -> Mask:
        """Offer `count` blocks, of `payload_bytes` on each link; return which nodes are on time.

        The shapes are (nodes,) and (count, nodes). No topology is a star. Calls come in rising
        block order, and links idle through blocks that are skipped. A node with no bytes sends
        nothing, is not counted, and is on time.
        """
        sizes = np.array(payload_bytes, np.int64)
        if sizes.shape != (self._nodes,) or (sizes < 0).any():
            raise ValueError(f"payload_bytes must hold {self._nodes} sizes, none of them negative")
        terms = self._terms_for(topology or self._star, sizes)
        return self._carry(first_block, count, terms, varies=False)

    def carry_varying(
        self,
        first_block: int,
        payload_bytes: NDArray[np.integer[Any]],
        idle: Mask,
        topology: Topology | None = None,
    ) -> Mask:
        """Do as `carry` does, for blocks that each have their own `payload_bytes`, (count, nodes).

        The links that are `idle`, (nodes,), send nothing. Any other sends even an empty block.
        """
        outcomes = []
        for block, sizes in enumerate(payload_bytes.astype(np.int64), first_block):
            terms = PathTerms(topology or self._star, sizes, self._limits, idle)
            on_time = self._carry(block, 1, terms, varies=True)
            outcomes.append((on_time, self.chances, self.latencies_s))
        on_time, self.chances, self.latencies_s = map(np.concatenate, zip(*outcomes, strict=True))
        return on_time

    def _carry(self, first_block: int, count: int, terms: PathTerms, *, varies: bool) -> Mask:
        if first_block < self._next_block:
            raise ValueError(f"block {first_block} is past: the links are at {self._next_block}")
        topology = terms.topology
        idle_s = (first_block - self._next_block) * self._limits.period_s
        self._backlog_s = np.maximum(self._backlog_s - idle_s, 0)
        blocks = np.arange(first_block, first_block + count, dtype=np.uint64)
        self._next_block = first_block + count

        if varies:
            wait_s, overflowed = self._queue_one(first_block, terms)
        else:
            wait_s, overflowed = self._queue(count, terms.sending_s)
        wait_s[:, terms.idle] = 0
        latency_s = steady_s = terms.path_unqueued_s + topology.along(wait_s)
        if terms.jitter_s.any():
            latency_s = steady_s + topology.along(
                terms.jitter_s * _uniform(self._jitter_keys, blocks)
            )

        # Later lines overrule earlier ones, which leaves the most basic cause.
        limit_s = self._limits.deadline_s * (1 + TOLERANCE)
        fates = np.full((count, self._nodes), Fate.ON_TIME)
        fates[latency_s > limit_s] = Fate.LATE_BY_JITTER
        fates[steady_s > limit_s] = Fate.LATE_BY_QUEUEING
        fates[:, terms.path_unqueued_s > limit_s] = Fate.LATE_BY_SERIALISATION
        fates[:, terms.path_delay_s > limit_s] = Fate.LATE_BY_DELAY
        lost = np.zeros_like(overflowed)
        if terms.loss.any():
            lost = (_uniform(self._loss_keys, blocks) < terms.loss) & ~overflowed
            fates[topology.along(lost, np.logical_or)] = Fate.LOST_IN_TRANSIT
        blocked = topology.along(overflowed, np.logical_or)
        fates[blocked] = Fate.OVERFLOWED
        fates[:, terms.idle] = Fate.NOT_SENT

        for totals in filter(None, (self._totals, self._step_totals)):
            totals.add(terms, fates, latency_s, overflowed, lost, varies=varies)
        self.chances = np.where(terms.idle, 1, terms.chances(limit_s - steady_s) * ~blocked)
        self.latencies_s = self._waited_s(latency_s, fates)
        on_time: Mask = (fates == Fate.ON_TIME) | terms.idle
        return on_time

    def fixed_latencies_s(self, payload_bytes: Counts, topology: Topology) -> Floats:
        """Return each path's latency (nodes,) without queues or jitter, and 0 for an idle link."""
        terms = self._terms_for(topology, payload_bytes)
        return np.where(terms.idle, 0, terms.path_unqueued_s)

    def _waited_s(self, latency_s: Floats, fates: Counts) -> Floats:
        """A receiver gives up at the deadline. With none, it does not wait for what is lost."""
        deadline_s = self._limits.deadline_s
        for_nothing_s = deadline_s if deadline_s < math.inf else 0
        cases = [fates == Fate.NOT_SENT, fates == Fate.ON_TIME]
        return np.select(cases, [0, latency_s], for_nothing_s)

    def _terms_for(self, topology: Topology, sizes: Counts) -> PathTerms:
        terms = self._terms
        if terms is None or terms.topology != topology or (terms.sizes != sizes).any():
            if topology.nodes != self._nodes:
                raise ValueError(f"the topology must have {self._nodes} nodes")
            terms = self._terms = PathTerms(topology, sizes, self._limits)
        return terms

    def _queue(self, count: int, sending_s: Floats) -> tuple[Floats, Mask]:
        """Run the queues; return each block's wait, and whether it found its queue full."""
        wait_s = np.zeros((count, self._nodes))
        period_s = self._limits.period_s
        # A link that keeps up and owes nothing never queues. Only others need the recursion.
        if not self._backlog_s.any() and (sending_s <= period_s).all():
            return wait_s, np.zeros(wait_s.shape, np.bool_)
        # Q blocks wait at most, with this one, when the work ahead of it is Q blocks at most.
        room_s = np.full(self._nodes, np.inf)
        places = self._limits.queue_blocks + TOLERANCE
        np.multiply(places, sending_s, out=room_s, where=sending_s > 0)
        gain_s = sending_s - period_s
        backlog_s = self._backlog_s
        for block in range(count):
            wait_s[block] = backlog_s
            change_s = np.where(backlog_s > room_s, -period_s, gain_s)
            backlog_s = np.maximum(backlog_s + change_s, 0)
        self._backlog_s = backlog_s
        return wait_s, wait_s > room_s

    def _queue_one(self, block: int, terms: PathTerms) -> tuple[Floats, Mask]:
        """Do as `_queue` does, for one block whose length may differ from those ahead of it."""
        wait_s = self._backlog_s
        is_full = self._counted_queues.offer(block, wait_s + terms.sending_s, terms.idle)
        self._backlog_s = np.maximum(wait_s + terms.sending_s * ~is_full - self._limits.period_s, 0)
        return wait_s[None].copy(), is_full[None]

    def begin_step(self, block: int) -> None:
        """Also count the blocks from this one on by themselves."""
        self._step_totals = LinkTotals(self._limits, block, self._backlog_s)

    def end_step(self) -> None:
        """Stop doing so."""
        self._step_totals = None

    def report(self, *, of_the_step: bool = False) -> list[LinkReport]:
        """Return the counts and latencies so far, one report a node."""
        totals = self._chosen(of_the_step)
        backlogs_s = self._backlog_s.tolist()
        return [totals.report(ap, self._next_block, backlogs_s[ap]) for ap in range(self._nodes)]

    def diagnoses(self, *, of_the_step: bool = False) -> list[str]:
        """Name each limit that overloads links or costs many blocks, and its remedy."""
        history = self._chosen(of_the_step).history
        return Diagnosis(self._flow, self._aps, self._limits, history).findings()

    def _chosen(self, of_the_step: bool) -> LinkTotals:
        totals = self._step_totals if of_the_step else self._totals
        assert totals is not None
        return totals


def _column(values: Iterable[float | None]) -> Floats:
    return np.array([math.inf if value is None else value for value in values], np.float64)


def _uniform(keys: NDArray[np.uint64], blocks: NDArray[np.uint64]) -> Floats:
    """Return draws on [0, 1), shape (blocks, keys), from one SplitMix64 generator a key.

    SplitMix64 reaches any place in its sequence at once, and does so for all links in one pass.
    """
    state = keys + blocks[:, None] * np.uint64(0x9E3779B97F4A7C15)
    state = (state ^ (state >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> 27)) * np.uint64(0x94D049BB133111EB)
    draws: Floats = ((state ^ (state >> 31)) >> 11) * 2.0**-53
    return draws

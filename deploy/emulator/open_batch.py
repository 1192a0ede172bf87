"""One batch that the emulator has ordered, and what has come in for it."""

from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from deploy.analysis.plan import Plan
from deploy.emulator.air_service import Radiation
from deploy.emulator.links import Crossing, Metered, Passage
from protocol import emulator
from radio.arrays import ComplexArray, RealArray, parts_in_cache
from radio.phy.frame import Direction

_STREAMS_IN_A_PRODUCT = 16


class Undecided(NamedTuple):
    """What the modelled links will need of a batch, once a user's codec has set its lengths."""

    plan: Plan
    ahead: Crossing | None


@dataclass
class Traffic:
    """What the meters have counted for one batch."""

    payloads: list[tuple[str, int, int]] = field(default_factory=list)
    """Flow, link and bytes."""
    lengths: list[tuple[int, tuple[int, ...]]] = field(default_factory=list)
    """A link, and the bytes that a user's codec made of each block. They are in `payloads`."""

    def each_link(self, flow: str, links: int) -> RealArray:
        """Return a flow's payload on each link."""
        sizes = np.zeros(links)
        for _, link, size in (row for row in self.payloads if row[0] == flow):
            sizes[link] += size
        return sizes

    def each_block(self, direction: Direction, blocks: int, links: int) -> Metered:
        """Return the payload by block. What is not a codec's is the same in all of them."""
        sizes = np.zeros((blocks, links), np.int64)
        total = self.each_link(direction, links).astype(np.int64)
        idle = total == 0
        for link, lengths in self.lengths:
            sizes[:, link] += lengths
            idle[link] = False
        share, left_over = np.divmod((total - sizes.sum(axis=0)).clip(0), blocks)
        return Metered(sizes + share + (np.arange(blocks)[:, None] < left_over), idle)


@dataclass
class OpenBatch:
    """What has come in so far for one batch.

    `signal` (B, K, τ) holds the CPU's fused estimates in the uplink, and the sum of the APs'
    transmissions at the UEs in the downlink.
    """

    direction: Direction
    blocks: range
    passage: Passage
    signal: ComplexArray
    radiated_w: RealArray
    undecided: Undecided | None = None
    """If set, `passage` only holds until the batch has closed."""
    first_run: "OpenBatch | None" = None
    """For a replay, the batch that it repeats."""
    traffic: Traffic = field(default_factory=Traffic)
    unsummed: list[tuple[ComplexArray, ComplexArray]] = field(default_factory=list)
    heard: set[int] = field(default_factory=set)
    spoilt: set[int] = field(default_factory=set)
    done: emulator.BatchDone | None = None
    awaited: set[int] = field(default_factory=set)
    unmetered: Counter[int] = field(default_factory=Counter)
    """For each relay, its `link_traffic` messages that are due less those that have come."""

    @property
    def owed_meters(self) -> Counter[int]:
        """The relays that still owe a `link_traffic`, and how many."""
        return +self.unmetered  # Unary plus keeps the positive counts.

    @property
    def absent(self) -> set[int]:
        """The APs of its epoch whose part has not come. The CPU must have reported it done."""
        assert self.done is not None
        return {*self.done.missing, *self.done.answered} - self.heard

    def loads(self, flow: str, links: int) -> list[tuple[range, RealArray]]:
        """Return a flow's payload on each link: of all blocks together, unless they differ."""
        if flow != self.direction or not self.traffic.lengths:
            return [(self.blocks, self.traffic.each_link(flow, links))]
        sizes, _ = self.traffic.each_block(self.direction, len(self.blocks), links)
        return [(self.blocks[row : row + 1], each) for row, each in enumerate(sizes.astype(float))]

    def add(self, radiation: Radiation) -> None:
        """Add an AP's transmission to the signal, now or together with the next ones."""
        gains, streams, _ = radiation
        if gains is None:
            self.signal += streams
            return
        self.unsummed.append((gains, streams))
        if len(self.unsummed) * streams.shape[1] >= _STREAMS_IN_A_PRODUCT:
            self.sum_transmissions()

    def sum_transmissions(self) -> None:
        """Add several APs' transmissions to the signal, in one product."""
        if self.unsummed:
            gains, streams = zip(*self.unsummed, strict=True)
            joined = np.concatenate(gains, axis=2)
            for part in parts_in_cache(len(joined), self.signal[0].nbytes):
                self.signal[part] += joined[part] @ np.concatenate([s[part] for s in streams], 1)
            self.unsummed.clear()

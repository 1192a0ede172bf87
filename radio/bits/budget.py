"""What the fronthaul may carry, and what each width costs and loses."""

import math
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np

from radio.arrays import BoolArray, IntArray
from radio.network.tree import ROOT, Tree


@dataclass(frozen=True)
class Budget:
    """The bytes that one direction may carry in a block, and what a row of each width takes.

    `row_bytes` and `distortions` are indexed by width from 0, which is a row that is not sent. A
    distortion ρ is the share of a row's power in error. `link_bytes` limits each link, and
    `total_bytes` the sum over links. A link that carries any row pays `overhead_bytes` once.

    Widths are (links, K) for streams. Raw samples have (M, `widths_at_an_ap`), and load every link
    between their AP and the CPU.
    """

    row_bytes: tuple[int, ...]
    distortions: tuple[float, ...]
    link_bytes: int | None
    total_bytes: int | None
    overhead_bytes: int = 0
    link_without_overhead: int | None = None
    widths_at_an_ap: int = 0
    """For raw samples, 1 if all of an AP's rows share a width, and N if each has its own."""
    pilot_bytes: int = 0
    """What an AP that sends any row of raw samples sends beside them."""
    labels_on: Literal["no links", "the CPU's links", "all links"] = "no links"
    """Where downlink streams travel as exact QAM labels, at the one width `label_width`."""
    label_width: int = 0
    label_bytes: int = 0
    correlations: tuple[tuple[float, ...], ...] = ()
    """For each two widths, the correlation of the errors when both round the same row."""
    bps_of_a_byte: float = 1.0
    """The load of one byte in each block."""

    @property
    def link_limit(self) -> float:
        """The most bytes that one link may carry, or infinity if there is no such limit."""
        return math.inf if self.link_bytes is None else self.link_bytes

    @property
    def total_limit(self) -> float:
        """The most bytes that all links together may carry, or infinity if there is no limit."""
        return math.inf if self.total_bytes is None else self.total_bytes

    @property
    def widest(self) -> int:
        """The largest width."""
        return len(self.row_bytes) - 1

    def carried(self, serving: BoolArray, tree: Tree) -> BoolArray:
        """Return which rows have anything to carry for `serving` (M, K), in the shape of widths."""
        if not self.widths_at_an_ap:
            return tree.gathered(serving)
        return np.repeat(np.asarray(serving.any(axis=1))[:, None], self.widths_at_an_ap, axis=1)

    def label_links(self, tree: Tree) -> BoolArray:
        """Return whether each link's streams are QAM labels, (links,)."""
        if self.labels_on == "the CPU's links":
            return np.asarray(tree.parents == ROOT)
        return np.full(len(tree), self.labels_on == "all links")

    def with_labels(self, widths: IntArray, tree: Tree) -> IntArray:
        """Return the widths, with that of a label for each stream that is sent as labels."""
        if self.labels_on == "no links":
            return widths
        return np.where(self.label_links(tree)[:, None] & (widths > 0), self.label_width, widths)

    def payloads(self, widths: IntArray, tree: Tree) -> IntArray:
        """Return the bytes that rows of these widths put on each link, (links,)."""
        rows = np.array(self.row_bytes)[widths].sum(axis=1)
        if self.widths_at_an_ap:
            return tree.gathered(rows + self.pilot_bytes * widths.any(axis=1))
        labels = self.label_bytes * (widths > 0).sum(axis=1)
        return np.asarray(np.where(self.label_links(tree), labels, rows))

    def overheads(self, links: int) -> IntArray:
        """Return what each link pays once if it carries any row, (links,)."""
        return np.asarray(self.overhead_bytes * (np.arange(links) != self.link_without_overhead))

    def loads(self, payloads: IntArray) -> IntArray:
        """Return each link's bytes with the overhead, if its rows take `payloads` (..., links)."""
        if not self.overhead_bytes:
            return payloads
        loads: IntArray = payloads + self.overheads(payloads.shape[-1]) * np.sign(payloads)
        return loads

    def allows(self, payloads: IntArray) -> bool:
        """Whether links whose rows take this many bytes keep within both limits."""
        return bool(self.allows_each(payloads))

    def allows_each(self, payloads: IntArray) -> BoolArray:
        """Return that for many allocations at once, from (..., links) to (...,)."""
        loads = self.loads(payloads)
        allowed: BoolArray = loads.sum(axis=-1) <= self.total_limit
        if self.link_bytes is None:
            return allowed
        return np.asarray(allowed & (loads.max(axis=-1, initial=0) <= self.link_bytes))

    def equal_widths(self, carried: BoolArray, tree: Tree) -> IntArray:
        """Return the largest equal widths for the rows of `carried` that fit, or else zeros."""
        widths = range(self.widest, 0, -1)
        fitting = (width for width in widths if self.allows(self.payloads(carried * width, tree)))
        return self.with_labels(carried * next(fitting, 0), tree)

    def scaled(self, factor: float) -> Self:
        """Return this budget with both limits multiplied by a factor."""
        return replace(
            self,
            link_bytes=self.link_bytes and int(self.link_bytes * factor),
            total_bytes=self.total_bytes and int(self.total_bytes * factor),
        )

    def useful_widths(self) -> IntArray:
        """Return the widths that are worth choosing: the widest of those that take the same bytes.

        Padding gives a short row one size at several widths.
        """
        return np.flatnonzero(np.diff(self.row_bytes, append=math.inf))

    def among(self, widths: IntArray) -> Self:
        """Return this budget with only these widths, numbered from 0."""
        return replace(
            self,
            row_bytes=tuple(self.row_bytes[width] for width in widths),
            distortions=tuple(self.distortions[width] for width in widths),
        )

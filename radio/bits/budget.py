"""What the fronthaul may carry, and what each width costs and loses."""

import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from radio.arrays import IntArray


@dataclass(frozen=True)
class Budget:
    """The bytes that the uplink may carry in a block, and what a row of each width takes.

    `row_bytes` and `distortions` are indexed by width from 0, which is a row that is not sent. A
    distortion ρ is the share of a row's power in error. `link_bytes` limits each link, and
    `total_bytes` the sum over links. A link that carries any row pays `overhead_bytes` once.
    """

    row_bytes: tuple[int, ...]
    distortions: tuple[float, ...]
    link_bytes: int | None
    total_bytes: int | None
    overhead_bytes: int = 0

    @property
    def link_limit(self) -> float:
        """The most bytes that one link may carry, or infinity if there is no such limit."""
        return math.inf if self.link_bytes is None else self.link_bytes

    @property
    def total_limit(self) -> float:
        """The most bytes that all links together may carry, or infinity if there is no limit."""
        return math.inf if self.total_bytes is None else self.total_bytes

    def loads(self, payloads: IntArray) -> IntArray:
        """Return the bytes on each link, overhead included, if its rows take `payloads` bytes."""
        loads: IntArray = payloads + self.overhead_bytes * np.sign(payloads)
        return loads

    def allows(self, payloads: IntArray) -> bool:
        """Whether links whose rows take this many bytes keep within both limits."""
        loads = self.loads(payloads)
        return bool(loads.max(initial=0) <= self.link_limit and loads.sum() <= self.total_limit)

    def equal_width(self, rows: IntArray) -> int:
        """Return the largest width that fits all rows, if the links carry `rows` (links,) each."""
        return sum(self.allows(rows * size) for size in self.row_bytes[1:])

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

"""Each link's payload from block to block, in bounded memory."""

import math
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

_MOST_VALUES = 50_000
_MOST_STRETCHES = 500
_FEWEST_STRETCHES = 10


def most_stretches(links: int) -> int:
    """Return how many stretches a series of this many links may have."""
    return max(_FEWEST_STRETCHES, min(_MOST_STRETCHES, _MOST_VALUES // links))


class Stretch(NamedTuple):
    """Consecutive blocks, and the bytes that they together put on each link.

    It is averaged if it was joined from stretches of different loads.
    """

    blocks: range
    each_link: NDArray[np.float64]
    at_cpu: float
    is_averaged: bool = False

    def is_continued_by(self, later: Self) -> bool:
        """Return whether `later` follows at once, with exactly the same load."""
        own_blocks = len(self.blocks)
        later_blocks = len(later.blocks)
        return (
            self.blocks.stop == later.blocks.start
            and self.at_cpu * later_blocks == later.at_cpu * own_blocks
            and np.array_equal(self.each_link * later_blocks, later.each_link * own_blocks)
        )

    def joining_error(self, later: Self) -> float:
        """Return the squared error, summed over blocks and links, of one mean for both."""
        if self.blocks.stop != later.blocks.start:
            return math.inf
        own_blocks = len(self.blocks)
        later_blocks = len(later.blocks)
        step = self.each_link / own_blocks - later.each_link / later_blocks
        step_at_cpu = self.at_cpu / own_blocks - later.at_cpu / later_blocks
        weight = own_blocks * later_blocks / (own_blocks + later_blocks)
        return weight * (float(np.square(step).sum()) + step_at_cpu**2)

    def joined(self, later: Self) -> "Stretch":
        """Return one stretch with the blocks and the bytes of both."""
        return Stretch(
            range(self.blocks.start, later.blocks.stop),
            self.each_link + later.each_link,
            self.at_cpu + later.at_cpu,
            self.is_averaged or later.is_averaged or not self.is_continued_by(later),
        )


class LoadSeries:
    """A flow's payload as stretches of equal load, of which it keeps at most `most`.

    Beyond that, it joins the two neighbours whose mean is closest to both (Ward's criterion), so
    large and lasting changes keep their place. No byte is lost, and none is split. The outcome
    depends neither on the size of the batches nor on the order in which they are added.
    """

    def __init__(self, most: int, first_block: int = 0) -> None:
        self._first_block = first_block
        self._most = most
        self._finished: list[Stretch] = []
        self._errors: list[float] = []
        """The joining error of each finished stretch with the next."""
        self._growing: Stretch | None = None
        self._early: dict[int, Stretch] = {}
        """Batches that have overtaken an earlier one, by their first block."""

    def add(self, batch: Stretch) -> None:
        """Add blocks that have not been added before."""
        self._early[batch.blocks.start] = batch
        while (
            block := self._growing.blocks.stop if self._growing else self._first_block
        ) in self._early:
            self._append(self._early.pop(block))

    def stretches(self) -> list[Stretch]:
        """Return the series so far. It has a gap where a batch is still to come."""
        whole = LoadSeries(self._most)
        whole._finished = self._finished.copy()
        whole._errors = self._errors.copy()
        whole._growing = self._growing
        for block in sorted(self._early):
            whole._append(self._early[block])
        return [*whole._finished, whole._growing] if whole._growing else []

    def _append(self, batch: Stretch) -> None:
        if self._growing is None:
            self._growing = batch
        elif self._growing.is_continued_by(batch):
            self._growing = self._growing.joined(batch)
        else:
            self._finish(self._growing)
            self._growing = batch

    def _finish(self, stretch: Stretch) -> None:
        if self._finished:
            self._errors.append(self._finished[-1].joining_error(stretch))
        self._finished.append(stretch)
        if len(self._finished) >= self._most:  # The growing stretch needs a place too.
            self._join_closest()

    def _join_closest(self) -> None:
        finished = self._finished
        index = self._errors.index(min(self._errors))
        finished[index] = finished[index].joined(finished.pop(index + 1))
        del self._errors[index]
        for changed in (index - 1, index):
            if 0 <= changed < len(self._errors):
                self._errors[changed] = finished[changed].joining_error(finished[changed + 1])

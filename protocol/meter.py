"""The account of what crosses the fronthaul. A link has the number of the node at its far end."""

from collections.abc import Iterable
from typing import Annotated, Any, Literal

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from protocol.codec import Frames
from protocol.load_series import LoadSeries, Stretch, most_stretches

Way = Literal["ap_to_cpu", "cpu_to_ap"]
MeterRow = tuple[int, str, Way, int, int, int, int]
"""Link, type, direction, batch, messages, payload bytes and wire bytes."""
BlockLengths = tuple[int, int, tuple[Annotated[int, Field(ge=0, lt=2**31)], ...]]
"""Link, batch, and the bytes that a user's codec made of each block of one message."""

UNKNOWN_LINK = NO_BATCH = -1
INVALID_TYPE = "invalid"
_CURVE_BYTES_PER_FRAME = 33


def wire_bytes(frames: Frames, *, curve: bool) -> int:
    """Return a message's size in ZMTP 3: each frame has a flag byte and a 1- or 8-byte length."""
    sizes = (len(frame) + curve * _CURVE_BYTES_PER_FRAME for frame in frames)
    return sum(size + (2 if size < 256 else 9) for size in sizes)


class Meter:
    """Running totals of messages, payload bytes and wire bytes."""

    def __init__(self) -> None:
        self._totals: dict[tuple[int, str, Way, int], list[int]] = {}

    def add(
        self, link: int, kind: str, way: Way, batch: int, count: int, payload: int, wire: int
    ) -> None:
        """Add one row."""
        totals = self._totals.setdefault((link, kind, way, batch), [0, 0, 0])
        totals[0] += count
        totals[1] += payload
        totals[2] += wire

    def rows(self) -> list[MeterRow]:
        """Return the totals so far."""
        return [
            (*key, count, payload, wire) for key, (count, payload, wire) in self._totals.items()
        ]

    def since(self, earlier: Iterable[MeterRow]) -> "Meter":
        """Return what has been added since this meter had these rows."""
        before = {row[:4]: row[4:] for row in earlier}
        added = Meter()
        for key, totals in self._totals.items():
            pairs = zip(totals, before.get(key, (0, 0, 0)), strict=True)
            if any(growth := [now - then for now, then in pairs]):
                added._totals[key] = growth
        return added

    def take(self) -> list[MeterRow]:
        """Return the totals, and start again from zero."""
        rows = self.rows()
        self._totals.clear()
        return rows


class Tally:
    """One flow's payload over whole blocks: each link's bytes, their peak and their series."""

    def __init__(self, links: int, first_block: int = 0) -> None:
        self.blocks = 0
        self.total, self.peak = np.zeros((2, links))
        self.peak_of_all = self.at_cpu = 0.0
        self.series = LoadSeries(most_stretches(links), first_block)

    def add(self, blocks: range, each_link: NDArray[Any], cpu_links: NDArray[np.bool_]) -> None:
        """Add blocks that together put these bytes on each link, some of which end at the CPU."""
        at_cpu = float(each_link[cpu_links].sum())
        self.at_cpu += at_cpu
        self.blocks += len(blocks)
        self.total += each_link
        self.peak = np.maximum(self.peak, each_link / len(blocks))
        self.peak_of_all = max(self.peak_of_all, float(each_link.sum()) / len(blocks))
        self.series.add(Stretch(blocks, each_link.astype(float), at_cpu))

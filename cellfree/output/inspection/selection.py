"""Opening a capture, choosing among its records, and noticing the links that it lacks."""

import heapq
import sys
from collections import defaultdict
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from deploy.errors import InputError
from deploy.files.limits import read_start
from deploy.simulation.system import START_UNIX_TIME
from protocol.capture import EXTENSION_NOTE, CaptureError, Record, read_capture
from protocol.messages import MESSAGE_TYPES, EqualizerUpdate, Listen, ReportRequest, is_data
from protocol.meter import INVALID_TYPE

KINDS = (*MESSAGE_TYPES, INVALID_TYPE)
_DAY_S = 86_400
_LOOK_AHEAD = 10_000
"""A relay's record may reach the file this many records late, and still be shown in order."""


def kind_of(record: Record) -> str:
    """Return the record's type, or "invalid" if it is neither the protocol's nor declared."""
    is_known = record.type in MESSAGE_TYPES or record.note.startswith(EXTENSION_NOTE)
    return record.type if is_known and record.type else INVALID_TYPE


def whole_field(record: Record, name: str) -> int | None:
    """Return a header's integer. A peer may have sent anything in its place."""
    value = record.header.get(name)
    return value if type(value) is int else None


def blocks_of(record: Record) -> range:
    """Return the blocks of a batch, the one block of a report, or none."""
    first = whole_field(record, "first_block")
    count = whole_field(record, "blocks")
    if first is None or count is None:
        first = whole_field(record, "block")
        count = 1
    return range(0) if first is None else range(first, first + count)


@dataclass(frozen=True)
class Filters:
    """Which records the user has asked for. A record must pass every filter that is set."""

    types: Collection[str] = ()
    aps: Collection[int] = ()
    direction: str | None = None
    epoch: int | None = None
    block: int | None = None
    links: Collection[int] = ()

    def admit(self, record: Record) -> bool:
        return (
            (not self.types or kind_of(record) in self.types)
            and (not self.aps or record.ap in self.aps or record.parent in self.aps)
            and (not self.links or record.ap in self.links)
            and self.direction in (None, record.direction)
            and self.epoch in (None, whole_field(record, "epoch"))
            and (self.block is None or self.block in blocks_of(record))
        )


def _in_order_of_time(records: Iterator[Record]) -> Iterator[Record]:
    """Sort in flat memory. Until a node is asked to relay, the file's order is that of time."""
    held: list[tuple[float, int, Record]] = []
    look_ahead = 0
    for record in records:
        if record.type == Listen.type:
            look_ahead = _LOOK_AHEAD
        heapq.heappush(held, (record.time_s, record.index, replace(record, frames=None)))
        if len(held) > look_ahead:
            yield heapq.heappop(held)[-1]
    yield from (record for *_, record in sorted(held))


class MissingLinks:
    """Finds the links that carried batches, and of which a capture has no record.

    An `equalizer` names a node's parent, and an answer to the CPU the nodes that took part.
    """

    def __init__(self) -> None:
        self._places: dict[int, tuple[object, int]] = {}
        """For each node below a relay, its latest epoch and its parent in it."""
        self._used: set[tuple[int, int]] = set()
        self._recorded: set[tuple[int | None, int | None]] = set()

    def note(self, record: Record) -> None:
        """Take in the file's next record. Its header may hold anything."""
        header = record.header
        if record.parent is not None:
            self._recorded.add((record.parent, record.ap))
        elif record.type == EqualizerUpdate.type:
            if record.ap is not None and type(parent := header.get("parent_id")) is int:
                self._places[record.ap] = header.get("epoch"), parent
        elif record.direction == "ap_to_cpu" and isinstance(nodes := header.get("nodes"), list):
            for node in nodes:
                if type(node) is int and node in self._places:
                    epoch, parent = self._places[node]
                    if epoch == header.get("epoch"):
                        self._used.add((parent, node))

    def by_parent(self) -> dict[int, list[int]]:
        """Return the children at the far ends of those links, as far as the file has been read."""
        children = defaultdict(list)
        for parent, child in sorted(self._used - self._recorded):
            children[parent].append(child)
        return dict(children)


class Selection:
    """The records that pass, in order of time. Reading stops quietly at a cut or at damage.

    Afterwards `shown` counts them, `has_more` tells whether the limit stopped it, and `damage`
    holds the error to raise once what could be read is on show.
    """

    def __init__(self, path: Path, filters: Filters, limit: int | None) -> None:
        read_start(path, "capture", count=0, limit_bytes=sys.maxsize)
        try:
            self.capture = read_capture(path)
        except CaptureError as error:
            raise InputError(f"{error}. Give a file written by `cellfree run --capture`.") from None
        self._filters = filters
        self._limit = limit
        self._start_s = 0.0
        self._equipped: set[int | None] = set()
        self._asked: set[int | None] = set()
        self.missing_links = MissingLinks()
        self._blocks_reached = 0
        self.shown = 0
        self.has_more = False
        self.damage: InputError | None = None
        if others := [name for name in filters.types if name not in KINDS]:
            kinds = dict.fromkeys([*KINDS, *map(kind_of, self._read())])
            for name in (name for name in others if name not in kinds):
                raise InputError(f"--type {name!r} is no message type. Use {', '.join(kinds)}.")

    def __iter__(self) -> Iterator[Record]:
        self._blocks_reached = 0
        for record in _in_order_of_time(self._read()):
            if record.direction == "cpu_to_ap" and is_data(kind_of(record)):
                self._blocks_reached = max(self._blocks_reached, blocks_of(record).stop)
            if not self._filters.admit(record):
                continue
            if self.shown == self._limit:
                self.has_more = True
                return
            self.shown += 1
            yield record

    def _read(self) -> Iterator[Record]:
        try:
            for record in self.capture:
                if record.index == 0:
                    self._start_s = record.time_s
                if record.type == EqualizerUpdate.type:
                    self._equipped.add(record.ap)
                elif record.type == ReportRequest.type:
                    self._asked.add(record.ap)
                self.missing_links.note(record)
                yield record
        except (CaptureError, OSError) as error:
            reason = error if isinstance(error, CaptureError) else f"{self.capture.path}: {error}"
            self.damage = InputError(
                f"{reason}. Only the messages before it were read. Copy or record the file again."
            )

    def is_hub(self, node: int | None) -> bool:
        """Tell whether a node is a hub, from the records read so far.

        No message says so, but only a hub enters an epoch without being asked for a report.
        """
        return node in self._equipped and node not in self._asked

    def name(self, node: int | None) -> str:
        """Return "AP 3" or "hub 40", as far as the records read so far tell."""
        return "AP ?" if node is None else f"{'hub' if self.is_hub(node) else 'AP'} {node}"

    def omissions(self) -> list[str]:
        """Say which links carried batches and have no record, whatever the filters."""
        return [
            f"the capture lacks the links from {self.name(parent)} to "
            f"{', '.join(map(self.name, children))}. One end must be the testbed's own node."
            for parent, children in self.missing_links.by_parent().items()
        ]

    @property
    def is_simulated(self) -> bool:
        """Whether the capture began as a simulation's clock does. Its first record must be read."""
        return 0 <= self._start_s - START_UNIX_TIME < _DAY_S

    def elapsed_s(self, record: Record) -> float:
        """Return the time since the capture's first record, whether or not that one passed."""
        return record.time_s - self._start_s

    def emulated_block(self, record: Record) -> int:
        """Return the block at whose start the record just yielded stands, whatever the filters.

        A batch's messages stand at its first block. Any other message takes no emulated time, and
        stands at the end of the furthest batch so far. So does an answer for blocks beyond that.
        """
        blocks = blocks_of(record)
        if is_data(kind_of(record)) and blocks and 0 <= blocks.start < self._blocks_reached:
            return blocks.start
        return self._blocks_reached

    def ending(self) -> str:
        """Return why reading stopped: "end", "limit", "cut" or "damage"."""
        causes = {"damage": self.damage, "limit": self.has_more, "cut": self.capture.truncated}
        return next((name for name, holds in causes.items() if holds), "end")

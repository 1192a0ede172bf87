"""Messages that a delay holds back, and those that queue behind them."""

import math
from collections import deque
from typing import Generic, TypeVar

from protocol.meter import Way

Item = TypeVar("Item")


class DelayQueues(Generic[Item]):
    """A queue for each connection and direction. Nothing leaves a queue out of its turn."""

    def __init__(self) -> None:
        self._queues: dict[tuple[bytes, Way], deque[tuple[float, Item]]] = {}

    def __bool__(self) -> bool:
        return bool(self._queues)

    def holds(self, peer: bytes, way: Way) -> bool:
        return (peer, way) in self._queues

    def add(self, peer: bytes, way: Way, item: Item, due_at: float = -math.inf) -> None:
        """Hold an item until this time, and until those before it have left."""
        self._queues.setdefault((peer, way), deque()).append((due_at, item))

    def next_due_at(self) -> float:
        """Return the time at which the next item may leave, or infinity."""
        return min((queue[0][0] for queue in self._queues.values()), default=math.inf)

    def make_all_due(self) -> None:
        for key, queue in self._queues.items():
            self._queues[key] = deque((-math.inf, item) for _, item in queue)

    def take_due(self, way: Way, now: float) -> list[Item]:
        """Remove the items of one direction whose time and turn have come."""
        due = []
        for key in [key for key in self._queues if key[1] == way]:
            queue = self._queues[key]
            while queue and queue[0][0] <= now:
                due.append(queue.popleft()[1])
            if not queue:
                del self._queues[key]
        return due

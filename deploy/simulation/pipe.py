"""One direction of one connection, as ZeroMQ and the kernel make it.

A message lies in the sender's queue, then in the kernel's buffer, then in the receiver's queue. It
keeps its place in line, and is lost only when one end closes.
"""

from collections import deque
from collections.abc import Callable
from itertools import islice
from typing import NamedTuple

from deploy.simulation.scheduler import Scheduler, Task
from deploy.simulation.timing import Pace
from protocol.codec import Frames

_KERNEL_BYTES = 212_992  # Linux's default for a socket.
_BYTES_FOR_A_WRITE = 768  # What it adds to the size of each.


class _Parcel(NamedTuple):
    frames: Frames
    leaves_at: float
    arrives_at: float


class Pipe:
    """Carries messages to `receiver`, which keeps `receiver_limit` unread ones, or with 0 any.

    `peer` names the connection. `on_readable` is called when an empty pipe gets a message to read.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        pace: Pace,
        peer: bytes,
        receiver: Task,
        receiver_limit: int,
        on_readable: Callable[["Pipe"], None],
    ) -> None:
        self._scheduler = scheduler
        self._pace = pace
        self.peer = peer
        self._receiver = receiver
        self._receiver_limit = receiver_limit
        self._on_readable = on_readable
        self._unread: deque[_Parcel] = deque()
        self.arrived = 0
        """How many of the unread messages can be read now."""
        self._last_arrival = 0.0
        self._is_read = True

    def __len__(self) -> int:
        return len(self._unread)

    def is_full(self, sender_limit: int) -> bool:
        """Return whether a sender's queue of this length, 0 for any, has no room."""
        return 0 < sender_limit <= len(self._unread) and self._count_without_room() >= sender_limit

    def send(self, frames: Frames) -> None:
        """Put a message on its way. If the receiver has closed, it vanishes."""
        if self._is_read:
            now = self._scheduler.now
            arrives_at = self._next_arrival()
            leaves_at = now + self._pace.part_of(arrives_at - now)
            self._unread.append(_Parcel(frames, leaves_at, arrives_at))
            self._scheduler.at(arrives_at, self._arrive)

    def _next_arrival(self) -> float:
        transit_s = self._pace.hold_up_s() or self._pace.usual_s()
        self._last_arrival = max(self._last_arrival, self._scheduler.now + transit_s)
        return self._last_arrival

    def _arrive(self) -> None:
        if self.arrived < len(self._unread):  # Otherwise a close has taken the message.
            self.arrived += 1
            if self.arrived == 1:
                self._on_readable(self)

    def read(self) -> Frames:
        self.arrived -= 1
        return self._unread.popleft().frames

    def close_at_the_sender(self, linger_s: float, on_noticed: Callable[[], None]) -> None:
        """Lose what does not leave in time. The receiver learns of the close after the rest."""
        self._take_unsent(self._scheduler.now + linger_s)
        self._scheduler.at(self._next_arrival(), on_noticed)

    def close_at_the_receiver(self) -> list[Frames]:
        """Lose what has left the sender, and return what has not."""
        unsent = self._take_unsent(self._scheduler.now)
        self._unread.clear()
        self.arrived = 0
        self._is_read = False
        return unsent

    def _take_unsent(self, time_s: float) -> list[Frames]:
        with_room = len(self._unread) - self._count_without_room()
        unsent = []
        while self._unread and (
            len(self._unread) > with_room or self._unread[-1].leaves_at > time_s
        ):
            unsent.append(self._unread.pop().frames)
        self.arrived = min(self.arrived, len(self._unread))
        return unsent[::-1]

    def _count_without_room(self) -> int:
        """Count the messages that neither the receiver's queue nor the kernel takes."""
        taken = sum(parcel.arrives_at <= self._receiver.frozen_at for parcel in self._unread)
        taken = min(taken, self._receiver_limit or taken)
        room = _KERNEL_BYTES
        for parcel in islice(self._unread, taken, None):
            if room <= 0:
                break
            room -= _BYTES_FOR_A_WRITE + sum(map(len, parcel.frames))
            taken += 1
        return len(self._unread) - taken

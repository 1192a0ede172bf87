"""ROUTER and DEALER sockets in virtual time. They do what ours do on ZeroMQ."""

import errno
from collections import deque
from collections.abc import Collection, Iterator
from typing import Literal, Protocol

from deploy.simulation.pipe import Pipe
from deploy.simulation.scheduler import Scheduler, Task
from deploy.simulation.timing import Pace, Timing
from protocol.codec import Frames
from protocol.errors import ProtocolError
from protocol.transport import endpoints
from protocol.transport.sockets import Limits, SendStatus

Verb = Literal["sent", "read"]


class Owner(Protocol):
    """What a socket needs of the process that has opened it."""

    task: Task
    scheduler: Scheduler
    timing: Timing
    bound: dict[str, "SimulatedRouter"]
    """Every process's bound sockets, by endpoint."""

    def wait_for(self, sockets: Collection["SimulatedSocket"], timeout_s: float) -> None:
        """Return when one of these has a message, or time is up."""

    def before_sending(self) -> None:
        """Let any time pass that the process is held up for."""

    def after_message(self, socket: "SimulatedSocket", verb: Verb, frames: Frames) -> None:
        """Tell whoever watches, and let the time pass that the process then takes."""


class SimulatedSocket:
    """What both kinds share: the pipes on which messages have arrived."""

    def __init__(self, owner: Owner, endpoint: str, limits: Limits) -> None:
        self.owner = owner
        self.endpoint = endpoint
        self.limits = limits
        self.is_closed = False
        self._readable: deque[Pipe] = deque()

    @property
    def has_message(self) -> bool:
        while self._readable and not self._readable[0].arrived:
            self._readable.popleft()
        return bool(self._readable)

    def pipe_to_here(self, peer: bytes, pace: Pace) -> Pipe:
        owner = self.owner
        limit = self.limits.queue_messages
        return Pipe(owner.scheduler, pace, peer, owner.task, limit, self._take_note_of)

    def _take_note_of(self, pipe: Pipe) -> None:
        if not self.is_closed:
            self._readable.append(pipe)
            self.owner.task.notify()

    def _await_message(self, timeout_s: float) -> bool:
        if timeout_s:
            self.owner.wait_for([self], timeout_s)
        return self.has_message

    def close(self, linger_s: float = 0) -> None:
        self.is_closed = True
        self._readable.clear()


def _copied(frames: Frames) -> Frames:
    """Sender and receiver share no memory, as between processes."""
    return [memoryview(bytearray(frame)) for frame in frames]


class _Connection:
    """The two pipes between a dealer and a router."""

    def __init__(self, dealer: "SimulatedDealer", router: "SimulatedRouter", peer: bytes) -> None:
        self.dealer = dealer
        self.router = router
        self.peer = peer
        self.up = router.pipe_to_here(peer, dealer.pace_up)
        self.down = dealer.pipe_to_here(peer, dealer.pace_down)

    def close_at_the_dealer(self, linger_s: float) -> None:
        self.down.close_at_the_receiver()
        self.up.close_at_the_sender(linger_s, lambda: self.router.forget(self))

    def close_at_the_router(self, linger_s: float) -> None:
        unsent = self.up.close_at_the_receiver()
        self.down.close_at_the_sender(linger_s, lambda: self.dealer.forget(self, unsent))


class SimulatedRouter(SimulatedSocket):
    """Implements `RouterSocket`. It reads from its connections in turn."""

    def __init__(self, owner: Owner, endpoint: str, limits: Limits) -> None:
        if endpoint in owner.bound:
            raise endpoints.bind_error(endpoint, errno.EADDRINUSE)
        super().__init__(owner, endpoint, limits)
        owner.bound[endpoint] = self
        self._connections: dict[bytes, _Connection] = {}
        self._accepted = 0

    def accept(self, dealer: "SimulatedDealer") -> _Connection:
        self._accepted += 1
        peer = self._accepted.to_bytes(5)
        self._connections[peer] = _Connection(dealer, self, peer)
        return self._connections[peer]

    def forget(self, connection: _Connection) -> None:
        """Learn that a peer has closed. What it sent before can still be read."""
        self._connections.pop(connection.peer, None)

    @property
    def longest_queue(self) -> int:
        """The most messages that are unread in one direction of one connection."""
        return max((max(len(c.up), len(c.down)) for c in self._connections.values()), default=0)

    def send(self, peer: bytes, frames: Frames) -> SendStatus:
        self.owner.before_sending()
        connection = self._connections.get(peer)
        if connection is None:
            return "gone"
        if connection.down.is_full(self.limits.queue_messages):
            return "full"
        connection.down.send(_copied(frames))
        self.owner.after_message(self, "sent", frames)
        return "sent"

    def receive(self, timeout_s: float = 0) -> tuple[bytes, Frames] | None:
        if not self._await_message(timeout_s):
            return None
        pipe = self._readable.popleft()
        frames = pipe.read()
        if pipe.arrived:
            self._readable.append(pipe)
        self.owner.after_message(self, "read", frames)
        return pipe.peer, frames

    def admit(self, keys: Collection[str]) -> None:
        """There are no keys."""

    def refusals(self) -> Iterator[ProtocolError]:
        return iter(())

    def close(self, linger_s: float = 0) -> None:
        if not self.is_closed:
            super().close()
            del self.owner.bound[self.endpoint]
            while self._connections:
                self._connections.popitem()[1].close_at_the_router(linger_s)


class SimulatedDealer(SimulatedSocket):
    """Implements `DealerSocket`. While it has no connection, its messages wait for the next."""

    def __init__(self, owner: Owner, endpoint: str, limits: Limits, name: str) -> None:
        super().__init__(owner, endpoint, limits)
        self.pace_up = owner.timing.of_link(f"from {name}")
        self.pace_down = owner.timing.of_link(f"to {name}")
        self._connection: _Connection | None = None
        self._waiting: list[Frames] = []
        self._lingers_until = 0.0
        owner.scheduler.after(self.pace_up.usual_s(), self._dial)

    def _dial(self) -> None:
        scheduler = self.owner.scheduler
        linger_s = self._lingers_until - scheduler.now
        if self.is_closed and not (self._waiting and linger_s > 0):
            return
        router = self.owner.bound.get(self.endpoint)
        if router is None or router.owner.task.is_frozen or self.owner.task.is_frozen:
            scheduler.after(self.pace_up.redial_s(), self._dial)
            return
        self._connection = router.accept(self)
        for frames in self._waiting:
            self._connection.up.send(frames)
        self._waiting = []
        if self.is_closed:
            self._hang_up(linger_s)

    def forget(self, connection: _Connection, unsent: list[Frames]) -> None:
        """Learn that the router has closed. What it sent before can still be read."""
        if connection is self._connection:
            self._connection = None
            self._waiting = unsent
            self.owner.scheduler.after(self.pace_up.redial_s(), self._dial)

    def send(self, frames: Frames) -> bool:
        self.owner.before_sending()
        if self.is_closed:
            return False
        if self._is_full():
            self._start_anew()
            return False
        if self._connection is None:
            self._waiting.append(_copied(frames))
        else:
            self._connection.up.send(_copied(frames))
        self.owner.after_message(self, "sent", frames)
        return True

    def _is_full(self) -> bool:
        limit = self.limits.queue_messages
        if self._connection is None:
            return 0 < limit <= len(self._waiting)
        return self._connection.up.is_full(limit)

    def _start_anew(self) -> None:
        self._waiting = []
        self._readable.clear()
        if self._connection is not None:
            self._hang_up(linger_s=0)
            self.owner.scheduler.after(self.pace_up.usual_s(), self._dial)

    def _hang_up(self, linger_s: float) -> None:
        if self._connection is not None:
            self._connection.close_at_the_dealer(linger_s)
            self._connection = None

    def receive(self, timeout_s: float = 0) -> Frames | None:
        if not self._await_message(timeout_s):
            return None
        pipe = self._readable[0]
        frames = pipe.read()
        if not pipe.arrived:
            self._readable.popleft()
        self.owner.after_message(self, "read", frames)
        return frames

    def handshake_trouble(self) -> None:
        """There are no keys."""

    def close(self, linger_s: float = 0) -> None:
        if not self.is_closed:
            super().close()
            self._lingers_until = self.owner.scheduler.now + linger_s
            self._hang_up(linger_s)

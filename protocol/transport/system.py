"""All that a node or the emulator takes from the world around it: sockets, a clock and a log.

`OperatingSystem` supplies the real ones, and `deploy.simulation` simulated ones. No code that runs
on a `System` can tell which it has.
"""

from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager
from typing import Any, Literal, Protocol

from protocol.codec import Frames
from protocol.errors import ProtocolError
from protocol.transport.keys import Credentials
from protocol.transport.sockets import Limits, SendStatus


class Socket(Protocol):
    """What both kinds of socket have. A send never blocks."""

    endpoint: str

    @property
    def has_message(self) -> bool:
        """Whether a receive would return a message at once."""

    def close(self, linger_s: float = 0) -> None:
        """Close, giving queued messages this long to leave."""


class RouterSocket(Socket, Protocol):
    """A bound socket. A peer is one connection: it never names itself."""

    def send(self, peer: bytes, frames: Frames) -> SendStatus:
        """Queue a message, or say why not."""

    def receive(self, timeout_s: float = 0) -> tuple[bytes, Frames] | None:
        """Return the next peer and message, or None if none comes in time."""

    def admit(self, keys: Collection[str]) -> None:
        """With CURVE, let these public keys alone connect from now on."""

    def refusals(self) -> Iterator[ProtocolError]:
        """Yield the connections that were refused for their key since the last call."""


class DealerSocket(Socket, Protocol):
    """A socket that connects, before or after its peer binds, and keeps reconnecting."""

    def send(self, frames: Frames) -> bool:
        """Queue a message. Return False if that is impossible, and start a new connection."""

    def receive(self, timeout_s: float = 0) -> Frames | None:
        """Return the next message, or None if none comes in time."""

    def handshake_trouble(self) -> Literal["refused", "mismatch"] | None:
        """Return how the latest failed handshake since the last call went wrong, if watching."""


class Beacon(Protocol):
    """Gives signs of life while its owner computes. The owner holds `lock` to use the socket."""

    @property
    def lock(self) -> AbstractContextManager[Any]: ...

    def reschedule(self) -> None:
        """Take up a changed interval at once."""

    def stop(self) -> None:
        """Give no more signs."""


class Clock(Protocol):
    def now(self) -> float:
        """Return seconds from an arbitrary start. They never go back."""

    def unix_time(self) -> float:
        """Return the time of day, for a capture."""


class System(Clock, Protocol):
    """One process's view of the world."""

    @property
    def pid(self) -> int: ...

    def random_bytes(self, count: int) -> bytes:
        """Return bytes that differ from one start of a node to the next."""

    def log(self, node: str, text: str) -> None:
        """Add a line to this process's log."""

    def router(self, endpoint: str, limits: Limits, keys: Credentials | None) -> RouterSocket:
        """Bind a socket."""

    def dealer(
        self,
        endpoint: str,
        limits: Limits,
        keys: Credentials | None,
        *,
        watch_handshakes: bool = False,
    ) -> DealerSocket:
        """Connect a socket."""

    def readable(self, sockets: Collection[Socket], timeout_s: float) -> Collection[Socket]:
        """Return those of this system's sockets that have a message, once one has or time is up."""

    def beacon(self, beat: Callable[[], object], interval_s: Callable[[], float]) -> Beacon:
        """Have `beat` called once an interval while this process computes."""

    def close(self) -> None:
        """Wait until the closed sockets have sent what they may. All must have been closed."""

"""ROUTER and DEALER sockets that never block on a send and never linger on exit."""

import errno
import os
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Literal

import zmq
import zmq.utils.garbage  # Or each forked node would load its own, at its first large send.

from protocol.codec import MAX_MESSAGE_BYTES, Frames
from protocol.errors import EndpointError, ProtocolError, RunError
from protocol.shortages import explained
from protocol.transport import endpoints
from protocol.transport.admission import Admission
from protocol.transport.keys import Credentials

_NOW = int(zmq.NOBLOCK)
_MORE = int(zmq.NOBLOCK | zmq.SNDMORE)
_MAX_SOCKETS = 16
_ZERO_COPY_BYTES = 2**20  # Below this, a copy is cheaper than the thread that frees the buffer.

SendStatus = Literal["sent", "gone", "full"]


@dataclass(frozen=True)
class Limits:
    """The largest frame, and the longest queue for each peer and way (0: bounded by credit)."""

    frame_bytes: int
    queue_messages: int


FRONTHAUL_LIMITS = Limits(frame_bytes=MAX_MESSAGE_BYTES, queue_messages=64)


def new_context(sockets: int = _MAX_SOCKETS) -> zmq.Context[zmq.Socket[bytes]]:
    """Return a context for one process's sockets."""
    context: zmq.Context[zmq.Socket[bytes]] = zmq.Context()
    context.set(zmq.MAX_SOCKETS, sockets)
    return context


def _require_a_descriptor() -> None:
    """Without one, ZeroMQ neither dials nor accepts, and all that shows of it is silence."""
    try:
        os.close(os.open(os.devnull, os.O_RDONLY))
    except OSError as error:
        if error.errno in (errno.EMFILE, errno.ENFILE):
            raise RunError(explained(f"cannot open a connection: {error.strerror}")) from None


class _Socket:
    socket: zmq.Socket[bytes]

    def __init__(
        self, context: zmq.Context[zmq.Socket[bytes]], limits: Limits, keys: Credentials | None
    ) -> None:
        self._context = context
        self._limits = limits
        self._keys = keys

    def _open(self, kind: int, endpoint: str) -> None:
        self.socket = self._context.socket(kind)
        self._timeout_s = 0.0
        self.socket.linger = 0
        self.socket.maxmsgsize = self._limits.frame_bytes
        self.socket.sndhwm = self.socket.rcvhwm = self._limits.queue_messages
        self.socket.ipv6 = "[" in endpoint
        if self._keys:
            self.socket.curve_secretkey = self._keys.secret.encode()
            self.socket.curve_publickey = self._keys.public.encode()

    @property
    def has_message(self) -> bool:
        """Whether a receive would return a message at once."""
        return bool(self.socket.poll(0))

    def _send(self, frames: Frames) -> None:
        for count, frame in enumerate(frames, 1):
            flags = _MORE if count < len(frames) else _NOW
            self.socket.send(frame, flags, copy=len(frame) < _ZERO_COPY_BYTES)

    def _receive(self, timeout_s: float) -> list[memoryview] | None:
        # A receive with a timeout needs fewer system calls than a poll and then a receive.
        if timeout_s and timeout_s != self._timeout_s:
            self._timeout_s = timeout_s
            self.socket.rcvtimeo = int(timeout_s * 1000) + 1
        try:
            frame = self.socket.recv(0 if timeout_s else _NOW, copy=False)
        except zmq.Again:
            _require_a_descriptor()
            return None
        frames = [frame.buffer]
        while frame.more:
            frame = self.socket.recv(_NOW, copy=False)
            frames.append(frame.buffer)
        return frames

    def close(self, linger_s: float = 0) -> None:
        """Close, giving queued messages this long to leave."""
        self.socket.close(int(linger_s * 1000))


class Router(_Socket):
    """A bound socket. A peer is one connection: it never names itself.

    A context has one `admission`, so a socket that follows another takes over that one's.
    """

    def __init__(
        self,
        context: zmq.Context[zmq.Socket[bytes]],
        endpoint: str,
        limits: Limits,
        keys: Credentials | None = None,
        admission: Admission | None = None,
    ) -> None:
        super().__init__(context, limits, keys)
        endpoints.require_free(endpoint)
        self._admission = keys and (admission or Admission(context, keys.peers))
        self._open(zmq.ROUTER, endpoint)
        self.socket.router_mandatory = True
        self.socket.backlog = 4096
        if keys:
            self.socket.curve_server = True
        parsed = endpoints.parse(endpoint)
        try:
            self.socket.bind(str(parsed) if isinstance(parsed, endpoints.TcpEndpoint) else endpoint)
        except zmq.ZMQError as error:
            self.close()
            raise endpoints.bind_error(endpoint, error.errno) from None
        self.endpoint: str = self.socket.getsockopt_string(zmq.LAST_ENDPOINT)

    def send(self, peer: bytes, frames: Frames) -> SendStatus:
        """Queue a message, or say why not."""
        try:
            self._send([peer, *frames])
        except zmq.Again:
            return "full"
        except zmq.ZMQError as error:
            if error.errno != errno.EHOSTUNREACH:
                raise
            return "gone"
        return "sent"

    def receive(self, timeout_s: float = 0) -> tuple[bytes, Frames] | None:
        """Return the next peer and message, or None if none comes in time."""
        frames = self._receive(timeout_s)
        return None if frames is None else (bytes(frames[0]), frames[1:])

    def admit(self, keys: Collection[str]) -> None:
        """With CURVE, let these public keys alone connect from now on."""
        if self._admission:
            self._admission.keys = keys

    def refusals(self) -> Iterator[ProtocolError]:
        """Yield the connections that were refused for their key since the last call."""
        while self._admission and (refused := self._admission.refused):
            yield ProtocolError("key_refused", f"the key {refused.popleft()} is not allowed")


class Dealer(_Socket):
    """A socket that connects, before or after its peer binds, and keeps reconnecting."""

    def __init__(
        self,
        context: zmq.Context[zmq.Socket[bytes]],
        endpoint: str,
        limits: Limits,
        keys: Credentials | None = None,
        *,
        watch_handshakes: bool = False,
    ) -> None:
        super().__init__(context, limits, keys)
        self.endpoint = endpoint
        self._watch = watch_handshakes
        self._monitor: zmq.Socket[bytes] | None = None
        self._connect()

    def _connect(self) -> None:
        self._open(zmq.DEALER, self.endpoint)
        if self._keys:
            self.socket.curve_serverkey = self._keys.peers[0].encode()
        if self._watch:
            self._monitor = self.socket.get_monitor_socket(
                sum(_HANDSHAKE_TROUBLE), f"inproc://monitor-{id(self.socket)}-{self.socket.FD}"
            )
        try:
            self.socket.connect(self.endpoint)
        except zmq.ZMQError as error:
            raise EndpointError(
                f"cannot connect to {self.endpoint}: {error.strerror}. Give the CPU's address."
            ) from None

    def send(self, frames: Frames) -> bool:
        """Queue a message. Return False if that is impossible, and start a new connection."""
        try:
            self._send(frames)
        except zmq.Again:
            # libzmq never redials after a protocol error, and a full queue holds only stale news.
            self.close()
            self._connect()
            return False
        return True

    def receive(self, timeout_s: float = 0) -> Frames | None:
        """Return the next message, or None if none comes in time."""
        return self._receive(timeout_s)

    def handshake_trouble(self) -> Literal["refused", "mismatch"] | None:
        """Return how the latest failed handshake since the last call went wrong, if watching."""
        trouble = None
        while self._monitor is not None and self._monitor.poll(0):
            event = int.from_bytes(self._monitor.recv_multipart()[0][:2], "little")
            trouble = _HANDSHAKE_TROUBLE[event]
        return trouble

    def close(self, linger_s: float = 0) -> None:
        if self._monitor is not None:
            self.socket.disable_monitor()
            self._monitor.close(0)
        super().close(linger_s)


class Selector:
    """Waits on sockets that seldom change. Listing a hundred anew costs more than the wait."""

    def __init__(self) -> None:
        self._owners: dict[zmq.Socket[bytes], Router | Dealer] = {}
        self._poller = zmq.Poller()

    def readable(
        self, sockets: Collection[Router | Dealer], timeout_s: float
    ) -> set[Router | Dealer]:
        """Return those that have a message, once one has or the time is up."""
        owners = {owner.socket: owner for owner in sockets}
        if owners != self._owners:
            self._owners = owners
            self._poller = zmq.Poller()
            for socket in owners:
                self._poller.register(socket, zmq.POLLIN)
        if not (ready := self._poller.poll(int(timeout_s * 1000) + 1 if timeout_s else 0)):
            _require_a_descriptor()
        return {owners[socket] for socket, _ in ready}


_HANDSHAKE_TROUBLE: dict[int, Literal["refused", "mismatch"]] = {
    zmq.EVENT_HANDSHAKE_FAILED_AUTH: "refused",
    zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL: "mismatch",
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL: "mismatch",
}

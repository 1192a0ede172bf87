"""The real `System`: ZeroMQ's sockets, the machine's clocks, and standard error."""

import os
import sys
import time
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import cast

import zmq

from protocol.transport.admission import Admission
from protocol.transport.beacon import ThreadBeacon
from protocol.transport.keys import Credentials
from protocol.transport.sockets import Dealer, Limits, Router, Selector, new_context
from protocol.transport.system import Socket

_MOST_SOCKETS = 1040
"""Enough for a relay with 1024 children."""


class OperatingSystem:
    """Implements `System` for a real process. It opens nothing before its first socket."""

    def __init__(self, most_sockets: int = _MOST_SOCKETS) -> None:
        self._most_sockets = most_sockets
        self._context: zmq.Context[zmq.Socket[bytes]] | None = None
        self._admission: Admission | None = None
        self._selector = Selector()

    @property
    def context(self) -> zmq.Context[zmq.Socket[bytes]]:
        """The context of all its sockets."""
        if self._context is None:
            self._context = new_context(self._most_sockets)
        return self._context

    @property
    def pid(self) -> int:
        return os.getpid()

    def now(self) -> float:
        return time.monotonic()

    def unix_time(self) -> float:
        return time.time()

    def random_bytes(self, count: int) -> bytes:
        return os.urandom(count)

    def log(self, node: str, text: str) -> None:
        """Write a line on standard error, which the emulator sends to the node's file."""
        with suppress(OSError):  # A full disk is no reason to stop serving.
            print(f"{time.strftime('%H:%M:%S')} {node}: {text}", file=sys.stderr, flush=True)

    def router(self, endpoint: str, limits: Limits, keys: Credentials | None) -> Router:
        """A context has one list of keys, so a socket that follows another takes over its list."""
        if keys is not None and self._admission is None:
            self._admission = Admission(self.context, keys.peers)
        return Router(self.context, endpoint, limits, keys, self._admission)

    def dealer(
        self,
        endpoint: str,
        limits: Limits,
        keys: Credentials | None,
        *,
        watch_handshakes: bool = False,
    ) -> Dealer:
        return Dealer(self.context, endpoint, limits, keys, watch_handshakes=watch_handshakes)

    def readable(self, sockets: Collection[Socket], timeout_s: float) -> Collection[Socket]:
        return self._selector.readable(cast(Collection[Router | Dealer], sockets), timeout_s)

    def beacon(self, beat: Callable[[], object], interval_s: Callable[[], float]) -> ThreadBeacon:
        return ThreadBeacon(beat, interval_s)

    def close(self) -> None:
        if self._context is not None:
            self._context.term()
            self._context = None

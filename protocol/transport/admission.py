"""Which CURVE keys may connect, decided as ZeroMQ's RFC 27 (ZAP) asks.

pyzmq's own authenticator runs an asyncio loop, which on Windows cannot watch a socket, and gives
its thread only ten seconds to start.
"""

import threading
from collections.abc import Callable, Collection
from contextlib import suppress

import zmq
from zmq.utils import z85


def admit_only(
    context: zmq.Context[zmq.Socket[bytes]],
    keys: Collection[str],
    on_refused: Callable[[str], None],
) -> None:
    """Check each handshake until the context ends. Without this, CURVE lets anyone in."""
    handler = context.socket(zmq.REP)
    handler.linger = 0
    handler.bind("inproc://zeromq.zap.01")

    def serve() -> None:
        with handler, suppress(zmq.ContextTerminated):
            while True:
                version, request, *_, binary_key = handler.recv_multipart()
                key = z85.encode(binary_key).decode()
                if key not in keys:
                    on_refused(key)
                status = b"200" if key in keys else b"400"
                handler.send_multipart([version, request, status, b"", b"", b""])

    threading.Thread(target=serve, daemon=True).start()

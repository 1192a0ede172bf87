"""Which CURVE keys may connect, decided as ZeroMQ's RFC 27 (ZAP) asks.

pyzmq's own authenticator runs an asyncio loop, which on Windows cannot watch a socket, and gives
its thread only ten seconds to start.
"""

import threading
from collections import deque
from collections.abc import Collection
from contextlib import suppress

import zmq
from zmq.utils import z85


class Admission:
    """Checks each handshake until the context ends. Without this, CURVE lets anyone in."""

    def __init__(self, context: zmq.Context[zmq.Socket[bytes]], keys: Collection[str]) -> None:
        self.keys = keys
        self.refused: deque[str] = deque(maxlen=1000)
        self._handler = context.socket(zmq.REP)
        self._handler.linger = 0
        self._handler.bind("inproc://zeromq.zap.01")
        try:
            threading.Thread(target=self._serve, daemon=True).start()
        except RuntimeError:
            self._handler.close()  # Or ending the context would wait for ever.
            raise

    def _serve(self) -> None:
        with self._handler as handler, suppress(zmq.ContextTerminated):
            while True:
                version, request, *_, binary_key = handler.recv_multipart()
                key = z85.encode(binary_key).decode()
                if not (is_allowed := key in self.keys):
                    self.refused.append(key)
                status = b"200" if is_allowed else b"400"
                handler.send_multipart([version, request, status, b"", b"", b""])

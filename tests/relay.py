"""Links on loopback: one that counts its bytes, and a slow one."""

import asyncio
import selectors
import socket
import threading
import time
from contextlib import closing, contextmanager, suppress


class CountingRelay(threading.Thread):
    """Forwards loopback TCP connections, and counts the bytes each way."""

    def __init__(self, target_port):
        super().__init__(daemon=True)
        self.listener = socket.create_server(("127.0.0.1", 0))
        self.port = self.listener.getsockname()[1]
        self._target_port = target_port
        self.bytes = {"ap_to_cpu": 0, "cpu_to_ap": 0}
        self.finished = threading.Event()

    def run(self):
        with selectors.DefaultSelector() as selector, self.listener:
            selector.register(self.listener, selectors.EVENT_READ)
            while (ready := selector.select(0.05)) or not self.finished.is_set():
                for key, _ in ready:
                    if key.fileobj is self.listener:
                        self._connect(selector)
                    else:
                        self._forward(selector, key.fileobj, *key.data)

    def _connect(self, selector):
        ap = self.listener.accept()[0]
        cpu = socket.create_connection(("127.0.0.1", self._target_port))
        selector.register(ap, selectors.EVENT_READ, (cpu, "ap_to_cpu"))
        selector.register(cpu, selectors.EVENT_READ, (ap, "cpu_to_ap"))

    def _forward(self, selector, source, sink, way):
        try:
            data = source.recv(2**20)
            self.bytes[way] += len(data)
            sink.sendall(data)
        except OSError:
            data = b""
        if not data:
            selector.unregister(source)
            source.close()


@contextmanager
def slow_link(address, round_trip_s):
    """Yield an address that leads to this one, with every byte delayed."""
    host, port = address.removeprefix("tcp://").split(":")

    async def carry(reader, writer):
        chunks = asyncio.Queue()

        async def take_in():
            with suppress(OSError):
                while chunk := await reader.read(2**16):
                    chunks.put_nowait((time.monotonic() + round_trip_s / 2, chunk))
            chunks.put_nowait(None)

        async def hand_on():
            with closing(writer):
                while item := await chunks.get():
                    await asyncio.sleep(item[0] - time.monotonic())
                    writer.write(item[1])

        await asyncio.gather(take_in(), hand_on())

    async def relay(near_reader, near_writer):
        with suppress(OSError, asyncio.CancelledError), closing(near_writer):
            far_reader, far_writer = await asyncio.open_connection(host, port)
            await asyncio.gather(carry(near_reader, far_writer), carry(far_reader, near_writer))

    with asyncio.Runner(loop_factory=asyncio.new_event_loop) as runner:
        loop = runner.get_loop()
        with closing(runner.run(asyncio.start_server(relay, "127.0.0.1", 0))) as server:
            thread = threading.Thread(target=loop.run_forever)
            thread.start()
            try:
                yield f"tcp://127.0.0.1:{server.sockets[0].getsockname()[1]}"
            finally:
                loop.call_soon_threadsafe(loop.stop)
                thread.join()

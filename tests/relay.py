"""A slow link on loopback."""

import asyncio
import threading
import time
from contextlib import closing, contextmanager, suppress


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

"""A Dask client that waits long for its scheduler, but never for ever. It needs `distributed`."""

# mypy: allow-untyped-calls

import asyncio
from collections.abc import Awaitable, Callable
from concurrent.futures import CancelledError, Future, wait
from contextlib import suppress
from typing import Any

from distributed import Client, rpc
from distributed.comm.core import CommClosedError

from deploy.errors import RunError

CONNECT_TIMEOUT_S = 5.0
GREETING_TIMEOUT_S = 30.0
_CLOSE_TIMEOUT_S = 5.0
_POLL_S = 0.25


class WatchedClient(Client):
    """Each blocking call raises RunError if the scheduler is lost, or does not answer in time.

    So a blocking call must be a short question. What takes as long as it takes goes to `begin`.
    """

    patience_s = 60.0

    def __init__(self, address: str) -> None:
        self.address = address
        super().__init__(address, timeout=self.patience_s, set_as_default=False)

    async def _start(self, *arguments: Any, **options: Any) -> Any:
        # A Client waits for ever on a listener that says nothing, and fails badly on a worker.
        node = rpc(self.address, timeout=CONNECT_TIMEOUT_S, connection_args=self.connection_args)
        try:
            async with asyncio.timeout(GREETING_TIMEOUT_S), node:
                if (await node.identity())["type"] != "Scheduler":
                    raise ConnectionError
            return await asyncio.wait_for(super()._start(*arguments, **options), self.patience_s)
        except Exception:
            self.status = "closed"
            raise

    def begin(
        self, function: Callable[..., Awaitable[Any]], *arguments: Any, **options: Any
    ) -> Future[Any]:
        """Call a coroutine function, or a method of this client, with no wait and no deadline."""

        async def call() -> Any:
            return await function(*arguments, **options)

        loop: Any = self.loop
        return asyncio.run_coroutine_threadsafe(call(), loop.asyncio_loop)

    def sync(self, func: Any, *arguments: Any, asynchronous: Any = None, **options: Any) -> Any:
        """Dask makes every blocking call through this. One with its own deadline keeps it."""
        if asynchronous or self.asynchronous or options.get("callback_timeout") is not None:
            return super().sync(func, *arguments, asynchronous=asynchronous, **options)
        options.pop("callback_timeout", None)
        answer = self.begin(func, *arguments, **options)
        # Polls are counted, so that the time for which this process is suspended is not.
        for _ in range(round(self.patience_s / _POLL_S)):
            if self.status != "running":
                raise self.lost()
            if wait([answer], _POLL_S).done:
                try:
                    return answer.result()
                except (CommClosedError, CancelledError):
                    raise self.lost() from None
        raise RunError(
            f"the Dask scheduler at {self.address} has not answered for {self.patience_s:g} s. "
            "Check its host, or restart it."
        )

    def lost(self) -> RunError:
        return RunError(f"lost the Dask scheduler at {self.address}.")

    def close(self, timeout: Any = _CLOSE_TIMEOUT_S) -> None:
        """A scheduler that misses the goodbye cleans up when it sees the connection end."""
        with suppress(OSError):
            super().close(timeout)
        self.status = "closed"

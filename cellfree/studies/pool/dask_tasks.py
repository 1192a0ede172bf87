"""Tasks on Dask's workers.

A Dask worker hands each call to a process of ours, as the local pool does. So the call has one
BLAS thread however Dask was started, it can be ended, and its crash spares the Dask worker.
"""

import pickle
import threading
import time
from collections.abc import Generator, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from itertools import islice
from typing import Any, TypeVar

from cellfree.studies.pool.worker import Failure, Worker
from deploy.dask.client import connect
from deploy.errors import RunError

Key = TypeVar("Key")

PATIENCE_WITHOUT_WORKERS_S = 60.0
_POLL_S = 0.5
_IDLE_S = 2.0
_TASKS_FOR_EACH_THREAD = 2

_idle: dict[Worker, threading.Timer] = {}
_idle_lock = threading.Lock()


def dask_answers(
    calls: Iterator[tuple[Key, bytes]], jobs: int | None, address: str
) -> Generator[tuple[Key, bytes], None, None]:
    """Yield the answer to each pickled call. Dask repeats the calls of a worker that it loses."""
    client: Any = connect(address)
    awaited: dict[Future[bytes], tuple[Key, Any]] = {}
    try:
        census = _Census(client)
        while True:
            # Answers have no deadline, so the census alone tells a slow link from a dead one.
            threads = census.threads()
            room = (jobs or _TASKS_FOR_EACH_THREAD * threads) - len(awaited)
            for key, call in islice(calls, max(room, 0)):
                task = client.submit(call_in_process, call, pure=False)
                awaited[client.begin(task.result)] = key, task
            if not awaited:
                return
            for download in wait(awaited, _POLL_S, FIRST_COMPLETED).done:
                key, task = awaited.pop(download)
                yield key, _answer(download, task)
                task.release()
    finally:
        client.close()


def _answer(download: Future[bytes], task: Any) -> bytes:
    from distributed import KilledWorker

    try:
        return bytes(download.result())
    except KilledWorker:
        return pickle.dumps(Failure("every Dask worker that took it died, perhaps out of memory."))
    except Exception as error:
        if task.status == "error":
            return pickle.dumps(Failure(f"its Dask worker failed with {error!r}."))
        raise task.client.lost() from None


class _Census:
    """Dask's worker threads, which change as workers come and go."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._threads = 0
        self._counted_at = -float("inf")
        self._staffed_at = time.monotonic()

    def threads(self) -> int:
        """Return at least 1. Raise RunError if the scheduler is gone, or has long had no worker."""
        now = time.monotonic()
        if now - self._counted_at > _POLL_S:
            if self._client.status != "running":
                raise self._client.lost()
            self._threads = sum(self._client.nthreads().values())
            self._counted_at = time.monotonic()
        if self._threads:
            self._staffed_at = now
        elif now - self._staffed_at > PATIENCE_WITHOUT_WORKERS_S:
            raise RunError(
                f"the Dask scheduler at {self._client.address} has had no worker for "
                f"{PATIENCE_WITHOUT_WORKERS_S:g} s. Start some."
            )
        return max(self._threads, 1)


def call_in_process(pickled_call: bytes) -> bytes:
    """Run on a Dask worker. The process serves the next call too, if one comes soon."""
    from distributed import get_worker

    dask_worker: Any = get_worker()
    task = dask_worker.state.tasks[dask_worker.get_current_task()]
    worker = _idle_worker() or Worker()
    finished = threading.Event()

    def end_if_cancelled() -> None:
        while not finished.wait(_POLL_S):
            if task.state == "cancelled":
                worker.kill()

    threading.Thread(target=end_if_cancelled, daemon=True).start()
    try:
        return worker.call(pickled_call)
    finally:
        finished.set()
        timer = threading.Timer(_IDLE_S, _retire, [worker])
        timer.daemon = True
        with _idle_lock:
            _idle[worker] = timer
            timer.start()


def _idle_worker() -> Worker | None:
    with _idle_lock:
        worker = next((worker for worker in _idle if worker.alive), None)
        if worker is not None:
            _idle.pop(worker).cancel()
        return worker


def _retire(worker: Worker) -> None:
    with _idle_lock:
        if _idle.get(worker) is threading.current_thread():
            del _idle[worker]
            worker.close()

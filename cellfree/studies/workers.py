"""Many independent tasks, on this machine's cores or on Dask's workers."""

import pickle
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, closing
from itertools import islice
from typing import TypeVar

from cellfree.studies.pool.worker import Failure, Worker
from deploy.analysis.resources import usable_cores
from deploy.errors import InputError

__all__ = ["Failure", "run_tasks"]

Key = TypeVar("Key")
Argument = TypeVar("Argument")
Outcome = TypeVar("Outcome")


def run_tasks(
    function: Callable[[Argument], Outcome],
    tasks: Iterable[tuple[Key, Argument]],
    *,
    jobs: int | None = None,
    scheduler: str | None = None,
) -> Generator[tuple[Key, Outcome | Failure], None, None]:
    """Yield each task's key with `function(argument)`, or a Failure, in order of completion.

    `function` must be importable. Each call runs in a worker process with one BLAS thread, `jobs`
    at a time: by default one for each core or, with `scheduler`, for each Dask worker thread.
    Closing the iterator ends the calls in progress.
    """
    if jobs is not None and jobs < 1:
        raise InputError(f"--jobs is {jobs}. Give 1 or more, or leave it out to use every core.")
    calls = ((key, pickle.dumps((function, argument))) for key, argument in tasks)
    if scheduler is None:
        answers = _local_answers(calls, jobs or usable_cores())
    else:
        from cellfree.studies.pool.dask_tasks import dask_answers

        answers = dask_answers(calls, jobs, scheduler)
    with closing(answers):
        for key, answer in answers:
            yield key, pickle.loads(answer)


def _local_answers(
    calls: Iterator[tuple[Key, bytes]], jobs: int
) -> Generator[tuple[Key, bytes], None, None]:
    """Each thread keeps one worker busy, and replaces it if it dies."""
    workers: dict[int, Worker] = {}
    running: dict[Future[bytes], Key] = {}
    stopped = threading.Event()

    def answer(call: bytes) -> bytes:
        thread = threading.get_ident()
        if thread not in workers or not workers[thread].alive:
            workers[thread] = Worker()
            cleanup.callback(workers[thread].close)
        return b"" if stopped.is_set() else workers[thread].call(call)

    with ExitStack() as cleanup, ThreadPoolExecutor(jobs) as threads:
        try:
            # The caller gets an answer before the next task starts, so that a kill of this
            # process never costs more than one task a worker.
            while True:
                for key, call in islice(calls, jobs - len(running)):
                    running[threads.submit(answer, call)] = key
                if not running:
                    return
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    yield running.pop(future), future.result()
        finally:
            stopped.set()
            for worker in list(workers.values()):
                worker.kill()

"""Many independent tasks, on this machine's cores or on a Dask cluster."""

import math
import os
import pickle
import queue
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import closing, suppress
from itertools import islice
from pathlib import Path
from typing import Generic, TypeVar

from cellfree.studies.pool.worker import Failure, Worker
from deploy.errors import InputError

__all__ = ["Failure", "run_tasks", "usable_cores"]

Key = TypeVar("Key")
Argument = TypeVar("Argument")
Outcome = TypeVar("Outcome")


def usable_cores() -> int:
    """Return the cores that this process may use, within the container's quota if there is one."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(OSError, ValueError):
        quota, period = map(int, Path("/sys/fs/cgroup/cpu.max").read_text().split())
        cores = min(cores or 1, math.ceil(quota / period))
    return cores or 1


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


class _Slot(Generic[Key]):
    """A thread that keeps one worker busy, and replaces it if it dies."""

    def __init__(
        self, answers: "queue.SimpleQueue[tuple[_Slot[Key], Key, bytes | Exception]]"
    ) -> None:
        self.calls: queue.SimpleQueue[tuple[Key, bytes] | None] = queue.SimpleQueue()
        self._answers = answers
        self._worker: Worker | None = None
        self._stopped = False
        self.thread = threading.Thread(target=self._work, daemon=True)
        self.thread.start()

    def _work(self) -> None:
        while (task := self.calls.get()) is not None:
            key, call = task
            try:
                if self._worker is None or not self._worker.alive:
                    self._close_worker()
                    self._worker = Worker()
                if not self._stopped:
                    self._answers.put((self, key, self._worker.call(call)))
            except Exception as error:
                self._answers.put((self, key, error))
        self._close_worker()

    def _close_worker(self) -> None:
        if self._worker is not None:
            self._worker.close()

    def stop(self) -> None:
        self._stopped = True
        self.calls.put(None)
        if self._worker is not None:
            self._worker.kill()


def _local_answers(
    calls: Iterator[tuple[Key, bytes]], jobs: int
) -> Generator[tuple[Key, bytes], None, None]:
    answers: queue.SimpleQueue[tuple[_Slot[Key], Key, bytes | Exception]] = queue.SimpleQueue()
    slots: list[_Slot[Key]] = []
    try:
        for task in islice(calls, jobs):
            slots.append(_Slot(answers))
            slots[-1].calls.put(task)
        busy = len(slots)
        while busy:
            slot, key, answer = answers.get()
            if isinstance(answer, Exception):
                raise answer
            # The caller gets the answer before the slot goes on, so that a kill of this process
            # never costs more than one task a slot.
            yield key, answer
            following = next(calls, None)
            slot.calls.put(following)
            busy -= following is None
    finally:
        for slot in slots:
            slot.stop()
        for slot in slots:
            slot.thread.join()

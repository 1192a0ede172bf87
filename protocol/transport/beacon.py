"""Signs of life from a node whose main thread is computing."""

import threading
from collections.abc import Callable


class ThreadBeacon:
    """Calls `beat` from a thread, once an interval, whenever the socket's owner is away.

    The owner holds `lock` whenever it uses the socket. A frozen or dead process stops beating,
    and a busy one does not.
    """

    def __init__(self, beat: Callable[[], object], interval_s: Callable[[], float]) -> None:
        self.lock = threading.Lock()
        self._beat = beat
        self._interval_s = interval_s
        self._wake = threading.Event()
        self._stopped = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self) -> None:
        while not self._stopped:
            if self._wake.wait(self._interval_s()):
                self._wake.clear()
            elif self.lock.acquire(blocking=False):
                try:
                    self._beat()
                finally:
                    self.lock.release()

    def reschedule(self) -> None:
        """Take up a changed interval at once."""
        self._wake.set()

    def stop(self) -> None:
        """End the thread."""
        self._stopped = True
        self._wake.set()
        self._thread.join()

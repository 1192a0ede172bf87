"""Ctrl-C, SIGTERM and SIGHUP, as an exception, or put off until the result can be saved."""

import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from deploy.errors import Interrupted, RunError

_SIGNALS = [getattr(signal, n) for n in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, n)]
_RESEND_S = 0.05


@contextmanager
def interruptible() -> Iterator[None]:
    """For the command: each signal ends the block with Interrupted, wherever it lands.

    A library that is loading may raise another exception in its place, and Python discards one
    that comes in a callback, as at the end of each import.
    """
    received: list[int] = []

    def interrupt(number: int, frame: object) -> None:
        received.append(number)
        raise Interrupted(number)

    def resend(discarded: "sys.UnraisableHookArgs") -> None:
        if isinstance(error := discarded.exc_value, Interrupted):
            timer = threading.Timer(_RESEND_S, signal.raise_signal, [error.number])
            timer.daemon = True
            timer.start()
        else:
            sys.__unraisablehook__(discarded)

    sys.unraisablehook = resend
    for number in _SIGNALS:
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, interrupt)
    try:
        yield
    except Exception as error:
        if received and not isinstance(error, RunError):  # A stopped sweep says how to resume.
            raise Interrupted(received[0]) from None
        raise


@contextmanager
def deferred_signals(
    stop_in_order: Callable[[Interrupted], None] | None = None,
) -> Iterator[Callable[[], None]]:
    """Hold signals back until the yielded function is called, or the block ends.

    Then `stop_in_order` runs undisturbed, and the signal takes its usual course. If there is a
    `stop_in_order`, a second signal does not wait for the next call.
    """
    pending: list[int] = []
    previous: dict[int, Any] = {}
    stopped_by: Interrupted | None = None

    def check() -> None:
        nonlocal stopped_by
        if pending and stopped_by is None:
            stopped_by = Interrupted(pending[0])
            raise stopped_by

    def note(number: int, frame: object) -> None:
        if stop_in_order is not None:
            check()
        pending.append(number)

    try:
        if threading.current_thread() is threading.main_thread():
            for number in _SIGNALS:
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    previous[number] = signal.signal(number, note)
        yield check
        check()
    except Interrupted as interrupt:
        stopped_by = interrupt
        if stop_in_order is not None:
            stop_in_order(interrupt)
    finally:
        for restored, handler in previous.items():
            signal.signal(restored, handler)
    if stopped_by is not None:
        signal.raise_signal(stopped_by.number)
        if stop_in_order is not None:  # The handler let it pass, but the work is over.
            raise RunError(f"{stopped_by}.")

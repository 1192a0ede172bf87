"""The ways in which a command ends badly."""

import signal
from collections.abc import Iterator
from contextlib import contextmanager

from protocol.errors import EndpointError, RunError
from radio.errors import InputError

__all__ = ["InputError", "Interrupted", "RunError", "as_bad_input", "newer_format"]


class Interrupted(BaseException):
    """A signal asked for a stop. As with KeyboardInterrupt, `except Exception` lets it pass."""

    def __init__(self, number: int) -> None:
        super().__init__(f"interrupted by {signal.Signals(number).name}")
        self.number = number


@contextmanager
def as_bad_input(prefix: str = "") -> Iterator[None]:
    """Blame the user's input for an endpoint or a key that cannot be used."""
    try:
        yield
    except EndpointError as error:
        raise InputError(f"{prefix}{error}") from None


def newer_format(what: object, version: int, newest: int) -> InputError:
    """Explain that a later release wrote a file."""
    return InputError(
        f"{what} has format version {version}, and this release reads up to {newest}. "
        "Upgrade cellfree-testbed."
    )

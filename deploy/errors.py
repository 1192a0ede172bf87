"""The ways in which a command ends badly, and small checks of arguments that raise them."""

import os
import signal
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from protocol.errors import EndpointError, RunError
from radio.runtime.errors import InputError, choose_from

__all__ = [
    "InputError", "Interrupted", "NoBitsError", "RunError",
    "as_bad_input", "given_path", "newer_format", "require_among", "require_ap",
]  # fmt: skip


class NoBitsError(InputError):
    """`adaptive` has no budget, or one that buys nothing. In a study that is an answer."""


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


def require_among(name: object, choices: Iterable[str], complaint: str) -> None:
    """Raise InputError, with the choices, unless the name is one of them."""
    if name not in (choices := list(choices)):
        raise InputError(f"{complaint} {name!r}. {choose_from(choices)}")


def require_ap(ap: object, aps: int) -> None:
    """Raise InputError unless a network of this size has the AP."""
    if ap not in range(aps):
        raise InputError(f"there is no AP {ap!r}. Choose an id from 0 to {aps - 1}.")


def given_path(path: str | os.PathLike[str], name: str) -> Path:
    """Return a caller's path as a `Path`.

    An empty one is refused: `Path` takes it for the current folder, and an unset variable often
    gives it.
    """
    if not os.fspath(path):
        raise InputError(f"{name} is an empty path. Name a file or a folder.")
    return Path(path)


def newer_format(what: object, version: int, newest: int) -> InputError:
    """Explain that a later release wrote a file."""
    return InputError(
        f"{what} has format_version {version}, and this release reads up to {newest}. "
        "Upgrade cellfree-testbed."
    )

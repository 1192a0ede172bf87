"""The largest networks and files that are accepted, all well above real use."""

import stat
from pathlib import Path

from deploy.errors import InputError

MAX_APS = 10_000
MAX_ANTENNAS = 256
MAX_UES = 1_000

MAX_CHOSEN = 1_000_000
"""The indices that one of `channel.aps`, `channel.ues` and `channel.samples` may list."""

MAX_FILE_BYTES = 4 * 2**30
"""For a file that is read whole, and for what is unpacked of an array, as complex128."""

MAX_TEXT_BYTES = 16 * 2**20
"""For scenarios, and tables of positions or gains."""


def describe_bytes(count: float) -> str:
    """Return a size as people write it, such as "16 MiB"."""
    unit, scale = ("GiB", 2**30) if count >= 2**30 else ("MiB", 2**20)
    return f"{count / scale:,.2f}".rstrip("0").rstrip(".") + f" {unit}"


def read_start(path: Path, what: str, *, count: int, limit_bytes: float) -> bytes:
    """Return the first `count` bytes of a file, if it is an ordinary one within the limit."""
    try:
        status = path.stat()
        if stat.S_ISDIR(status.st_mode):
            raise InputError(f"{path} is a folder. Give the path of the {what} file itself.")
        # Opening a pipe or a device could wait for ever.
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not an ordinary file. Save the {what} data to one.")
        if status.st_size > limit_bytes:
            raise InputError(
                f"{path}: the {what} file is {describe_bytes(status.st_size)}, above the limit of "
                f"{describe_bytes(limit_bytes)}. Check the path, or save only what is needed."
            )
        with path.open("rb") as file:
            return file.read(min(count, status.st_size))
    except InputError:
        raise
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(f"{path}: there is no such {what} file. Check the path.") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"{path}: cannot read the {what} file ({reason}). Check the path and its permissions."
        ) from None

"""Writing files so that nothing is lost."""

import logging
import os
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from deploy.errors import InputError, RunError

_DEVICES = Path("/dev")


def write_whole(path: Path, content: bytes | Iterable[bytes]) -> None:
    """Write a file completely or not at all, so that a full disk leaves the earlier one whole."""
    scratch = path.with_name(f".{path.name}.{os.getpid()}.part")
    try:
        with scratch.open("wb") as file:
            file.writelines([content] if isinstance(content, bytes) else content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    except OSError as error:
        raise write_error(path, error) from None
    finally:
        with suppress(OSError):  # On a read-only disk even this fails, and would hide the cause.
            scratch.unlink()


def write_error(path: Path, error: OSError) -> RunError:
    """Explain a failed write."""
    return RunError(f"cannot write {path}: {error.strerror}. Free some space, or write elsewhere.")


def spare_name() -> str:
    """Name what is set aside, so that no later run would reuse the name."""
    return f"earlier-{os.urandom(3).hex()}"


def warn_of_kept(what: str, path: Path, more: str = "") -> None:
    """Say what --overwrite has spared. With no logging set up, this goes to standard error."""
    logging.getLogger("cellfree").warning(
        f"Warning: the earlier {what} in {path} is kept, as nothing new was scored.{more}"
    )


def claim_folder(path: Path, names: Iterable[str], overwrite: bool) -> None:
    """Make a folder, and check that it is writable and that none of these files would be lost."""
    try:
        if path.resolve() == _DEVICES:  # Such as /dev/stdout, which root would replace with a file.
            raise InputError(f"{path} holds devices, and results are files. Write elsewhere.")
        taken = [name for name in names if (path / name).exists()]
        if taken and not overwrite:
            raise InputError(
                f"{path / taken[0]} exists. Write elsewhere, or pass --overwrite to replace it."
            )
        path.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path).close()
    except OSError as error:
        raise InputError(
            f"cannot write to the folder {path}: {error.strerror}. Choose another one."
        ) from None

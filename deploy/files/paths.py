"""Paths as a caller gives them."""

import os
from pathlib import Path

from deploy.errors import InputError


def given_path(path: str | os.PathLike[str], name: str) -> Path:
    """Refuse "", which `Path` takes for the current folder. An unset variable often gives it."""
    if not os.fspath(path):
        raise InputError(f"{name} is an empty path. Name a file or a folder.")
    return Path(path)

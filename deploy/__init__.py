"""From a scenario to a running network and its result. Public names forward to `cellfree`."""

from _cellfree_names import import_public  # First, since it handles the command's early Ctrl-C.

# isort: split
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from cellfree import *  # noqa: F403

# ruff: noqa: F405
__all__ = [
    "CaptureError", "Equalizer", "InputError", "Result", "RunError",
    "Scenario", "Scheme", "Testbed", "analyze", "read_capture",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_public(with_nodes=name == "Testbed"), name)

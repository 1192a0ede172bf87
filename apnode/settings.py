"""What an AP's or a hub's process is told when it starts."""

from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter

from protocol.transport.keys import Credentials


@dataclass(frozen=True)
class NodeSettings:
    """All that a node needs in order to reach its CPU. The rest comes in the CPU's `welcome`."""

    ap: int
    """The node's id."""
    connect: str
    """The CPU's endpoint."""
    keys: Credentials | None = None
    plugins: tuple[str, ...] = ()
    """The import paths that it may load. A peer's message only picks one of them."""
    by_hand: bool = False
    """Whether a user has started it, and not the emulator."""
    listen: str | None = None
    """The endpoint to bind for a parent."""
    advertise: str | None = None
    """The endpoint that the parent is to dial."""
    window: int | None = None
    """The flow-control window: the most requests to its children that may be unanswered."""
    returns_memory: bool = False
    """Whether it keeps no buffer from one batch to the next."""
    plugins_file: str | None = None
    """A file of further `plugins`, one a line. The emulator on this machine adds an update's."""

    @staticmethod
    def of(values: dict[str, Any]) -> "NodeSettings":
        """Return the settings from the plain values that `asdict` made of them."""
        return _FROM_VALUES.validate_python(values)


_FROM_VALUES = TypeAdapter(NodeSettings)

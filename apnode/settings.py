"""What an AP's or a hub's process is told when it starts."""

from dataclasses import dataclass

from protocol.transport.keys import Credentials


@dataclass(frozen=True)
class NodeSettings:
    """`plugins` are the import paths that it may load. A peer's message only picks one.

    `listen` is the endpoint to bind for a parent, and `advertise` what the parent is to dial.
    `window` limits a relay's unanswered requests. With `returns_memory`, the node keeps no buffer
    from one batch to the next.
    """

    ap: int
    connect: str
    keys: Credentials | None = None
    plugins: tuple[str, ...] = ()
    by_hand: bool = False
    listen: str | None = None
    advertise: str | None = None
    window: int | None = None
    returns_memory: bool = False

"""The format `custom`: each block's bytes from a user's codec, one block after another.

Nothing here imports a codec. A node loads it, and hands it in where a format's name would stand.
"""

from collections.abc import Sequence
from typing import Any, Protocol

from numpy.typing import NDArray

CUSTOM = "custom"
MOST_BLOCKS = 4096
"""So many lengths take under a third of the largest header."""
MOST_BYTES = 2**25
"""Half of the largest message. Pilots or covariances may need the other half."""


class BlockCodec(Protocol):
    """A user's codec, loaded and checked. It raises for its own mistakes."""

    def encode(self, blocks: NDArray[Any], most_bytes: int) -> list[bytes]:
        """Return the bytes of each of the blocks (B, R, n), and no more than so many in all."""

    def decode(self, parts: Sequence[bytes], shape: tuple[int, ...]) -> NDArray[Any]:
        """Return the finite values of this shape, (B, R, n), from the bytes of each block."""


Encoding = str | BlockCodec
"""A built-in format's name, or a user's codec."""


def format_name(format: Encoding) -> str:
    """Return what the wire calls a format."""
    return format if isinstance(format, str) else CUSTOM

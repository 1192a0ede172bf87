"""The coherence block, and the two directions that use it."""

from dataclasses import dataclass
from typing import Literal

Direction = Literal["uplink", "downlink"]
DIRECTIONS: tuple[Direction, Direction] = ("uplink", "downlink")


@dataclass(frozen=True)
class Frame:
    """Channel uses in a block: all, pilots, uplink data and downlink data.

    If `split`, uplink and downlink block b are one coherence block with one channel. If not,
    they are two, and each gives all that the pilots leave to its own direction.
    """

    tau_c: int
    tau_p: int
    tau_u: int
    tau_d: int
    split: bool

    def symbols(self, direction: Direction) -> int:
        """Return the data symbols that a UE has in one block."""
        return self.tau_u if direction == "uplink" else self.tau_d

    def data_share(self, direction: Direction) -> float:
        """Return the pre-log factor of the SE."""
        return self.symbols(direction) / self.tau_c

    def fading_key(self, direction: Direction) -> int:
        """Return a stream key that two directions share only when they share a channel."""
        return 0 if self.split else DIRECTIONS.index(direction)

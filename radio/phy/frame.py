"""The coherence block, and the two directions that use it."""

from dataclasses import dataclass
from typing import Literal

Direction = Literal["uplink", "downlink"]
DIRECTIONS: tuple[Direction, Direction] = ("uplink", "downlink")


@dataclass(frozen=True)
class Frame:
    """How a coherence block's τ_c channel uses are shared out.

    τ_p carry pilots, τ_u uplink data and τ_d downlink data. If `split`, uplink and downlink
    block b are one coherence block with one channel. If not, they are two, and each gives all
    that the pilots leave to its own direction.
    """

    tau_c: int
    tau_p: int
    tau_u: int
    tau_d: int
    split: bool

    def symbols(self, direction: Direction) -> int:
        """Return the number of data symbols that a UE has in one block, τ_u or τ_d."""
        return self.tau_u if direction == "uplink" else self.tau_d

    def data_share(self, direction: Direction) -> float:
        """Return the share of a block that carries data, τ / τ_c, which is the SE's pre-log factor.

            SE = (τ / τ_c) log2(1 + SINR)

        Source: docs/explanation/mathematics.md, "SE from three moments".
        """
        return self.symbols(direction) / self.tau_c

    def data_uses(self, direction: Direction) -> range:
        """Return how many uses after the pilots each data symbol comes. The uplink goes first."""
        before = self.tau_u if self.split and direction == "downlink" else 0
        return range(before + 1, before + 1 + self.symbols(direction))

    def fading_key(self, direction: Direction) -> int:
        """Return the key of the fading's generator. Directions that share a channel share it."""
        return 0 if self.split else DIRECTIONS.index(direction)

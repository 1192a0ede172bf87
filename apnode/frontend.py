"""What an AP needs from its radio."""

from typing import Protocol

from protocol.messages import Welcome
from radio.arrays import ComplexArray
from radio.estimators import Knowledge
from radio.frame import Direction
from radio.interface import AirInterface
from radio.moments import Draws


class FrontendError(Exception):
    """The radio does not answer. The AP leaves its session and joins again."""


class Frontend(Protocol):
    """The antennas of one AP, and its means of learning its own links."""

    def tune(self, welcome: Welcome, interface: AirInterface) -> None:
        """Start afresh with the air interface that the CPU described."""

    def knowledge(self, block: int) -> Knowledge:
        """Return what the AP knows of its links as of this block."""

    def training(self) -> Draws:
        """Return the draws from which to find moments that have no closed form."""

    def pilot_samples(self, direction: Direction, blocks: range) -> ComplexArray:
        """Return the received pilots, shape (B, N, τ_p)."""

    def data_samples(self, blocks: range) -> ComplexArray:
        """Return the received uplink data, shape (B, N, τ_u)."""

    def transmit(self, batch: int, blocks: range, samples: ComplexArray) -> None:
        """Send antenna samples (B, N, τ_d) over the air."""

"""The fronthaul's real formats, as far as a design tries them out."""

from typing import Protocol

import numpy as np

from radio.arrays import ComplexArray, IntArray
from radio.phy.frame import Direction


class Formats(Protocol):
    """Encodes values and decodes them again. `protocol.round_trips` has the implementation."""

    @property
    def dtype(self) -> type[np.complexfloating]:
        """The precision in which the nodes compute samples."""

    def rows(
        self, direction: Direction, values: ComplexArray, widths: IntArray | None, *, is_mixed: bool
    ) -> ComplexArray:
        """Return streams (B, R, τ) as they arrive. `is_mixed` is for a downlink's mixtures."""

    def pilots(self, samples: ComplexArray) -> ComplexArray:
        """Return the APs' pilot samples (B, M, N, τ_p) as they arrive."""

    def covariances(self, values: ComplexArray) -> ComplexArray | None:
        """Return error covariances (B, K, K) as they arrive, or None if they arrive exactly."""

"""The noise that the downlink's format adds.

See "The downlink" in docs/explanation/mathematics.md.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from radio.arrays import ComplexArray, IntArray, RealArray, ratio


@dataclass(frozen=True)
class RoundedDownlink:
    """How each downlink row is rounded.

    `kinds` has the shape of the downlink's widths, with 0 for a row that is exact. `covariance` is
    that of the errors, as a share of the row's power, when one row is rounded in each of two kinds.
    So links that round a row alike share its error.
    """

    kinds: IntArray
    covariance: RealArray

    @classmethod
    def of(cls, kinds: IntArray, distortions: RealArray, correlations: RealArray) -> Self:
        """Return the rounding whose kinds have these ρ, and errors with these correlations."""
        deviations = np.sqrt(ratio(distortions, 1 - distortions))
        return cls(kinds, correlations * np.outer(deviations, deviations))

    @property
    def noise_shares(self) -> RealArray:
        """The noise ε = ρ / (1 - ρ) in each row, as a share of its power."""
        shares: RealArray = np.diagonal(self.covariance)[self.kinds]
        return shares

    def received(self, gains: dict[int, ComplexArray]) -> RealArray | float:
        """Return the power with which a unit row's errors arrive, from the gains of each kind."""
        return sum(
            self.covariance[one, other] * (gains[one] * gains[other].conj()).real
            for one in gains
            for other in gains
        )

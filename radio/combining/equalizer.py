"""The fixed matrices that an AP applies for a whole epoch."""

from dataclasses import dataclass

from radio.arrays import ComplexArray, times, times_each_block
from radio.channel.statistics import ApIndex
from radio.phy.estimators import Estimates, StatisticalCsi


@dataclass(frozen=True)
class Equalizer:
    """Fixed matrices (..., K, N, N) that turn a block's pilots into combiners.

    Without offsets it is bilinear, v = W ĝ. With offsets (..., K, N) it is affine, v = u + T ỹ.
    """

    matrices: ComplexArray
    offsets: ComplexArray | None = None

    def __getitem__(self, aps: ApIndex) -> "Equalizer":
        return Equalizer(self.matrices[aps], None if self.offsets is None else self.offsets[aps])

    def apply(self, estimates: Estimates) -> ComplexArray:
        """Return the combiners of B blocks, shape (B, ..., K, N)."""
        if self.offsets is None:
            return times_each_block(self.matrices, estimates.channels)
        return self.offsets + times_each_block(self.matrices, estimates.innovations)

    def affine_form(self, knowledge: StatisticalCsi) -> tuple[ComplexArray, ComplexArray]:
        """Return (u, T) such that v = u + T ỹ."""
        if self.offsets is not None:
            return self.offsets, self.matrices
        return times(self.matrices, knowledge.statistics.mean), self.matrices @ knowledge.estimator

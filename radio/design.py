"""What the CPU decides for one epoch."""

from collections.abc import Callable
from dataclasses import dataclass

from radio.arrays import BoolArray, ComplexArray, IntArray, RealArray
from radio.equalizer import Equalizer
from radio.moments import Moments

JointCombiner = Callable[[ComplexArray, BoolArray], ComplexArray]
"""From despread pilots (B, M, τ_p, N) and the mask (B, M) of those in hand, to v (B, M, K, N)."""


@dataclass(frozen=True)
class Combining:
    """What the CPU knows of an epoch's combiners v. `moments` costs K times as much as `norms`.

    `equalizer` is for the APs to apply, and `from_pilots` for the CPU.
    """

    norms: RealArray
    moments: Callable[[], Moments]
    equalizer: Equalizer | None = None
    from_pilots: JointCombiner | None = None


@dataclass(frozen=True)
class Design:
    """Every array's first axis runs over `aps`, the members' ids. No weights mean a plain sum."""

    aps: IntArray
    serving: BoolArray
    precoder_scales: RealArray
    fusion_weights: ComplexArray | None
    equalizer: Equalizer | None
    from_pilots: JointCombiner | None

    @property
    def weights(self) -> ComplexArray:
        """The weight of each soft estimate in the sum, shape (M, K)."""
        return self.serving + 0j if self.fusion_weights is None else self.fusion_weights

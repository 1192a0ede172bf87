"""The fixed matrices that an AP applies for a whole epoch."""

from dataclasses import dataclass

from radio.arrays import ComplexArray, times, times_each_block
from radio.channel.statistics import ApIndex
from radio.phy.estimators import Estimates, StatisticalCsi


@dataclass(frozen=True)
class Equalizer:
    """The fixed matrices that turn each block's pilots into an AP's combiners.

        bilinear, without offsets:  v_k = W_k ĝ_k
        affine, with offsets:       v_k = u_k + T_k ỹ_k

    ĝ_k is UE k's channel estimate, and ỹ_k its centred despread pilot. The leading axis, where
    there is one, counts APs. Indexing selects along it. The bilinear form is the paper's, and
    docs/explanation/mathematics.md, "The optimal equalizers", derives the best of each form.
    """

    matrices: ComplexArray
    """Each UE's matrix, shape (..., K, N, N). It is W without `offsets`, and T with them."""
    offsets: ComplexArray | None = None
    """Each UE's constant vector u, shape (..., K, N), or None for a bilinear equalizer."""

    def __getitem__(self, aps: ApIndex) -> "Equalizer":
        return Equalizer(self.matrices[aps], None if self.offsets is None else self.offsets[aps])

    def apply(self, estimates: Estimates) -> ComplexArray:
        """Return the combiners of B blocks, v = W ĝ or v = u + T ỹ, shape (B, ..., K, N)."""
        if self.offsets is None:
            return times_each_block(self.matrices, estimates.channels)
        return self.offsets + times_each_block(self.matrices, estimates.innovations)

    def affine_form(self, knowledge: StatisticalCsi) -> tuple[ComplexArray, ComplexArray]:
        """Return the u (..., K, N) and T (..., K, N, N) for which the combiners are v = u + T ỹ.

        Since ĝ = ḡ + A ỹ, a bilinear equalizer has u = W ḡ and T = W A. ḡ and A are those of
        `knowledge`, the APs' statistical CSI.

        Source: docs/explanation/mathematics.md, "The moments in closed form".
        """
        if self.offsets is not None:
            return self.offsets, self.matrices
        return times(self.matrices, knowledge.statistics.mean), self.matrices @ knowledge.estimator

"""Local MMSE combining: `processing.scheme = "lmmse"`.

Each AP forms its combiners anew in each block, from its own estimates ĝ and the covariances C of
their errors:

    v_k = q_k (Σ_l q_l (ĝ_l ĝ_lᴴ + C_l) + I)⁻¹ ĝ_k

This is the L-MMSE of the textbook (docs/explanation/textbook.md). Under an estimator other than
`mmse` it is a heuristic. See "Baselines" in docs/explanation/mathematics.md.
"""

from radio.arrays import ComplexArray
from radio.combining.equalizer import Equalizer
from radio.combining.regularized import regularized_combiners
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.schemes.families.local import LocalScheme


class LocalMmse(LocalScheme):
    """MMSE combining over one AP's antennas, against the interference of all UEs."""

    def combine(
        self, knowledge: StatisticalCsi, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        """Return the module's v (B, K, N), from one AP's estimates ĝ (B, K, N)."""
        powers_w = knowledge.data_powers_w
        return regularized_combiners(estimates.channels, powers_w, knowledge.error_and_noise)

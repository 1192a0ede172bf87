"""Local regularized zero-forcing: `processing.scheme = "lrzf"`.

Each AP forms its combiners anew in each block. With its K estimates as the columns of Ĝ, and
P = diag(q), they are the columns of

    V = Ĝ (Ĝᴴ Ĝ + P⁻¹)⁻¹ = (Ĝ P Ĝᴴ + I)⁻¹ Ĝ P

The second form is the one computed. See "Baselines" in docs/explanation/mathematics.md.
"""

import numpy as np

from radio.arrays import ComplexArray
from radio.combining.equalizer import Equalizer
from radio.combining.regularized import regularized_combiners
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.schemes.families.local import LocalScheme


class LocalRzf(LocalScheme):
    """Regularized zero-forcing at one AP, which is local MMSE without the estimation errors."""

    def combine(
        self, knowledge: StatisticalCsi, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        """Return the module's v (B, K, N), from one AP's estimates ĝ (B, K, N)."""
        noise = np.eye(estimates.channels.shape[-1], dtype=complex)
        return regularized_combiners(estimates.channels, knowledge.data_powers_w, noise)

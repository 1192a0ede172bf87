"""Local partial MMSE combining: `processing.scheme = "lp_mmse"`.

This is `lmmse` with a sum over only D, the UEs that the AP serves. For each UE k in D,

    v_k = q_k (Σ_{l∈D} q_l (ĝ_l ĝ_lᴴ + C_l) + I)⁻¹ ĝ_k

It is the LP-MMSE of Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive
MIMO". See docs/explanation/textbook.md.
"""

import numpy as np

from radio.arrays import ComplexArray
from radio.combining.equalizer import Equalizer
from radio.combining.regularized import regularized_combiners
from radio.phy.estimators import Estimates, StatisticalCsi
from radio.schemes.families.local import LocalScheme


class LocalPartialMmse(LocalScheme):
    """MMSE combining over one AP's antennas, against only the UEs that it serves.

    Its APs report statistics, because their moments depend on clusters that are chosen later.
    """

    report_kind = "statistics"
    option = "lp_mmse"

    def combine(
        self, knowledge: StatisticalCsi, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        """Return the module's v (B, K, N) from ĝ (B, K, N), and 0 for a UE that is not served."""
        powers_w = knowledge.data_powers_w
        if knowledge.serving is not None:
            powers_w = powers_w * knowledge.serving
        errors = knowledge.errors
        noise = np.tensordot(powers_w, errors, 1) + np.eye(errors.shape[-1])
        return regularized_combiners(estimates.channels, powers_w, noise)

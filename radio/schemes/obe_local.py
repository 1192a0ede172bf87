"""Local OBE: `processing.scheme = "obe_local"`.

Each AP combines with v_k = W_k ĝ_k, where W is the optimal bilinear equalizer of a network that
holds this AP alone: the paper's Theorem 2 with M = 1. The CPU then weights the APs' soft estimates.
See "Baselines" in docs/explanation/mathematics.md.
"""

from radio.arrays import BoolArray
from radio.combining.equalizer import Equalizer
from radio.phy.estimators import StatisticalCsi
from radio.schemes.families.local import LocalScheme
from radio.schemes.obe import optimal_bilinear


class LocalObe(LocalScheme):
    """The optimal bilinear equalizer that each AP designs from its own links alone."""

    def design(self, knowledge: StatisticalCsi, serving: BoolArray) -> Equalizer:
        """Return the W (1, K, N, N) of `optimal_bilinear` for one AP, with `serving` (1, K)."""
        return optimal_bilinear(knowledge, serving)

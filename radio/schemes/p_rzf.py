"""Partial regularized zero-forcing: `processing.scheme = "p_rzf"`.

This is `p_mmse` without the covariances of the estimation errors. Over all antennas of UE k's APs,
and with S_k the UEs that have an AP in common with it,

    v_k = q_k (Σ_{l∈S_k} q_l ĝ_l ĝ_lᴴ + I)⁻¹ ĝ_k

It is the P-RZF of Demir, Björnson and Sanguinetti, "Foundations of User-Centric Cell-Free Massive
MIMO". See docs/explanation/textbook.md.
"""

from functools import partial

from radio.design.inputs import DesignInput
from radio.schemes.families.centralized import CentralizedScheme
from radio.schemes.p_mmse import partial_combiners


class PartialRzf(CentralizedScheme):
    """Regularized zero-forcing at the CPU, of the UEs that share an AP with the wanted one."""

    combiners = staticmethod(partial(partial_combiners, with_errors=False))

    def why_not_optimal(self, inputs: DesignInput) -> str:
        """Return the reason that always holds."""
        return "since it leaves out the estimation errors"

"""Local MMSE and regularized zero-forcing, which an AP forms from each block's estimates."""

import numpy as np

from radio.arrays import ComplexArray, RealArray, real_form
from radio.equalizer import Equalizer
from radio.estimators import Estimates, Knowledge
from radio.schemes.families import LocalScheme

_FEW_ANTENNAS = 4
_MANY_BLOCKS = 128


def regularized_combiners(
    estimates: ComplexArray, powers_w: RealArray, regularizer: ComplexArray
) -> ComplexArray:
    """Return v_k = q_k (Σ_l q_l ĝ_l ĝ_lᴴ + Z)⁻¹ ĝ_k for estimates (B, K, N), in that shape.

    Z = Σ_l q_l C_l + I gives local MMSE. Z = I gives local regularized zero-forcing,
    Ĝ (Ĝᴴ Ĝ + P⁻¹)⁻¹, by the push-through identity.
    """
    parts = np.ascontiguousarray(estimates, complex).view(float)
    # Full rows, because NumPy is slow to broadcast along a short last axis.
    weighted = parts * np.outer(powers_w, np.ones(parts.shape[-1]))
    products = (parts.swapaxes(1, 2) @ weighted).view(complex)
    transposed = products[:, ::2] - 1j * products[:, 1::2] + regularizer.T
    combiners: ComplexArray = (weighted @ real_form(_positive_definite_inverses(transposed))).view(
        complex
    )
    return combiners


def _positive_definite_inverses(matrices: ComplexArray) -> ComplexArray:
    """Invert (B, N, N). For many small matrices, Gauss-Jordan on all at once beats LAPACK."""
    blocks, size, _ = matrices.shape
    if size > _FEW_ANTENNAS or blocks < _MANY_BLOCKS:
        return np.linalg.inv(matrices)
    rows = matrices.transpose(1, 2, 0).copy()
    for index, row in enumerate(rows):
        column = rows[:, index].copy()
        # Positive pivots need no row exchange. Only a matrix beyond double precision lacks them.
        if not (column[index].real > 0).all():
            return np.linalg.inv(matrices)
        rows[:, index], row[index] = 0, 1
        row *= 1 / column[index]
        column[index] = 0
        rows -= column[:, None] * row
    return np.ascontiguousarray(rows.transpose(2, 0, 1))


class LocalMmse(LocalScheme):
    """Local MMSE combining."""

    def combine(
        self, knowledge: Knowledge, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        powers_w = knowledge.data_powers_w
        return regularized_combiners(estimates.channels, powers_w, knowledge.error_and_noise)


class LocalRzf(LocalScheme):
    """Local regularized zero-forcing."""

    def combine(
        self, knowledge: Knowledge, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        noise = np.eye(estimates.channels.shape[-1], dtype=complex)
        return regularized_combiners(estimates.channels, knowledge.data_powers_w, noise)


class LocalPartialMmse(LocalScheme):
    """Local MMSE over the UEs that the AP serves, as in the textbook."""

    report_kind = "statistics"
    option = "lp_mmse"

    def combine(
        self, knowledge: Knowledge, equalizer: Equalizer | None, estimates: Estimates
    ) -> ComplexArray:
        served = True if knowledge.serving is None else knowledge.serving
        powers_w, errors = knowledge.data_powers_w * served, knowledge.errors
        noise = np.tensordot(powers_w, errors, 1) + np.eye(errors.shape[-1])
        return regularized_combiners(estimates.channels, powers_w, noise)

"""Combiners that an AP forms anew in each block, by a regularized inverse of its estimates."""

import numpy as np

from radio.arrays import ComplexArray, RealArray, real_form

_FEW_ANTENNAS = 4
_MANY_BLOCKS = 128


def regularized_combiners(
    estimates: ComplexArray, powers_w: RealArray, regularizer: ComplexArray
) -> ComplexArray:
    """Return one AP's local MMSE or regularized zero-forcing combiners, shape (B, K, N).

        v_k = q_k (Σ_l q_l ĝ_l ĝ_lᴴ + E)⁻¹ ĝ_k

    It takes the estimates ĝ (B, K, N), the powers q (K,) and the regularizer E (N, N).
    E = Σ_l q_l C_l + I gives local MMSE. E = I gives local regularized zero-forcing,
    Ĝ (Ĝᴴ Ĝ + diag(q)⁻¹)⁻¹, by the push-through identity.

    Source: docs/explanation/mathematics.md, "Baselines".
    """
    # Real and imaginary parts lie side by side, (B, K, 2N), since small real products are faster.
    parts = np.ascontiguousarray(estimates, complex).view(float)
    # Full rows, because NumPy is slow to broadcast along a short last axis.
    weighted = parts * np.outer(powers_w, np.ones(parts.shape[-1]))
    products = (parts.swapaxes(1, 2) @ weighted).view(complex)
    # The combiners are rows, so the matrix to invert is the transpose of Σ_l q_l ĝ_l ĝ_lᴴ + E.
    transposed = products[:, ::2] - 1j * products[:, 1::2] + regularizer.T
    inverses = _positive_definite_inverses(transposed)
    combiners: ComplexArray = (weighted @ real_form(inverses)).view(complex)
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
        rows[:, index] = 0
        row[index] = 1
        row *= 1 / column[index]
        column[index] = 0
        rows -= column[:, None] * row
    return np.ascontiguousarray(rows.transpose(2, 0, 1))

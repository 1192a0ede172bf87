"""Error covariances Q, between 0 and I, as half-precision factors of what is known beyond I.

    Q⁻¹ = I + R Rᴴ        with R lower triangular

A rounded Q could stop being positive definite, and a rounded R cannot make it so.
docs/reference/sample-formats.md specifies the bytes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

STORED = np.dtype("<f2")
_SLACK = 1e-6
"""Q⁻¹ - I is singular where an AP has fewer antennas than there are UEs."""


def pack(covariances: NDArray[Any]) -> NDArray[np.float16]:
    """Return real matrices (..., K, K): R's real parts, and its imaginary parts transposed."""
    try:
        factors = np.linalg.cholesky(
            np.linalg.inv(covariances) - (1 - _SLACK) * np.eye(covariances.shape[-1])
        )
    except np.linalg.LinAlgError:
        factors = _factors_by_eigenvalues(covariances)
    parts = factors.real + factors.imag.swapaxes(-1, -2)
    largest = np.finfo(STORED).max
    return np.asarray(parts.clip(-largest, largest), STORED)


def _factors_by_eigenvalues(covariances: NDArray[Any]) -> NDArray[Any]:
    """Slower, but it holds where the inverse's rounding errors exceed the slack."""
    errors, vectors = np.linalg.eigh(covariances)
    known = (1 / errors.clip(np.finfo(float).eps) - 1).clip(0) + _SLACK
    roots = vectors * np.sqrt(known)[..., None, :]
    factors = np.linalg.qr(roots.conj().swapaxes(-1, -2)).R.conj().swapaxes(-1, -2)
    # LAPACK leaves the diagonal real, but of either sign.
    signs = np.copysign(1, np.einsum("...kk->...k", factors).real)
    return np.asarray(factors * signs[..., None, :])


def unpack(parts: NDArray[Any]) -> NDArray[np.complex128]:
    """Return the covariances (..., K, K) of finite parts."""
    factors = np.tril(parts) + 1j * np.triu(parts, 1).swapaxes(-1, -2)
    known = np.eye(parts.shape[-1]) + factors @ factors.conj().swapaxes(-1, -2)
    covariances = np.linalg.inv(known)
    return np.asarray((covariances + covariances.conj().swapaxes(-1, -2)) / 2)

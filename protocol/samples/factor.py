"""Error covariances Q, between 0 and I, as half-precision factors of what is known beyond I.

    Q⁻¹ = I + R Rᴴ        with R lower triangular

A rounded Q could stop being positive definite, and a rounded R cannot make it so.
docs/reference/sample-formats.md specifies the bytes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

STORED = np.dtype("<f2")
_LEAST_KNOWN = 1e-6


def pack(covariances: NDArray[Any]) -> NDArray[np.float16]:
    """Return real matrices (..., K, K): R's real parts, and its imaginary parts transposed."""
    # Q⁻¹ - I is singular with fewer antennas than UEs, and Cholesky's method would fail on it.
    errors, vectors = np.linalg.eigh(covariances)
    known = (1 / errors.clip(np.finfo(float).eps) - 1).clip(_LEAST_KNOWN)
    roots = vectors * np.sqrt(known)[..., None, :]
    factors = np.linalg.qr(roots.conj().swapaxes(-1, -2)).R.conj().swapaxes(-1, -2)
    # LAPACK leaves the diagonal real, but of either sign.
    factors = factors * np.copysign(1, np.einsum("...kk->...k", factors).real)[..., None, :]
    parts = factors.real + factors.imag.swapaxes(-1, -2)
    largest = np.finfo(STORED).max
    return np.asarray(parts.clip(-largest, largest), STORED)


def unpack(parts: NDArray[Any]) -> NDArray[np.complex128]:
    """Return the covariances (..., K, K) of finite parts."""
    factors = np.tril(parts) + 1j * np.triu(parts, 1).swapaxes(-1, -2)
    known = np.eye(parts.shape[-1]) + factors @ factors.conj().swapaxes(-1, -2)
    covariances = np.linalg.inv(known)
    return np.asarray((covariances + covariances.conj().swapaxes(-1, -2)) / 2)

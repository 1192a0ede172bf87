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
    identity = np.eye(covariances.shape[-1])
    known = np.linalg.inv(covariances)
    known = (known + known.conj().swapaxes(-1, -2)) / 2
    # The inverse's rounding errors grow with its condition, which is about its largest entry.
    errors = np.finfo(float).eps * np.abs(known).max(axis=(-2, -1), keepdims=True, initial=0) ** 2
    slack = _SLACK + len(identity) * errors
    factors = np.linalg.cholesky(known - (1 - slack) * identity)
    parts = factors.real + factors.imag.swapaxes(-1, -2)
    largest = np.finfo(STORED).max
    return np.asarray(parts.clip(-largest, largest), STORED)


def unpack(parts: NDArray[Any]) -> NDArray[np.complex128]:
    """Return the covariances (..., K, K) of finite parts."""
    factors = np.tril(parts) + 1j * np.triu(parts, 1).swapaxes(-1, -2)
    known = np.eye(parts.shape[-1]) + factors @ factors.conj().swapaxes(-1, -2)
    covariances = np.linalg.inv(known)
    return np.asarray((covariances + covariances.conj().swapaxes(-1, -2)) / 2)

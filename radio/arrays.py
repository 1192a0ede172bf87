"""Array types and the few batched matrix operations that every formula shares."""

from collections.abc import Sequence
from dataclasses import fields
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

ComplexArray = NDArray[np.complexfloating[Any, Any]]
RealArray = NDArray[np.floating[Any]]
IntArray = NDArray[np.integer[Any]]
BoolArray = NDArray[np.bool_]
Arrays = TypeVar("Arrays")


def stacked(each_ap: Sequence[Arrays]) -> Arrays:
    """Join the APs' dataclasses of arrays into one, whose arrays have a new leading axis M.

    A field that is None stays so.
    """
    first: Any = each_ap[0]
    arrays = []
    for field in fields(first):
        values = [getattr(one, field.name) for one in each_ap]
        arrays.append(None if values[0] is None else np.array(values))
    joined: Arrays = type(first)(*arrays)
    return joined


def adjoint(matrices: ComplexArray) -> ComplexArray:
    """Return the conjugate transposes Xᴴ of matrices (..., R, C), shape (..., C, R)."""
    return matrices.conj().swapaxes(-1, -2)


def power(values: ComplexArray) -> RealArray:
    """Return the power |x|² of each element, in the same shape."""
    squared: RealArray = values.real**2 + values.imag**2
    return squared


def trace(matrices: ComplexArray) -> RealArray:
    """Return the real traces of Hermitian matrices (..., N, N), shape (...)."""
    traces: RealArray = np.einsum("...ii->...", matrices).real
    return traces


def outer(vectors: ComplexArray) -> ComplexArray:
    """Return the outer products x xᴴ of vectors (..., N), shape (..., N, N)."""
    return vectors[..., :, None] * vectors.conj()[..., None, :]


def times(matrices: ComplexArray, vectors: ComplexArray) -> ComplexArray:
    """Return the products of matrices (..., R, N) and vectors (..., N), shape (..., R)."""
    products: ComplexArray = np.einsum("...ij,...j->...i", matrices, vectors)
    return products


def times_each_block(matrices: ComplexArray, vectors: ComplexArray) -> ComplexArray:
    """Apply fixed matrices (..., N, N) to the vectors of B blocks, (B, ..., N) in and out."""
    # With blocks as the last axis this is one product a matrix, not one a block.
    products = matrices @ vectors.transpose(*range(1, vectors.ndim), 0)
    return products.transpose(-1, *range(products.ndim - 1))


def real_form(matrices: ComplexArray) -> RealArray:
    """Return real matrices (B, 2N, 2N) that do the work of complex matrices A (B, N, N).

    BLAS has faster paths for small real products than for complex ones. For complex rows x
    (B, K, N), whose real and imaginary parts lie interleaved in memory,

        x.view(float) @ real_form(A) = (x @ A).view(float)

    up to rounding.
    """
    blocks, size, _ = matrices.shape
    rows = np.empty((blocks, size, 2, size), complex)
    rows[:, :, 0] = matrices
    np.multiply(matrices, 1j, out=rows[:, :, 1])
    return rows.view(float).reshape(blocks, 2 * size, 2 * size)


def psd_sqrt(matrices: NDArray[Any]) -> NDArray[Any]:
    """Return the Hermitian square roots of covariance matrices (..., N, N), in the same shape.

        √X = U √max(Λ, 0) Uᴴ,  where X = U Λ Uᴴ

    Unlike a Cholesky factor it exists for singular matrices. Unlike the eigenvectors it is
    unique, so a seed gives the same draws under every LAPACK.
    """
    values, vectors = np.linalg.eigh(matrices)
    root: NDArray[Any] = (vectors * np.sqrt(values.clip(0))[..., None, :]) @ adjoint(vectors)
    return root


def ratio(numerator: NDArray[Any], denominator: NDArray[Any]) -> NDArray[Any]:
    """Return numerator / denominator, and 0 where the denominator is not positive."""
    positive = denominator > 0
    return np.where(positive, numerator / np.where(positive, denominator, 1), 0)


def parts_in_cache(blocks: int, bytes_each: int) -> list[slice]:
    """Cut a batch into runs of blocks that are small enough to stay in a core's cache."""
    step = max(1, 2**18 // bytes_each)
    return [slice(first, first + step) for first in range(0, blocks, step)]

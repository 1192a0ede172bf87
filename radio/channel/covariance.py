"""Check that covariance matrices are Hermitian positive semidefinite, and undo their rounding."""

import numpy as np

from radio.arrays import ComplexArray, adjoint

# Relative to the link's own Frobenius norm. About 80 times the precision of float32, which leaves
# room for a matrix that was computed in single precision and not only stored in it.
SINGLE_ROUNDING = 1e-5
_DOUBLE_ROUNDING = 16 * float(np.finfo(np.float64).eps)


class CovarianceError(ValueError):
    """Reports that the matrix of the link between `ap` and `ue` is no covariance, and why."""

    def __init__(self, ap: int, ue: int, problem: str) -> None:
        super().__init__(problem)
        self.ap = ap
        self.ue = ue


def repair_covariance(covariance: ComplexArray) -> None:
    """Undo the rounding in finite covariance matrices (M, K, N, N), in place.

    Each R becomes (R + Rᴴ) / 2, and its negative eigenvalues are set to zero. A matrix that
    already is Hermitian and PSD, to double precision, keeps its values. One that is further from
    that than `SINGLE_ROUNDING` explains raises CovarianceError.
    """
    # One AP at a time keeps the temporary arrays small.
    for ap, matrices in enumerate(covariance):
        # Dividing by the largest entry first keeps the squares in the norm from underflowing.
        peak = np.abs(matrices).max(axis=(1, 2), keepdims=True)
        peak = np.maximum(peak, np.finfo(np.float64).tiny)
        scale = peak * np.maximum(np.linalg.norm(matrices / peak, axis=(1, 2), keepdims=True), 1)

        asymmetry = np.abs((matrices - adjoint(matrices)) / scale).max(axis=(1, 2))
        if asymmetry.max() > SINGLE_ROUNDING:
            ue = int((asymmetry > SINGLE_ROUNDING).argmax())
            problem = f"differs from its conjugate transpose by {asymmetry[ue]:.2g} of its norm"
            raise CovarianceError(ap, ue, f"is not Hermitian: it {problem}")
        matrices[...] = _hermitian_part(matrices)

        lowest = np.linalg.eigvalsh(matrices / scale)[:, 0]
        if lowest.min() < -SINGLE_ROUNDING:
            ue = int((lowest < -SINGLE_ROUNDING).argmax())
            problem = f"has an eigenvalue of {lowest[ue]:.2g} times its norm"
            raise CovarianceError(ap, ue, f"is not positive semidefinite: it {problem}")
        rounded = lowest < -_DOUBLE_ROUNDING
        if rounded.any():
            matrices[rounded] = _clip_eigenvalues(matrices[rounded])


def _clip_eigenvalues(matrices: ComplexArray) -> ComplexArray:
    values, vectors = np.linalg.eigh(matrices)
    return _hermitian_part((vectors * np.maximum(values, 0)[:, np.newaxis]) @ adjoint(vectors))


def _hermitian_part(matrices: ComplexArray) -> ComplexArray:
    return matrices / 2 + adjoint(matrices) / 2

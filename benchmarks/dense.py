"""The paper's OBE design as a careful NumPy user would write it: the baseline for design time."""

import numpy as np

from radio.arrays import ComplexArray, adjoint
from radio.phy.estimators import StatisticalCsi


def dense_obe(csi: StatisticalCsi) -> ComplexArray:
    """Return the W (M, K, N, N) of Theorem 2 by one MN² × MN² LAPACK solve a UE.

    The sums over UEs are taken before any Kronecker product, and all the terms between APs are
    one matrix product, so nearly all the time goes to the solve itself.
    """
    statistics = csi.statistics
    pilots = csi.pilots
    mean = statistics.mean
    covariance = statistics.covariance
    powers = csi.data_powers_w
    aps, ues, antennas = mean.shape
    los = (mean.swapaxes(1, 2) * powers) @ mean.conj()
    received = los + np.einsum("l,mlij->mij", powers, covariance) + np.eye(antennas)
    psi = pilots.covariance(statistics)
    each_ap = np.arange(aps)
    matrices = np.empty_like(covariance)
    for ue, pilot in enumerate(pilots.assignment):
        estimator = csi.estimator[:, ue]
        own = mean[:, ue]
        own_los = own[:, :, None] * own.conj()[:, None]
        estimate = own_los + pilots.length * estimator @ psi[:, pilot] @ adjoint(estimator)
        cross = mean[..., None] * own.conj()[:, None, None]
        cross += pilots.amplitudes[pilot, :, None, None] * covariance @ adjoint(estimator)[:, None]
        columns = cross.transpose(0, 3, 2, 1).reshape(-1, ues)
        interferers = powers * (np.arange(ues) != ue)
        matrix = (columns * interferers) @ adjoint(columns)
        blocks = matrix.reshape(aps, antennas**2, aps, antennas**2)
        blocks[each_ap, :, each_ap] += _kronecker(estimate, received) - _kronecker(own_los, los)
        solution = np.linalg.solve(matrix, columns[:, ue])
        matrices[:, ue] = solution.reshape(aps, antennas, antennas).swapaxes(1, 2)
    return matrices


def _kronecker(left: ComplexArray, right: ComplexArray) -> ComplexArray:
    """leftᵀ ⊗ right at each AP, shape (M, N², N²)."""
    aps, antennas, _ = left.shape
    product = left.swapaxes(1, 2)[:, :, None, :, None] * right[:, None, :, None, :]
    return product.reshape(aps, antennas**2, antennas**2)

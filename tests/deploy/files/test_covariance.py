import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from deploy.errors import InputError
from radio.channel.covariance import repair_covariance
from tests.deploy.files.support import read_channels


@settings(max_examples=60)
@given(antennas=st.integers(1, 32), rank=st.integers(0, 3), exponent=st.integers(-200, 200))
def test_single_precision_rounding_is_undone_at_any_scale(antennas, rank, exponent):
    rng = np.random.default_rng([antennas, rank])
    root = (rng.normal(size=(2, 3, antennas, rank, 2)) @ [1, 1j]).astype(np.complex64)
    rounded = (root @ root.conj().swapaxes(2, 3)).astype(np.complex128)
    covariance = rounded * 10.0**exponent
    repair_covariance(covariance)
    np.testing.assert_array_equal(covariance, covariance.conj().swapaxes(2, 3))
    covariance /= 10.0**exponent
    trace = np.einsum("mkii->mk", rounded).real
    assert (np.linalg.eigvalsh(covariance)[..., 0] >= -1e-14 * trace).all()
    assert (np.abs(covariance - rounded).max(axis=(2, 3)) <= 1e-6 * trace).all()


def test_a_singular_matrix_in_double_precision_keeps_its_values():
    steering = np.exp(1j * np.arange(16) * 0.7)
    outer = np.outer(steering, steering.conj())
    exact = ((outer + outer.conj().T) / 2).reshape(1, 1, 16, 16)
    covariance = exact.copy()
    repair_covariance(covariance)
    np.testing.assert_array_equal(covariance, exact)


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0.5j], [0.5j, 1]], "is not Hermitian"),
        ([[1, 0], [0, -1e-3]], "is not positive semidefinite"),
        ([[1, 2], [2, 1]], "is not positive semidefinite"),
    ],
)
def test_a_weak_link_is_judged_at_its_own_scale(save_mat, matlab, matrix, message):
    matlab["R"][:, :, 3, 1] = 1e-15 * np.array(matrix)
    with pytest.raises(InputError, match=rf"R .* AP 4, UE 2 \(counted from 1\) {message}"):
        read_channels(save_mat(R=matlab["R"]))

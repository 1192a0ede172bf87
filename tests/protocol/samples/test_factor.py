"""The format factor16, against a decoder that is written from docs/reference/sample-formats.md."""

import math
import struct
from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import eigvalsh

from protocol.errors import ProtocolError
from protocol.samples.tensor import Tensor
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error")

PAGE = (ROOT / "docs" / "reference" / "sample-formats.md").read_text(encoding="utf-8")
quick = settings(max_examples=60)


def information(data, ues):
    """I + R Rᴴ, which is the inverse of the covariance that these bytes stand for."""
    parts = struct.unpack(f"<{ues * ues}e", data)
    factor = np.zeros((ues, ues), complex)
    for (i, j), part in zip(product(range(ues), repeat=2), parts, strict=True):
        if i >= j:
            factor[i, j] += part
        else:
            factor[j, i] += 1j * part
    return np.eye(ues) + factor @ factor.conj().T


def packed(covariance):
    return bytes(Tensor.pack(covariance, "factor16").data)


def unpacked(data, shape):
    return Tensor(format="factor16", shape=shape, data=data).unpack("factor16", shape)


def heard(seed, antennas, ues, decibels):
    """I + Fᴴ F, for UEs whose strengths reach from this level to 40 dB below it."""
    random = np.random.default_rng(seed)
    channel = random.normal(size=(antennas, 2 * ues)).view(complex) / math.sqrt(2 * antennas)
    channel *= 10 ** (np.linspace(decibels, decibels - 40, ues) / 20)
    return np.eye(ues) + channel.conj().T @ channel


def test_the_documented_example():
    known = np.array([[5, 2 + 1j], [2 - 1j, 11.25]])
    data = packed(np.linalg.inv(known))
    assert data == struct.pack("<4e", 2, -0.5, 1, 3)
    assert f"`{data.hex(' ')}`" in PAGE
    np.testing.assert_array_equal(information(data, 2), known)


@quick
@given(st.integers(1, 4), st.data())
def test_any_finite_bytes_decode_as_the_page_says(ues, data):
    parts = data.draw(st.lists(st.floats(-256, 256, width=16), min_size=ues**2, max_size=ues**2))
    frame = struct.pack(f"<{ues**2}e", *parts)
    covariance = unpacked(frame, (ues, ues))
    np.testing.assert_allclose(covariance @ information(frame, ues), np.eye(ues), atol=1e-4)
    np.testing.assert_array_equal(covariance, covariance.conj().T)


@quick
@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(1, 6), st.integers(-20, 50))
def test_what_is_known_of_each_ue_survives(seed, antennas, ues, decibels):
    known = heard(seed, antennas, ues, decibels)
    sent = information(packed(np.linalg.inv(known)), ues)
    sizes = np.sqrt(known.diagonal().real)
    assert (abs(sent - known) <= 2e-3 * np.outer(sizes, sizes)).all()


@quick
@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(1, 6), st.integers(-100, 120))
def test_a_covariance_stays_valid_at_any_level(seed, antennas, ues, decibels):
    covariance = np.linalg.inv(heard(seed, antennas, ues, decibels))
    eigenvalues = eigvalsh(unpacked(packed(covariance), (ues, ues)))
    assert 1e-14 < eigenvalues.min() <= eigenvalues.max() < 1 + 1e-6


def test_a_node_that_knows_nothing_says_nearly_so():
    np.testing.assert_allclose(information(packed(np.eye(3)), 3), np.eye(3), atol=2e-6)


@pytest.mark.parametrize(
    ("part", "shape", "reason"),
    [
        (math.nan, (2, 2), "not_finite"),
        (math.inf, (2, 2), "not_finite"),
        (1, (1, 4), "wrong_shape"),
    ],
)
def test_bad_matrices_are_refused(part, shape, reason):
    with pytest.raises(ProtocolError, match=reason):
        unpacked(struct.pack("<4e", 1, part, 0, 1), shape)

"""Bit packing, against bytes built from strings of digits."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from protocol.samples import bits


def spelled_out(row, width):
    digits = "".join(f"{value:0{width}b}" for value in row)
    return [int(digits[start : start + 8].ljust(8, "0"), 2) for start in range(0, len(digits), 8)]


@pytest.mark.parametrize(
    ("width", "values", "expected"),
    [
        (1, [1, 0, 1, 1, 0, 0, 0, 1, 1], "b180"),
        (2, [3, 0, 1, 2, 2], "c680"),
        (4, [1, 15, 10], "1fa0"),
        (6, [63, 0, 33], "fc0840"),
    ],
)
def test_golden_bytes(width, values, expected):
    assert bits.pack(np.array(values, np.uint8), width).tobytes().hex() == expected


@settings(max_examples=80)
@given(st.data(), st.integers(1, 16), array_shapes(max_dims=3, min_side=0, max_side=9))
def test_each_row_is_its_digits_and_comes_back(data, width, shape):
    values = data.draw(arrays(np.uint64, shape, elements=st.integers(0, 2**width - 1)))
    packed = bits.pack(values, width)
    assert packed.dtype == np.uint8
    assert packed.shape == (*shape[:-1], bits.row_bytes(shape[-1], width))
    for row in np.ndindex(shape[:-1]):
        assert packed[row].tolist() == spelled_out(values[row], width)
    np.testing.assert_array_equal(bits.unpack(packed, width, shape[-1]), values)


def test_padding_bits_are_ignored():
    assert bits.unpack(np.array([0xFF], np.uint8), 6, 1).tolist() == [63]


@pytest.mark.parametrize("value", [4, 256, -1])
def test_a_value_that_does_not_fit_is_refused(value):
    with pytest.raises(ValueError, match="between 0 and 3"):
        bits.pack(np.array([value]), 2)


def test_wrong_sizes_are_refused():
    with pytest.raises(ValueError, match="has 3 bytes, not 2"):
        bits.unpack(np.zeros(2, np.uint8), 6, 3)
    with pytest.raises(ValueError, match="1 to 16 bits"):
        bits.pack(np.zeros(2, np.uint8), 0)

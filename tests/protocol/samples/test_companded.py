"""Companded rows, against docs/reference/sample-formats.md and numerical integration."""

import math
import re
import struct

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.integrate import quad_vec
from scipy.special import ndtri

from protocol.errors import ProtocolError
from protocol.samples import companded
from protocol.samples.tensor import Tensor
from tests.support import ROOT

pytestmark = pytest.mark.filterwarnings("error")

PAGE = (ROOT / "docs" / "reference" / "sample-formats.md").read_text(encoding="utf-8")
SECTION = PAGE.partition("## `companded`")[2].partition("\n## ")[0]
TABLE = {
    int(bits): tuple(map(float, constants))
    for bits, *constants in re.findall(r"(?m)^\| (\d+) \| ([\d.]+) \| (\S+) \| (\S+) \|", SECTION)
}
WIDTHS = range(1, 11)
quick = settings(max_examples=50)
components = arrays(float, st.sampled_from([2, 6, 26]), elements=st.integers(-1000, 1000))


def levels_of(bits):
    return TABLE[bits][0] * ndtri((np.arange(2**bits) + 0.5) / 2**bits)


def read_row(data, bits, count):
    """The scale and the codes, as the page lays them out."""
    stream = "".join(f"{byte:08b}" for byte in data[4:])
    codes = [int(stream[at * bits : (at + 1) * bits], 2) for at in range(2 * count)]
    return struct.unpack("<f", data[:4])[0], codes


def decoded(data, bits, count):
    scale, codes = read_row(data, bits, count)
    return (scale * levels_of(bits)[codes] / (1 - TABLE[bits][1])).view(complex)


def packed(row, bits, **options):
    return bytes(Tensor.pack(np.array([[row]]), "companded", [bits], **options).data)


def unpacked(data, widths, count):
    shape = 1, len(widths), count
    tensor = Tensor(format="companded", shape=shape, data=data, widths=tuple(widths))
    return tensor.unpack("companded", shape, widths)[0]


def expectation(function, levels):
    """E{function(x, nearest level)} for a standard Gaussian, with all cells integrated at once."""
    edges = np.concatenate([[-12], (levels[1:] + levels[:-1]) / 2, [12]])
    lengths = np.diff(edges)

    def integrand(share):
        x = edges[:-1] + share * lengths
        return lengths @ (function(x, levels) * np.exp(-x * x / 2)) / math.sqrt(2 * math.pi)

    return quad_vec(integrand, 0, 1, epsrel=1e-11)[0]


@pytest.mark.parametrize("bits", WIDTHS)
def test_each_spread_is_the_best_and_has_the_stated_error_and_a_gain_of_one(bits):
    spread, distortion, decibels = TABLE[bits]
    assert (companded.SPREADS[bits], companded.DISTORTIONS[bits]) == (spread, distortion)
    below, at, above = (
        expectation(lambda x, level: (level - x) ** 2, factor * levels_of(bits))
        for factor in (0.999, 1, 1.001)
    )
    assert below > at < above
    assert distortion == pytest.approx(at, rel=1e-6)
    assert decibels == pytest.approx(10 * math.log10(1 / at - 1), abs=0.05)
    assert expectation(np.multiply, levels_of(bits)) == pytest.approx(1 - distortion, rel=1e-5)


def test_the_documented_vectors():
    vectors = re.findall(r"(?m)^\| (\d+) \| `(.*)` \| (.*) \|", SECTION)
    assert len(vectors) == 3
    for bits, data, values in vectors:
        assert packed([3 - 1j, -3 + 2j, -1j], int(bits)).hex(" ") == data
        stated = list(map(complex, values.replace("−", "-").split(", ")))
        np.testing.assert_allclose(decoded(bytes.fromhex(data), int(bits), 3), stated, atol=1e-3)


@quick
@given(st.lists(st.integers(1, 10), min_size=1, max_size=3), st.integers(1, 9), st.data())
def test_any_codes_decode_as_the_page_says(widths, count, data):
    sizes = [math.ceil(count * bits / 4) for bits in widths]
    rows = [struct.pack("<f", 2.5) + data.draw(st.binary(min_size=n, max_size=n)) for n in sizes]
    due = [decoded(row, bits, count) for row, bits in zip(rows, widths, strict=True)]
    np.testing.assert_allclose(unpacked(b"".join(rows), widths, count), due, rtol=1e-6)


@quick
@given(components, st.integers(1, 10))
def test_each_component_gets_the_nearest_level(parts, bits):
    scale, codes = read_row(packed(parts.view(complex), bits), bits, len(parts) // 2)
    assert scale == pytest.approx(math.sqrt(np.mean(parts**2)), rel=1e-6)
    distances = abs(parts[:, None] / (scale or 1) - levels_of(bits))
    assert (distances[range(len(parts)), codes] <= distances.min(axis=1) + 1.05 / 4096).all()
    assert set(np.compress(parts == 0, codes)) <= {2 ** (bits - 1)}


@quick
@given(components, st.integers(1, 10))
def test_any_row_can_have_a_gain_of_one(parts, bits):
    row = parts.view(complex)
    values = decoded(packed(row, bits, unit_gain=True), bits, len(row))
    assert np.vdot(row, values).real == pytest.approx(parts @ parts, rel=1e-5)


@pytest.mark.parametrize(
    ("scale", "reason"), [(math.nan, "not_finite"), (3e38, "not_finite"), (-1, "bad_value")]
)
def test_a_bad_scale_is_refused(scale, reason):
    with pytest.raises(ProtocolError, match=reason):
        unpacked(struct.pack("<f", scale) + b"\xff", [4], 1)

"""Scaled rows, against docs/reference/sample-formats.md, numerical integration and Monte Carlo."""

import math
import re

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from protocol.errors import ProtocolError
from protocol.samples import scaled
from protocol.samples.tensor import Tensor
from tests.support import ROOT, SIGMAS

pytestmark = pytest.mark.filterwarnings("error")

PAGE = (ROOT / "docs" / "reference" / "sample-formats.md").read_text(encoding="utf-8")
WIDTHS = range(1, 11)
quick = settings(max_examples=80)


def round_trip(values, bits):
    return scaled.unpack(scaled.pack(values, bits), bits, values.shape[-1])


def gaussian(rows, count):
    return np.random.default_rng(0).normal(size=(rows, 2 * count)).view(complex)


def integrated_error(step, bits, gain=1, power=2):
    """E{(gain·q(x) − x)^power} for a standard Gaussian, by Gauss-Legendre over each cell."""
    nodes, weights = np.polynomial.legendre.leggauss(40)
    starts = step * np.arange(2 ** (bits - 1))[:, None]
    lengths = np.diff(starts, axis=0, append=12)
    x = starts + lengths * (nodes + 1) / 2
    density = np.exp(-x * x / 2) / math.sqrt(2 * math.pi)
    return (lengths * weights * density * (gain * (starts + step / 2) - x) ** power).sum()


@pytest.mark.parametrize("bits", WIDTHS)
def test_each_step_is_the_best_and_has_the_stated_error(bits):
    step = scaled.STEPS[bits]
    below, at, above = (integrated_error(step * c, bits) for c in (1 - 2e-6, 1, 1 + 2e-6))
    assert below > at < above
    assert scaled.DISTORTIONS[bits] == pytest.approx(at, rel=1e-6)


@pytest.mark.parametrize(
    ("bits", "step", "distortion"),
    [
        (1, "1.596", "0.3634"),
        (2, "0.9957", "0.1188"),
        (3, "0.5860", "0.03744"),
        (4, "0.3352", "0.01154"),
        (5, "0.1881", "0.003495"),
        (6, "0.1041", "0.001040"),
        (8, "0.0308", "0.000088"),
    ],
)
def test_reference_values(bits, step, distortion):
    assert f"{scaled.STEPS[bits]:.{len(step) - 2}f}" == step
    assert f"{scaled.DISTORTIONS[bits]:.{len(distortion) - 2}f}" == distortion


def test_the_documented_table_is_the_codes():
    section = PAGE.partition("## Scaled rows")[2].partition("\n## ")[0]
    rows = re.findall(r"^\| (\d+) \| (\S+) \| (\S+) \| (\S+) \|$", section, re.M)
    assert [tuple(map(float, row)) for row in rows] == [
        (b, scaled.STEPS[b], rho, round(10 * math.log10((1 - rho) / rho), 1))
        for b, rho in enumerate(scaled.DISTORTIONS[1:], 1)
    ]


def test_the_documented_examples():
    def numbers(text):
        return np.array([complex(word) for word in text.replace("−", "-").split(", ")])

    examples = re.findall(r"^\| `(scaled\d+)` \| (.*) \| `(.*)` \| (.*) \|$", PAGE, re.M)
    assert len(examples) == 4
    for format, samples, data, decoded in examples:
        tensor = Tensor.pack(numbers(samples), format)
        assert tensor.data.hex(" ") == data
        np.testing.assert_allclose(tensor.unpack(format, tensor.shape), numbers(decoded), atol=1e-3)


def test_sizes_and_names():
    assert [scaled.row_bytes(199, bits) for bits in (0, 1, 4, 10)] == [0, 54, 203, 502]
    assert (scaled.DISTORTIONS[0], len(scaled.DISTORTIONS)) == (1, scaled.MAX_BITS + 1)
    with pytest.raises(ValueError, match="0 to 10 bits, not 11"):
        scaled.row_bytes(1, 11)


@pytest.mark.parametrize("bits", WIDTHS)
def test_gaussian_rows_have_unit_gain_and_the_stated_noise(bits):
    x = gaussian(100, 4000)
    levels = np.logspace(-17, 17, len(x))[:, None]
    y = round_trip(x * levels, bits) / levels
    rho = scaled.DISTORTIONS[bits]
    gains = (y * x.conj()).real.sum(axis=1) / (abs(x) ** 2).sum(axis=1)
    assert abs(gains.mean() - 1) < SIGMAS * gains.std() / math.sqrt(len(x))
    # Clipping is too rare for a sample to show its variance, so that is integrated.
    error = math.sqrt(integrated_error(scaled.STEPS[bits], bits, 1 / (1 - rho), 4) / (2 * x.size))
    assert abs((y - x).var() / x.var() - rho / (1 - rho)) < SIGMAS * error


@pytest.mark.parametrize("bits", WIDTHS)
def test_each_component_goes_to_its_nearest_level(bits):
    x = gaussian(3, 37).view(float)
    rms = np.sqrt((x * x).mean(axis=1, keepdims=True))
    levels = scaled.STEPS[bits] * (np.arange(2**bits) - (2**bits - 1) / 2)
    nearest = levels[abs((x / rms)[..., None] - levels).argmin(axis=-1)]
    expected = rms * nearest / (1 - scaled.DISTORTIONS[bits])
    np.testing.assert_allclose(round_trip(x.view(complex), bits).view("f4"), expected, rtol=1e-6)


@pytest.mark.slow
@quick
@given(
    arrays(st.sampled_from(["c8", "c16"]), array_shapes(max_dims=3, min_side=0, max_side=6)),
    st.sampled_from(WIDTHS),
)
def test_any_input_gives_finite_rows_that_depend_on_nothing_else(values, bits):
    before = values.tobytes()
    packed = scaled.pack(values, bits)
    assert values.tobytes() == before
    assert packed.shape == (*values.shape[:-1], scaled.row_bytes(values.shape[-1], bits))
    for row in np.ndindex(values.shape[:-1]):
        np.testing.assert_array_equal(packed[row], scaled.pack(values[row], bits))
    assert np.isfinite(scaled.unpack(packed, bits, values.shape[-1])).all()


def test_long_rows_are_not_touched_by_their_neighbours_or_their_place_in_memory():
    x = gaussian(20, 199).astype("c8")
    x[3, 5] = np.nan
    x[4] = 1e30
    alone = [scaled.pack(row.copy(), 10) for row in x]
    np.testing.assert_array_equal(scaled.pack(x, 10), alone)
    np.testing.assert_array_equal(scaled.pack(np.asfortranarray(x), 10), alone)


@pytest.mark.parametrize(
    ("value", "taken_as"), [(np.nan, 0), (np.inf, 2.0**63), (-1e300, -(2.0**63)), (1e-30, 0)]
)
def test_extreme_values(value, taken_as):
    decoded = round_trip(np.full(50, complex(value, value)), 10)
    np.testing.assert_allclose(decoded, complex(taken_as, taken_as), rtol=scaled.STEPS[10])


@pytest.mark.parametrize(
    ("scale", "reason"),
    [(np.nan, "not_finite"), (np.inf, "not_finite"), (3e38, "not_finite"), (-1, "bad_value")],
)
def test_a_bad_scale_is_refused(scale, reason):
    data = np.array(scale, "<f4").tobytes() + b"\xff"
    for format, widths in ("scaled4", None), ("adaptive", (4,)):
        tensor = Tensor(format=format, shape=(1, 1, 1), data=data, widths=widths)
        with pytest.raises(ProtocolError, match=reason):
            tensor.unpack(format, (1, 1, 1), widths)


@quick
@given(st.binary(min_size=9, max_size=9))
def test_any_bytes_are_finite_or_refused(data):
    try:
        values = Tensor(format="scaled10", shape=(2,), data=data).unpack("scaled10", (2,))
    except ProtocolError:
        return
    assert np.isfinite(values).all()


@pytest.mark.slow
@quick
@given(
    st.sampled_from(WIDTHS),
    st.sampled_from([1e-12, 1, 1e12]),
    arrays(int, array_shapes(min_dims=2, max_dims=2, max_side=30), elements=st.integers(-3, 3)),
)
def test_any_row_can_be_given_a_gain_of_one_by_its_scale_alone(bits, size, levels):
    values = size * levels * (1 + 2j)
    plain, packed = (scaled.pack(values, bits, unit_gain=wanted) for wanted in (False, True))
    decoded = scaled.unpack(packed, bits, values.shape[-1])
    assert np.vecdot(values, decoded).real == pytest.approx(
        np.vecdot(values, values).real, rel=1e-5, abs=0
    )
    assert (packed[:, 4:] == plain[:, 4:]).all()

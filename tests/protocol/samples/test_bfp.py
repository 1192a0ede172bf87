"""Block floating point, against theory and bytes worked out from the specification."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

from protocol.samples import bfp

pytestmark = pytest.mark.filterwarnings("error")

WIDTHS = range(1, 17)
quick = settings(max_examples=80)
widths = st.integers(1, 16)


def round_trip(values, bits):
    return bfp.unpack(bfp.pack(values, bits), bits, values.shape[-1])


def gaussian(seed, *shape):
    return np.random.default_rng(seed).normal(size=(*shape, 2)).view(np.complex128)[..., 0]


def step_of(exponent, bits):
    return 2 ** ((exponent - 128) / 2 - (bits - 1)) if exponent else 0


def documented_decoder(data, bits):
    parts = []
    for start in range(0, len(data), 3 * bits + 1):
        digits = "".join(f"{byte:08b}" for byte in data[start + 1 : start + 3 * bits + 1])
        for field in (digits[at : at + bits] for at in range(0, 24 * bits, bits)):
            mantissa = int(field, 2) - int(field[0]) * 2**bits
            parts.append((mantissa + (0.5 if bits <= 2 else 0)) * step_of(data[start], bits))
    return np.array(parts).view(np.complex128)


def assert_mean_near(samples, expected, allowance=0.0):
    error = samples.std(ddof=1) / math.sqrt(samples.size)
    assert abs(samples.mean() - expected) < allowance + 4 * error


@pytest.mark.parametrize(
    ("bits", "values", "expected"),
    [
        # A gain of one needs a step of 2; the mantissas are the signs.
        (1, [1 + 1j, -1 + 1j, 1 - 1j, -1 - 1j] * 3, "82" + "27" * 3),
        # The four levels at a step of 2, so a full scale of 4: mantissas 1, −2, 0, −1.
        (2, [3 - 3j, 1 - 1j] * 6, "84" + "63" * 6),
        # Full scale 8, step 1: mantissas 7, −7, 1, −1, then 2.5 and 3.5 rounded to even.
        (4, [7 - 7j, 1 - 1j, 2.5 + 3.5j], "86" + "791f24" + "00" * 9),
        # Full scale 1, step 1/256: mantissas 192, −128, 1, −1.
        (9, [0.75 - 0.5j, (1 - 1j) / 256], "80" + "6060003ff0" + "00" * 22),
        # Full scale √2: 32768/√2 rounds to 23170. The 13th sample starts a group of zeros.
        (16, [1 - 1j] + [0] * 12, "81" + "5a82a57e" + "00" * 44 + "00" * 49),
    ],
)
def test_golden_bytes(bits, values, expected):
    assert bfp.pack(np.array(values), bits).tobytes().hex() == expected


@pytest.mark.parametrize("bits", WIDTHS)
def test_any_bytes_unpack_as_documented(bits):
    groups = np.random.default_rng(bits).integers(0, 256, (256, 3 * bits + 1), np.uint8)
    groups[:, 0] = np.arange(256)
    data = np.frombuffer(groups.tobytes(), np.uint8)  # Read-only, like a received frame.
    expected = documented_decoder(data.tolist(), bits)
    np.testing.assert_allclose(bfp.unpack(data, bits, 256 * 12), expected, rtol=2**-22)


@quick
@given(
    st.integers(3, 16),
    arrays(np.float32, 24, elements=st.floats(-(2.0**20), 2.0**20, width=32)),
    st.integers(-40, 30),
)
def test_error_is_at_most_half_of_the_finest_step_that_clips_nothing(bits, parts, octave):
    parts = parts * np.float32(2.0**octave)
    peak = float(np.abs(parts).max())
    error = np.abs(round_trip(parts.view(np.complex64), bits).view(np.float32) - parts).max()
    coarsest_step = math.sqrt(2) * peak / (2 ** (bits - 1) - 0.5)
    assert error <= max(coarsest_step / 2 + peak * 2**-22, 2**-64)


@pytest.mark.parametrize("bits", range(3, 17))
def test_peaks_at_the_edge_of_a_scale_do_not_wrap(bits):
    edges = (2 ** (bits - 1) - 0.5) * np.array([step_of(e, bits) for e in range(100, 140)])
    peaks = np.outer(edges, 1 + np.arange(-24, 25) * 2.0**-24).reshape(-1, 1)
    result = round_trip(peaks * (1 - 1j), bits)
    assert (result.real > 0).all()
    np.testing.assert_array_equal(result.imag, -result.real)


@quick
@given(widths, arrays(np.complex128, array_shapes(max_dims=3, min_side=0, max_side=14)))
def test_any_array_packs_row_by_row_into_finite_values(bits, values):
    original = values.copy()
    packed = bfp.pack(values, bits)
    assert packed.flags.c_contiguous
    assert packed.shape == (*values.shape[:-1], math.ceil(values.shape[-1] / 12) * (3 * bits + 1))
    assert values.tobytes() == original.tobytes()
    for row in list(np.ndindex(values.shape[:-1]))[:3]:
        np.testing.assert_array_equal(packed[row], bfp.pack(values[row], bits))
    result = bfp.unpack(packed, bits, values.shape[-1])
    assert (result.shape, result.dtype) == (values.shape, np.complex64)
    assert np.isfinite(result).all()


@pytest.mark.parametrize("bits", [1, 2, 9])
def test_bytes_do_not_depend_on_the_batch_or_its_memory_order(bits):
    values = gaussian(1, 6, 5, 31).astype(np.complex64)
    by_row = [[bfp.pack(row, bits) for row in block] for block in values]
    np.testing.assert_array_equal(bfp.pack(values, bits), by_row)
    np.testing.assert_array_equal(bfp.pack(np.asfortranarray(values), bits), by_row)


@pytest.mark.parametrize("bits", WIDTHS)
def test_zeros_and_extremes(bits):
    assert not bfp.pack(np.zeros(30, complex), bits).any()
    assert not round_trip(np.array([[0], [1e-25], [1e-44j], [np.nan]]), bits).any()
    huge = round_trip(np.array([[np.inf], [-1e300], [3e38], [-(2.0**63)]], complex), bits)
    np.testing.assert_allclose(huge.real.ravel() / 2.0**63, [1, -1, 1, -1], rtol=0.3)


@pytest.mark.parametrize("bits", [1, 2, 3, 9, 16])
def test_weak_and_strong_streams_are_treated_alike(bits):
    scales = 2.0 ** np.array([[-50], [0], [50]])
    weak, unit, strong = round_trip(gaussian(2, 199) * scales, bits) / scales
    np.testing.assert_array_equal(weak, unit)
    np.testing.assert_array_equal(strong, unit)


def streams(seed, rows=400):
    """Return Gaussian rows and their amplitudes, which span the range that a network gives."""
    amplitudes = 10 ** np.random.default_rng(seed + 1).uniform(-12, 9, (rows, 1))
    return gaussian(seed, rows, 192) * amplitudes, amplitudes


def noise_by_row(bits):
    values, amplitudes = streams(3)
    return np.mean(np.abs((round_trip(values, bits) - values) / amplitudes) ** 2, axis=1) / 2


@pytest.mark.parametrize("bits", range(5, 17))
def test_noise_is_that_of_a_uniform_quantiser_so_falls_6_db_a_bit(bits):
    peak_power = np.square(np.random.default_rng(0).normal(size=(20_000, 24))).max(axis=1).mean()
    # Rounding the scale up to a half octave raises its square by 1/ln 2 on average.
    step_power = peak_power / math.log(2) / (2 ** (bits - 1) - 0.5) ** 2
    assert_mean_near(noise_by_row(bits) / (step_power / 12), 1, allowance=0.01)


@pytest.mark.parametrize(("bits", "distortion"), [(1, 1 - 2 / math.pi), (2, 0.1188)])
def test_coarse_widths_match_the_best_uniform_quantiser_of_unit_gain(bits, distortion):
    # Adapting to each group gains a little, and rounding the exponent loses a little.
    assert_mean_near(noise_by_row(bits) * (1 - distortion) / distortion, 1, allowance=0.03)


@pytest.mark.parametrize("bits", bfp.NOISE_SHARES)
def test_the_noise_that_a_power_limit_counts_is_right_to_three_digits(bits):
    assert_mean_near(noise_by_row(bits) / bfp.NOISE_SHARES[bits], 1, allowance=0.005)


@pytest.mark.parametrize("bits", WIDTHS)
def test_no_mean_error_and_no_gain_error(bits):
    values, amplitudes = streams(5)
    error = (round_trip(values, bits) - values) / amplitudes
    assert_mean_near(error.view(np.float64).mean(axis=1), 0)
    gain_error = (error * values.conj() / amplitudes).real.mean(axis=1) / 2
    assert_mean_near(gain_error, 0, allowance=0.02 * 2.0**-bits)


@pytest.mark.parametrize("bits", [1, 2, 3, 9])
def test_exact_zeros_among_other_samples_leave_no_mean_error(bits):
    assert round_trip(gaussian(7, 24).real + 0j, bits).imag.astype(float).sum() == 0


def test_one_bit_noise_averages_out_over_many_aps():
    aps = 40
    signal = np.exp(0.5j * np.pi * np.random.default_rng(8).integers(0, 4, (100, 192)))
    amplitudes = np.random.default_rng(9).uniform(0.5, 1, (aps, 100, 1))
    values = amplitudes * (signal + 3 * gaussian(10, aps, 100, 192))
    error = round_trip(values, 1) - values
    # A shrunken signal would show as an error that is common to the APs, along the signal.
    assert_mean_near((error.sum(axis=0) * signal.conj()).real.mean(axis=1), 0, allowance=0.01 * aps)


@pytest.mark.parametrize("bits", range(3, 9))
def test_a_row_that_is_rounded_again_can_keep_its_attenuation(bits):
    values = (1 - 0.4 / 2**bits) * round_trip(streams(7, rows=40)[0], bits).astype(complex)

    def gain_errors(**options):
        decoded = bfp.unpack(bfp.pack(values, bits, **options), bits, 192)
        return np.vecdot(values, decoded).real / np.vecdot(values, values).real - 1

    # One move changes Σ x y by Δ |x|, and the nearest sum is within half of that.
    peaks = np.abs(values.view(float)).max(axis=1)
    largest_step = np.sqrt(2) * peaks / (2 ** (bits - 1) - 0.5)
    bound = largest_step * peaks / 2 / np.vecdot(values, values).real
    assert (np.abs(gain_errors(unit_gain=True)) <= bound).all()
    assert gain_errors().mean() > 2 * bound.mean()


def test_wrong_sizes_are_refused():
    for bits in (0, 17):
        with pytest.raises(ValueError, match="1 to 16 bits"):
            bfp.pack(np.zeros(12, complex), bits)
    with pytest.raises(ValueError, match="has 56 bytes, not 28"):
        bfp.unpack(np.zeros(28, np.uint8), 9, 13)

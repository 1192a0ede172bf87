"""Block floating point in O-RAN's layout: 12 complex samples share one exponent byte.

A group is the exponent byte, then 24 two's-complement mantissas (I, Q, I, Q, ...) of `bits` bits
each, most significant bit first. docs/reference/sample-formats.md gives the meaning of every bit.

NumPy is slow along a short axis, so the work is done on *planes*, arrays of shape (12, 2·groups):
plane i holds I and Q of the i-th sample of every group, and every inner loop runs over the groups.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

GROUP_SAMPLES = 12
MAX_BITS = 16
NOISE_SHARES = {
    1: 0.567,
    2: 0.132,
    3: 0.0516,
    4: 0.0112,
    5: 2.61e-3,
    6: 6.34e-4,
    7: 1.56e-4,
    8: 3.87e-5,
}
"""Measured rounding noise by width, as a share of a Gaussian row's power. Wider: under 1e-5."""

# The full scale of each exponent byte, in half octaves. Byte 0 marks a group of zeros.
_EXPONENT_OF_ONE = 128
_FULL_SCALE = np.sqrt(np.ldexp(1.0, np.arange(256) - _EXPONENT_OF_ONE))
_FULL_SCALE[0] = 0.0
# Inputs saturate here, which leaves the largest exponent room to round at every width.
_LARGEST_INPUT = 2.0**63

# Up to this width, a level at zero would waste too many of the few codes.
_MAX_COARSE_BITS = 2
# Rounding c·x up to a half octave gives x on average, when c = ln √2 / (√2 − 1).
_UNBIASED_ROUNDING = 0.8367
# On Gaussian input Σx²/Σ|x| is 1.25 σ, and the best threshold of a 2-bit quantiser is σ.
_OUTER_THRESHOLD = 0.8
# Narrower groups always get a gain of one, and wider ones err too little to matter.
_BITS_WITH_A_GAIN_ERROR = range(3, 9)
_ROWS_IN_CACHE = 32

Planes = NDArray[np.float32]
Mantissas = NDArray[np.int16]
Bytes = NDArray[np.uint8]


def row_bytes(samples: int, bits: int) -> int:
    """Return the size of a row of `samples` complex samples, padded to whole groups."""
    if not 1 <= bits <= MAX_BITS:
        raise ValueError(f"block floating point has 1 to {MAX_BITS} bits, not {bits}")
    if samples < 0:
        raise ValueError(f"a row cannot hold {samples} samples")
    return _groups_in(samples) * _group_bytes(bits)


def pack(
    values: NDArray[np.complexfloating[Any, Any]], bits: int, *, unit_gain: bool = False
) -> Bytes:
    """Quantise each row of `values`, shape (..., n), into bytes, shape (..., row_bytes).

    A row's bytes depend on that row alone. Components beyond ±2⁶³ saturate, NaN is taken as zero,
    and a group below about 2⁻⁶⁴ becomes zeros. `unit_gain` is for rows that take few values, as
    those rounded before do. Their errors would not average out, and would act as a gain.
    """
    *rows, count = values.shape
    size = row_bytes(count, bits)
    if values.size == 0:
        return np.zeros((*rows, size), np.uint8)
    planes = _to_planes(values)
    peaks = _peaks(planes)
    if not peaks.max() <= _LARGEST_INPUT:  # Written so that NaN takes this branch too.
        planes = np.nan_to_num(planes).clip(-_LARGEST_INPUT, _LARGEST_INPUT)
        peaks = _peaks(planes)
    quantise = _quantise_coarse if bits <= _MAX_COARSE_BITS else _quantise_fine
    exponents, mantissas = quantise(planes, peaks, bits)
    if unit_gain and bits in _BITS_WITH_A_GAIN_ERROR:
        _move_to_unit_gain(planes, mantissas, exponents, bits, math.prod(rows))
    return _join_fields(exponents, mantissas, bits).reshape(*rows, size)


def unpack(data: Bytes, bits: int, count: int) -> NDArray[np.complex64]:
    """Return the samples, shape (..., count). Any bytes of the right size give finite values."""
    *rows, size = data.shape
    expected = row_bytes(count, bits)
    if size != expected:
        raise ValueError(f"a row of {count} bfp{bits} samples has {expected} bytes, not {size}")
    if data.size == 0:
        return np.zeros((*rows, count), np.complex64)
    groups = data.reshape(-1, _group_bytes(bits))
    planes = _split_mantissas(groups, bits).astype(np.float32)
    if bits <= _MAX_COARSE_BITS:
        planes += 0.5
    planes *= _for_i_and_q(_steps(groups[:, 0], bits))
    return _from_planes(planes, count).reshape(*rows, count)


def _groups_in(samples: int) -> int:
    return -(-samples // GROUP_SAMPLES)


def _group_bytes(bits: int) -> int:
    return 3 * bits + 1


def _to_planes(values: NDArray[np.complexfloating[Any, Any]]) -> Planes:
    rows = values.reshape(-1, values.shape[-1])
    whole, rest = divmod(rows.shape[1], GROUP_SAMPLES)
    planes = np.empty((GROUP_SAMPLES, len(rows), _groups_in(rows.shape[1])), np.complex64)
    groups, last = _split_rows(rows)
    with np.errstate(over="ignore", invalid="ignore"):
        planes[:, :, :whole] = groups.transpose(2, 0, 1)
        planes[:rest, :, -1] = last.T
    planes[rest:, :, whole:] = 0
    return planes.reshape(GROUP_SAMPLES, -1).view(np.float32)


def _from_planes(planes: Planes, count: int) -> NDArray[np.complex64]:
    samples = planes.view(np.complex64).reshape(GROUP_SAMPLES, -1, _groups_in(count))
    whole, rest = divmod(count, GROUP_SAMPLES)
    rows = np.empty((samples.shape[1], count), np.complex64)
    groups, last = _split_rows(rows)
    groups[...] = samples[:, :, :whole].transpose(1, 2, 0)
    last[...] = samples[:rest, :, -1].T
    return rows


def _split_rows(rows: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return views of the whole groups, (rows, groups, 12), and of the samples left over.

    A padded copy would be simpler, but fresh memory of that size costs more than the arithmetic.
    """
    whole = rows.shape[1] // GROUP_SAMPLES
    end = whole * GROUP_SAMPLES
    return rows[:, :end].reshape(len(rows), whole, GROUP_SAMPLES), rows[:, end:]


def _peaks(planes: Planes) -> NDArray[np.float32]:
    """Return each group's largest component, in magnitude."""
    peaks: NDArray[np.float32] = np.maximum(planes.max(axis=0), -planes.min(axis=0))
    return np.maximum(peaks[0::2], peaks[1::2])


def _group_sums(planes: Planes) -> NDArray[np.float64]:
    sums: NDArray[np.float64] = planes.sum(axis=0, dtype=np.float64)
    return sums[0::2] + sums[1::2]


def _for_i_and_q(per_group: NDArray[np.floating[Any]]) -> NDArray[np.float32]:
    """Repeat each group's value, so that it broadcasts against planes."""
    doubled = np.empty(2 * len(per_group), np.float32)
    doubled[0::2] = doubled[1::2] = per_group
    return doubled


def _steps(exponents: Bytes, bits: int) -> NDArray[np.float64]:
    return (_FULL_SCALE / (1 << (bits - 1))).take(exponents)


def _exponents_above(magnitudes: NDArray[np.float64]) -> Bytes:
    """Return the smallest exponents whose full scale exceeds the magnitudes, or 0 for zero."""
    # The binary exponent of the square counts half octaves exactly, which a logarithm would not.
    half_octaves = np.frexp(magnitudes * magnitudes)[1]
    exponents: Bytes = (half_octaves + _EXPONENT_OF_ONE).clip(0, 255).astype(np.uint8)
    exponents[magnitudes == 0] = 0
    return exponents


def _quantise_fine(
    planes: Planes, peaks: NDArray[np.float32], bits: int
) -> tuple[Bytes, Mantissas]:
    """Round to the nearest multiple of the finest step that clips nothing.

    It leaves `planes` in units of that step.
    """
    levels = 1 << (bits - 1)
    # The peak must round to levels − 1 at most, whatever single precision does to it on the way.
    headroom = levels / (levels - 0.5) * (1 + 2.0**-20)
    exponents = _exponents_above(peaks.astype(np.float64) * headroom)
    planes *= _for_i_and_q(1 / _steps(np.maximum(exponents, 1), bits))
    return exponents, np.rint(planes, out=np.empty(planes.shape, "<i2"), casting="unsafe")


def _move_to_unit_gain(
    exact: Planes, mantissas: Mantissas, exponents: Bytes, bits: int, rows: int
) -> None:
    """Move some mantissas by one level, until each row's Σ x y is nearest to its Σ x².

    `exact` is x in units of its group's step.
    """
    by_row = (GROUP_SAMPLES, rows, -1)
    x = exact.reshape(by_row).swapaxes(0, 1)
    levels = mantissas.reshape(by_row).swapaxes(0, 1)
    steps = _for_i_and_q(_steps(exponents, bits)).reshape(rows, 1, -1)
    for first in range(0, rows, _ROWS_IN_CACHE):
        part = slice(first, first + _ROWS_IN_CACHE)
        levels[part] += _cheapest_moves(x[part].copy(), levels[part].copy(), steps[part], bits)


def _cheapest_moves(x: Planes, levels: Mantissas, steps: Planes, bits: int) -> Mantissas:
    """Return the moves that undo each row's gain for the least noise. Rows are the first axis."""
    shape = x.shape
    rows = len(x)
    effects = (steps.astype(np.float64) ** 2 * x).reshape(rows, -1)  # Of a level up, on Σ x y.
    x = x.reshape(rows, -1)
    levels = levels.reshape(rows, -1)
    errors = levels - x
    excess = np.vecdot(effects, errors)[:, None]
    moves = ((x < 0).view(np.int8) - (x > 0).view(np.int8)) * np.sign(excess).astype("<i2")
    moves *= np.abs(levels + moves) < 1 << (bits - 1)
    with np.errstate(divide="ignore", over="ignore"):
        order = _rising_order((1 + 2 * moves * errors) / np.abs(moves * x))
    sizes = np.abs(moves * effects).ravel()[order]
    brings_nearer = sizes.cumsum(axis=1) - sizes / 2 < np.abs(excess)
    chosen = order[brings_nearer]
    made = np.zeros(moves.size, "<i2")
    made[chosen] = moves.ravel()[chosen]
    return made.reshape(shape)


def _rising_order(costs: NDArray[np.float32]) -> NDArray[np.int64]:
    """Return flat indices that sort each row of costs ≥ 0, with ties in their order.

    Such floats rise with their bits, and sorting integers is far quicker than a stable argsort.
    """
    keys = costs.view(np.int32).astype(np.int64) << 32
    keys |= np.arange(costs.size).reshape(costs.shape)
    keys.sort(axis=1)
    return keys & 0xFFFFFFFF


def _quantise_coarse(
    planes: Planes, peaks: NDArray[np.float32], bits: int
) -> tuple[Bytes, Mantissas]:
    """Pick levels m + ½, then the step Δ that gives each group a gain of one: Σ x·(m + ½)Δ = Σ x².

    The step of least squared error would shrink the signal, by 2/π at one bit, and that error adds
    coherently over the APs. Overwrites `planes`.
    """
    # Relative to the peak, squares neither overflow nor vanish.
    planes /= _for_i_and_q(np.where(peaks > 0, peaks, 1))
    magnitudes = np.abs(planes)
    energy = _group_sums(magnitudes * magnitudes)
    # The floor touches only groups of zeros: any other sums to 1 at least.
    total = np.maximum(_group_sums(magnitudes), 1)
    correlation = total / 2
    mantissas = np.zeros(planes.shape, "<i2")
    if bits == 2:
        outer = magnitudes > _for_i_and_q(_OUTER_THRESHOLD * energy / total)
        correlation += _group_sums(magnitudes * outer)
        mantissas += outer
    negative = planes < 0
    # No level is zero, so zeros go up and down in turn and leave no mean error.
    negative[1::2] = planes[1::2] <= 0
    negative &= _for_i_and_q(peaks) > 0
    mantissas ^= -negative.astype(np.int16)  # The level opposite to m + ½ is ~m + ½.
    full_scale = peaks * energy / correlation * (1 << (bits - 1))
    return _exponents_above(_UNBIASED_ROUNDING * full_scale), mantissas


def _sample_positions(bits: int) -> list[tuple[int, int]]:
    """Return the 32-bit word of its group in which each sample starts, and the bit within it."""
    return [divmod(8 + 2 * bits * sample, 32) for sample in range(GROUP_SAMPLES)]


def _join_fields(exponents: Bytes, mantissas: Mantissas, bits: int) -> Bytes:
    """Return the bytes of every group, shape (groups, 3·bits + 1). Overwrites `mantissas`."""
    mantissas <<= 16 - bits
    halves = mantissas.view("<u4")  # I in the low half, Q in the high half.
    samples = halves << 16
    halves &= 0xFFFF0000
    halves >>= bits
    samples |= halves  # I then Q, from the top bit down.

    size = _group_bytes(bits)
    words = np.zeros((math.ceil(size / 4), len(exponents)), np.uint32)
    words[0] = exponents.astype(np.uint32) << 24
    for sample, (word, offset) in zip(samples, _sample_positions(bits), strict=True):
        words[word] |= sample >> offset
        if offset + 2 * bits > 32:
            np.left_shift(sample, 32 - offset, out=words[word + 1])
    return np.ascontiguousarray(words.T.astype(">u4", order="C").view(np.uint8)[:, :size])


def _split_mantissas(groups: Bytes, bits: int) -> Mantissas:
    """Return the planes of mantissas held in bytes of shape (groups, 3·bits + 1)."""
    count, size = groups.shape
    padded = np.zeros((count, 4 * math.ceil(size / 4)), np.uint8)
    padded[:, :size] = groups
    words = padded.view(">u4").T.astype(np.uint32, order="C")

    samples = np.empty((GROUP_SAMPLES, count), "<u4")
    for sample, (word, offset) in zip(samples, _sample_positions(bits), strict=True):
        np.left_shift(words[word], offset, out=sample)
        if offset + 2 * bits > 32:
            sample |= words[word + 1] >> (32 - offset)

    in_phase = samples >> 16
    samples <<= bits
    samples &= 0xFFFF0000
    samples |= in_phase
    mantissas: Mantissas = samples.view("<i2")
    mantissas >>= 16 - bits  # Extends the sign, and drops the bits of the next field.
    return mantissas

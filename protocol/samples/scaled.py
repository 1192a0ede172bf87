"""Rows scaled by their RMS, and rounded to the uniform levels that suit a Gaussian best.

A row is the RMS of its 2n components as a little-endian float32, then the codes of I, Q, I, Q, ...,
of `bits` bits each. docs/reference/sample-formats.md gives the meaning of every bit.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.errors import ProtocolError
from protocol.samples import bits as packed_bits

MAX_BITS = 10

STEPS = (
    0.0, 1.595769, 0.9956867, 0.5860194, 0.3352006, 0.1881388,
    0.1040630, 0.05686767, 0.03076239, 0.01649896, 0.008785465,
)  # fmt: skip
"""By width, the step of least squared error for a real Gaussian of unit variance."""
DISTORTIONS = (
    1.0, 0.3633802, 0.1188461, 0.03743966, 0.01154288, 0.003495211,
    0.001040045, 0.0003043328, 0.00008768619, 0.00002491903, 0.000006997005,
)  # fmt: skip
"""By width, that error ρ. Decoded rows have a gain of one, and noise of ρ / (1 − ρ) their power."""

_SCALE = np.dtype("<f4")
# Between these, single precision holds a component's square.
_LARGEST_INPUT = 2.0**63
_SMALLEST_SCALE = 2.0**-64

Bytes = NDArray[np.uint8]
Floats = NDArray[np.float32]
Codes = NDArray[np.unsignedinteger[Any]]


def row_bytes(samples: int, bits: int) -> int:
    """Return the size of a row of `samples` complex samples. A row with no bits is not sent."""
    if not 0 <= bits <= MAX_BITS:
        raise ValueError(f"a scaled row has 0 to {MAX_BITS} bits, not {bits}")
    return _SCALE.itemsize + packed_bits.row_bytes(2 * samples, bits) if bits else 0


def pack(
    values: NDArray[np.complexfloating[Any, Any]], bits: int, *, unit_gain: bool = False
) -> Bytes:
    """Quantise each row of `values`, shape (..., n), into bytes, shape (..., row_bytes).

    A row's bytes depend on that row alone. Components beyond ±2⁶³ saturate, NaN is taken as zero,
    and a row whose RMS is below 2⁻⁶⁴ decodes to zeros. Only a Gaussian row decodes with a gain of
    one, unless `unit_gain` sends the scale that gives it to any row.
    """
    if not 1 <= bits <= MAX_BITS:
        raise ValueError(f"a row is packed in 1 to {MAX_BITS} bits, not {bits}")
    components, scales = components_and_scales(values)
    codes = components * (1 / STEPS[bits] / np.where(scales > 0, scales, np.inf))
    codes += 1 << (bits - 1)
    codes.clip(0, (1 << bits) - 1, out=codes)
    if unit_gain:
        levels = (np.floor(codes) - ((1 << bits) - 1) / 2) * (STEPS[bits] / (1 - DISTORTIONS[bits]))
        scales = scales_for_unit_gain(components, levels, scales)
    return rows_of(scales, codes.astype(packed_bits.value_type(bits)), bits)


def unpack(data: Bytes, bits: int, count: int) -> NDArray[np.complex64]:
    """Return the samples, shape (..., count). An enormous scale may give infinite ones."""
    scales, codes = scales_and_codes(data, bits, count)
    components = codes.astype(np.float32)
    components -= ((1 << bits) - 1) / 2
    with np.errstate(over="ignore", under="ignore"):
        components *= scales * (STEPS[bits] / (1 - DISTORTIONS[bits]))
    return components.view(np.complex64)


def rows_of(scales: Floats, codes: Codes, bits: int) -> Bytes:
    """Return the bytes (..., row_bytes) of rows with these scales (..., 1) and codes (..., 2n)."""
    return np.concatenate([scales.view(np.uint8), packed_bits.pack(codes, bits)], axis=-1)


def scales_and_codes(data: Bytes, bits: int, count: int) -> tuple[Floats, Codes]:
    """Undo `rows_of` for rows of `count` samples, or raise ProtocolError."""
    codes = packed_bits.unpack(data[..., _SCALE.itemsize :], bits, 2 * count)
    scales = data[..., : _SCALE.itemsize].copy().view(_SCALE)
    if not np.isfinite(scales).all():
        raise ProtocolError("not_finite", "a row's scale is NaN or infinite")
    if (scales < 0).any():
        raise ProtocolError("bad_value", "a row's scale is negative")
    return scales, codes


def scales_for_unit_gain(components: Floats, levels: NDArray[Any], scales: Floats) -> Floats:
    """Divide each row's RMS by the gain that it would have, if decoded to these levels."""
    normalised = components / np.where(scales > 0, scales, np.inf)
    gains = np.vecdot(levels, normalised)[..., None] / max(components.shape[-1], 1)
    return np.asarray(scales / np.where(gains > 0, gains, 1), _SCALE)


def components_and_scales(
    values: NDArray[np.complexfloating[Any, Any]],
) -> tuple[Floats, Floats]:
    """Return I and Q in turn, (..., 2n), and their RMS, (..., 1)."""
    with np.errstate(all="ignore"):
        components = np.ascontiguousarray(values, np.complex64).view(np.float32)
        energies = np.vecdot(components, components)[..., None].astype(np.float64)
        ordinary = energies <= _LARGEST_INPUT**2  # Written so that NaN is not.
        if not ordinary.all():
            components = np.nan_to_num(components).clip(-_LARGEST_INPUT, _LARGEST_INPUT)
            wide = np.square(components, dtype=np.float64).sum(axis=-1, keepdims=True)
            energies = np.where(ordinary, energies, wide)
    scales = np.sqrt(energies / max(components.shape[-1], 1))
    return components, np.where(scales < _SMALLEST_SCALE, 0, scales).astype(_SCALE)

"""Scaled rows whose levels lie closer together where a Gaussian has more of its values.

The bytes are laid out as in scaled.py, and only the meaning of a code differs. The levels are
within 3% of Lloyd and Max's in squared error. docs/reference/sample-formats.md specifies them.
"""

from functools import cache
from statistics import NormalDist
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.samples import bits as packed_bits
from protocol.samples import scaled
from protocol.samples.scaled import Bytes, Floats

SPREADS = (
    0.0, 1.182945, 1.315750, 1.431134, 1.544943, 1.633186,
    1.681777, 1.705932, 1.718172, 1.724573, 1.727993,
)  # fmt: skip
"""By width, the factor on the Gaussian's quantiles that gives the least squared error."""
DISTORTIONS = (
    1.0, 0.3633802, 0.1181175, 0.03538528, 0.009807876, 0.002568708,
    0.0006544338, 0.0001649231, 0.00004137914, 0.00001036218, 0.000002592635,
)  # fmt: skip
"""By width, that error ρ."""

# A table of fine cells finds the nearest level far faster than a search does.
_CELLS_IN_A_DEVIATION = 4096
_HALF_OF_THE_CELLS = 6 * _CELLS_IN_A_DEVIATION


def pack(
    values: NDArray[np.complexfloating[Any, Any]], bits: int, *, unit_gain: bool = False
) -> Bytes:
    """Quantise each row of `values`, shape (..., n), as `scaled.pack` does."""
    components, scales = scaled.components_and_scales(values)
    cells = components * (_CELLS_IN_A_DEVIATION / np.where(scales > 0, scales, np.inf))
    cells += _HALF_OF_THE_CELLS
    codes = _codes_of_the_cells(bits).take(cells.astype(np.intp), mode="clip")
    if unit_gain:
        scales = scaled.scales_for_unit_gain(components, _decoded(bits).take(codes), scales)
    return scaled.rows_of(scales, codes, bits)


def unpack(data: Bytes, bits: int, count: int) -> NDArray[np.complex64]:
    """Return the samples, shape (..., count). An enormous scale may give infinite ones."""
    scales, codes = scaled.scales_and_codes(data, bits, count)
    components = _decoded(bits).take(codes)
    with np.errstate(over="ignore", under="ignore"):
        components *= scales
    return components.view(np.complex64)


def _levels(bits: int) -> NDArray[np.float64]:
    count = 1 << bits
    quantiles = [NormalDist().inv_cdf((code + 0.5) / count) for code in range(count)]
    return np.multiply(SPREADS[bits], quantiles, dtype=np.float64)


@cache
def _decoded(bits: int) -> Floats:
    """What each code stands for, at a gain of one."""
    return (_levels(bits) / (1 - DISTORTIONS[bits])).astype(np.float32)


@cache
def _codes_of_the_cells(bits: int) -> NDArray[np.unsignedinteger[Any]]:
    levels = _levels(bits)
    centres = (np.arange(-_HALF_OF_THE_CELLS, _HALF_OF_THE_CELLS) + 0.5) / _CELLS_IN_A_DEVIATION
    codes = np.searchsorted((levels[:-1] + levels[1:]) / 2, centres)
    return codes.astype(packed_bits.value_type(bits))

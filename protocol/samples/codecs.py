"""The table of codecs: how each format turns an array into bytes, and what it does to the values.

docs/reference/sample-formats.md specifies the bytes.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

from protocol.errors import ProtocolError
from protocol.samples import adaptive, bfp, bits, companded, factor, scaled
from protocol.samples.custom import CUSTOM, Encoding, format_name

Array = NDArray[Any]
Shape = tuple[int, ...]
Widths = Sequence[int] | NDArray[np.integer[Any]] | None
"""The bits of each row of a block. A codec without `has_widths` ignores them."""

MAX_MAGNITUDE = 1e30
"""Single-precision samples stay below this, so that a sum over APs cannot overflow."""


class Codec(ABC):
    """One format of arrays on the wire.

    An implementer supplies `size`, `encode` and `decode`, and sets those attributes that differ.
    It may assume that the bytes to decode have the right size, and that any widths fit the shape.
    """

    dtype: type[np.complexfloating] = np.complex64
    """The precision in which to compute samples that will travel in this format."""
    option: str | None = None
    """What a node must list in its `hello` to use it."""
    has_widths = False
    """Whether each row has a width of its own, which the CPU allocates within a budget."""
    has_lengths = False
    """Whether each block has a length of its own, which only its encoding tells."""
    in_the_downlink: str | None = None
    """The format that the downlink takes by default, if it cannot use this one."""
    is_exact = True
    """Whether values arrive as they were sent, but for the rounding of floating point."""
    can_hold_nan = True
    is_square = False
    """Whether it holds only square matrices."""
    assumes_gaussian = False
    """Whether it is made for Gaussian rows. Its noise then has a formula, which the design uses."""
    distortion = 0.0
    """The ρ of that formula: the noise is ρ / (1 - ρ) of a row's power."""
    measured_distortion = 0.0
    """The ρ that stands for its noise where there is no formula. Only power limits count it."""
    oran_bits: int | None = None
    """The width of the O-RAN compression that it matches, if any."""

    @property
    def has_unpredicted_noise(self) -> bool:
        """Whether it rounds the values in a way that the predicted SINR leaves out."""
        return not (self.is_exact or self.assumes_gaussian)

    def row_distortions(self, widths: Sequence[int] | None) -> Array | float:
        """Return the ρ that the design allows for, of rows that have these widths if any."""
        return self.distortion

    @abstractmethod
    def size(self, shape: Shape, widths: Widths = None) -> int:
        """Return the bytes of an array of this shape."""

    @abstractmethod
    def encode(self, values: Array, widths: Sequence[int], *, unit_gain: bool) -> Array:
        """Return the frame, as an array. `unit_gain` is for rows that are not Gaussian."""

    @abstractmethod
    def decode(self, data: Any, shape: Shape, widths: Sequence[int]) -> Array:
        """Return the values in a frame, or raise ProtocolError unless they are all finite."""


class _Plain(Codec):
    """Little-endian floating point, as it lies in memory."""

    def __init__(self, stored: str, dtype: type[np.complexfloating] = np.complex64) -> None:
        self._stored = np.dtype(stored)
        self.dtype = dtype

    def size(self, shape: Shape, widths: Widths = None) -> int:
        return math.prod(shape) * self._stored.itemsize

    def encode(self, values: Array, widths: Sequence[int], *, unit_gain: bool) -> Array:
        return np.ascontiguousarray(values, self._stored)

    def decode(self, data: Any, shape: Shape, widths: Sequence[int]) -> Array:
        return _finite(np.frombuffer(data, self._stored).reshape(shape))


class _Hermitian(_Plain):
    """Hermitian matrices as real ones: real parts on and above the diagonal, imaginary below."""

    is_square = True

    def encode(self, values: Array, widths: Sequence[int], *, unit_gain: bool) -> Array:
        parts = np.where(_upper_triangle(values.shape[-1]), values.real, values.imag)
        return super().encode(parts, widths, unit_gain=unit_gain)

    def decode(self, data: Any, shape: Shape, widths: Sequence[int]) -> Array:
        parts = super().decode(data, shape, widths)
        flipped = parts.swapaxes(-1, -2)
        upper = _upper_triangle(shape[-1])
        imaginary = np.where(upper, 0, parts) - np.where(upper.T, 0, flipped)
        return np.asarray(np.where(upper, parts, flipped) + 1j * imaginary)


class _Factor(_Plain):
    """Error covariances, by a triangular factor of their inverses."""

    is_square = True
    is_exact = False

    def encode(self, values: Array, widths: Sequence[int], *, unit_gain: bool) -> Array:
        return factor.pack(values)

    def decode(self, data: Any, shape: Shape, widths: Sequence[int]) -> Array:
        parts = np.frombuffer(data, self._stored).reshape(shape)
        return factor.unpack(_finite(parts.astype(float)))


class _PackedRows(Codec):
    """A format of one width, which pads each row of the last axis to whole bytes."""

    def __init__(self, width: int) -> None:
        self._width = width

    @abstractmethod
    def _row_bytes(self, count: int) -> int: ...

    def size(self, shape: Shape, widths: Widths = None) -> int:
        return math.prod(shape[:-1]) * self._row_bytes(shape[-1])

    def _rows(self, data: Any, shape: Shape) -> NDArray[np.uint8]:
        return np.frombuffer(data, np.uint8).reshape(*shape[:-1], self._row_bytes(shape[-1]))


class _Unsigned(_PackedRows):
    """Small whole numbers, such as QAM labels."""

    can_hold_nan = False

    def _row_bytes(self, count: int) -> int:
        return bits.row_bytes(count, self._width)

    def encode(self, values: Array, widths: Sequence[int], *, unit_gain: bool) -> Array:
        return bits.pack(values.astype(np.uint8, copy=False), self._width)

    def decode(self, data: Any, shape: Shape, widths: Sequence[int]) -> Array:
        return bits.unpack(self._rows(data, shape), self._width, shape[-1])


class _BlockFloatingPoint(_PackedRows):
    """Groups of 12 samples that share an exponent."""

    is_exact = False
    can_hold_nan = False

    def __init__(self, width: int) -> None:
        super().__init__(width)
        noise_share = bfp.NOISE_SHARES.get(width, 0.0)
        self.measured_distortion = noise_share / (1 + noise_share)
        self.oran_bits = width

    def _row_bytes(self, count: int) -> int:
        return bfp.row_bytes(count, self._width)

    def encode(self, values: Array, widths: Sequence[int], *, unit_gain: bool) -> Array:
        return bfp.pack(values, self._width, unit_gain=unit_gain)

    def decode(self, data: Any, shape: Shape, widths: Sequence[int]) -> Array:
        return _finite(bfp.unpack(self._rows(data, shape), self._width, shape[-1]))


class _Scaled(_PackedRows):
    """Rows that are scaled by their RMS."""

    option = "scaled"
    is_exact = False
    assumes_gaussian = True

    def __init__(self, width: int) -> None:
        super().__init__(width)
        self.distortion = scaled.DISTORTIONS[width]

    def _row_bytes(self, count: int) -> int:
        return scaled.row_bytes(count, self._width)

    def encode(self, values: Array, widths: Sequence[int], *, unit_gain: bool) -> Array:
        return scaled.pack(values, self._width, unit_gain=unit_gain)

    def decode(self, data: Any, shape: Shape, widths: Sequence[int]) -> Array:
        return _finite(scaled.unpack(self._rows(data, shape), self._width, shape[-1]))


class _Adaptive(Codec):
    """Blocks of rows, (B, R, n), each with its own width, as one module packs them."""

    has_widths = True
    in_the_downlink = "bfp9"
    is_exact = False
    assumes_gaussian = True

    def __init__(self, option: str, rows: ModuleType) -> None:
        self.option = option
        self._rows = rows

    def row_distortions(self, widths: Sequence[int] | None) -> Array | float:
        return np.take(self._rows.DISTORTIONS, widths) if widths else 0.0

    def size(self, shape: Shape, widths: Widths = None) -> int:
        if widths is None:
            raise ValueError("the adaptive format needs widths")
        return shape[0] * adaptive.block_bytes(shape[-1], list(map(int, widths)))

    def encode(self, values: Array, widths: Sequence[int], *, unit_gain: bool) -> Array:
        return adaptive.pack(values, widths, partial(self._rows.pack, unit_gain=unit_gain))

    def decode(self, data: Any, shape: Shape, widths: Sequence[int]) -> Array:
        block_bytes = adaptive.block_bytes(shape[-1], widths)
        blocks = np.frombuffer(data, np.uint8).reshape(shape[0], block_bytes)
        return _finite(adaptive.unpack(blocks, widths, shape[-1], self._rows.unpack))


class _Custom(_Plain):
    """What holds for any codec of a user's. `Tensor` has that codec encode and decode.

    Its `size` is that of the samples before they are encoded, and so is no load.
    """

    option = CUSTOM
    has_lengths = True
    is_exact = False

    def encode(self, values: Array, widths: Sequence[int], *, unit_gain: bool) -> Array:
        raise ValueError("the custom format needs a codec")

    def decode(self, data: Any, shape: Shape, widths: Sequence[int]) -> Array:
        raise ProtocolError("wrong_shape", "a custom array needs its codec")


CODECS: dict[str, Codec] = {
    "complex128": _Plain("<c16", dtype=np.complex128),
    "complex64": _Plain("<c8"),
    **{f"bfp{width}": _BlockFloatingPoint(width) for width in range(1, bfp.MAX_BITS + 1)},
    **{f"scaled{width}": _Scaled(width) for width in range(1, scaled.MAX_BITS + 1)},
    "adaptive": _Adaptive("adaptive", scaled),
    "companded": _Adaptive("companded", companded),
    CUSTOM: _Custom("<c8"),
    "float64": _Plain("<f8"),
    "hermitian": _Hermitian("<f8"),
    "factor16": _Factor("<f2"),
    **{f"uint{width}": _Unsigned(width) for width in (1, 2, 4, 6)},
}


def payload_bytes(format: Encoding, shape: Shape, widths: Widths = None) -> int:
    """Return the size of the frame of an array in this format."""
    return CODECS[format_name(format)].size(shape, widths)


def _upper_triangle(size: int) -> NDArray[np.bool_]:
    return np.arange(size)[:, None] <= np.arange(size)


def _finite(values: Array) -> Array:
    # One BLAS pass finds any NaN or infinity. Only an overflow needs the slower look.
    if math.isfinite(np.vdot(values, values).real):
        return values
    if not all(np.abs(part).max() < MAX_MAGNITUDE for part in (values.real, values.imag)):
        raise ProtocolError("not_finite", "an array holds NaN, infinity or an enormous value")
    return values

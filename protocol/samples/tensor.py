"""An array in its wire format."""

import math
from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from protocol.errors import ProtocolError
from protocol.samples import adaptive, bfp, bits, scaled

SampleFormat = Literal[
    "complex128", "complex64",
    "bfp1", "bfp2", "bfp3", "bfp4", "bfp5", "bfp6", "bfp7", "bfp8",
    "bfp9", "bfp10", "bfp11", "bfp12", "bfp13", "bfp14", "bfp15", "bfp16",
    "scaled1", "scaled2", "scaled3", "scaled4", "scaled5",
    "scaled6", "scaled7", "scaled8", "scaled9", "scaled10",
]  # fmt: skip
Format = (
    SampleFormat | Literal["adaptive", "float64", "hermitian", "uint1", "uint2", "uint4", "uint6"]
)
Widths = Sequence[int] | NDArray[np.integer[Any]] | None
"""The bits of each row of an `adaptive` array. With any other format they are ignored."""

MAX_MAGNITUDE = 1e30
"""Single-precision samples stay below this, so that a sum over APs cannot overflow."""

_DTYPES = {"complex128": "<c16", "complex64": "<c8", "float64": "<f8", "hermitian": "<f8"}
_BFP_BITS = {name: int(name[3:]) for name in get_args(SampleFormat) if name.startswith("bfp")}
_SCALED_BITS = {f"scaled{width}": width for width in range(1, scaled.MAX_BITS + 1)}
_UINT_BITS = {f"uint{width}": width for width in (1, 2, 4, 6)}


def bfp_bits(format: str) -> int | None:
    """Return the width of `bfp1` to `bfp16`, and None for any other format."""
    return _BFP_BITS.get(format)


def scaled_bits(format: str) -> int | None:
    """Return the width of `scaled1` to `scaled10`, and None for any other format."""
    return _SCALED_BITS.get(format)


def payload_bytes(format: str, shape: tuple[int, ...], widths: Widths = None) -> int:
    """Return the size of an array's frame. Packed formats pad each row of the last axis."""
    if format in _DTYPES:
        return math.prod(shape) * np.dtype(_DTYPES[format]).itemsize
    if format in _BFP_BITS:
        return math.prod(shape[:-1]) * bfp.row_bytes(shape[-1], _BFP_BITS[format])
    if format in _SCALED_BITS:
        return math.prod(shape[:-1]) * scaled.row_bytes(shape[-1], _SCALED_BITS[format])
    if (each_row := _widths_of(format, widths)) is not None:
        return shape[0] * adaptive.block_bytes(shape[-1], each_row)
    return math.prod(shape[:-1]) * -(-shape[-1] * _UINT_BITS[format] // 8)


def working_dtype(format: str) -> type[np.complexfloating]:
    """Return the precision in which to compute samples that will travel in this format."""
    return np.complex128 if format == "complex128" else np.complex64


class Tensor(BaseModel):
    """A format, a shape, the bytes of one frame and, if `adaptive`, the width of each row."""

    model_config = ConfigDict(frozen=True, strict=True)

    format: Format
    shape: Annotated[
        tuple[Annotated[int, Field(ge=0, lt=2**31)], ...], Field(min_length=1, max_length=4)
    ]
    data: Any = Field(repr=False)
    widths: tuple[Annotated[int, Field(ge=1, le=scaled.MAX_BITS)], ...] | None = None

    @model_validator(mode="after")
    def _widths_fit(self) -> Self:
        _check_widths(self.format, self.shape, self.widths)
        return self

    @classmethod
    def pack(
        cls, values: NDArray[Any], format: str, widths: Widths = None, *, unit_gain: bool = False
    ) -> Self:
        """Encode an array. `unit_gain` is for quantised rows that are not Gaussian."""
        shape, each_row = values.shape, _widths_of(format, widths)
        _check_widths(format, shape, each_row)
        if format == "hermitian":
            values = np.where(_upper(shape[-1]), values.real, values.imag)
        if format in _DTYPES:
            data = np.ascontiguousarray(values, _DTYPES[format])
        elif format in _BFP_BITS:
            data = bfp.pack(values, _BFP_BITS[format], unit_gain=unit_gain)
        elif format in _SCALED_BITS:
            data = scaled.pack(values, _SCALED_BITS[format], unit_gain=unit_gain)
        elif each_row is not None:
            data = adaptive.pack(values, each_row)
        else:
            data = bits.pack(values.astype(np.uint8, copy=False), _UINT_BITS[format])
        return cls._of(format, shape, data, each_row)

    @classmethod
    def join_rows(cls, tensors: Sequence[Self]) -> Self:
        """Concatenate three-axis arrays of one format along axis 1, without packing them again."""
        first, *others = tensors
        if not others:
            return first
        blocks, _, count = first.shape
        for other in others:
            other.require(first.format, (blocks, *other.shape[1:2], count), other.widths)
        shape = blocks, sum(tensor.shape[1] for tensor in tensors), count
        widths = [width for tensor in tensors for width in tensor.widths or ()]
        data = np.hstack([tensor._blocks() for tensor in tensors])
        return cls._of(first.format, shape, data, _widths_of(first.format, widths))

    def select_rows(self, rows: slice | NDArray[np.integer[Any]]) -> Self:
        """Return `array[:, rows]` of a three-axis array, without packing it again."""
        if isinstance(rows, slice) and rows == slice(None):
            return self
        blocks, _, count = self.shape
        if self.widths is None:
            data = self._rows()[:, rows]
            return self._of(self.format, (*data.shape[:2], count), data, None)
        chosen = np.arange(len(self.widths))[rows].tolist()
        data = adaptive.select(self._blocks(), self.widths, count, chosen)
        widths = tuple(self.widths[row] for row in chosen)
        return self._of(self.format, (blocks, len(chosen), count), data, widths)

    def require(self, format: str, shape: tuple[int, ...], widths: Widths = None) -> None:
        """Raise ProtocolError unless the array has the format, shape and widths expected."""
        if (self.format, self.shape) != (format, shape):
            raise ProtocolError(
                "wrong_shape", f"got {self.format} {self.shape}, expected {format} {shape}"
            )
        if self.widths != (expected := _widths_of(format, widths)):
            raise ProtocolError("wrong_shape", f"got widths {self.widths}, expected {expected}")

    def unpack(self, format: str, shape: tuple[int, ...], widths: Widths = None) -> NDArray[Any]:
        """Decode the array, which must be finite and be what `require` is told to expect."""
        self.require(format, shape, widths)
        if format in _DTYPES:
            values = np.frombuffer(self.data, _DTYPES[format]).reshape(shape)
        elif format in _BFP_BITS:
            values = bfp.unpack(self._rows(), _BFP_BITS[format], shape[-1])
        elif format in _SCALED_BITS:
            values = scaled.unpack(self._rows(), _SCALED_BITS[format], shape[-1])
        elif self.widths is not None:
            values = adaptive.unpack(self._blocks(), self.widths, shape[-1])
        else:
            return bits.unpack(self._rows(), _UINT_BITS[format], shape[-1])
        _require_finite(values)
        if format == "hermitian":
            upper, flipped = _upper(shape[-1]), values.swapaxes(-1, -2)
            imaginary = np.where(upper, 0, values) - np.where(upper.T, 0, flipped)
            return np.asarray(np.where(upper, values, flipped) + 1j * imaginary)
        return values

    @classmethod
    def _of(
        cls, format: str, shape: tuple[int, ...], data: NDArray[Any], widths: tuple[int, ...] | None
    ) -> Self:
        frame = data.ravel().view(np.uint8).data
        return cls.model_validate(
            {"format": format, "shape": shape, "data": frame, "widths": widths}
        )

    def _rows(self) -> NDArray[np.uint8]:
        size = payload_bytes(self.format, self.shape[-1:])
        return np.frombuffer(self.data, np.uint8).reshape(*self.shape[:-1], size)

    def _blocks(self) -> NDArray[np.uint8]:
        size = payload_bytes(self.format, (1, *self.shape[1:]), self.widths)
        return np.frombuffer(self.data, np.uint8).reshape(self.shape[0], size)


def _widths_of(format: str, widths: Widths) -> tuple[int, ...] | None:
    if format != "adaptive":
        return None
    if widths is None:
        raise ValueError("the adaptive format needs widths")
    return tuple(map(int, widths))


def _check_widths(format: str, shape: tuple[int, ...], widths: tuple[int, ...] | None) -> None:
    if (format == "adaptive") != (widths is not None):
        raise ValueError("an array has widths if it is adaptive, and only then")
    if widths is not None and (len(shape) != 3 or len(widths) != shape[1]):
        raise ValueError("an adaptive array has three axes, and a width for each row of a block")


def _upper(size: int) -> NDArray[np.bool_]:
    return np.arange(size)[:, None] <= np.arange(size)


def _require_finite(values: NDArray[Any]) -> None:
    # One BLAS pass finds any NaN or infinity. Only an overflow needs the slower look.
    if math.isfinite(np.vdot(values, values).real):
        return
    if not all(np.abs(part).max() < MAX_MAGNITUDE for part in (values.real, values.imag)):
        raise ProtocolError("not_finite", "an array holds NaN, infinity or an enormous value")

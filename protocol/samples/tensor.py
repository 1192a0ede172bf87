"""An array in its wire format."""

import math
from typing import Annotated, Any, Literal, Self, get_args

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from protocol.errors import ProtocolError
from protocol.samples import bfp, bits

SampleFormat = Literal[
    "complex128", "complex64",
    "bfp1", "bfp2", "bfp3", "bfp4", "bfp5", "bfp6", "bfp7", "bfp8",
    "bfp9", "bfp10", "bfp11", "bfp12", "bfp13", "bfp14", "bfp15", "bfp16",
]  # fmt: skip
Format = SampleFormat | Literal["float64", "hermitian", "uint1", "uint2", "uint4", "uint6"]

MAX_MAGNITUDE = 1e30
"""Single-precision samples stay below this, so that a sum over APs cannot overflow."""

_DTYPES = {"complex128": "<c16", "complex64": "<c8", "float64": "<f8", "hermitian": "<f8"}
_BFP_BITS = {name: int(name[3:]) for name in get_args(SampleFormat) if name.startswith("bfp")}
_UINT_BITS = {f"uint{width}": width for width in (1, 2, 4, 6)}


def payload_bytes(format: str, shape: tuple[int, ...]) -> int:
    """Return the size of an array's frame. Packed formats pad each row of the last axis."""
    if format in _DTYPES:
        return math.prod(shape) * np.dtype(_DTYPES[format]).itemsize
    if format in _BFP_BITS:
        return math.prod(shape[:-1]) * bfp.row_bytes(shape[-1], _BFP_BITS[format])
    return math.prod(shape[:-1]) * -(-shape[-1] * _UINT_BITS[format] // 8)


def working_dtype(format: str) -> type[np.complexfloating]:
    """Return the precision in which to compute samples that will travel in this format."""
    return np.complex128 if format == "complex128" else np.complex64


class Tensor(BaseModel):
    """A format, a shape, and the bytes of one frame."""

    model_config = ConfigDict(frozen=True, strict=True)

    format: Format
    shape: Annotated[
        tuple[Annotated[int, Field(ge=0, lt=2**31)], ...], Field(min_length=1, max_length=4)
    ]
    data: Any = Field(repr=False)

    @classmethod
    def pack(cls, values: NDArray[Any], format: str) -> Self:
        """Encode an array."""
        shape = values.shape
        if format == "hermitian":
            values = np.where(_upper(shape[-1]), values.real, values.imag)
        if format in _DTYPES:
            data = np.ascontiguousarray(values, _DTYPES[format])
        elif format in _BFP_BITS:
            data = bfp.pack(values, _BFP_BITS[format])
        else:
            data = bits.pack(values.astype(np.uint8, copy=False), _UINT_BITS[format])
        return cls.model_validate(
            {"format": format, "shape": shape, "data": data.reshape(-1).view(np.uint8).data}
        )

    def select_rows(self, rows: slice | NDArray[np.integer[Any]]) -> Self:
        """Return `array[:, rows]` of a three-axis array, without packing it again."""
        if isinstance(rows, slice) and rows == slice(None):
            return self
        data = np.frombuffer(self.data, np.uint8).reshape(*self.shape[:2], -1)[:, rows]
        shape = (*data.shape[:2], self.shape[2])
        return type(self)(format=self.format, shape=shape, data=data.ravel().data)

    def unpack(self, format: str, shape: tuple[int, ...]) -> NDArray[Any]:
        """Decode the array, which must be finite and have the format and shape expected."""
        if (self.format, self.shape) != (format, shape):
            raise ProtocolError(
                "wrong_shape", f"got {self.format} {self.shape}, expected {format} {shape}"
            )
        if format in _DTYPES:
            values = np.frombuffer(self.data, _DTYPES[format]).reshape(shape)
        else:
            row_bytes = payload_bytes(format, shape[-1:])
            rows = np.frombuffer(self.data, np.uint8).reshape(*shape[:-1], row_bytes)
            if format in _UINT_BITS:
                return bits.unpack(rows, _UINT_BITS[format], shape[-1])
            values = bfp.unpack(rows, _BFP_BITS[format], shape[-1])
        _require_finite(values)
        if format == "hermitian":
            upper, flipped = _upper(shape[-1]), values.swapaxes(-1, -2)
            imaginary = np.where(upper, 0, values) - np.where(upper.T, 0, flipped)
            return np.asarray(np.where(upper, values, flipped) + 1j * imaginary)
        return values


def _upper(size: int) -> NDArray[np.bool_]:
    return np.arange(size)[:, None] <= np.arange(size)


def _require_finite(values: NDArray[Any]) -> None:
    # One BLAS pass finds any NaN or infinity. Only an overflow needs the slower look.
    if math.isfinite(np.vdot(values, values).real):
        return
    if not all(np.abs(part).max() < MAX_MAGNITUDE for part in (values.real, values.imag)):
        raise ProtocolError("not_finite", "an array holds NaN, infinity or an enormous value")

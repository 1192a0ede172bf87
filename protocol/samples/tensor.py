"""An array in its wire format."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from protocol.errors import ProtocolError
from protocol.samples import adaptive, scaled
from protocol.samples.codecs import CODECS, Widths, payload_bytes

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
"""The names in CODECS, spelled out for the validation of messages and scenarios."""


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
        each_row = _widths_of(format, widths)
        _check_widths(format, values.shape, each_row)
        data = CODECS[format].encode(values, each_row or (), unit_gain=unit_gain)
        return cls._of(format, values.shape, data, each_row)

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
        return CODECS[format].decode(self.data, shape, self.widths or ())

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
    if not CODECS[format].has_widths:
        return None
    if widths is None:
        raise ValueError("the adaptive format needs widths")
    return tuple(map(int, widths))


def _check_widths(format: str, shape: tuple[int, ...], widths: tuple[int, ...] | None) -> None:
    if CODECS[format].has_widths != (widths is not None):
        raise ValueError("an array has widths if it is adaptive, and only then")
    if widths is not None and (len(shape) != 3 or len(widths) != shape[1]):
        raise ValueError("an adaptive array has three axes, and a width for each row of a block")

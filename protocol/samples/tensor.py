"""An array in its wire format."""

import zlib
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field, model_validator

from protocol.errors import ProtocolError
from protocol.samples import adaptive, custom, scaled
from protocol.samples.codecs import CODECS, Widths, payload_bytes
from protocol.samples.custom import CUSTOM, BlockCodec, Encoding, format_name

SampleFormat = Literal[
    "complex128", "complex64",
    "bfp1", "bfp2", "bfp3", "bfp4", "bfp5", "bfp6", "bfp7", "bfp8",
    "bfp9", "bfp10", "bfp11", "bfp12", "bfp13", "bfp14", "bfp15", "bfp16",
    "scaled1", "scaled2", "scaled3", "scaled4", "scaled5",
    "scaled6", "scaled7", "scaled8", "scaled9", "scaled10",
]  # fmt: skip
BudgetFormat = Literal["adaptive", "companded"]
Format = Literal[
    SampleFormat, BudgetFormat, "custom", "float64", "hermitian", "factor16",
    "uint1", "uint2", "uint4", "uint6",
]  # fmt: skip
"""The names in CODECS, spelled out for the validation of messages and scenarios."""


class Tensor(BaseModel):
    """A format, a shape, the bytes of one frame and, under a budget, the width of each row.

    If `custom`, it has the length of each block, and the frame's CRC-32. That tells bytes which
    were damaged on their way from a codec that fails on its own.
    """

    model_config = ConfigDict(frozen=True, strict=True)

    format: Format
    shape: Annotated[
        tuple[Annotated[int, Field(ge=0, lt=2**31)], ...], Field(min_length=1, max_length=4)
    ]
    data: Any = Field(repr=False)
    widths: tuple[Annotated[int, Field(ge=1, le=scaled.MAX_BITS)], ...] | None = None
    lengths: tuple[Annotated[int, Field(ge=0, lt=2**31)], ...] | None = None
    crc: Annotated[int, Field(ge=0, lt=2**32)] | None = None

    @model_validator(mode="after")
    def _keys_fit(self) -> Self:
        _check_widths(self.format, self.shape, self.widths)
        _check_lengths(self)
        return self

    @classmethod
    def pack(
        cls,
        values: NDArray[Any],
        format: Encoding,
        widths: Widths = None,
        *,
        unit_gain: bool = False,
    ) -> Self:
        """Encode an array. `unit_gain` is for quantised rows that are not Gaussian."""
        if not isinstance(format, str):
            return cls._of_blocks(values, format)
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

    def unpack(
        self, format: Encoding, shape: tuple[int, ...], widths: Widths = None
    ) -> NDArray[Any]:
        """Decode the array, which must be finite and be what `require` is told to expect."""
        self.require(format_name(format), shape, widths)
        if CODECS[self.format].is_square and (0 in shape or shape[-2:] != shape[-1:] * 2):
            raise ProtocolError("wrong_shape", f"no Hermitian matrices have the shape {shape}")
        if isinstance(format, str):
            return CODECS[format].decode(self.data, shape, self.widths or ())
        if 0 in shape:
            return np.zeros(shape, np.complex64)
        return format.decode(self.each_block(), shape)

    def each_block(self) -> list[bytes]:
        """Return the bytes of each block of a `custom` array, or raise ProtocolError."""
        if self.crc != zlib.crc32(self.data):
            raise ProtocolError("bad_value", "the bytes are damaged: they do not match their crc")
        ends = accumulate(self.lengths or (), initial=0)
        return [bytes(self.data[start:stop]) for start, stop in pairwise(ends)]

    def descriptor(self, frame: int) -> dict[str, Any]:
        """Return what a header says of the array, if its bytes are in this frame."""
        keys: dict[str, Any] = {"format": self.format, "shape": self.shape, "frame": frame}
        if self.widths is not None:
            keys["widths"] = self.widths
        if self.lengths is not None:
            keys |= {"lengths": self.lengths, "crc": self.crc}
        return keys

    @classmethod
    def _of_blocks(cls, values: NDArray[Any], codec: BlockCodec) -> Self:
        """A codec never sees a block with no samples."""
        parts = codec.encode(values, custom.MOST_BYTES) if values.size else [b""] * len(values)
        frame = memoryview(b"".join(parts))
        keys = {"format": CUSTOM, "shape": values.shape, "lengths": tuple(map(len, parts))}
        return cls.model_validate(keys | {"data": frame, "crc": zlib.crc32(frame)})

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
        raise ValueError(f"the {format} format needs widths")
    return tuple(map(int, widths))


def _check_widths(format: str, shape: tuple[int, ...], widths: tuple[int, ...] | None) -> None:
    if CODECS[format].has_widths != (widths is not None):
        raise ValueError("an array has widths if it is adaptive or companded, and only then")
    if widths is not None and (len(shape) != 3 or len(widths) != shape[1]):
        raise ValueError(f"{format} needs three axes, and a width for each row of a block")


def _check_lengths(tensor: Tensor) -> None:
    lengths = tensor.lengths
    is_due = CODECS[tensor.format].has_lengths
    if is_due != (lengths is not None) or is_due != (tensor.crc is not None):
        raise ValueError("an array has lengths and crc if it is custom, and only then")
    if lengths is not None and (len(tensor.shape) != 3 or len(lengths) != tensor.shape[0]):
        raise ValueError("a custom array has three axes, and a length for each block")

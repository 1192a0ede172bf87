"""Whether a captured message would pass its receiver's decoder."""

import msgpack

from protocol.capture import Record
from protocol.codec import MAX_MESSAGE_BYTES, Frames
from protocol.errors import ProtocolError
from protocol.messages import Message, decode
from protocol.meter import INVALID_TYPE
from protocol.samples.tensor import Tensor

_BLANK = memoryview(bytes(MAX_MESSAGE_BYTES + 1))
"""In place of frames that were not stored. Nothing reads it, so it takes no memory."""


def rejection(record: Record, kind: str, stored: list[bytes]) -> ProtocolError | None:
    """Return the error that decoding raises, as far as the stored frames can tell."""
    absent: Frames = [_BLANK[:size] for size in record.frame_bytes[len(stored) :]]
    if absent and not stored[0]:  # Blame the delimiter, and not the lost header that follows it.
        absent = [msgpack.packb({})]
    try:
        message = decode([*stored, *absent])
        if not absent:
            _require_finite(message)
    except ProtocolError as error:
        # A type that has a kind but is not the protocol's has no fields to check.
        is_declared = error.reason == "unknown_type" and kind != INVALID_TYPE
        return None if is_declared else error
    return None


def _require_finite(message: Message) -> None:
    for tensor in vars(message).values():
        if isinstance(tensor, Tensor) and len(tensor.data):
            # Hermitian matrices unpack only if they are square, which is not the question here.
            format = "float64" if tensor.format == "hermitian" else tensor.format
            tensor.model_copy(update={"format": format}).unpack(format, tensor.shape, tensor.widths)

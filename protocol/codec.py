"""Messages to ZeroMQ frames and back: a msgpack header, then one frame for each array."""

import reprlib
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Any, ClassVar, Generic, TypeVar

import msgpack
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, ValidationError

from protocol.errors import ProtocolError
from protocol.samples.codecs import Widths, payload_bytes
from protocol.samples.custom import Encoding
from protocol.samples.tensor import Tensor

VERSION = 1
MAX_FRAMES = 8
MAX_HEADER_BYTES = 2**16
MAX_MESSAGE_BYTES = 2**26
MAX_SAMPLES_IN_A_BATCH = 4_000_000
"""The limit on blocks × max(K, N) × τ_c, checked before anything is drawn or allocated."""

Frames = Sequence[bytes | memoryview]


def most_blocks(ues: int, antennas: int, tau_c: int) -> int:
    """Return the limit on the blocks in one batch."""
    return MAX_SAMPLES_IN_A_BATCH // (max(ues, antennas) * tau_c)


class Encodable(BaseModel):
    """A message. Fields that this version does not know are ignored."""

    model_config = ConfigDict(frozen=True, strict=True, allow_inf_nan=False)

    type: ClassVar[str]

    def unpack(
        self, field: str, format: Encoding, shape: tuple[int, ...], widths: Widths = None
    ) -> NDArray[Any]:
        """Decode one of its arrays, or raise a ProtocolError that names the field."""
        tensor: Tensor | None = getattr(self, field)
        if tensor is None:
            raise ProtocolError("malformed", f"{self.type}.{field} is missing")
        try:
            return tensor.unpack(format, shape, widths)
        except ProtocolError as error:
            raise ProtocolError(error.reason, f"{self.type}.{field}: {error.detail}") from None


M = TypeVar("M", bound=Encodable)


def encode(message: Encodable) -> Frames:
    """Return the message's frames."""
    header: dict[str, Any] = {"v": VERSION, "type": message.type}
    arrays = []
    for name, value in message.__dict__.items():
        if isinstance(value, Tensor):
            arrays.append(value.data)
            header[name] = value.descriptor(len(arrays))
        elif value is not None:
            header[name] = value
    return [msgpack.packb(header), *arrays]


class Decoder(Generic[M]):
    """Turns frames into one of a set of message types, or raises ProtocolError."""

    def __init__(
        self,
        types: Iterable[type[M]],
        *,
        max_header_bytes: int = MAX_HEADER_BYTES,
        max_message_bytes: int = MAX_MESSAGE_BYTES,
    ) -> None:
        self._types = {kind.type: kind for kind in types}
        self._max_header_bytes = max_header_bytes
        self._max_message_bytes = max_message_bytes

    def decode(self, frames: Frames) -> M:
        """Check sizes, version, type and fields. Arrays stay packed until their shape is known."""
        header: dict[str, Any] = {}
        try:
            has_delimiter = len(frames) > 1 and not len(frames[0])
            header = self._header(frames[has_delimiter:])
            if has_delimiter:
                raise ProtocolError(
                    "truncated", "an empty delimiter frame comes first. Send none, from a DEALER"
                )
            return self._message(header, frames)
        except ProtocolError as error:
            ap = header.get("ap")
            name = header.get("type")
            is_named = isinstance(name, str) and name.isidentifier()
            error.about(ap if type(ap) is int else None, name[:40] if name and is_named else None)
            raise

    def _message(self, header: dict[str, Any], frames: Frames) -> M:
        version = header.get("v")
        name = header.get("type")
        if type(version) is not int or not isinstance(name, str):
            raise ProtocolError("malformed", "the header lacks an integer v or a string type")
        if version != VERSION:
            raise ProtocolError("wrong_version", f"v is {version}, and must be {VERSION}")
        if name not in self._types:
            raise ProtocolError("unknown_type", f"no message is called {name[:40]!r}")
        kind = self._types[name]
        for field, value in header.items():
            if isinstance(value, dict) and "frame" in value:
                index = value["frame"]
                if type(index) is not int or index < 1:
                    raise ProtocolError("malformed", f"{name}: an array's frame must be 1 or more")
                if index >= len(frames):
                    raise ProtocolError("truncated", f"{name}: frame {index} is missing")
                header[field] = value | {"data": memoryview(frames[index])}
        try:
            message = kind.model_validate(header)
        except ValidationError as error:
            first = error.errors()[0]
            where = ".".join(map(str, first["loc"]))
            got = "" if first["type"] == "missing" else f", not {reprlib.repr(first['input'])}"
            raise ProtocolError("malformed", f"{name}.{where}: {first['msg']}{got}") from None
        for field, value in message.__dict__.items():
            if isinstance(value, Tensor):
                _check_size(f"{name}.{field}", value)
        return message

    def _header(self, frames: Frames) -> dict[str, Any]:
        if not frames:
            raise ProtocolError("truncated", "there is no header")
        if (
            len(frames) > MAX_FRAMES
            or len(frames[0]) > self._max_header_bytes
            or sum(map(len, frames)) > self._max_message_bytes
        ):
            raise ProtocolError("oversized", "too many frames or bytes in one message")
        try:
            header = msgpack.unpackb(frames[0], use_list=False)
        except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
            if "incomplete" in str(error):
                raise ProtocolError("truncated", "the header is cut short") from None
            raise ProtocolError("malformed", "the header is not msgpack") from None
        if not isinstance(header, dict):
            raise ProtocolError("malformed", "the header is not a map")
        return header


def version_refusal(frames: Frames) -> str | None:
    """Explain a `wrong_version` refusal in another version. All versions write it alike."""
    with suppress(ValueError, TypeError, LookupError, OverflowError, msgpack.UnpackException):
        header = msgpack.unpackb(frames[0][:MAX_HEADER_BYTES])
        version = header["v"]
        if (header["type"], header["reason"]) == ("refuse", "wrong_version") and version != VERSION:
            return f"it speaks version {version:d} of the protocol, and this AP version {VERSION}"
    return None


def _check_size(name: str, tensor: Tensor) -> None:
    if not isinstance(tensor.data, memoryview):
        raise ProtocolError("malformed", f"{name} names no frame")
    size = len(tensor.data)
    if tensor.lengths is None:
        expected = payload_bytes(tensor.format, tensor.shape, tensor.widths)
    else:
        expected = sum(tensor.lengths)
    if size != expected:
        raise ProtocolError(
            "truncated" if size < expected else "oversized",
            f"{name} has {size} bytes, and its shape needs {expected}",
        )

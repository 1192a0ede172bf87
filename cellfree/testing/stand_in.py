"""What the scripted AP and the scripted CPU share: sending anything, and expecting a message."""

import time
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import ExitStack
from types import SimpleNamespace
from typing import Any, Self

import msgpack
import numpy as np
from numpy.typing import NDArray

from deploy.errors import require_among
from protocol import messages as wire
from protocol.codec import VERSION, Frames
from protocol.errors import ProtocolError
from protocol.samples.tensor import Tensor
from radio.symbols import BITS_PER_SYMBOL

TIMEOUT_S = 30.0
TURN_S = 0.05
BATCH_FIELDS = ("epoch", "batch", "first_block", "blocks")


class StandIn(ABC):
    """One end of the fronthaul. `ap` and `session` go into every message unless given."""

    def __init__(self, ap: int, session: int) -> None:
        self.ap, self.session = ap, session
        self._sample_format, self._bits_per_symbol = "complex64", 0
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def frames(
        self, type: str, /, *, formats: Mapping[str, str] | None = None, **fields: Any
    ) -> list[bytes]:
        """Encode a message, valid or not. A field that is None is left out.

        A NumPy array takes the format that the protocol gives it, or the one in `formats`.
        """
        header = {"v": VERSION, "type": type, "ap": self.ap, "session": self.session} | fields
        arrays = []
        for name, value in header.items():
            if isinstance(value, np.ndarray):
                format = (formats or {}).get(name) or self._format(type, name)
                arrays.append(bytes(Tensor.pack(value, format).data))
                header[name] = {"format": format, "shape": value.shape, "frame": len(arrays)}
        given = {name: value for name, value in header.items() if value is not None}
        return [msgpack.packb(given, default=lambda scalar: scalar.item()), *arrays]

    def send(self, type: str, /, **fields: Any) -> None:
        """Send the message that `frames` makes of these arguments."""
        self.send_frames(self.frames(type, **fields))

    @abstractmethod
    def send_frames(self, frames: Frames) -> None:
        """Send these bytes as one multipart message."""

    def expect(
        self, type: str | None = None, /, *, timeout_s: float = TIMEOUT_S, **fields: Any
    ) -> SimpleNamespace:
        """Return the next message, which must have this type and these values, if given.

        Signs of life that were not asked for are passed over. Raises AssertionError on any
        other message, and TimeoutError if none comes.
        """
        if type is not None:
            require_among(type, wire.MESSAGE_TYPES, "no message is called")
        kinds = [wire.MESSAGE_TYPES[type]] if type else wire.MESSAGE_TYPES.values()
        known = dict.fromkeys(name for kind in kinds for name in kind.model_fields)
        for name in fields:
            require_among(name, (*known, "type", "formats"), f"{type or 'a message'} has no field")
        wanted = describe(type or "a message", fields)
        deadline = time.monotonic() + timeout_s
        while True:
            frames = self._receive()
            if frames is not None:
                message = _read(frames)
                is_match = type in (None, message.type) and all(
                    np.array_equal(np.asarray(getattr(message, name, None)), value)
                    for name, value in fields.items()
                )
                if (type is not None and is_match) or not self._passes_over(message):
                    if not is_match:
                        seen = {name: getattr(message, name, None) for name in fields}
                        got = describe(message.type, seen if message.type == type else {})
                        raise AssertionError(f"expected {wanted}, and got {got}")
                    self._note(message)
                    return message
            if time.monotonic() > deadline:
                raise TimeoutError(f"expected {wanted}, and none came in {timeout_s:g} s")

    @abstractmethod
    def _receive(self) -> Frames | None:
        """Return the next message, or None after a moment without one."""

    @abstractmethod
    def _passes_over(self, message: SimpleNamespace) -> bool:
        """Return whether this is a mere sign of life, after doing what it calls for."""

    @abstractmethod
    def _note(self, message: SimpleNamespace) -> None:
        """Learn from a message that `expect` is about to return."""

    def _use_formats(self, sample_format: str, modulation: Any) -> None:
        self._sample_format, self._bits_per_symbol = sample_format, BITS_PER_SYMBOL[modulation]

    def _format(self, type: str, name: str) -> str:
        if type == wire.DownlinkSymbols.type:
            return wire.downlink_format(self._sample_format, self._bits_per_symbol)
        if name in ("symbols", "samples"):
            return self._sample_format
        if name in ("scales", "gains", "variance", "norm"):
            return "float64"
        return "hermitian" if name == "covariance" else "complex128"


def describe(type: str, fields: Mapping[str, Any]) -> str:
    """Name a message by its type and some fields."""
    values = ", ".join(f"{name}={value}" for name, value in fields.items())
    return f"{type} with {values}" if values else type


def _read(frames: Frames) -> SimpleNamespace:
    try:
        message = wire.decode(frames)
        tensors = {name: value for name, value in message if isinstance(value, Tensor)}
        arrays = {name: _unpack(f"{message.type}.{name}", t) for name, t in tensors.items()}
    except ProtocolError as error:
        raise AssertionError(f"got a message that must be dropped as {error}") from None
    formats = {name: tensor.format for name, tensor in tensors.items()}
    return SimpleNamespace(type=message.type, formats=formats, **(dict(message) | arrays))


def _unpack(name: str, tensor: Tensor) -> NDArray[Any]:
    shape = tensor.shape
    is_square = len(shape) > 1 and shape[-1] == shape[-2]
    # An empty array's other axes cost no bytes, so the limit on a message does not bound them.
    is_vast = 0 in shape and max(shape) > 2**12
    if is_vast or (tensor.format == "hermitian" and not is_square):
        raise ProtocolError("wrong_shape", f"{name} is {tensor.format} {shape}")
    try:
        return tensor.unpack(tensor.format, shape)
    except ProtocolError as error:
        raise ProtocolError(error.reason, f"{name}: {error.detail}") from None

"""What the scripted nodes share: sending anything, and expecting a message."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, Self

import msgpack
import numpy as np
from numpy.typing import NDArray

from cellfree.testing.formats import Format, Formats
from deploy.errors import require_among
from protocol.codec import VERSION, Frames
from protocol.errors import ProtocolError
from protocol.extensions import Vocabulary, field_names
from protocol.meter import Way
from protocol.samples.codecs import CODECS
from protocol.samples.tensor import Tensor

TIMEOUT_S = 30.0
TURN_S = 0.05
BATCH_FIELDS = ("epoch", "batch", "first_block", "blocks")
Recorder = Callable[[Way, Frames], None]
"""It is given each message that a stand-in sends or reads."""


class StandIn(ABC):
    """One end of a link. `ap`, `session` and any `parent` go into every message unless given."""

    parent: int | None = None
    _recorder: Recorder | None = None

    def __init__(self, ap: int, session: int, formats: Formats) -> None:
        self.ap = ap
        self.session = session
        self.formats = formats
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def frames(
        self, type: str, /, *, formats: Mapping[str, Format] | None = None, **fields: Any
    ) -> list[bytes]:
        """Encode a message, valid or not. A field that is None is left out.

        A NumPy array takes the format that the protocol gives it, or the one in `formats`.
        """
        sender = {"ap": self.ap, "session": self.session, "parent": self.parent}
        header: dict[str, Any] = {"v": VERSION, "type": type} | sender | fields
        arrays = []
        at_cpu = header["parent"] is None
        for name, value in header.items():
            if isinstance(value, np.ndarray):
                chosen = (formats or {}).get(name)
                tensor = self.formats.pack(type, name, value, chosen, at_cpu=at_cpu)
                arrays.append(bytes(tensor.data))
                header[name] = tensor.model_dump(exclude={"data"}, exclude_none=True)
                header[name]["frame"] = len(arrays)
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
        vocabulary = self.formats.vocabulary
        if type is not None:
            require_among(type, vocabulary.types, "no message is called")
        kinds = [vocabulary.types[type]] if type else vocabulary.types.values()
        known = dict.fromkeys(name for kind in kinds for name in field_names(kind).values())
        for name in fields:
            require_among(name, (*known, "type", "formats"), f"{type or 'a message'} has no field")
        wanted = describe(type or "a message", fields)
        deadline = time.monotonic() + timeout_s
        while True:
            frames = self._receive()
            if frames is not None:
                message = read(frames, vocabulary)
                is_match = type in (None, message.type) and all(
                    np.array_equal(np.asarray(getattr(message, name, None)), value)
                    for name, value in fields.items()
                )
                if (type is not None and is_match) or not self._passes_over(message):
                    if not is_match:
                        seen = {name: getattr(message, name, None) for name in fields}
                        got = describe(message.type, seen if message.type == type else {})
                        why = f": {message.detail}" if message.type == "refuse" else ""
                        raise AssertionError(f"expected {wanted}, and got {got}{why}")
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

    def _note(self, message: SimpleNamespace) -> None:  # noqa: B027
        """Learn from a message that `expect` is about to return."""

    def _record(self, way: Way, frames: Frames | None) -> None:
        if self._recorder is not None and frames is not None:
            self._recorder(way, frames)


class Asker(StandIn):
    """The end of a link that is nearer to the CPU."""

    _probes = 0

    def probe(self) -> int:
        """Send the next probe, and return its number."""
        self._probes += 1
        self.send("heartbeat", probe=self._probes)
        return self._probes

    def replies(self, *, timeout_s: float = TIMEOUT_S) -> list[SimpleNamespace]:
        """Send a probe, and return what comes before its echo.

        An AP answers in order, so an empty list proves that it has answered nothing.
        """
        probe = self.probe()
        replies: list[SimpleNamespace] = []
        deadline = time.monotonic() + timeout_s
        with suppress(TimeoutError):
            while (left_s := deadline - time.monotonic()) > 0:
                message = self.expect(timeout_s=left_s)
                if message.type == "heartbeat" and message.probe == probe:
                    return replies
                replies.append(message)
        raise TimeoutError(f"probe {probe} was not echoed in {timeout_s:g} s")


class Answerer(StandIn):
    """The end of a link that is farther from the CPU."""

    def answer(self, request: SimpleNamespace, type: str, /, **fields: Any) -> None:
        """Send a batch message that names the epoch, batch and blocks of a request, on its link."""
        repeated = {name: getattr(request, name) for name in BATCH_FIELDS}
        self.send(type, **(repeated | {"parent": getattr(request, "parent", None)} | fields))

    def _use_widths(self, widths: Sequence[int] | None) -> None:
        self.formats = replace(self.formats, widths=widths or ())


def describe(type: str, fields: Mapping[str, Any]) -> str:
    """Name a message by its type and some fields."""
    values = ", ".join(f"{name}={value}" for name, value in fields.items())
    return f"{type} with {values}" if values else type


def read(frames: Frames, vocabulary: Vocabulary) -> SimpleNamespace:
    """Return a message with its arrays unpacked. One with `widths` adds them."""
    try:
        message = vocabulary.decode(frames)
        fields = {name: getattr(message, a) for a, name in field_names(type(message)).items()}
        tensors = {name: value for name, value in fields.items() if isinstance(value, Tensor)}
        arrays = {name: _unpack(f"{message.type}.{name}", t) for name, t in tensors.items()}
    except ProtocolError as error:
        raise AssertionError(f"got a message that must be dropped as {error}") from None
    formats = {name: tensor.format for name, tensor in tensors.items()}
    fields |= arrays
    for tensor in tensors.values():
        if tensor.widths is not None:
            fields["widths"] = tensor.widths
    return SimpleNamespace(type=message.type, formats=formats, **fields)


def _unpack(name: str, tensor: Tensor) -> NDArray[Any]:
    shape = tensor.shape
    is_square = len(shape) > 1 and shape[-1] == shape[-2]
    # An empty array's other axes cost no bytes, so the limit on a message does not bound them.
    is_vast = 0 in shape and max(shape) > 2**12
    if is_vast or (CODECS[tensor.format].is_square and not is_square):
        raise ProtocolError("wrong_shape", f"{name} is {tensor.format} {shape}")
    try:
        return tensor.unpack(tensor.format, shape, tensor.widths)
    except ProtocolError as error:
        raise ProtocolError(error.reason, f"{name}: {error.detail}") from None

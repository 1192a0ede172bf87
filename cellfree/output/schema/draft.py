"""An example message while it is made, and as it is published."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import msgpack
import numpy as np
from numpy.typing import NDArray

from cellfree.output.inspection.listing import as_strict_json
from cellfree.output.schema.catalogue import MessageType
from protocol.errors import DropReason
from protocol.samples.tensor import Tensor

Header = dict[str, Any]


@dataclass(frozen=True)
class Array:
    """An array's values, and their encoding."""

    values: NDArray[Any]
    tensor: Tensor

    def as_json(self) -> dict[str, list[Any]]:
        """Return the elements in C order, before encoding and after decoding."""
        tensor = self.tensor
        if tensor.lengths is not None:  # Only its own codec could tell the values.
            return {"blocks": [block.hex() for block in tensor.each_block()]}
        decoded = tensor.unpack(tensor.format, tensor.shape, tensor.widths)
        return {"values": _elements(self.values), "decoded": _elements(decoded)}


@dataclass(frozen=True)
class Draft:
    """A header, the frames that follow it, and the arrays that they were encoded from."""

    header: Header
    payloads: tuple[bytes, ...] = ()
    arrays: Mapping[str, Array] = field(default_factory=dict)

    @property
    def frames(self) -> list[bytes]:
        return [msgpack.packb(self.header), *self.payloads]

    def with_field(self, name: str, value: Any) -> Self:
        """Return it with one more field, or another value. A new `Array` takes the next frame."""
        if not isinstance(value, Array):
            return replace(self, header=self.header | {name: value})
        tensor = value.tensor
        frame = self.header[name]["frame"] if name in self.arrays else len(self.payloads) + 1
        descriptor = msgpack.unpackb(msgpack.packb(tensor.descriptor(frame)))  # It has lists.
        return replace(
            self,
            header=self.header | {name: descriptor},
            payloads=(*self.payloads[: frame - 1], bytes(tensor.data), *self.payloads[frame:]),
            arrays={**self.arrays, name: value},
        )

    def with_payload(self, name: str, payload: bytes) -> Self:
        """Return it with other bytes in an array's frame, and the same descriptor."""
        frame = self.header[name]["frame"]
        payloads = *self.payloads[: frame - 1], payload, *self.payloads[frame:]
        return replace(self, payloads=payloads)


@dataclass(frozen=True)
class Example:
    """Frames, and what a receiver and the schema make of them.

    `header` is None if the first frame is no map, or if JSON could not show what is wrong with it.
    """

    name: str
    frames: list[bytes]
    header: Header | None
    arrays: Mapping[str, Array] = field(default_factory=dict)
    drop_reason: DropReason | None = None
    schema_rejects: bool = False

    def as_json(self, kind: MessageType) -> dict[str, Any]:
        """Return the entry that docs/reference/schema.md describes."""
        return {
            "connection": kind.connection,
            "type": kind.name,
            "name": self.name,
            "senders": kind.senders,
            "drop_reason": self.drop_reason,
            "schema_rejects": self.schema_rejects,
            "header": as_strict_json(self.header),
            "frames": [frame.hex() for frame in self.frames],
            "arrays": {name: array.as_json() for name, array in self.arrays.items()},
        }


def _elements(values: NDArray[Any]) -> list[Any]:
    flat = values.ravel()
    if np.iscomplexobj(flat):
        flat = np.stack([flat.real, flat.imag], axis=1)
    elements: list[Any] = flat.tolist()
    return elements

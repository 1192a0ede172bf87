"""Examples that every receiver must be able to read."""

from collections.abc import Iterator
from typing import Any, get_args

import msgpack

from cellfree.output.schema.catalogue import MessageType
from cellfree.output.schema.draft import Draft, Example
from cellfree.output.schema.headers import Schema
from cellfree.output.schema.values import array_of, is_array, value_of, without_null
from deploy.errors import InputError
from protocol.codec import MAX_FRAMES
from protocol.messages import (
    BuiltInFormat,
    Covariances,
    DownlinkSymbols,
    EqualizerUpdate,
    PilotSamples,
    SoftEstimates,
    downlink_format,
)
from protocol.samples.custom import CUSTOM
from protocol.samples.tensor import BudgetFormat
from radio.phy.symbols import BITS_PER_SYMBOL

_UINT64 = b"\xcf"
_INT64 = b"\xd3"
_LABELS = [downlink_format("", bits) for bits in BITS_PER_SYMBOL.values() if bits]
_OTHER_FORMATS = {
    (SoftEstimates.type, "symbols"): [*get_args(BuiltInFormat), CUSTOM],
    (DownlinkSymbols.type, "symbols"): [*get_args(BudgetFormat), *_LABELS],
    (Covariances.type, "covariance"): ["factor16"],
}


def drafts(kind: MessageType, schema: Schema) -> tuple[Draft, dict[str, Draft]]:
    """Return a message with the required fields, and that message with each optional field."""
    values = {name: value_of(kind, name, field) for name, field in schema["properties"].items()}
    plain = Draft({})
    for name in schema["required"]:
        plain = plain.with_field(name, values.pop(name))
    extended = {name: plain.with_field(name, value) for name, value in values.items()}
    if any(len(draft.frames) > MAX_FRAMES for draft in (plain, *extended.values())):
        raise InputError(
            f"fronthaul.extensions.{kind.name} needs more than the {MAX_FRAMES - 1} arrays that a "
            "message can hold. Declare fewer, or split the type."
        )
    return plain, extended


def valid_examples(kind: MessageType, schema: Schema) -> Iterator[Example]:
    """Yield each field, each format, and the other ways in which a sender may write them."""
    plain, extended = drafts(kind, schema)
    yield _example("the required fields", plain)
    for name, field in schema["properties"].items():
        draft = extended.get(name, plain)
        if name in extended:
            yield _example(f"with {name}", draft)
        if name in extended and is_array(field):
            yield _example(f"{name} is nil", plain.with_field(name, None))
        if without_null(field).get("type") == "number":
            yield _example(f"{name} is an integer", draft.with_field(name, 2))
            single = msgpack.packb(draft.header, use_single_float=True)
            yield _example(f"{name} is a 32-bit float", draft, single)
    if "session" in schema["required"]:
        largest = schema["properties"]["session"]["exclusiveMaximum"] - 1
        yield _example("the largest session", plain.with_field("session", largest))
    yield from _other_encodings(plain)
    yield from _other_arrays(kind, plain)


def _other_encodings(plain: Draft) -> Iterator[Example]:
    yield _example("an unknown field", plain.with_field("_unknown", {"list": [1, None, "text"]}))
    backward = Draft(dict(reversed(plain.header.items())), plain.payloads, plain.arrays)
    yield _example("the keys in reverse order", backward)
    yield _example("integers as uint 64", plain, _with_wide_integers(plain.header, _UINT64))
    yield _example("integers as int 64", plain, _with_wide_integers(plain.header, _INT64))


def _other_arrays(kind: MessageType, plain: Draft) -> Iterator[Example]:
    if len(plain.arrays) > 1:
        backward = Draft(plain.header)
        for name in reversed(list(plain.arrays)):
            backward = backward.with_field(name, plain.arrays[name])
        yield _example("the arrays' frames in reverse order", backward)
    if kind.connection != "fronthaul":
        return
    for name, array in plain.arrays.items():
        for format in _OTHER_FORMATS.get((kind.name, name), ()):
            other = array_of(format, array.tensor.shape)
            yield _example(f"{name} as {format}", plain.with_field(name, other))
    if kind.name == PilotSamples.type:
        blocks, antennas, tau_p = plain.arrays["samples"].tensor.shape
        pilots = array_of("bfp9", (blocks, 1, antennas * tau_p))
        yield _example("the pilots as one row", plain.with_field("samples", pilots))
    if kind.name == EqualizerUpdate.type:
        idle = plain.with_field("ues", []).with_field("scales", array_of("float64", (0,)))
        yield _example("no UE to serve, and so an empty frame", idle)


def _example(name: str, draft: Draft, packed_header: bytes | None = None) -> Example:
    frames = [packed_header, *draft.payloads] if packed_header else draft.frames
    return Example(name, frames, draft.header, draft.arrays)


def _with_wide_integers(value: Any, marker: bytes) -> bytes:
    """Pack a value with 8 bytes for each integer. None of them is negative."""
    packer = msgpack.Packer()
    if type(value) is int:
        return marker + value.to_bytes(8)
    if isinstance(value, dict):
        parts = [packer.pack_map_header(len(value))]
        parts += [packer.pack(key) + _with_wide_integers(value[key], marker) for key in value]
    elif isinstance(value, list):
        parts = [packer.pack_array_header(len(value))]
        parts += [_with_wide_integers(item, marker) for item in value]
    else:
        parts = [packer.pack(value)]
    return b"".join(parts)

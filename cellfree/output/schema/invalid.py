"""Examples that a receiver must drop. Each is a valid message with one thing wrong.

The reasons are stated here and not taken from the decoder, so the tests can hold it to them.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import msgpack

from cellfree.output.schema.catalogue import MessageType
from cellfree.output.schema.draft import Draft, Example
from cellfree.output.schema.headers import BYTES_PATTERN, DESCRIPTOR, Schema
from cellfree.output.schema.valid import drafts
from cellfree.output.schema.values import array_of, is_array, without_null
from protocol.codec import MAX_FRAMES, VERSION
from protocol.errors import DropReason
from protocol.faults import corrupted
from protocol.messages import Hello, SoftEstimates
from protocol.samples.codecs import CODECS

Flaw = tuple[str, Any]
"""What is wrong with a value, such as ".shape is empty", and the value that has this flaw."""


def invalid_examples(kind: MessageType, schema: Schema) -> Iterator[Example]:
    """Yield the flaws of a message's framing, of each of its fields, and of its arrays."""
    plain, extended = drafts(kind, schema)
    yield from _framing(kind, plain)
    for name in schema["required"]:
        yield _rejected(f"{name} is missing", replace(plain, header=_without(plain.header, name)))
    for name, field in schema["properties"].items():
        draft = extended.get(name, plain)
        for flaw, value in _flaws(draft.header[name], field, schema):
            yield _rejected(name + flaw, draft.with_field(name, value))
        if name in schema["required"]:
            yield _rejected(f"{name} is nil", draft.with_field(name, None))
        if is_array(field):
            yield from _array(name, draft)
        if name in kind.formats:
            other = "complex64" if kind.formats[name] == "float64" else "float64"
            yield _rejected(f"{name} is {other}", draft.with_field(name, array_of(other, (1,))))
    drafts_by_field = {name: extended.get(name, plain) for name in schema["properties"]}
    yield from _descriptor(drafts_by_field, schema)
    yield from _of_another_msgpack_type(drafts_by_field, schema)
    if (kind.connection, kind.name) == ("fronthaul", SoftEstimates.type):
        yield from _widths(plain, schema)
        yield from _lengths(plain)


def _rejected(name: str, draft: Draft, reason: DropReason = "malformed") -> Example:
    """Return an example whose flaw the schema sees."""
    return Example(name, draft.frames, draft.header, drop_reason=reason, schema_rejects=True)


def _beyond_the_schema(name: str, draft: Draft, reason: DropReason) -> Example:
    """Return an example whose header the schema accepts."""
    return Example(name, draft.frames, draft.header, drop_reason=reason)


def _unreadable(name: str, frames: list[bytes], reason: DropReason) -> Example:
    """Return an example that has no header to give to the schema."""
    return Example(name, frames, None, drop_reason=reason)


def _framing(kind: MessageType, plain: Draft) -> Iterator[Example]:
    header, *payloads = plain.frames
    as_a_list = msgpack.packb(list(plain.header.values()))
    yield _unreadable("the header is not MessagePack", [b"\xc1", *payloads], "malformed")
    yield _unreadable("the header is a list", [as_a_list, *payloads], "malformed")
    yield _unreadable("a byte follows the header's map", [header + b"\0", *payloads], "malformed")
    yield _unreadable("the header is cut short", [header[:-1], *payloads], "truncated")
    yield _unreadable("an empty delimiter comes first", [b"", header], "truncated")
    crowded = replace(plain, payloads=(*payloads, *[b""] * MAX_FRAMES)[:MAX_FRAMES])
    yield _beyond_the_schema(f"{len(crowded.frames)} frames", crowded, "oversized")
    yield _rejected("v is another version", plain.with_field("v", VERSION + 1), "wrong_version")
    yield _rejected("v is text", plain.with_field("v", str(VERSION)))
    yield _rejected("type is unknown", plain.with_field("type", "_unknown"), "unknown_type")
    yield _rejected("type is a number", plain.with_field("type", 1))
    if (kind.connection, kind.name) == ("fronthaul", Hello.type):  # One is enough, at 64 KiB.
        frames = list(map(bytes, corrupted(plain.frames, "oversize")))
        yield _unreadable("the header is too long", frames, "oversized")


def _flaws(value: Any, field: Schema, document: Schema) -> Iterator[Flaw]:
    """Yield a value that breaks each rule of a field's schema. Descriptors are left closed."""
    schema = without_null(field)
    if is_array(schema):
        yield " is no descriptor", [1.0]
    elif "$ref" in schema:
        definition = document["$defs"][schema["$ref"].rpartition("/")[2]]
        yield from _flaws_of_a_map(value, definition, document)
    elif "type" in schema:
        yield " has the wrong type", 1 if schema["type"] == "string" else "1"
        yield from _beyond_the_limits(value, schema)
        if schema["type"] == "array":
            items = schema.get("prefixItems") or [schema.get("items", {})]
            for index, item in enumerate(items):
                for flaw, broken in _flaws(value[index], item, document):
                    yield f"[{index}]{flaw}", [*value[:index], broken, *value[index + 1 :]]


def _flaws_of_a_map(value: dict[str, Any], schema: Schema, document: Schema) -> Iterator[Flaw]:
    for name in schema["required"]:
        yield f".{name} is missing", _without(value, name)
    for name in value:
        for flaw, broken in _flaws(value[name], schema["properties"][name], document):
            yield f".{name}{flaw}", value | {name: broken}


def _beyond_the_limits(value: Any, schema: Schema) -> Iterator[Flaw]:
    if "minimum" in schema:
        yield " is too low", schema["minimum"] - 1
    if "exclusiveMinimum" in schema:
        yield " is too low", schema["exclusiveMinimum"]
    if "maximum" in schema:
        yield " is too high", schema["maximum"] + 1
    if "exclusiveMaximum" in schema:
        yield " is too high", schema["exclusiveMaximum"]
    if "enum" in schema:
        yield " is none of the choices", "_unknown"
    if "maxLength" in schema:
        yield " is too long", "x" * (schema["maxLength"] + 1)
    if "pattern" in schema:
        yield " is text of the wrong form", "_"
    if "minItems" in schema:
        yield " has too few items", value[: schema["minItems"] - 1]
    if "maxItems" in schema:
        yield (
            " has too many items",
            (value + value[:1] * schema["maxItems"])[: schema["maxItems"] + 1],
        )


def _descriptor(drafts_by_field: dict[str, Draft], schema: Schema) -> Iterator[Example]:
    """Break each rule of a descriptor, in the message's first array."""
    arrays = [name for name, field in schema["properties"].items() if is_array(field)]
    for name in arrays[:1]:
        draft = drafts_by_field[name]
        definition = schema["$defs"][DESCRIPTOR]
        for flaw, descriptor in _flaws_of_a_map(draft.header[name], definition, schema):
            # To a decoder, that number names a frame which has not come.
            reason: DropReason = "truncated" if flaw == ".frame is too high" else "malformed"
            yield _rejected(name + flaw, draft.with_field(name, descriptor), reason)


def _array(name: str, draft: Draft) -> Iterator[Example]:
    tensor = draft.arrays[name].tensor
    payload = bytes(tensor.data)
    short = draft.with_payload(name, payload[:-1])
    yield _beyond_the_schema(f"{name} lacks a byte", short, "truncated")
    long = draft.with_payload(name, payload + b"\0")
    yield _beyond_the_schema(f"{name} has a byte too many", long, "oversized")
    if draft.header[name]["frame"] == len(draft.payloads):
        cut = replace(draft, payloads=draft.payloads[:-1])
        yield _beyond_the_schema(f"{name} lacks its frame", cut, "truncated")
    if CODECS[tensor.format].can_hold_nan:
        # Bytes of all ones are NaN in either precision.
        spoilt = draft.with_payload(name, b"\xff" * len(payload))
        yield _beyond_the_schema(f"{name} holds NaN", spoilt, "not_finite")


def _widths(plain: Draft, schema: Schema) -> Iterator[Example]:
    fixed = plain.header["symbols"]
    draft = plain.with_field("symbols", array_of("adaptive", tuple(fixed["shape"])))
    adaptive = draft.header["symbols"]
    widths = adaptive["widths"]
    rules = schema["$defs"][DESCRIPTOR]["properties"]["widths"]
    for flaw, broken in _flaws(widths, rules, schema):
        descriptor = adaptive | {"widths": broken}
        yield _rejected(f"symbols.widths{flaw}", draft.with_field("symbols", descriptor))
    bare = draft.with_field("symbols", _without(adaptive, "widths"))
    yield _rejected("adaptive symbols have no widths", bare)
    flat = draft.with_field("symbols", adaptive | {"shape": adaptive["shape"][1:]})
    yield _rejected("adaptive symbols have two axes", flat)
    needless = plain.with_field("symbols", fixed | {"widths": widths})
    yield _rejected("symbols of a fixed format have widths", needless)
    uneven = draft.with_field("symbols", adaptive | {"widths": widths[1:]})
    yield _beyond_the_schema("adaptive symbols have a row without a width", uneven, "malformed")


def _lengths(plain: Draft) -> Iterator[Example]:
    fixed = plain.header["symbols"]
    draft = plain.with_field("symbols", array_of("custom", tuple(fixed["shape"])))
    custom = draft.header["symbols"]
    lengths = custom["lengths"]

    def having(**keys: Any) -> Draft:
        return draft.with_field("symbols", custom | keys)

    for key in ("lengths", "crc"):
        bare = draft.with_field("symbols", _without(custom, key))
        yield _rejected(f"custom symbols have no {key}", bare)
        needless = plain.with_field("symbols", fixed | {key: custom[key]})
        yield _rejected(f"symbols of a fixed format have {key}", needless)
    yield _rejected("custom symbols have a negative length", having(lengths=[-1, *lengths[1:]]))
    uneven = having(lengths=lengths[1:])
    yield _beyond_the_schema("custom symbols have a block without a length", uneven, "malformed")
    longer = having(lengths=[1, *lengths[1:]])
    yield _beyond_the_schema("custom symbols lack a byte", longer, "truncated")
    damaged = having(crc=custom["crc"] ^ 1)
    yield _beyond_the_schema("custom symbols do not match their crc", damaged, "bad_value")


def _of_another_msgpack_type(
    drafts_by_field: dict[str, Draft], schema: Schema
) -> Iterator[Example]:
    """Yield the slips that a loosely typed encoder makes, each in the first field it can."""
    first_of_type: dict[str | None, str] = {}
    for name, field in schema["properties"].items():
        rules = without_null(field)
        if rules.get("pattern") != BYTES_PATTERN:
            first_of_type.setdefault(rules.get("type"), name)
    if integer := first_of_type.get("integer"):
        draft = drafts_by_field[integer]
        yield _rejected(f"{integer} is a boolean", draft.with_field(integer, True))
        as_float = draft.with_field(integer, float(draft.header[integer]))
        yield _unreadable(f"{integer} is a float", as_float.frames, "malformed")
    if number := first_of_type.get("number"):
        not_a_number = drafts_by_field[number].with_field(number, math.nan)
        yield _unreadable(f"{number} is NaN", not_a_number.frames, "malformed")
    if text := first_of_type.get("string"):
        draft = drafts_by_field[text]
        as_bin = draft.with_field(text, draft.header[text].encode())
        yield _unreadable(f"{text} is bin", as_bin.frames, "malformed")


def _without(fields: dict[str, Any], name: str) -> dict[str, Any]:
    return {other: value for other, value in fields.items() if other != name}

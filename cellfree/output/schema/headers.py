"""The JSON Schema of each header: its model's own, changed where the wire differs from it."""

from collections.abc import Sequence
from functools import cache
from typing import Any

from pydantic.json_schema import GenerateJsonSchema

from cellfree.output.schema.catalogue import CONNECTIONS, MessageType
from protocol.codec import MAX_FRAMES, VERSION, Encodable
from protocol.messages import Message, Welcome
from protocol.outside_cpu import Network
from protocol.samples.codecs import CODECS
from protocol.samples.tensor import Tensor

Schema = dict[str, Any]

DESCRIPTOR = "Descriptor"
BYTES_PATTERN = "^0x([0-9a-f]{2})*$"
_DIALECT = "https://json-schema.org/draft/2020-12/schema"
_AXES_OF_BLOCKS = 3


class _WireSchema(GenerateJsonSchema):
    """pydantic's generator, with the protocol's words and with bytes as `inspect --json` has."""

    def normalize_name(self, name: str) -> str:
        return DESCRIPTOR if name == Tensor.__name__ else super().normalize_name(name)

    def field_title_should_be_set(self, schema: Any) -> bool:
        return False

    def bytes_schema(self, schema: Any) -> Schema:
        description = "MessagePack's bin, which JSON shows as 0x and hexadecimal digits."
        return {"type": "string", "pattern": BYTES_PATTERN, "description": description}


def reference(name: str) -> Schema:
    """Return the schema that stands for one of a document's definitions."""
    return {"$ref": f"#/$defs/{name}"}


def message_schema(kind: MessageType) -> Schema:
    """Return a document that accepts the headers of one type, and refers to no other file."""
    own = _model_schema(kind.model)
    fields = dict(own["properties"])
    for field, format in kind.formats.items():
        # Strict validators want a type beside `properties`. The field's own rules decide on null.
        in_format = {"type": ["object", "null"], "properties": {"format": {"const": format}}}
        fields[field] = fields[field] | {"allOf": [in_format]}
    if kind.model is Network:
        fields["welcome"] = _welcome_of_a_network()
    document = {
        "$schema": _DIALECT,
        "title": kind.name,
        "description": kind.description,
        "type": "object",
        "properties": {"v": {"const": VERSION}, "type": {"const": kind.name}, **fields},
        "required": ["v", "type", *own.get("required", [])],
    }
    definitions = dict(own.get("$defs", {}))
    if DESCRIPTOR in definitions:
        definitions[DESCRIPTOR] = _descriptor(definitions[DESCRIPTOR])
    return document | ({"$defs": definitions} if definitions else {})


def protocol_schema(kinds: Sequence[MessageType]) -> Schema:
    """Return a document that accepts the headers of all these types.

    It defines each connection, as in `fronthaul`, and each type, as in `fronthaul.hello`.
    """
    connections: dict[str, Schema] = {}
    messages: dict[str, Schema] = {}
    shared: dict[str, Schema] = {}
    for kind in kinds:
        name = f"{kind.connection}.{kind.name}"
        messages[name] = message_schema(kind)
        del messages[name]["$schema"]
        shared |= messages[name].pop("$defs", {})
        description = f"A header {CONNECTIONS[kind.connection]}."
        connections.setdefault(kind.connection, {"description": description, "oneOf": []})
        connections[kind.connection]["oneOf"].append(reference(name))
    return {
        "$schema": _DIALECT,
        "title": f"The headers of the cellfree-testbed protocol, version {VERSION}",
        "description": "A header is the MessagePack map in frame 0 of a message.",
        "anyOf": list(map(reference, connections)),
        "$defs": connections | messages | shared,
    }


@cache
def _model_schema(model: type[Encodable]) -> Schema:
    """The result is shared, so it must not be changed."""
    return model.model_json_schema(schema_generator=_WireSchema)


def _descriptor(tensor: Schema) -> Schema:
    """A header has the number of an array's frame where the model has its data."""
    fields = {name: field for name, field in tensor["properties"].items() if name != "data"}
    fields["frame"] = {"type": "integer", "minimum": 1, "maximum": MAX_FRAMES - 1}
    with_widths = [name for name, codec in CODECS.items() if codec.has_widths]
    with_lengths = [name for name, codec in CODECS.items() if codec.has_lengths]
    return {
        "title": DESCRIPTOR,
        "description": "An array's format and shape, and the frame that holds its elements.",
        "type": "object",
        "properties": fields,
        "required": ["frame" if name == "data" else name for name in tensor["required"]],
        "allOf": [
            _only_with(with_widths, {"widths": "array"}),
            _only_with(with_lengths, {"lengths": "array", "crc": "integer"}),
        ],
    }


def _only_with(formats: list[str], types: dict[str, str]) -> Schema:
    """The rule that arrays of these formats have three axes and these keys, and no others do."""
    shape = {"type": "array", "minItems": _AXES_OF_BLOCKS, "maxItems": _AXES_OF_BLOCKS}
    return {
        "if": {"properties": {"format": {"enum": formats}}},
        "then": {
            "required": list(types),
            "properties": {key: {"type": kind} for key, kind in types.items()} | {"shape": shape},
        },
        "else": {"properties": {key: {"type": "null"} for key in types}},
    }


def _welcome_of_a_network() -> Schema:
    """The model takes any map, but the emulator sends the fields of a `welcome`."""
    welcome = _model_schema(Welcome)
    addressing = Message.model_fields
    return {
        "description": "The fields of every welcome, but for v, type, ap and session.",
        "type": "object",
        "properties": {
            n: field for n, field in welcome["properties"].items() if n not in addressing
        },
        "required": [name for name in welcome["required"] if name not in addressing],
    }

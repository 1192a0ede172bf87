"""The dissector's source: dissector.lua, with the fields that the messages declare."""

import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from string import Template
from typing import Any

from pydantic import TypeAdapter

from cellfree.output.wireshark.packets import SIGNATURE, Preamble
from cellfree.output.wireshark.pcapng import IP_PROTOCOL
from protocol.messages import MESSAGE_TYPES

_FIELD_TYPES = {"integer": "uint64", "number": "double", "boolean": "bool", "string": "string"}
_EXTENSION_ROW = re.compile(r'^  \{ "ext\.([\w.]+)", "(int64|double|bool|string)" \},$', re.M)


def header_fields() -> dict[str, str]:
    """Return the dotted name and the type in Wireshark of each of the protocol's fields."""
    header = {"v": "uint64"}
    for message in MESSAGE_TYPES.values():
        schema = message.model_json_schema()
        header.update(_fields("", schema, schema.get("$defs", {})))
    return header


def dissector_source(extensions: Mapping[str, str]) -> bytes:
    """Return the Lua. It is the same for every capture, but for these further fields."""
    preamble = {
        name: kind
        for part, annotation in Preamble.__annotations__.items()
        for name, kind in _fields(part, TypeAdapter(annotation).json_schema(), {})
    }
    template = Template(Path(__file__).with_suffix(".lua").read_text(encoding="utf-8"))
    return template.substitute(
        signature=SIGNATURE.decode(),
        ip_protocol=IP_PROTOCOL,
        preamble=_lua_rows(preamble),
        header=_lua_rows(dict(sorted(header_fields().items()))),
        extensions=_lua_rows({f"ext.{name}": extensions[name] for name in sorted(extensions)}),
    ).encode()


def extensions_of(source: bytes) -> dict[str, str] | None:
    """Return the further fields of a dissector, or None if `dissector_source` did not write it."""
    extensions = dict(_EXTENSION_ROW.findall(source.decode("ascii", "replace")))
    return extensions if dissector_source(extensions) == source else None


def _fields(path: str, schema: dict[str, Any], models: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """Yield the dotted name and the type of each value. A list's items share the list's name."""
    if "$ref" in schema:
        schema = models[schema["$ref"].rpartition("/")[-1]]
    if schema.get("type") in _FIELD_TYPES:
        yield path, _FIELD_TYPES[schema["type"]]
    for inner in [schema["items"]] if "items" in schema else schema.get("anyOf", []):
        yield from _fields(path, inner, models)
    for name, inner in schema.get("properties", {}).items():
        if name == "data" and schema["title"] == "Tensor":  # A header has its frame's number.
            name = "frame"
            inner = {"type": "integer"}
        yield from _fields(f"{path}.{name}" if path else name, inner, models)


def _lua_rows(fields: dict[str, str]) -> str:
    return "\n".join(f'  {{ "{name}", "{kind}" }},' for name, kind in fields.items())

"""The schemas and the examples as JSON text, and as a folder of files."""

import json
from collections.abc import Sequence
from pathlib import Path

from cellfree.output.schema.catalogue import MessageType
from cellfree.output.schema.headers import Schema, message_schema, protocol_schema
from cellfree.output.schema.invalid import invalid_examples
from cellfree.output.schema.valid import valid_examples
from deploy.errors import InputError
from deploy.files.writing import claim_folder, write_whole

_PROTOCOL_FILE = "protocol.schema.json"
_EXAMPLES_FILE = "examples.json"


def schema_text(kinds: Sequence[MessageType]) -> str:
    """Return one document for these types. That of a single type has its fields at the top."""
    return _indented(message_schema(kinds[0]) if len(kinds) == 1 else protocol_schema(kinds))


def examples_text(kinds: Sequence[MessageType]) -> str:
    """Return a JSON list with a line for each example, so that it can be searched."""
    lines = []
    for kind in kinds:
        schema = message_schema(kind)
        for example in (*valid_examples(kind, schema), *invalid_examples(kind, schema)):
            lines.append(json.dumps(example.as_json(kind), allow_nan=False))
    return "[\n" + ",\n".join(lines) + "\n]"


def write_folder(kinds: Sequence[MessageType], folder: Path, overwrite: bool) -> list[Path]:
    """Write the schema of all these types, that of each, and the examples. Return the files."""
    texts = {
        folder / _PROTOCOL_FILE: _indented(protocol_schema(kinds)),
        folder / _EXAMPLES_FILE: examples_text(kinds),
    }
    for kind in kinds:
        texts[folder / f"{kind.connection}.{kind.name}.schema.json"] = schema_text([kind])
    claim_folder(folder, [path.name for path in texts], overwrite)
    for path in texts:
        if path.is_dir():
            raise InputError(f"{path} is a folder. Move it, or write elsewhere.")
    for path, text in texts.items():
        write_whole(path, f"{text}\n".encode())
    return list(texts)


def _indented(schema: Schema) -> str:
    return json.dumps(schema, indent=2)

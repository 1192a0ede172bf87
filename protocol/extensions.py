"""Types and fields that a user adds to the protocol. Our nodes only meter and capture them."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any, cast, get_args

from pydantic import AfterValidator, Field, create_model

from protocol.codec import Decoder
from protocol.messages import MESSAGE_TYPES, Index, Message
from protocol.meter import INVALID_TYPE
from protocol.samples.custom import CUSTOM
from protocol.samples.tensor import Format, Tensor

Extensions = Mapping[str, Mapping[str, str]]
"""For each message type, its added fields' types. A "?" after one makes the field optional."""

FORMATS = get_args(Format)
_DECLARABLE = set(FORMATS) - {CUSTOM}
_FIELD_TYPES: dict[str, Any] = {
    "int": int, "float": float, "bool": bool, "str": str, "bytes": bytes,
    "list": tuple[Any, ...], "map": dict[Any, Any], "array": Tensor,
}  # fmt: skip
# The first two are in every header, and the others are the stand-ins' own arguments.
_RESERVED = ("v", "type", "formats", "timeout_s")


class Extension(Message):
    """A message of a declared type."""

    parent: Index | None = None


class Vocabulary:
    """The protocol's messages with these extensions. Raises ValueError on an impossible one."""

    def __init__(self, extensions: Extensions) -> None:
        self.extensions = extensions
        self.types = MESSAGE_TYPES | {name: _model(name, extensions[name]) for name in extensions}
        self.decode = Decoder(self.types.values()).decode

    def format_of(self, type: str, field: str) -> str | None:
        """Return the format that an array was declared with, if any."""
        declared = self.extensions.get(type, {}).get(field, "").removesuffix("?")
        return declared if declared in FORMATS else None


def new_types(extensions: Extensions) -> Extensions:
    """Return the declarations of types that the protocol lacks."""
    return {name: fields for name, fields in extensions.items() if name not in MESSAGE_TYPES}


def field_names(kind: type[Message]) -> dict[str, str]:
    """Return each field's name on the wire, by its attribute."""
    return {name: field.alias or name for name, field in kind.model_fields.items()}


def _model(name: str, declared: Mapping[str, str]) -> type[Message]:
    if name == INVALID_TYPE or not re.fullmatch(r"[a-z][a-z0-9_]{0,39}", name):
        raise ValueError(f"{name!r} cannot name a type. Use up to 40 of a-z, 0-9 and _")
    base = MESSAGE_TYPES.get(name, Extension)
    fields = dict[str, Any]()
    for field, text in declared.items():
        if field in (*base.model_fields, *_RESERVED) or not re.fullmatch(r"[a-zA-Z]\w*", field):
            raise ValueError(f"{name}.{field} is taken, or is no name. Choose another")
        annotation = _annotation(f"{name}.{field}", text.removesuffix("?"))
        if field in ("epoch", "batch") and annotation is not int:
            raise ValueError(f'{name}.{field} is read by the meter and the faults. Make it "int"')
        # A receiver must be able to do without a field that is added to one of the protocol's.
        is_optional = text.endswith("?") or base is not Extension
        attribute = f"field_{field}" if hasattr(base, field) or "model_" in field else field
        fields[attribute] = (
            annotation | None if is_optional else annotation,
            Field(None if is_optional else ..., alias=field),
        )
    model = cast(type[Message], create_model(name, __base__=base, **fields))
    model.type = name
    return model


def _annotation(where: str, kind: str) -> Any:
    if kind in _DECLARABLE:
        return Annotated[Tensor, AfterValidator(partial(_in_format, kind))]
    if kind not in _FIELD_TYPES:
        raise ValueError(
            f"{where} has the type {kind!r}. Use {', '.join(_FIELD_TYPES)}, or an array's format "
            "such as complex64"
        )
    return _FIELD_TYPES[kind]


def _in_format(format: str, tensor: Tensor) -> Tensor:
    if tensor.format != format:
        raise ValueError(f"it is declared as {format}")
    return tensor

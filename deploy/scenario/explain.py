"""Pydantic's findings as one message that names the key and the remedy."""

import difflib
from collections.abc import Iterator
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

_OTHER_FORMS = {
    "string_pattern_mismatch": "your own module:function",
    "float_type": "a number",
    "list_type": "a list",
}


def table_of(model: type[BaseModel], name: str) -> type[BaseModel] | None:
    """Return the model of a key that holds a table, or a list of tables."""
    annotation = model.model_fields[name].annotation
    for candidate in (annotation, *get_args(annotation)):
        if isinstance(candidate, type) and issubclass(candidate, BaseModel):
            return candidate
    return None


def dotted_keys(model: type[BaseModel], prefix: str = "") -> Iterator[str]:
    """Yield every key that `--set` can name."""
    for name, field in model.model_fields.items():
        if isinstance(field.default, BaseModel):
            yield from dotted_keys(type(field.default), f"{prefix}{name}.")
        else:
            yield prefix + name


def explain(error: ValidationError, root: type[BaseModel]) -> str:
    """Describe the first key that is wrong. An unknown key comes before what it leaves missing."""
    findings = sorted(error.errors(), key=lambda finding: finding["type"] != "extra_forbidden")
    key, model, name = _locate(findings[0]["loc"], root)
    if findings[0]["type"] == "extra_forbidden":
        return f"unknown key {key}.{_key_suggestion(key, name, model, root, findings[0]['input'])}"
    if findings[0]["type"] == "missing":
        return f"{key} is missing. Add it."
    # A key that takes several forms fails once for each. The form that the user tried says most.
    same_key = [finding for finding in findings if _locate(finding["loc"], root)[0] == key]
    finding = max(same_key, key=lambda one: (len(one["loc"]), not one["type"].endswith("_type")))
    if finding["type"] == "string_type" and any(one["type"] == "list_type" for one in same_key):
        finding["msg"] += " or a list"
    description = model.model_fields[name].description or ""
    if finding["type"] == "literal_error":  # The description would list the choices again.
        others = [_OTHER_FORMS[one["type"]] for one in same_key if one["type"] in _OTHER_FORMS]
        description = f"Or give {', or '.join(dict.fromkeys(others))}." if others else ""
        if key.startswith("fronthaul."):  # A codec is a class.
            description = description.replace("module:function", "module:Class")
    return f"{key}: {_shown(finding['input'])} {_complaint(finding)}. {description}".strip()


def _locate(
    location: tuple[int | str, ...], model: type[BaseModel]
) -> tuple[str, type[BaseModel], str]:
    """The dotted key at a location, the model that holds it, and its name there."""
    key = ""
    name = ""
    table = model
    for part in location:
        if isinstance(part, int):
            key += f"[{part}]"
            continue
        key = f"{key}.{part}"
        name = part
        model = table
        inner = table_of(model, name) if name in model.model_fields else None
        if inner is None:
            break
        table = inner
    return key.lstrip("."), model, name


def _key_suggestion(
    key: str, name: str, model: type[BaseModel], root: type[BaseModel], value: Any
) -> str:
    elsewhere = [known for known in dotted_keys(root) if known.endswith(f".{name}")]
    if elsewhere and not isinstance(value, dict):
        return f" Did you mean {' or '.join(elsewhere)}?"
    near = difflib.get_close_matches(name, model.model_fields, n=1)
    if near:
        return f" Did you mean {key.removesuffix(name)}{near[0]}?"
    return f" The keys here are: {', '.join(model.model_fields)}."


def _complaint(finding: ErrorDetails) -> str:
    given = finding["input"]
    if isinstance(given, str) and given.startswith(("[", "{")):
        return 'is taken as text. Write a list or a table in valid TOML, as in [{ a = "b" }]'
    if finding["type"] == "model_type":
        return "should be a table of keys"
    text = finding["msg"].removeprefix("Input ").replace("a valid ", "a ")
    text = text.replace(" after validation", "")
    return text.replace("a integer", "a whole number").replace("List should", "should")


def _shown(value: Any) -> str:
    text = repr(value)
    return text if len(text) <= 60 else f"{text[:57]}..."

"""Keys and values as people type them: in any letter case, and numbers in quotes."""

import re
import tomllib
from collections.abc import Iterator
from typing import Annotated, Any, Literal, get_args, get_origin

from deploy.errors import InputError

UNSET = "unset"
# Their keys are the names of variables, in which case has a meaning.
_TABLES_OF_VARIABLES = ("variables", "axes", "units", "extensions", "parameters")


def parse_value(text: str) -> Any:
    """Return a TOML value, a bare word being a string, or None for the word `unset`."""
    if text.strip() == UNSET:
        return None
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        is_number = re.fullmatch(r"[+-]?(\.\d+|\d+\.)([eE][+-]?\d+)?", text.strip())
        return float(text) if is_number else text.strip()


def lower_dotted(key: str) -> str:
    """Return a dotted key with its section and, but for a parameter, its name in lower case."""
    parts = key.strip().split(".")
    ours = 1 if parts[0].lower() == "parameters" else 2
    return ".".join([*map(str.lower, parts[:ours]), *parts[ours:]])


def lower_keys(value: Any) -> Any:
    """Return tables with their keys in lower case."""
    if isinstance(value, list):
        return list(map(lower_keys, value))
    if not isinstance(value, dict):
        return value
    table = {}
    for written, item in value.items():
        if (name := str(written).lower()) in table:
            raise InputError(f"{name} is set twice, in different letter case. Remove one.")
        table[name] = item if name in _TABLES_OF_VARIABLES else lower_keys(item)
    return table


def as_meant(value: Any, annotation: Any) -> Any:
    """Return the choice, number or truth value that text spells, if the key's type has it."""
    forms = set(_forms(annotation))
    choices = {form.lower(): form for form in forms if isinstance(form, str)}
    takes_numbers = any(form in (int, float, bool) or isinstance(form, int) for form in forms)

    def meant(item: Any) -> Any:
        if isinstance(item, list):
            return list(map(meant, item))
        if isinstance(item, dict) and choices:
            return {name: meant(inner) for name, inner in item.items()}
        if not isinstance(item, str):
            return item
        word = item.strip().lower()
        if takes_numbers and isinstance(number := parse_value(word), int | float):
            return number
        return choices.get(word, item)

    if isinstance(value, str) and str in forms:
        return choices.get(value.strip().lower(), value)
    return meant(value)


def _forms(annotation: Any) -> Iterator[Any]:
    """Yield the plain types and the literal values within a type."""
    origin = get_origin(annotation)
    arguments = get_args(annotation)
    if origin is None or origin is Literal:
        yield from arguments or [annotation]
    else:
        for argument in arguments[:1] if origin is Annotated else arguments:
            yield from _forms(argument)

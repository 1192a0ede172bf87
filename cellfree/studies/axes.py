"""`--over KEY=A,B,C` options, and their values as people read them."""

import json
import re
from collections.abc import Collection, Iterable
from typing import Any

from cellfree.studies.model import Setting
from deploy.errors import InputError
from deploy.scenario.spelling import UNSET, lower_dotted, parse_value

# A quote opens a string only where a value begins, so that a bare word may hold an apostrophe.
_TOKEN = re.compile(r"""(?<![\w.])(?:"(?:\\.|[^"\\])*"|'[^']*')|[][{},]""")
_LONGEST_LABEL = 40


def parse_axes(options: Iterable[str], fixed: Collection[str] = ()) -> dict[str, list[Any]]:
    """Return each swept key with its values. `fixed` holds the keys that `--set` names."""
    axes: dict[str, list[Any]] = {}
    for option in options:
        name, _, text = option.partition("=")
        key, words = lower_dotted(name), [word.strip() for word in _split(text)]
        if not key or not all(words):
            raise InputError(
                f"--over {option}: write KEY=VALUE,VALUE with no value left empty, such as "
                "--over network.ues=10,20."
            )
        if key in fixed:
            raise InputError(f"{key} is in both --set and --over. Remove one of them.")
        for other in axes:
            if f"{key}.".startswith(f"{other}.") or other.startswith(f"{key}."):
                raise InputError(f"--over sets {max(key, other)} twice. Give all values in one.")
        axes[key] = values = [parse_value(word) for word in words]
        for index, value in enumerate(values):
            if values.index(value) < index:
                raise InputError(f"--over {key} has {words[index]} twice. List each value once.")
    return axes


def _split(text: str) -> list[str]:
    """Split at the commas that are outside lists, tables and strings."""
    words, start, depth = [], 0, 0
    for token in _TOKEN.finditer(text):
        depth += (token[0] in ("[", "{")) - (token[0] in ("]", "}"))
        if token[0] == "," and depth == 0:
            words.append(text[start : token.start()])
            start = token.end()
    return [*words, text[start:]]


def cell(value: Any) -> Any:
    """Return a swept value for a CSV table: a number as it is, and all else as text."""
    if value is None:
        return UNSET
    return json.dumps(value, ensure_ascii=False) if isinstance(value, list | dict | bool) else value


def label(value: Any) -> str:
    """Return a swept value, short enough for a table or a legend."""
    text = _number(value) if isinstance(value, float) else str(cell(value))
    text = "".join(letter if letter.isprintable() else "?" for letter in text)
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[: half - 1]}…{text[-half:]}"


def _number(value: float) -> str:
    """Write rates as they are typed: 16.5e9."""
    if 1e6 <= value < 1e21:
        exponent = (len(str(int(value))) - 1) // 3 * 3
        return f"{value / 10**exponent:.10g}e{exponent}"
    return f"{value:.10g}"


def described(setting: Setting) -> str:
    """Return "network.ues=10, processing.scheme=obe"."""
    return ", ".join(f"{key}={label(value)}" for key, value in setting.items()) or "the scenario"

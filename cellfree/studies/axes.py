"""The swept keys, from `--over KEY=A,B,C` or from Python, and their values as people read them."""

import json
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from itertools import islice
from typing import Any

from cellfree.studies.model import MAX_POINTS, Setting, identity
from deploy.errors import InputError
from deploy.scenario.model import plain
from deploy.scenario.spelling import UNSET, lower_dotted, parse_value

# A quote opens a string only where a value begins, so that a bare word may hold an apostrophe.
_TOKEN = re.compile(r"""(?<![\w.])(?:"(?:\\.|[^"\\])*"|'[^']*')|[][{},]""")
_LONGEST_LABEL = 40


def parse_axes(options: Iterable[str], fixed: Collection[str] = ()) -> dict[str, list[Any]]:
    """Return each swept key with its values. `fixed` holds the keys that `--set` names."""
    axes: dict[str, list[Any]] = {}
    for option in options:
        name, _, text = option.partition("=")
        key = lower_dotted(name)
        words = [word.strip() for word in _split(text)]
        if not key or not all(words):
            raise InputError(
                f"--over {option}: write KEY=VALUE,VALUE with no value left empty, such as "
                "--over network.ues=10,20."
            )
        if key in fixed:
            raise InputError(f"{key} is in both --set and --over. Remove one of them.")
        _add_axis(axes, key, [parse_value(word) for word in words], words)
    return axes


def given_axes(over: object) -> dict[str, list[Any]]:
    """Return Python's keys and values as `parse_axes` would."""
    if not isinstance(over, Mapping) or not all(isinstance(key, str) for key in over):
        raise InputError('`over` must map dotted keys to values, such as {"network.ues": [5, 10]}.')
    axes: dict[str, list[Any]] = {}
    for key, given in over.items():
        values = _listed(key, given)
        _add_axis(axes, lower_dotted(key), values, map(repr, values))
    return axes


def _listed(key: str, given: Any) -> list[Any]:
    name = f'over["{key}"]'
    if isinstance(given, set | frozenset):
        raise InputError(f"{name} is a set, which has no order. Give a list.")
    is_lone = isinstance(given, str | bytes | Mapping) or getattr(given, "ndim", 1) == 0
    if is_lone or not isinstance(given, Iterable):
        raise InputError(f"{name} must be a list. For one value, write [{given!r}].")
    values = [plain(value) for value in islice(given, MAX_POINTS + 1)]
    if not 0 < len(values) <= MAX_POINTS:
        raise InputError(f"{name} needs from 1 to {MAX_POINTS:,} values.")
    try:
        json.dumps(values)
    except TypeError:
        raise InputError(
            f"{name} may hold only what a scenario file can: numbers, text, lists and tables. "
            'Put a class or function of your own in a file, and give "file.py:name".'
        ) from None
    return values


def _add_axis(
    axes: dict[str, list[Any]], key: str, values: list[Any], words: Iterable[str]
) -> None:
    for other in axes:
        if f"{key}.".startswith(f"{other}.") or other.startswith(f"{key}."):
            raise InputError(f"--over sets {max(key, other)} twice. Give all values in one.")
    seen = set()
    for value, word in zip(values, words, strict=True):
        if (name := identity({key: value})) in seen:
            raise InputError(f"--over {key} has {word} twice. List each value once.")
        seen.add(name)
    axes[key] = values


def _split(text: str) -> list[str]:
    """Split at the commas that are outside lists, tables and strings."""
    words = []
    start = 0
    depth = 0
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


def labels(values: list[Any]) -> list[str]:
    """Return a label for each value. Long paths lose their common folder, and none repeats."""
    long = [value for value in values if isinstance(value, str) and len(value) > _LONGEST_LABEL]
    folder = _common_folder(long)
    names = [
        label(f"…{value[len(folder) - 1 :]}" if folder and value in long else value)
        for value in values
    ]
    counts = Counter(names)
    return [f"{name} (no. {n})" if counts[name] > 1 else name for n, name in enumerate(names, 1)]


def _common_folder(paths: list[str]) -> str:
    """The longest start that they share and that ends in a separator."""
    first = paths[0] if paths else ""
    starts = (first[: separator.end()] for separator in re.finditer(r"[/\\]", first))
    shared = (start for start in starts if all(path.startswith(start) for path in paths))
    return max(shared, key=len, default="")


def _number(value: float) -> str:
    """Write rates as they are typed: 16.5e9."""
    if 1e6 <= value < 1e21:
        exponent = (len(str(int(value))) - 1) // 3 * 3
        return f"{value / 10**exponent:.10g}e{exponent}"
    return f"{value:.10g}"


def described(setting: Setting) -> str:
    """Return "network.ues=10, processing.scheme=obe"."""
    return ", ".join(f"{key}={label(value)}" for key, value in setting.items()) or "the scenario"

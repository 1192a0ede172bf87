"""Scenario files and `--set` options, as plain dictionaries."""

import copy
import os
import re
import tomllib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

from deploy.errors import InputError
from deploy.files.text import read_legacy_text
from deploy.scenario.spelling import lower_dotted, lower_keys, parse_value
from radio.runtime.plugins import is_plugin

_PATH_KEYS = {
    "network": ("ap_positions", "ue_positions"),
    "channel": ("file",),
    "processing": ("estimator_file",),
}
PLUGIN_KEYS = {
    "channel": ("generator",),
    "frame": ("pilots",),
    "processing": ("estimator", "scheme"),
    "clusters": ("rule",),
    "uplink": ("power",),
    "downlink": ("power",),
    "fronthaul": ("format", "downlink_format", "allocator"),
}
_QUOTED_PATH = re.compile(
    r'(\b(?:{})\s*=\s*")([^"\n]*)(?=")'.format(
        "|".join(name for names in (*_PATH_KEYS.values(), *PLUGIN_KEYS.values()) for name in names)
    ),
    re.IGNORECASE,
)
# Text pasted from a page has non-breaking spaces, and Python and Excel write True and TRUE.
_UNQUOTED_SLIP = re.compile(
    r"""(?P<quoted>"[^"\n]*"|'[^'\n]*')|(?P<truth>\b(?i:true|false)\b)|[\xa0\u202f]"""
)


def read_scenario(path: Path) -> dict[str, Any]:
    """Return a file's keys, with its paths made absolute."""
    text, is_guessed = read_legacy_text(path, "scenario")
    text = _QUOTED_PATH.sub(_escape_backslashes, _UNQUOTED_SLIP.sub(_mended, text))
    try:
        keys = lower_keys(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        line = re.search(r"line (\d+)", str(error))
        quoted = f": {text.split(chr(10))[int(line[1]) - 1].strip()[:80]!r}" if line else ""
        raise InputError(
            f"{path} is not valid TOML. {error}{quoted}. Write key = value, with text in straight "
            "quotes and a point for decimals; `cellfree init` writes an example."
        ) from None
    folder = path.absolute().parent
    for value in _texts(keys) if is_guessed else ():
        # A file of that name proves the guess.
        if not value.isascii() and not os.path.isfile(_absolute(value, folder)):  # noqa: PTH113
            raise InputError(
                f"{path} does not say which code page it uses, so {value!r} is only a guess, and "
                "names no file. Save the scenario as UTF-8."
            )
    return anchored(keys, folder)


def _mended(match: re.Match[str]) -> str:
    return match["quoted"] or (match["truth"] or " ").lower()


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            yield from _texts(item)


def _escape_backslashes(match: re.Match[str]) -> str:
    """TOML would read "data\\new.mat" with a newline in it. People mean a Windows path."""
    has_bare_backslash = "\\" in re.sub(r"\\\\|\\u[0-9a-fA-F]{4}", "", match[2])
    return match[1] + match[2].replace("\\", "\\\\") if has_bare_backslash else match[0]


def anchored(keys: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Make the paths among these keys absolute, in place, taking them as relative to `folder`."""
    for section, names in _PATH_KEYS.items():
        table = keys.get(section)
        for name in names:
            if isinstance(table, dict) and isinstance(table.get(name), str):
                table[name] = _absolute(table[name], folder)
    for section, names in PLUGIN_KEYS.items():
        table = keys.get(section)
        for name in names:
            if isinstance(table, dict) and is_plugin(table.get(name)):
                table[name] = anchored_plugin(table[name], folder)
    return keys


def anchored_plugin(path: str, folder: Path) -> str:
    """Return an import path with its file made absolute, if it names one in `folder`."""
    module, _, attribute = path.rpartition(":")
    file = _absolute(module if module.endswith(".py") else f"{module}.py", folder)
    is_file = module.endswith(".py") or os.path.isfile(file)  # noqa: PTH113 (never raises)
    return f"{file}:{attribute}" if is_file else path


def _absolute(path: str, folder: Path) -> str:
    if os.sep == "/":
        path = path.replace("\\", "/")
        if re.match(r"[A-Za-z]:/", path):
            return path
    return str(folder / os.path.expanduser(path))  # noqa: PTH111 (never raises)


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Turn `--set key=value` options into dotted keys and values."""
    overrides = {}
    for setting in settings:
        name, equals, text = setting.partition("=")
        if not equals or not name.strip():
            raise InputError(f"--set {setting}: write KEY=VALUE, such as --set network.aps=20.")
        overrides[lower_dotted(name)] = parse_value(text)
    return overrides


def nested(keys: dict[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """Return `keys` with dotted keys set. A table given for a whole section adds to it."""
    keys = copy.deepcopy(keys)
    for dotted, value in overrides.items():
        *parents, name = lower_dotted(dotted).split(".")
        table = keys
        for parent in parents:
            table = table.setdefault(parent, {})
            if not isinstance(table, dict):
                raise InputError(f"cannot set {dotted}: {parent} is not a table. Set it whole.")
        is_section = not parents and isinstance(value, dict) and isinstance(table.get(name), dict)
        table[name] = table[name] | lower_keys({name: value})[name] if is_section else value
    return keys

"""Loading users' code by its import path, and naming its line when it fails."""

import bdb
import difflib
import importlib
import importlib.util
import inspect
import sys
import traceback
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType
from typing import Any, TypeGuard

from radio.runtime.errors import InputError, choose_from
from radio.runtime.in_memory import is_in_memory, registered
from radio.runtime.own_modules import imports_from, is_users_file, own_specs
from radio.runtime.reloading import reload_edited, run_source

_ADVICE = "Check the code; docs/how-to/extending.md has an example."
_IMPORT_ADVICE = "Check the import path and the code; docs/how-to/extending.md has an example."


def is_plugin(value: object) -> TypeGuard[str]:
    """Return whether a key's value is an import path, `module:name` or `file.py:name`."""
    return isinstance(value, str) and ":" in value


def how_to_make_importable(path: str) -> str:
    """Return the remedy for a plugin that another process needs, and cannot find."""
    name = path.rpartition(":")[2]
    in_a_file = "its own file, in a notebook with %%writefile mine.py"
    if (known := registered(path)) is not None:
        if name != getattr(known.plugin, "__name__", None) or not name.isidentifier():
            return f'Write it as a function `rule` in {in_a_file}, and give "mine.py:rule"'
        module = inspect.getmodule(known.plugin)
        if module and module.__name__ != "__main__" and getattr(module, name, None) is known.plugin:
            return f'Give its import path, "{module.__name__}:{name}"'
    return f'Move {name} to {in_a_file}, and give "mine.py:{name}"'


def load_plugin(path: str, key: str, built_in: Iterable[str]) -> Any:
    """Return the object at an import path. Never call this with a name that a peer chose."""
    if not is_plugin(path):
        raise InputError(
            f'{key}: there is no "{path}". {choose_from(built_in)} For your own, write module:name.'
        )
    module_name, _, attribute = path.rpartition(":")
    if module_name == "__main__":
        raise InputError(
            f"{key}: the AP processes cannot import {path}. {how_to_make_importable(path)}. For "
            f"analyze or a simulated network, you can also give {attribute} itself."
        )
    if is_in_memory(path):
        if (known := registered(path)) is None:
            raise InputError(
                f"{key}: {path} was given as an object, and this process does not have it. Give it "
                f"again. Or, to make it last: {how_to_make_importable(path)}."
            )
        return known.plugin
    with blamed(key, path, _IMPORT_ADVICE):
        if hasattr(sys, "ps1"):  # A prompt or a notebook, where files are edited between calls.
            reload_edited(plugin_specs(path))
        if module_name.endswith(".py"):
            module = _import_file(Path(module_name))
        else:
            module = importlib.import_module(module_name)
        if not hasattr(module, attribute):
            names = [name for name in vars(module) if not name.startswith("_")]
            near = difflib.get_close_matches(attribute, names, n=1)
            remedy = f"Did you mean {near[0]}?" if near else "Check the name after the colon."
            raise InputError(f'{key}: {module_name} has no "{attribute}". {remedy}')
        return getattr(module, attribute)


def plugin_specs(path: str) -> list[ModuleSpec]:
    """Find a plugin's source: the file that its path names, or the user's own modules along it."""
    module_name = path.rpartition(":")[0]
    if module_name.endswith(".py"):
        return [_file_spec(Path(module_name))]
    return list(own_specs(module_name))


@contextmanager
def blamed(key: str, path: str, advice: str = _ADVICE) -> Iterator[None]:
    """Report an exception in the user's code as bad input, with the line that raised it."""
    try:
        yield
    except (InputError, bdb.BdbQuit):
        raise
    except (Exception, SystemExit) as error:
        theirs = _users_frames(traceback.extract_tb(error.__traceback__), path)
        where = f" at line {theirs[-1].lineno}" if theirs else ""
        raise InputError(
            f"{key}: {path} failed{where} with {type(error).__name__}: {error}. {advice}"
        ) from error


def _users_frames(frames: traceback.StackSummary, path: str) -> list[traceback.FrameSummary]:
    if is_in_memory(path):
        own = [frame for frame in frames if is_users_file(frame.filename)]
        return [frame for frame in own if frame.filename == own[0].filename]
    stem = Path(path.rpartition(":")[0]).name.removesuffix(".py").rpartition(".")[2]
    return [frame for frame in frames if Path(frame.filename).stem == stem]


def _file_spec(path: Path) -> ModuleSpec:
    source = path.read_bytes()
    folder = path.absolute().parent
    if str(folder) not in sys.path and imports_from(folder, source):
        sys.path.append(str(folder))  # Last, so that it hides no installed module.
    # A name of its own, so that it hides no installed module and an edit is picked up.
    name = f"_cellfree_plugin_{zlib.crc32(bytes(path) + source):08x}"
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None
    return spec


def _import_file(path: Path) -> ModuleType:
    spec = _file_spec(path)
    if spec.name not in sys.modules:
        module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
        try:
            run_source(module, spec)
        except BaseException:
            del sys.modules[spec.name]
            raise
    return sys.modules[spec.name]

"""Edited plugins run anew, so that a notebook predicts with the code that its APs would import."""

import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec
from itertools import count
from pathlib import Path
from types import ModuleType

from radio.runtime.own_modules import source_of, with_imports

_turns = count(1)
_sources: dict[str, bytes | None] = {}
_reloaded_in: dict[str, int] = {}


def reload_edited(specs: list[ModuleSpec]) -> None:
    """Reload each of these modules and their imports that was edited, or imports one that was."""
    turn = next(_turns)
    for spec, imports in with_imports(specs):
        name = spec.name
        source = source_of(spec)
        is_edited = _sources[name] != source if name in _sources else _is_newer_than_cache(spec)
        if is_edited and spec.cached:
            with suppress(OSError):  # It would hide a quick edit from the APs: see `run_source`.
                Path(spec.cached).unlink()
        own_turn = _reloaded_in.get(name, 0)
        is_behind = any(_reloaded_in.get(each, 0) > own_turn for each in imports)
        if is_edited or is_behind:
            # If it fails, the next turn retries.
            _reloaded_in[name] = turn
            _sources[name] = None
            if name in sys.modules:
                _forget_definitions(sys.modules[name])
                run_source(sys.modules[name], spec)
        _sources[name] = source
    if turn in _reloaded_in.values():  # Where imports form a circle, one turn leaves some behind.
        reload_edited(specs)


def run_source(module: ModuleType, spec: ModuleSpec) -> None:
    """Python's bytecode cache misses an edit that keeps the file's size and its second."""
    exec(compile(source_of(spec), str(spec.origin), "exec"), vars(module))


def _is_newer_than_cache(spec: ModuleSpec) -> bool:
    """The only trace of an edit to a module that the user imported before we first saw it."""
    with suppress(OSError):
        return Path(str(spec.origin)).stat().st_mtime > Path(str(spec.cached)).stat().st_mtime
    return False


def _forget_definitions(module: ModuleType) -> None:
    for name, value in list(vars(module).items()):
        if not name.startswith("__") and not isinstance(value, ModuleType):
            delattr(module, name)

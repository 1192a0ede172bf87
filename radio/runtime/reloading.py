"""Reloading of edited plugins, so that a notebook predicts with the code that its APs import."""

import sys
from contextlib import suppress
from importlib.machinery import ModuleSpec
from itertools import count
from pathlib import Path
from types import ModuleType

from radio.runtime.own_modules import source_of, with_imports

_pass_numbers = count(1)
_sources: dict[str, bytes | None] = {}
_reloaded_in: dict[str, int] = {}
"""The number of the pass in which each module was last reloaded."""


def reload_edited(specs: list[ModuleSpec]) -> None:
    """Reload each of these modules and their imports that was edited, or imports one that was."""
    this_pass = next(_pass_numbers)
    for spec, imports in with_imports(specs):
        name = spec.name
        source = source_of(spec)
        is_edited = _sources[name] != source if name in _sources else _is_newer_than_cache(spec)
        if is_edited and spec.cached:
            with suppress(OSError):  # It would hide a quick edit from the APs: see `run_source`.
                Path(spec.cached).unlink()
        own_pass = _reloaded_in.get(name, 0)
        is_behind = any(_reloaded_in.get(each, 0) > own_pass for each in imports)
        if is_edited or is_behind:
            # If it fails, the next pass retries.
            _reloaded_in[name] = this_pass
            _sources[name] = None
            if name in sys.modules:
                _forget_definitions(sys.modules[name])
                run_source(sys.modules[name], spec)
        _sources[name] = source
    # Where imports form a circle, one pass leaves some behind.
    if this_pass in _reloaded_in.values():
        reload_edited(specs)


def run_source(module: ModuleType, spec: ModuleSpec) -> None:
    """Run a module's source file in that module, without Python's bytecode cache.

    That cache misses an edit that keeps the file's size and the second of its last change.
    """
    exec(compile(source_of(spec), str(spec.origin), "exec"), vars(module))


def _is_newer_than_cache(spec: ModuleSpec) -> bool:
    """Return whether the source is newer than its bytecode.

    That is the only trace of an edit to a module that the user imported before we first saw it.
    """
    with suppress(OSError):
        return Path(str(spec.origin)).stat().st_mtime > Path(str(spec.cached)).stat().st_mtime
    return False


def _forget_definitions(module: ModuleType) -> None:
    for name, value in list(vars(module).items()):
        if not name.startswith("__") and not isinstance(value, ModuleType):
            delattr(module, name)
